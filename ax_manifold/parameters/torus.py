"""Periodic angles, as a parameter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ax_manifold.manifolds import (
    Manifold,
    Torus,
)
from ax_manifold.parameters import checks
from ax_manifold.parameters.base import (
    MAX_COMPONENTS,
    ManifoldParameterConfig,
)


@dataclass(frozen=True)
class TorusParameterConfig(ManifoldParameterConfig):
    """Angles of shape `(size,)` in `[0, period)`. Any other angle is wrapped."""

    name: str
    size: int
    period: float = 2 * math.pi
    component_names: Sequence[str] | None = None

    kind = "torus"

    def _checked_fields(self) -> dict[str, Any]:
        return {
            "size": checks.whole_number("size", self.size, 1, MAX_COMPONENTS),
            "period": checks.positive_number("period", self.period),
        }

    def _build(self) -> Manifold:
        return Torus(self.size, self.period)

    def _to_point(self, value: Any) -> torch.Tensor:
        return self.manifold.projx(super()._to_point(value))
