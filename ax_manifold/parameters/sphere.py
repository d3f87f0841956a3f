"""A unit vector, as a parameter."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ax_manifold.errors import ManifoldWarning
from ax_manifold.manifolds import (
    Manifold,
    Sphere,
)
from ax_manifold.parameters.base import (
    Bounds,
    ManifoldParameterConfig,
    checked_size_and_bounds,
)


@dataclass(frozen=True)
class SphereParameterConfig(ManifoldParameterConfig):
    """A unit vector of shape `(size,)`.

    `bounds` limits each component. `center` and `max_angle` (radians) limit the vector to a cap.
    """

    name: str
    size: int
    bounds: Bounds | None = None
    center: Any = None
    max_angle: float | None = None
    component_names: Sequence[str] | None = None

    kind = "sphere"
    requirement = "It must be a unit vector: divide it by its norm"

    def _checked_fields(self) -> dict[str, Any]:
        checked = checked_size_and_bounds(self.size, self.bounds, -1)
        if np.abs(checked["bounds"] or 0).max() > 1:
            message = f"Parameter {self.name!r} has bounds beyond [-1, 1], which limit nothing."
            hint = "They apply to the components of a unit vector. For an angle, use max_angle."
            warnings.warn(f"{message} {hint}", ManifoldWarning, stacklevel=4)
        return checked | self._checked_cap(self.center, self.max_angle, checked["size"])

    def _build(self) -> Manifold:
        return Sphere(self.size, self.bounds, self.center, self.max_angle)
