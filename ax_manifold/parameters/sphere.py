"""A unit vector, as a parameter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ax_manifold.errors import warn
from ax_manifold.manifolds import Manifold, Sphere
from ax_manifold.parameters import checks
from ax_manifold.parameters.base import MAX_COMPONENTS, Bounds, ManifoldParameterConfig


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
    _by_component = ("bounds", "center")

    def _checked_fields(self) -> dict[str, Any]:
        size, bounds = checks.whole_number("size", self.size, 2, MAX_COMPONENTS), None
        if self.bounds is not None:
            bounds = checks.pairs("bounds", self.bounds, size, allow_equal=True)
        for low, high in bounds or ():
            if low > 1 or high < -1:
                raise ValueError(
                    f"the domain is empty: bounds holds ({low}, {high}), but components lie in "
                    "[-1, 1]. Move the bounds"
                )
        if np.abs(bounds or 0).max() > 1:
            message = f"Parameter {self.name!r} has bounds beyond [-1, 1], which limit nothing."
            hint = "They apply to the components of a unit vector. For an angle, use max_angle."
            warn(f"{message} {hint}")
        return {"size": size, "bounds": bounds} | self._checked_cap(
            self.center, self.max_angle, size
        )

    def _build(self) -> Manifold:
        return Sphere(self.size, self.bounds, self.center, self.max_angle)
