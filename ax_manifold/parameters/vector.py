"""A box as one array, as a parameter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ax_manifold.manifolds import Box, Manifold
from ax_manifold.parameters import checks
from ax_manifold.parameters.base import MAX_COMPONENTS, MIN_RANGE, Bounds, ManifoldParameterConfig


@dataclass(frozen=True)
class VectorParameterConfig(ManifoldParameterConfig):
    """A box as one array of shape `(size,)`. `bounds` is one pair, or a pair per component."""

    name: str
    size: int
    bounds: Bounds
    component_names: Sequence[str] | None = None

    kind = "vector"
    _by_component = ("bounds",)

    def _checked_fields(self) -> dict[str, Any]:
        size = checks.whole_number("size", self.size, 1, MAX_COMPONENTS)
        bounds = checks.pairs("bounds", self.bounds, size)
        if min(high - low for low, high in bounds) < MIN_RANGE:
            raise ValueError(f"Ax needs bounds at least {MIN_RANGE:g} apart. Use smaller units")
        return {"size": size, "bounds": bounds[0] if len(set(bounds)) == 1 else bounds}

    def _build(self) -> Manifold:
        return Box(checks.pairs("bounds", self.bounds, self.size))
