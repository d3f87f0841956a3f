"""Parameter configs in the style of Ax's own, whose values are arrays."""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import numpy as np
import torch
from scipy.spatial.transform import Rotation as SciPyRotation

from ax_manifold import checks
from ax_manifold.errors import ManifoldWarning, refusing
from ax_manifold.manifolds import (
    SPD,
    Box,
    Grassmann,
    Manifold,
    Rotation,
    Simplex,
    Sphere,
    Stiefel,
    Torus,
)

MAX_COMPONENTS = 20_000
MAX_SPD_SIZE = 100
MAX_GRASSMANN_SIZE = 200
MAX_CONDITION = 1e12
MIN_RANGE = 2e-5  # Ax refuses a range much shorter than this

Bounds = Sequence[float] | Sequence[Sequence[float]]

# Equal configs share a manifold, and with it all that has been estimated about its domain.
_MANIFOLDS: WeakValueDictionary[tuple[Any, ...], Manifold] = WeakValueDictionary()


class ManifoldParameterConfig(ABC):
    """A parameter whose value is an array. Subclasses are frozen dataclasses.

    Every config also takes `component_names`: the names of the Ax parameters that hold its
    scalars, in row-major order.
    """

    name: str
    component_names: Sequence[str] | None
    # What makes a value valid, and how to get there, for error messages.
    requirement: ClassVar[str] = "Give finite numbers"

    def __post_init__(self) -> None:
        with self._naming_errors():
            if not isinstance(self.name, str) or not self.name:
                raise ValueError("name must be a non-empty string")
            # Plain Python values make configs comparable and storable.
            vars(self).update(self._checked_fields())
            self._check_component_names(self.manifold.width)

    @abstractmethod
    def _checked_fields(self) -> dict[str, Any]:
        """The fields as plain Python values, or a `ValueError`."""

    @abstractmethod
    def _build(self) -> Manifold: ...

    @cached_property
    def manifold(self) -> Manifold:
        """The geometry and the domain."""
        shape = [f.name for f in fields(self) if f.name not in ("name", "component_names")]  # type: ignore[arg-type]
        key = (type(self), *(getattr(self, name) for name in shape))
        return _MANIFOLDS.get(key) or _MANIFOLDS.setdefault(key, self._build())

    @cached_property
    def components(self) -> tuple[str, ...]:
        """The names of the Ax parameters that hold a value."""
        if self.component_names is not None:
            return tuple(self.component_names)
        return tuple("_".join([self.name, *map(str, index)]) for index in self._indices())

    def _indices(self) -> Iterator[tuple[int, ...]]:
        return np.ndindex(self.manifold.shape)

    def _storage_bounds(self) -> torch.Tensor:
        """The `2 x width` ranges that Ax is given."""
        return self.manifold.component_bounds()

    def _naming_errors(self) -> AbstractContextManager[None]:
        return refusing(f"Parameter {self.name!r}")

    def _check_component_names(self, width: int) -> None:
        if self.component_names is None:
            return
        names: Any = self.component_names
        names = tuple(names) if np.iterable(names) and not isinstance(names, str | set) else ()
        if len(names) != width or not all(isinstance(name, str) and name for name in names):
            raise ValueError(f"component_names must be a list of {width} non-empty strings")
        if len(set(names)) < width:
            raise ValueError("component_names repeats a name. Give each component its own")
        vars(self)["component_names"] = tuple(map(str, names))

    def _to_point(self, value: Any) -> torch.Tensor:
        """The components of a user's value, which may still be off the manifold."""
        array = checks.finite_array("the value", value)
        if array.shape != self.manifold.shape:
            raise ValueError(f"the value has shape {array.shape}. Give {self.manifold.shape}")
        return self.manifold.pack(torch.from_numpy(array))

    def _accept(self, value: Any) -> torch.Tensor:
        """The components of a valid value. Rounding is mended, and worse is refused."""
        with self._naming_errors():
            x = self._to_point(value)
            point = self._onto_manifold(self.manifold, x, "the value")
        if (point - x).norm() > 0.3 * point.norm():
            message = f"Parameter {self.name!r} is rounded so coarsely that little of it is left."
            warnings.warn(message, ManifoldWarning, stacklevel=5)
        return point

    def _onto_manifold(self, manifold: Manifold, x: torch.Tensor, label: str) -> torch.Tensor:
        (point,), (near,) = manifold.unround(x.unsqueeze(0))
        if not near:
            raise ValueError(
                f"{label} is at distance {float(manifold.defect(x)):.3g} from the manifold, more "
                f"than rounding explains. {self.requirement}"
            )
        return point

    def _checked_cap(self, center: Any, max_angle: Any, size: int) -> dict[str, Any]:
        if (center is None) != (max_angle is None):
            raise ValueError("center and max_angle describe a cap together. Give both or neither")
        if center is None:
            return {}
        pole = torch.from_numpy(checks.finite_array("center", center))
        if pole.shape != (size,):
            raise ValueError(f"center has shape {tuple(pole.shape)}. Give {size} numbers")
        return {
            "center": tuple(self._onto_manifold(Sphere(size), pole, "center").tolist()),
            "max_angle": checks.positive_number("max_angle", max_angle, math.pi),
        }


