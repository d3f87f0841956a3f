"""A correlation matrix, as a parameter."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch

from ax_manifold.manifolds import Correlation, Manifold
from ax_manifold.parameters import checks
from ax_manifold.parameters.base import ManifoldParameterConfig

MAX_SIZE = 40
LAST_DECIMAL = 0.01001  # two roundings to two decimals differ by no more


@dataclass(frozen=True)
class CorrelationParameterConfig(ManifoldParameterConfig):
    """A symmetric `(size, size)` matrix with a unit diagonal. Ax stores what lies above that.

    No eigenvalue of a suggestion is below `min_eigenvalue`.
    """

    name: str
    size: int
    min_eigenvalue: float = 1e-3
    component_names: Sequence[str] | None = None

    kind = "correlation"
    requirement = (
        "It must be a correlation matrix: these correlations contradict each other or pass 1, "
        "which gives a negative eigenvalue. Shrink them towards zero"
    )

    def _checked_fields(self) -> dict[str, Any]:
        size, least = checks.whole_number("size", self.size, 2, MAX_SIZE), self.min_eigenvalue
        if isinstance(least, bool) or not isinstance(least, Real) or not 0 <= float(least) < 1:
            raise ValueError(
                f"min_eigenvalue is {least!r}, but the eigenvalues of a correlation matrix "
                "average 1. Give a number that is at least 0 and below 1"
            )
        return {"size": size, "min_eigenvalue": float(least)}

    def _build(self) -> Manifold:
        return Correlation(self.size, self.min_eigenvalue)

    def _indices(self) -> Iterator[tuple[int, ...]]:
        return (index for index in super()._indices() if index[0] < index[1])

    def _storage_bounds(self) -> torch.Tensor:
        return Correlation(self.size, 0.0).component_bounds()  # users may attach any valid matrix

    def _check_entries(self, array: np.ndarray) -> None:
        if np.abs(array.diagonal() - 1).max() > LAST_DECIMAL / 2:
            raise ValueError(
                "the value's diagonal is not 1. If it is a covariance matrix, divide each row and "
                "each column by its standard deviation"
            )
        if np.abs(array - array.T).max() > LAST_DECIMAL:
            raise ValueError("the value is not symmetric. Give both triangles, with equal entries")
