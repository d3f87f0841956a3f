"""Which source a point belongs to: the target, another task, or a cheaper fidelity."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ax_manifold.manifolds import Product
from ax_manifold.manifolds.categorical import Categorical

TARGET = 0


@dataclass(frozen=True)
class Sources:
    """Each combination of values in the task and fidelity columns is a source, with a number.

    Attributes:
        levels: For each such column its values, the target's first.
    """

    levels: Mapping[int, Sequence[float]] = field(default_factory=dict)

    def of(self, x: Tensor) -> np.ndarray:
        """`n x width` points -> `n` numbers. A value off the target counts for the nearest."""
        numbers = np.zeros(len(x), dtype=int)
        for column, (target, *others) in self.levels.items():
            values = x[:, column].detach().cpu().numpy()
            nearest = np.abs(values[:, None] - others).argmin(1)
            is_target = np.isclose(values, target, rtol=1e-9, atol=0)
            numbers = numbers * (1 + len(others)) + np.where(is_target, 0, 1 + nearest)
        return numbers


class Ignored(Categorical):
    """A column that kernels do not see. Each model is of one source, but is asked about any."""

    def __init__(self) -> None:
        super().__init__([0.0])
        self.spread = 1.0

    def embed(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)


def without_sources(manifold: Product, sources: Sources) -> Product:
    """The manifold on which the models live."""
    if not sources.levels:
        return manifold
    pairs = zip(manifold.factors, manifold.columns, strict=True)
    return manifold.replacing(
        [Ignored() if own[0] in sources.levels else each for each, own in pairs]
    )
