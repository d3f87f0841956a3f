"""Rules that test choices, or offer alternatives. Every `not` has been moved into their leaves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ax_manifold.domains.arithmetic import SLACK, Array, Rule


@dataclass(frozen=True)
class ChoiceTest:
    """One choice has one of `values`, or two choices have the same. `negated` reverses that."""

    names: tuple[str, ...]
    values: tuple[Any, ...] = ()
    negated: bool = False

    def holds(self, first: Array, second: Array | None = None) -> Array:
        """At arrays of each choice's values."""
        return (np.isin(first, self.values) if second is None else first == second) ^ self.negated


@dataclass(frozen=True)
class Junction:
    """An `or` of its parts, or else an `and`."""

    is_or: bool
    parts: tuple[Condition, ...]


Leaf = Rule | ChoiceTest
Condition = Leaf | Junction


def joined(is_or: bool, parts: list[Condition]) -> Condition:
    """A junction with no part of its own kind, or the only part."""
    flat: list[Condition] = []
    for part in parts:
        flat += part.parts if isinstance(part, Junction) and part.is_or == is_or else [part]
    return flat[0] if len(flat) == 1 else Junction(is_or, tuple(flat))


def leaves_of(condition: Condition) -> list[Leaf]:
    if isinstance(condition, Junction):
        return [leaf for part in condition.parts for leaf in leaves_of(part)]
    return [condition]


@dataclass(frozen=True)
class Conditional:
    """A rule that is more than one comparison of numbers. It stands wherever a `Rule` does.

    Attributes:
        text: As the user wrote it.
    """

    text: str
    condition: Condition
    relation: ClassVar[str] = "<="
    is_linear: ClassVar[bool] = False

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(n for leaf in leaves_of(self.condition) for n in leaf.names))

    def holds_exactly(self, values: Mapping[str, Any]) -> bool:
        """As Python would evaluate the text, but for the last bits of an equation."""
        return _holds(self.condition, values)


def _holds(condition: Condition, values: Mapping[str, Any]) -> bool:
    if isinstance(condition, Junction):
        return (any if condition.is_or else all)(_holds(part, values) for part in condition.parts)
    if any(name not in values for name in condition.names):
        return False  # a test of the choice that leaves it out decides
    inputs = [np.array(values[name]) for name in condition.names]
    if isinstance(condition, ChoiceTest):
        return bool(condition.holds(*inputs))
    if condition.relation == "<=":
        return condition.holds_exactly(values)
    excess, size, _ = condition.excess(np.array(inputs, dtype=float))
    return bool(excess < 0 if condition.relation == "<" else abs(excess) <= SLACK * size)
