"""The points at which a search asks its models, and the posteriors that it gets back.

A search evaluates tiny matrices thousands of times, so the cost lies in each call and not in the
arithmetic. Posteriors therefore come as NumPy arrays, each with a vector-Jacobian product (`vjp`)
that carries a gradient back to the points. Autograd takes over from there.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ax_manifold.manifolds import Manifold

Array = np.ndarray


def as_array(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()


class QueryPoints:
    """`n x width` points at which several models are asked. It collects the gradients."""

    def __init__(self, x: Tensor) -> None:
        self.x = x
        self.requires_grad = x.requires_grad and torch.is_grad_enabled()
        self._embedded: dict[int, tuple[Tensor, Array]] = {}
        self._gradients: dict[Tensor, Array] = {}

    def embedded(self, manifold: Manifold) -> tuple[Tensor, Array]:
        """The embedding, computed once."""
        if id(manifold) not in self._embedded:
            z = manifold.embed(self.x)
            self._embedded[id(manifold)] = z, as_array(z)
        return self._embedded[id(manifold)]

    def add_gradient(self, tensor: Tensor, gradient: Array) -> None:
        """Add the gradient of each point's value by its row of an `n x k` function of `x`."""
        self._gradients[tensor] = self._gradients.get(tensor, 0.0) + gradient

    def attach(self, values: Array) -> Tensor:
        """`n` values as a tensor through which autograd reaches the points."""
        result = torch.from_numpy(values).to(self.x)
        for tensor, gradient in self._gradients.items():
            linear = torch.linalg.vecdot(tensor, torch.from_numpy(gradient).to(tensor))
            result = result + (linear - linear.detach())
        return result


class Posterior(NamedTuple):
    """The marginal normal distributions at `n` query points.

    Attributes:
        mean: `n` means.
        std: `n` standard deviations.
        vjp: Takes the gradients of a value by the two, and adds them to the query's.
    """

    mean: Array
    std: Array
    vjp: Callable[[Array, Array], None]


class HasPosterior(Protocol):
    def posterior(self, query: QueryPoints) -> Posterior: ...
