"""An orthonormal frame, as a parameter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ax_manifold.manifolds import Manifold, Stiefel
from ax_manifold.parameters import checks
from ax_manifold.parameters.base import MAX_COMPONENTS, ManifoldParameterConfig


@dataclass(frozen=True)
class StiefelParameterConfig(ManifoldParameterConfig):
    """An orthonormal `(size, rank)` frame. A square one may have either determinant."""

    name: str
    size: int
    rank: int
    component_names: Sequence[str] | None = None

    kind = "stiefel"
    requirement = "Its columns must be orthonormal: use scipy.linalg.polar(value)[0]"

    def _checked_fields(self) -> dict[str, Any]:
        size = checks.whole_number("size", self.size, 2, MAX_COMPONENTS)
        most = min(size, MAX_COMPONENTS // size)
        return {"size": size, "rank": checks.whole_number("rank", self.rank, 1, most)}

    def _build(self) -> Manifold:
        return Stiefel(self.size, self.rank)
