"""A symmetric positive definite matrix, as a parameter."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ax_manifold.manifolds import SPD, Manifold
from ax_manifold.parameters import checks
from ax_manifold.parameters.base import ManifoldParameterConfig

MAX_SIZE = 100
MAX_CONDITION = 1e12
LAST_DECIMAL = 0.01001  # two roundings to two decimals differ by no more
SINGLE_PRECISION = 4e-7  # the relative error of a few operations in float32


@dataclass(frozen=True)
class SPDParameterConfig(ManifoldParameterConfig):
    """A symmetric positive definite `(size, size)` matrix. Ax stores its upper triangle."""

    name: str
    size: int
    eigenvalue_bounds: tuple[float, float]
    component_names: Sequence[str] | None = None

    kind = "spd"
    requirement = "It must be symmetric positive definite: make every eigenvalue positive"

    def _checked_fields(self) -> dict[str, Any]:
        size = checks.whole_number("size", self.size, 1, MAX_SIZE)
        ((low, high),) = checks.pairs("eigenvalue_bounds", self.eigenvalue_bounds, 1)
        if low < 1e-100 or high > 1e100:
            raise ValueError("eigenvalue_bounds must be positive, from 1e-100 to 1e100")
        if high > MAX_CONDITION * low:
            raise ValueError(
                f"eigenvalue_bounds span a factor of {high / low:.3g}, more than float64 can "
                f"resolve in one matrix. Keep the factor within {MAX_CONDITION:g}"
            )
        return {"size": size, "eigenvalue_bounds": (low, high)}

    def _build(self) -> Manifold:
        return SPD(self.size, self.eigenvalue_bounds)

    def _indices(self) -> Iterator[tuple[int, ...]]:
        return (index for index in super()._indices() if index[0] <= index[1])

    def _check_entries(self, array: np.ndarray) -> None:
        check_positive_definite(array, self.manifold)


def check_positive_definite(matrix: np.ndarray, domain: Manifold) -> None:
    """Raise a `ValueError` unless rounding explains all that keeps a matrix from being SPD.

    Each entry is judged by the scale of its own row and column, since their units may differ.
    """
    roots = np.sqrt(np.abs(matrix.diagonal()))
    scale, gaps = np.outer(roots, roots), np.abs(matrix - matrix.T)
    excess = gaps - np.minimum(0.02 * scale, LAST_DECIMAL) - SINGLE_PRECISION * scale
    if excess.max() > 0:
        i, j = map(int, np.unravel_index(excess.argmax(), excess.shape))
        raise ValueError(
            f"the value is not symmetric: entries ({i}, {j}) and ({j}, {i}) differ by "
            f"{gaps[i, j]:.3g}, more than rounding explains. Give (K + K.T) / 2"
        )
    if not domain.unround(domain.pack(torch.from_numpy(matrix))[None])[1]:
        raise ValueError(
            f"the value has the eigenvalue {np.linalg.eigvalsh(matrix)[0]:.3g}, so it is singular "
            f"or indefinite as far as its digits tell. {SPDParameterConfig.requirement}"
        )
