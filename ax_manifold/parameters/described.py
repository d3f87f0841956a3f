"""A choice whose values are described by numbers."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ax_manifold.errors import listed
from ax_manifold.manifolds.described import Described, scaled_descriptors
from ax_manifold.parameters.choices import SpecialChoiceConfig, checked_values, plain

MOST_DESCRIPTORS = 5_000

Row = tuple[float | None, ...]


@dataclass(frozen=True, repr=False)
class DescribedChoiceParameterConfig(SpecialChoiceConfig):
    """An unordered choice whose values are described by numbers, as solvents are by polarity.

    A result then also teaches about similar values. The model learns which descriptors matter, if
    any. They may be in any units, correlated or constant. Values with equal descriptors stay
    different experiments.

    Args:
        name: The parameter's name.
        descriptors: A mapping from each value to its numbers, listed or by name, or a DataFrame
            indexed by value. NaN or None is a gap. The config keeps a copy, as a dict of tuples.
    """

    name: str
    descriptors: Mapping[Any, Any] | pd.DataFrame = field(hash=False)
    kind: ClassVar[str] = "described_choice"

    def _checked_fields(self) -> dict[str, Any]:
        values, labels, rows = _table(self.descriptors)
        if not 1 <= len(labels) <= MOST_DESCRIPTORS:
            raise ValueError(
                f"its values have {len(labels)} descriptors. Give from 1 to {MOST_DESCRIPTORS}"
            )
        numbers = [_numbers(value, labels, row) for value, row in zip(values, rows, strict=True)]
        return {"descriptors": dict(zip(values, numbers, strict=True))}

    def __repr__(self) -> str:
        count = len(self.descriptors[self._values[0]])
        described = f"<{count} descriptors of {listed(self._values)}>"
        return f"{type(self).__name__}(name={self.name!r}, descriptors={described})"

    @property
    def _values(self) -> list[Any]:
        return list(self.descriptors)

    @cached_property
    def _scaled(self) -> dict[Any, np.ndarray]:
        table = np.array([self.descriptors[value] for value in self._values], dtype=float)
        return dict(zip(self._values, scaled_descriptors(table), strict=True))

    def _factor(self, values: Sequence[Any], levels: Sequence[float]) -> Described:
        """The manifold of a column in which `levels` stand for `values`, in Ax's order."""
        if unknown := [value for value in values if value not in self._scaled]:
            raise ValueError(f"its values {listed(unknown)} have no descriptors. Describe them too")
        return Described(levels, np.stack([self._scaled[value] for value in values]))

    def _stored(self) -> dict[str, Any]:
        # As pairs, since JSON would turn keys into text. A row is one text, because the record is
        # copied and compared at every suggestion, and that takes long for many single numbers.
        rows = [
            [value, ",".join("" if number is None else repr(number) for number in row)]
            for value, row in self.descriptors.items()
        ]
        return {"name": self.name, "descriptors": rows}

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> Self:
        rows = {
            value: [float(cell) if cell else None for cell in str(text).split(",")]
            for value, text in stored["descriptors"]
        }
        return cls(stored["name"], rows)


def _table(descriptors: Any) -> tuple[list[Any], list[Any], list[list[Any]]]:
    """The values, a label for each descriptor, and each value's cells."""
    if isinstance(descriptors, pd.Series):
        descriptors = descriptors.to_frame()
    if isinstance(descriptors, pd.DataFrame):
        values = checked_values("the index of descriptors", descriptors.index)
        return values, list(descriptors.columns), descriptors.to_numpy(dtype=object).tolist()
    if not isinstance(descriptors, Mapping):
        raise ValueError(
            f"descriptors is {descriptors!r:.80}. Give a mapping from each value to its numbers, "
            "or a DataFrame indexed by value"
        )
    values, entries = checked_values("descriptors", descriptors), list(descriptors.values())
    named = [isinstance(entry, Mapping | pd.Series) for entry in entries]
    if all(named):
        entries = [dict(entry) for entry in entries]
        labels = list(dict.fromkeys(label for entry in entries for label in entry))
        return values, labels, [[entry.get(label) for label in labels] for entry in entries]
    if any(named):
        raise ValueError("only some of its values have named descriptors. Name all, or list all")
    rows = [_cells(entry) for entry in entries]
    for value, row in zip(values, rows, strict=True):
        if len(row) != len(rows[0]):
            raise ValueError(
                f"{values[0]!r:.80} has {len(rows[0])} descriptors, but {value!r:.80} has "
                f"{len(row)}. Give each value the same ones, with NaN for a gap"
            )
    return values, list(range(len(rows[0]))), rows


def _cells(entry: Any) -> list[Any]:
    """One value's descriptors, from a sequence, an array, a tensor or a single number."""
    entry = entry.tolist() if hasattr(entry, "tolist") else entry
    is_text = isinstance(entry, str | bytes)
    return list(entry) if hasattr(entry, "__getitem__") and not is_text else [entry]


def _numbers(value: Any, labels: Sequence[Any], cells: Sequence[Any]) -> Row:
    """A value's cells as floats, with None for a gap, so that equal configs compare equal."""
    numbers = []
    for label, cell in zip(labels, cells, strict=True):
        try:
            number = cell if type(cell) is float else _as_float(cell)
        except (TypeError, OverflowError):
            raise ValueError(
                f"descriptor {label!r:.80} of {value!r:.80} is {cell!r:.80}, which is no number. "
                "Leave that descriptor out, or give NaN for a gap. A DataFrame's values belong "
                "in its index"
            ) from None
        if math.isinf(number):
            raise ValueError(
                f"descriptor {label!r:.80} of {value!r:.80} is infinite. Give a finite number, "
                "or NaN for a gap"
            )
        numbers.append(None if math.isnan(number) else number)
    return tuple(numbers)


def _as_float(cell: Any) -> float:
    cell = plain(cell)
    if cell is None or cell is pd.NA:
        return math.nan
    if not isinstance(cell, Real | Decimal):
        raise TypeError
    return float(cell)
