"""A point of any geoopt manifold, as a parameter."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from numbers import Integral
from typing import Any, Self

import geoopt
import numpy as np
import torch

from ax_manifold.errors import refusing
from ax_manifold.manifolds import SPD, Manifold
from ax_manifold.manifolds.foreign.translate import check_shape, checked_center, domain
from ax_manifold.parameters import checks
from ax_manifold.parameters.base import MAX_COMPONENTS, ManifoldParameterConfig
from ax_manifold.parameters.geoopt_registry import describe, rebuild, registered
from ax_manifold.parameters.spd import check_positive_definite


@dataclass(frozen=True)
class GeooptParameterConfig(ManifoldParameterConfig):
    """A point of a `geoopt.Manifold`, as an array of `shape`.

    The domain is the geodesic ball of `radius` around `center`, by default the origin. Without
    `radius` it is the whole manifold, which must be compact. The config keeps a copy of
    `geometry`. A class of your own needs `register_geometry` first.
    """

    name: str
    geometry: geoopt.Manifold = field(compare=False)
    shape: Sequence[int] | int
    center: Any = None
    radius: float | None = None
    component_names: Sequence[str] | None = None
    _description: str = field(init=False, repr=False, default="")  # compared for `geometry`

    kind = "geoopt"
    requirement = "It must be a point of the geometry: see its projx"

    def _checked_fields(self) -> dict[str, Any]:
        if not isinstance(self.geometry, geoopt.Manifold):
            raise ValueError(
                f"geometry is {self.geometry!r:.80}. Give an instance of geoopt.Manifold, such as "
                "geoopt.PoincareBall()"
            )
        description, shape = describe(self.geometry), _checked_shape(self.shape)
        geometry, center, radius = rebuild(description), self.center, self.radius
        with _blaming_geometry():
            check_shape(geometry, shape)
            if center is not None:
                point = torch.from_numpy(checks.finite_array("center", center))
                if point.shape != shape:
                    raise ValueError(f"center has shape {tuple(point.shape)}. Give {shape}")
                center = _tuples(checked_center(rebuild(description, True), point).tolist())
        return {
            "geometry": geometry,
            "shape": shape,
            "center": center,
            "radius": None if radius is None else checks.positive_number("radius", radius),
            "_description": json.dumps(description),
        }

    def _build(self) -> Manifold:
        return _domain(self._description, registered(), self.shape, self.center, self.radius)

    @cached_property
    def manifold(self) -> Manifold:
        """The geometry and the domain."""
        return self._build()

    def _check_entries(self, array: np.ndarray) -> None:
        geometry = self.geometry.base if isinstance(self.geometry, geoopt.Scaled) else self.geometry
        if type(geometry) is geoopt.SymmetricPositiveDefinite:
            size = array.shape[-1]
            low, high = self.manifold.component_bounds().reshape(2, -1, size, size)[..., 0, 0]
            for matrix, least, most in zip(array.reshape(-1, size, size), low, high, strict=True):
                check_positive_definite(matrix, SPD(size, (least, most)))

    def _stored(self) -> dict[str, Any]:
        stored = super()._stored()
        stored["geometry"] = json.loads(stored.pop("_description"))
        return stored

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> Self:
        with refusing(f"Parameter {stored['name']!r}"), _blaming_geometry():
            geometry = rebuild(stored["geometry"])
        return super()._from_stored(stored | {"geometry": geometry})

    def __reduce__(self) -> tuple[Any, ...]:
        return self._from_stored, (self._stored(),)  # geoopt.Scaled cannot be pickled


@lru_cache(maxsize=64)
def _domain(
    text: str, classes: tuple[type, ...], shape: tuple[int, ...], center: Any, radius: float | None
) -> Manifold:
    """The manifold that a description stands for, cached until one of `classes` is redefined."""
    description = json.loads(text)
    point = None if center is None else torch.tensor(center, dtype=torch.float64)
    with _blaming_geometry():
        return domain(rebuild(description, True), rebuild(description), shape, point, radius)


@contextmanager
def _blaming_geometry() -> Iterator[None]:
    """Turn a failure in the geometry's own code into a `ValueError` that names the method."""
    try:
        yield
    except (RuntimeError, TypeError, IndexError, KeyError, AttributeError, OverflowError) as error:
        methods, trace = [], error.__traceback__
        while trace is not None:
            owner = trace.tb_frame.f_locals.get("self")
            if isinstance(owner, geoopt.Manifold) and not isinstance(owner, Manifold):
                methods.append(f"'s `{trace.tb_frame.f_code.co_name}`")
            trace = trace.tb_next
        subject = "the geometry" + "".join(methods[:1])
        if isinstance(error, NotImplementedError):
            raise ValueError(f"{subject} is not implemented. Add it to the class") from error
        raise ValueError(
            f"{subject} failed with {error!r:.200}. Check shape, and that the geometry takes "
            "batches of float64 tensors"
        ) from error


def _checked_shape(shape: Any) -> tuple[int, ...]:
    sizes = (shape,) if isinstance(shape, Integral) else shape
    if not isinstance(sizes, tuple | list) or not sizes:
        raise ValueError(f"shape is {shape!r:.80}. Give a tuple of sizes, such as (3,)")
    checked = tuple(checks.whole_number("a size in shape", n, 1, MAX_COMPONENTS) for n in sizes)
    if math.prod(checked) > MAX_COMPONENTS:
        raise ValueError(
            f"shape {checked} has over {MAX_COMPONENTS} components. Give a smaller one"
        )
    return checked


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
