"""What all configs share. They are in the style of Ax's own, and their values are arrays."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import fields
from functools import cached_property
from typing import Any, ClassVar, Self
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd
import torch

from ax_manifold.errors import listed, refusing, warn
from ax_manifold.manifolds import Manifold, Sphere
from ax_manifold.parameters import checks, labels

MAX_COMPONENTS = 20_000
MIN_RANGE = 2e-5  # Ax refuses a range much shorter than this

Bounds = Sequence[float] | Sequence[Sequence[float]]

# Equal configs share a manifold, and with it all that has been estimated about its domain.
_MANIFOLDS: WeakValueDictionary[tuple[Any, ...], Manifold] = WeakValueDictionary()


KINDS: dict[str, type[ManifoldParameterConfig]] = {}  # by the name under which they are stored


class _StoredNames(tuple[str, ...]):
    """Stored `component_names`, which keep their positions whatever order they say."""


class ManifoldParameterConfig(ABC):
    """A parameter whose value is an array. Subclasses are frozen dataclasses.

    Every config also takes `component_names`: the names of the Ax parameters that hold its
    scalars, in row-major order. Names that say another order, such as `qw` for x, are refused.
    """

    name: str
    component_names: Sequence[str] | None
    kind: ClassVar[str]
    # What makes a value valid, and how to get there, for error messages.
    requirement: ClassVar[str] = "Give finite numbers"
    # Whether some components can be fixed while the others vary.
    separable: ClassVar[bool] = False
    # Whether all spellings that suggestions may have of one value share their components.
    has_own_components: ClassVar[bool] = True
    # The arguments that may hold an entry for each component, and so may be labelled.
    _by_component: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            KINDS.setdefault(cls.kind, cls)

    def _stored(self) -> dict[str, Any]:
        """The fields as plain data for JSON."""
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> Self:
        if isinstance(names := stored.get("component_names"), list | tuple):
            stored = stored | {"component_names": _StoredNames(names)}
        return cls(**stored)

    def __post_init__(self) -> None:
        with self._naming_errors():
            if not isinstance(self.name, str) or not self.name:
                raise ValueError("name must be a non-empty string")
            self._read_component_names()
            for argument in self._by_component:
                vars(self)[argument] = self._in_order(argument, getattr(self, argument))
            # Plain Python values make configs comparable and storable.
            vars(self).update(self._checked_fields())
            self._check_component_names()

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

    @property
    def rules(self) -> dict[str, Any]:
        """The arguments that limit the domain, for messages."""
        names = ("bounds", "eigenvalue_bounds", "min_eigenvalue", "max_angle", "radius")
        return {name: value for name in names if (value := getattr(self, name, None)) is not None}

    def _indices(self) -> Iterator[tuple[int, ...]]:
        return np.ndindex(self.manifold.shape)

    def _component_order(self) -> str:
        """A sentence that lists the components, for messages."""
        return f"The components of {self.name!r} are {listed(self.components)}"

    def _storage_bounds(self) -> torch.Tensor:
        """The `2 x width` ranges that Ax is given."""
        return self.manifold.component_bounds()

    def _naming_errors(self) -> AbstractContextManager[None]:
        return refusing(f"Parameter {self.name!r}")

    def _read_component_names(self) -> None:
        names: Any = self.component_names
        if names is None or isinstance(names, _StoredNames):
            return
        names = tuple(names) if np.iterable(names) and not isinstance(names, str | set) else ()
        is_text = all(isinstance(name, str) and name for name in names)
        vars(self)["component_names"] = tuple(map(str, names)) if is_text else ()

    def _check_component_names(self) -> None:
        names, width = self.component_names, self.manifold.width
        if names is None:
            return
        if len(names) != width:
            raise ValueError(f"component_names must be a list of {width} non-empty strings")
        if len(set(names)) < width:
            raise ValueError("component_names repeats a name. Give each component its own")
        if (cause := self._misorder(list(names))) is None:
            return
        if not isinstance(names, _StoredNames):
            raise ValueError(cause)
        warn(
            f"Parameter {self.name!r} was stored with component_names {listed(names)}, which say "
            "another order than they have. They keep their meaning, which is by position."
        )

    def _misorder(self, names: list[str]) -> str | None:
        """Why `component_names` would label the wrong entries, and the fix. None if they do not."""
        orders = [order for order, _ in self._matrix_orders()]
        if not orders or names in orders:
            return None
        return (
            "component_names must go along the rows, but these say another order. Columns are "
            f"matched by name, so list them as {listed(orders[0], 60)}"
        )

    def _matrix_orders(self) -> list[tuple[list[str], labels.Axes]]:
        if self.component_names is None or len(self.manifold.shape) != 2:
            return []
        is_symmetric = self.manifold.width < math.prod(self.manifold.shape)
        return labels.matrix_orders(self.components, list(self._indices()), is_symmetric)

    def _in_order(self, label: str, value: Any) -> Any:
        """A labelled entry for each component as a list in their order. Other values as given."""
        is_pair = label == "bounds" and isinstance(value, pd.Series) and value.dtype.kind != "O"
        if is_pair or not labels.is_labelled(value):
            return value
        if isinstance(value, pd.DataFrame) and not labels.is_labelled(value.iloc[:, 0]):
            return value.to_numpy()
        if self.component_names is not None:
            return labels.in_order(label, value, self.component_names)
        keys = list(value if isinstance(value, Mapping) else value.index)
        names = [f"{self.name}_{at}" for at in range(len(keys))]
        return labels.in_order(label, value, names, labels.natural_order(keys))

    def _as_array(self, label: str, value: Any) -> np.ndarray:
        """A user's value as a new float64 array. One with labels is read by them."""
        if labels.is_labelled(value):
            if isinstance(value, pd.DataFrame):
                readings = self._matrix_orders()
                axes = next((a for order, a in readings if order == list(self.components)), None)
                value = labels.as_matrix(label, value, axes)
            elif len(self.manifold.shape) == 1:
                value = self._in_order(label, value)
            else:
                entries = checks.finite_array(label, labels.in_order(label, value, self.components))
                value = self.manifold.unpack(torch.from_numpy(entries.reshape(self.manifold.width)))
        return checks.finite_array(label, value)

    def _to_point(self, value: Any) -> torch.Tensor:
        """The components of a user's value, which may still be off the manifold."""
        array = self._as_array("the value", value)
        if array.shape != self.manifold.shape:
            raise ValueError(f"the value has shape {array.shape}. Give {self.manifold.shape}")
        self._check_entries(array)
        return self.manifold.pack(torch.from_numpy(array))

    def _check_entries(self, array: np.ndarray) -> None:  # noqa: B027
        """Raise a `ValueError` about those entries of a value that its components leave out."""

    def _accept(self, value: Any, cautions: list[str]) -> torch.Tensor:
        """The components of a valid value. Rounding is mended, and worse is refused.

        A change that the user should hear of is added to `cautions`.
        """
        with self._naming_errors():
            x = self._to_point(value)
            point = self._onto_manifold(self.manifold, x, "the value")
        if not torch.equal(point, x) and self.manifold.moved_far(x[None], point[None]):
            cautions.append(self._caution(x, point))
        return point

    def _caution(self, x: torch.Tensor, point: torch.Tensor) -> str:
        at = int((point - x).abs().argmax())
        return (
            f"Parameter {self.name!r} is off, or rounded so coarsely that it changes: "
            f"{self.components[at]!r} is read as {float(point[at]):g}, not {float(x[at]):g}."
            f"{self._diagnosis(x)} Check it, or give more digits."
        )

    def _diagnosis(self, x: torch.Tensor) -> str:
        """A further sentence on what is wrong with a value, for messages."""
        return ""

    def _onto_manifold(self, manifold: Manifold, x: torch.Tensor, label: str) -> torch.Tensor:
        (point,), (near,) = manifold.unround(x.unsqueeze(0))
        if not near:
            raise ValueError(
                f"{label} is at distance {float(manifold.defect(x)):.3g} from the manifold, more "
                f"than rounding explains.{self._diagnosis(x)} {self.requirement}"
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
