"""What the configs share that are a choice to Ax, and say more about its values."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, Self

from ax.api.configs import ChoiceParameterConfig

from ax_manifold.errors import listed, refusing

MOST_VALUES = 1_000  # Ax's limit
CHOICE_KINDS: dict[str, type[SpecialChoiceConfig]] = {}  # by the name under which they are stored


class SpecialChoiceConfig(ABC):
    """An unordered choice with a meaning. Subclasses are frozen dataclasses."""

    name: str
    kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            CHOICE_KINDS.setdefault(cls.kind, cls)

    def __post_init__(self) -> None:
        with refusing(f"Parameter {self.name!r}"):
            if not isinstance(self.name, str) or not self.name:
                raise ValueError("name must be a non-empty string")
            # Copies as plain Python values make configs comparable and storable.
            vars(self).update(self._checked_fields())

    @abstractmethod
    def _checked_fields(self) -> dict[str, Any]:
        """The fields as plain Python values, or a `ValueError`."""

    @property
    @abstractmethod
    def _values(self) -> list[Any]: ...

    @abstractmethod
    def _stored(self) -> dict[str, Any]:
        """The fields as plain data for JSON."""

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> Self:
        return cls(**stored)

    def _as_choice(self) -> ChoiceParameterConfig:
        kind: Any = type(self._values[0]).__name__
        return ChoiceParameterConfig(self.name, list(self._values), kind, is_ordered=False)


def plain(value: Any) -> Any:
    """A NumPy scalar as Python's."""
    return value.item() if hasattr(value, "item") and getattr(value, "ndim", 1) == 0 else value


def checked_values(label: str, values: Any) -> list[Any]:
    """Two or more different values of one of Ax's types."""
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise ValueError(f"{label} must list the values, not be {values!r:.80}")
    values = [plain(value) for value in values]
    if not 2 <= len(values) <= MOST_VALUES:
        raise ValueError(f"{label} has {len(values)} values. Give from 2 to {MOST_VALUES}")
    if {type(value) for value in values} == {int, float}:
        values = [float(value) for value in values]
    kinds = {type(value) for value in values}
    if len(kinds) > 1 or not kinds <= {str, int, float, bool}:
        raise ValueError(f"{label} has {listed(values)}. Give all strings, or all numbers")
    if kinds == {float} and not all(map(math.isfinite, values)):
        raise ValueError(f"{label} holds NaN or infinity as a value. Leave it out")
    if len(set(values)) < len(values):
        twice = next(value for value in values if values.count(value) > 1)
        raise ValueError(f"{label} has the value {twice!r:.80} twice. Give it once")
    return values


def checked_target(target: Any, values: list[Any]) -> Any:
    """The member of `values` that equals `target`."""
    target = plain(target)
    if not isinstance(target, str | int | float) or target not in values:
        raise ValueError(f"its target {target!r:.80} is none of its values. Use {listed(values)}")
    return values[values.index(target)]
