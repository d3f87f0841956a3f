"""The weights of a mixture, as a parameter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ax_manifold.manifolds import (
    Manifold,
    Simplex,
)
from ax_manifold.parameters.base import (
    Bounds,
    ManifoldParameterConfig,
    checked_size_and_bounds,
)


@dataclass(frozen=True)
class SimplexParameterConfig(ManifoldParameterConfig):
    """Weights of shape `(size,)` that sum to one. `bounds` limits each weight."""

    name: str
    size: int
    bounds: Bounds | None = None
    component_names: Sequence[str] | None = None

    kind = "simplex"
    requirement = "The weights must be non-negative and sum to 1: divide them by their sum"

    def _checked_fields(self) -> dict[str, Any]:
        checked = checked_size_and_bounds(self.size, self.bounds, 0)
        for low, high in checked["bounds"] or ():
            if low < -1e-9 or high > 1 + 1e-9:
                raise ValueError(
                    f"bounds holds ({low:g}, {high:g}), but weights lie between 0 and 1. Give "
                    "fractions, such as 0.6 for 60%"
                )
        return checked

    def _build(self) -> Manifold:
        return Simplex(self.size, self.bounds)
