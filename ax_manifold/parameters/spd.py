"""A symmetric positive definite matrix, as a parameter."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ax_manifold.manifolds import (
    SPD,
    Manifold,
)
from ax_manifold.parameters import checks
from ax_manifold.parameters.base import (
    ManifoldParameterConfig,
)

MAX_SIZE = 100
MAX_CONDITION = 1e12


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

    def _to_point(self, value: Any) -> torch.Tensor:
        point, array = super()._to_point(value), checks.finite_array("the value", value)
        skew = np.linalg.norm(array - array.T) / 2
        if skew > self.manifold.rounding_error(point):
            raise ValueError(
                f"the value is at distance {skew:.3g} from the symmetric matrices, more than "
                "rounding explains. Give (K + K.T) / 2"
            )
        return point