def _checked_size_and_bounds(size: Any, bounds: Any, least: float) -> dict[str, Any]:
    size = checks.whole_number("size", size, 2, MAX_COMPONENTS)
    if bounds is not None:
        bounds = checks.pairs("bounds", bounds, size, allow_equal=True)
        for low, high in bounds:
            if low > 1 or high < least:
                raise ValueError(
                    f"the domain is empty: bounds holds ({low}, {high}), but components lie in "
                    f"[{least:g}, 1]. Move the bounds"
                )
    return {"size": size, "bounds": bounds}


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

    requirement = "It must be a unit vector: divide it by its norm"

    def _checked_fields(self) -> dict[str, Any]:
        checked = _checked_size_and_bounds(self.size, self.bounds, -1)
        if np.abs(checked["bounds"] or 0).max() > 1:
            message = f"Parameter {self.name!r} has bounds beyond [-1, 1], which limit nothing."
            hint = "They apply to the components of a unit vector. For an angle, use max_angle."
            warnings.warn(f"{message} {hint}", ManifoldWarning, stacklevel=4)
        return checked | self._checked_cap(self.center, self.max_angle, checked["size"])

    def _build(self) -> Manifold:
        return Sphere(self.size, self.bounds, self.center, self.max_angle)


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


@dataclass(frozen=True)
class SPDParameterConfig(ManifoldParameterConfig):
    """A symmetric positive definite `(size, size)` matrix. Ax stores its upper triangle."""

    name: str
    size: int
    eigenvalue_bounds: tuple[float, float]
    component_names: Sequence[str] | None = None

    requirement = "It must be symmetric positive definite: make every eigenvalue positive"

    def _checked_fields(self) -> dict[str, Any]:
        size = checks.whole_number("size", self.size, 1, MAX_SPD_SIZE)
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


@dataclass(frozen=True)
class GrassmannParameterConfig(ManifoldParameterConfig):
    """A subspace, as an orthonormal `(size, rank)` basis. All its bases are one point."""

    name: str
    size: int
    rank: int
    component_names: Sequence[str] | None = None

    requirement = "Its columns must be orthonormal: use numpy.linalg.qr(value)[0]"

    def _checked_fields(self) -> dict[str, Any]:
        size = checks.whole_number("size", self.size, 2, MAX_GRASSMANN_SIZE)
        most = min(size - 1, MAX_COMPONENTS // size)
        return {"size": size, "rank": checks.whole_number("rank", self.rank, 1, most)}

    def _build(self) -> Manifold:
        return Grassmann(self.size, self.rank)


@dataclass(frozen=True)
class StiefelParameterConfig(ManifoldParameterConfig):
    """An orthonormal `(size, rank)` frame. A square one may have either determinant."""

    name: str
    size: int
    rank: int
    component_names: Sequence[str] | None = None

    requirement = "Its columns must be orthonormal: use scipy.linalg.polar(value)[0]"

    def _checked_fields(self) -> dict[str, Any]:
        size = checks.whole_number("size", self.size, 2, MAX_COMPONENTS)
        most = min(size, MAX_COMPONENTS // size)
        return {"size": size, "rank": checks.whole_number("rank", self.rank, 1, most)}

    def _build(self) -> Manifold:
        return Stiefel(self.size, self.rank)


@dataclass(frozen=True)
class TorusParameterConfig(ManifoldParameterConfig):
    """Angles of shape `(size,)` in `[0, period)`. Any other angle is wrapped."""

    name: str
    size: int
    period: float = 2 * math.pi
    component_names: Sequence[str] | None = None

    def _checked_fields(self) -> dict[str, Any]:
        return {
            "size": checks.whole_number("size", self.size, 1, MAX_COMPONENTS),
            "period": checks.positive_number("period", self.period),
        }

    def _build(self) -> Manifold:
        return Torus(self.size, self.period)

    def _to_point(self, value: Any) -> torch.Tensor:
        return self.manifold.projx(super()._to_point(value))


@dataclass(frozen=True)
class SimplexParameterConfig(ManifoldParameterConfig):
    """Weights of shape `(size,)` that sum to one. `bounds` limits each weight."""

    name: str
    size: int
    bounds: Bounds | None = None
    component_names: Sequence[str] | None = None

    requirement = "The weights must be non-negative and sum to 1: divide them by their sum"

    def _checked_fields(self) -> dict[str, Any]:
        checked = _checked_size_and_bounds(self.size, self.bounds, 0)
        for low, high in checked["bounds"] or ():
            if low < -1e-9 or high > 1 + 1e-9:
                raise ValueError(
                    f"bounds holds ({low:g}, {high:g}), but weights lie between 0 and 1. Give "
                    "fractions, such as 0.6 for 60%"
                )
        return checked

    def _build(self) -> Manifold:
        return Simplex(self.size, self.bounds)


@dataclass(frozen=True)
class VectorParameterConfig(ManifoldParameterConfig):
    """A box as one array of shape `(size,)`. `bounds` is one pair, or a pair per component."""

    name: str
    size: int
    bounds: Bounds
    component_names: Sequence[str] | None = None

    def _checked_fields(self) -> dict[str, Any]:
        size = checks.whole_number("size", self.size, 1, MAX_COMPONENTS)
        bounds = checks.pairs("bounds", self.bounds, size)
        if min(high - low for low, high in bounds) < MIN_RANGE:
            raise ValueError(f"Ax needs bounds at least {MIN_RANGE:g} apart. Use smaller units")
        return {"size": size, "bounds": bounds[0] if len(set(bounds)) == 1 else bounds}

    def _build(self) -> Manifold:
        return Box(checks.pairs("bounds", self.bounds, self.size))
