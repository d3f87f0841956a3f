"""What the acquisition functions ask of a model.

A search evaluates tiny matrices thousands of times, so the cost lies in each call and not in the
arithmetic. Posteriors therefore come as NumPy arrays, each with a vector-Jacobian product (`vjp`)
that carries a gradient back to the points. Autograd takes over from there.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from botorch.models.model import Model
from torch import Tensor

from ax_manifold.manifolds import Manifold
from ax_manifold.models.data import Array, Observations, as_array
from ax_manifold.models.warp import Warp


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


class Surrogate(HasPosterior, Protocol):
    """A fitted model of one outcome: a `FastGP`, or any BoTorch model in a `BoTorchSurrogate`.

    It speaks in *latent* units, in which the outcome is standardised and normal.

    Attributes:
        data: What it was fitted to.
        warp: Between the outcome's units and latent ones.
    """

    data: Observations
    warp: Warp

    def mean(self, x: Tensor) -> Array:
        """`n x width` points -> `n` posterior means."""

    def interval(self, x: Tensor, noisy: bool, num_std: float) -> Array:
        """`3 x n` outcomes in the user's units: the median, and `num_std` below and above it."""

    def condition_on_pending(self, x: Tensor) -> Surrogate:
        """The model if `n x width` points came out as predicted (the kriging believer)."""

    def botorch_model(self) -> Model:
        """The same posterior as a BoTorch model of `features(x)`."""

    def features(self, x: Tensor) -> Tensor:
        """`... x width` points -> the `... x d` inputs of `botorch_model`."""
