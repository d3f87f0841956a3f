"""A linear subspace, as a parameter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ax_manifold.manifolds import Grassmann, Manifold
from ax_manifold.parameters import checks
from ax_manifold.parameters.base import MAX_COMPONENTS, ManifoldParameterConfig

MAX_SIZE = 200


@dataclass(frozen=True)
class GrassmannParameterConfig(ManifoldParameterConfig):
    """A subspace, as an orthonormal `(size, rank)` basis. All its bases are one point."""

    name: str
    size: int
    rank: int
    component_names: Sequence[str] | None = None

    kind = "grassmann"
    has_own_components = False
    requirement = "Its columns must be orthonormal: use numpy.linalg.qr(value)[0]"

    def _checked_fields(self) -> dict[str, Any]:
        size = checks.whole_number("size", self.size, 2, MAX_SIZE)
        most = min(size - 1, MAX_COMPONENTS // size)
        return {"size": size, "rank": checks.whole_number("rank", self.rank, 1, most)}

    def _build(self) -> Manifold:
        return Grassmann(self.size, self.rank)
