"""A rotation of space, as a parameter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation as SciPyRotation

from ax_manifold.manifolds import (
    Manifold,
    Rotation,
    Sphere,
    Stiefel,
)
from ax_manifold.parameters import checks
from ax_manifold.parameters.base import (
    ManifoldParameterConfig,
)


@dataclass(frozen=True)
class RotationParameterConfig(ManifoldParameterConfig):
    """A rotation, as a unit quaternion `(x, y, z, w)`, or `(w, x, y, z)` with `scalar_first`.

    q and -q are one point. A SciPy `Rotation` or a 3 x 3 matrix is accepted wherever a quaternion
    is. `center` and `max_angle` (radians) limit the angle of the rotation away from `center`.
    """

    name: str
    center: Any = None
    max_angle: float | None = None
    scalar_first: bool = False
    component_names: Sequence[str] | None = None

    kind = "rotation"
    requirement = "It must be a unit quaternion (divide it by its norm) or a rotation matrix"

    def _checked_fields(self) -> dict[str, Any]:
        if not isinstance(self.scalar_first, bool | np.bool_):
            raise ValueError(f"scalar_first must be True or False, not {self.scalar_first!r}")
        center = None if self.center is None else self._quaternion(self.center, "center")
        cap = self._checked_cap(center, self.max_angle, 4)
        return cap | {"scalar_first": bool(self.scalar_first)}

    def _build(self) -> Manifold:
        return Rotation(self.center, self.max_angle, self.scalar_first)

    def _storage_bounds(self) -> torch.Tensor:
        return Sphere(4).component_bounds()  # users may attach either sign

    def _quaternion(self, value: Any, label: str) -> np.ndarray:
        if not isinstance(value, SciPyRotation):
            array = checks.finite_array(label, value)
            if array.shape == (4,):
                return array
            if array.shape != (3, 3):
                raise ValueError(
                    f"{label} has shape {array.shape}. Give a quaternion, a 3 x 3 matrix or a "
                    "SciPy Rotation"
                )
            matrix = self._onto_manifold(Stiefel(3, 3), torch.from_numpy(array).flatten(), label)
            if np.linalg.det(array) < 0:
                raise ValueError(f"{label} is a reflection (determinant -1). Negate one column")
            value = SciPyRotation.from_matrix(matrix.reshape(3, 3).numpy())
        quaternion = value.as_quat()
        if quaternion.size != 4:
            raise ValueError(f"{label} holds {len(value)} rotations. Give one")
        return np.roll(quaternion.ravel(), 1 if self.scalar_first else 0)

    def _to_point(self, value: Any) -> torch.Tensor:
        return torch.from_numpy(self._quaternion(value, "the value"))
