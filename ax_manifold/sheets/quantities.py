"""Columns of numbers. Decimal marks, units and percentages are settled a column at a time."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

from ax.core.parameter import Parameter

from ax_manifold.sheets.cells import Number, Unreadable, folded, scaled
from ax_manifold.sheets.digits import span_of

PERCENT = re.compile(r"%|(?<![a-z])(percent(age)?|pct)(?![a-z])", re.IGNORECASE)
DEGREES = re.compile(r"°|deg(rees?)?")
# After a number, these may change its size or make a date of it.
NOT_A_UNIT = re.compile(
    r"[kmbtexijπ]|bn|mn|mio\.?|mill?(ion)?|thousand|billion|pi|am|pm|[ex].?\d.*"
    r"|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
)


@dataclass
class Quantities:
    """A column of numbers on its way to being read.

    Attributes:
        written: The cells as they came.
        cells: A `Number` each, until its value, `Unreadable` or None takes its place.
        unit: The unit that the header, or a row of units, gives.
        marks: The decimal marks that its numbers show beyond doubt.
    """

    written: Sequence[Any]
    cells: list[Any]
    unit: str

    def __post_init__(self) -> None:
        self.numbers = {i: cell for i, cell in enumerate(self.cells) if isinstance(cell, Number)}
        self.percentages = [i for i, number in self.numbers.items() if number.unit == "%"]
        self.marks = {
            "." if number.with_comma is None else ","
            for number in self.numbers.values()
            if number.with_point is None or number.with_comma is None
        }

    def values(self, rows: Any = None) -> dict[int, float]:
        """The finite values other than zero, by row, of some rows or of all."""
        cells = ((i, self.cells[i]) for i in (self.numbers if rows is None else rows))
        return {i: v for i, v in cells if isinstance(v, float) and v and math.isfinite(v)}

    def refuse(self, rows: Any, cause: str) -> None:
        for row in rows:
            self.cells[row] = Unreadable(f"{self.written[row]!r:.40} {cause}")

    def scale(self, whole: float) -> None:
        for row, points in self.values(self.percentages).items():
            self.cells[row] = scaled(points, whole)

    def settle_marks(
        self, elsewhere: set[str], span: tuple[float, float] | None, trusts_points: bool
    ) -> None:
        """Read `1,234` by the decimal mark of the column, or else of the table, or by the range."""
        doubtful = [number for number in self.numbers.values() if number.is_ambiguous]
        marks = self.marks or elsewhere
        if doubtful and not self.marks and len(marks) != 1:
            marks = set()
            have_points = all(abs(n.with_point or 0) < abs(n.with_comma or 0) for n in doubtful)
            if trusts_points and not elsewhere and have_points:
                marks = {"."}
            elif span and not self.percentages:
                low, high = span
                marks = {
                    mark
                    for side, mark in enumerate(".,")
                    if any(low <= number[side] <= high for number in doubtful)  # type: ignore[operator]
                }
        for row, number in self.numbers.items():
            point, comma = number[:2]
            if number.is_ambiguous and len(marks) != 1:
                small, large = sorted([point or 0.0, comma or 0.0], key=abs)
                fix = f"Write {small:.4f} or {large:.0f}"
                self.refuse([row], f"may have decimals or thousands. {fix}")
            else:
                use_comma = point is None or (comma is not None and marks == {","})
                self.cells[row] = comma if use_comma else point

    def check_units(self) -> None:
        """Refuse numbers with a unit that is neither the header's nor that of every number."""
        units = {number.unit for number in self.numbers.values()}
        for unit in units - {"", "%"}:
            text = folded(unit)
            shared = len(units) == 1 and not self.unit and not NOT_A_UNIT.fullmatch(text)
            rivals = [other for other in units if other != unit and folded(other) == text]
            if rivals or not (shared or text == self.unit):
                rows = [row for row, number in self.numbers.items() if number.unit == unit]
                self.refuse(rows, "is not a plain number. Use one unit, and put it in the header")

    def refuse_degrees(self) -> None:
        """Refuse angles that are marked as degrees, since any number would pass for radians."""
        rows = [i for i, n in self.numbers.items() if DEGREES.fullmatch(n.unit or self.unit)]
        self.refuse(rows, "is in degrees, but the period in radians. Convert it, or set period=360")

    def scale_to_range(self, parameter: Parameter) -> None:
        """Read 12% as 12 or as 0.12, whichever is of the size of the parameter's range."""
        if PERCENT.search(parameter.name):
            return
        if PERCENT.search(self.unit):
            self.percentages = list(self.numbers)
        if not (points := self.values(self.percentages)):
            return
        low, high = span_of(parameter) or (-math.inf, math.inf)
        reach, typical = max(abs(low), abs(high)), median(map(abs, points.values()))
        if typical > reach * (2 if reach <= 1 else 10):
            self.scale(1)
            return
        small_is_usual = reach <= 1 or getattr(parameter, "log_scale", False)
        fractions_fit = all(low <= value / 100 <= high for value in points.values())
        if typical > 2 * reach or (small_is_usual and fractions_fit):
            for row, value in points.items():
                self.refuse(
                    [row],
                    f"as a percentage may be {value:g} or {value / 100:g} in the range {low:g} to "
                    f"{high:g}. Write the number, with no % in cell or header",
                )


def scale_mixture(columns: Sequence[Quantities], total: float) -> None:
    """Read percentages, and plain numbers under `%` that sum to 100, as shares of `total`."""
    if any(PERCENT.search(column.unit) for column in columns):
        rows = zip(*(column.cells for column in columns), strict=True)
        sums = [s for row in rows if (s := sum(v for v in row if isinstance(v, float)))]
        if sums and abs(median(sums) - 100) < abs(median(sums) - total):
            for column in columns:
                column.percentages = list(column.numbers)
    for column in columns:
        column.scale(total)


def scale_metric(
    name: str, means: Quantities, errors: Quantities | None, earlier: Sequence[float]
) -> str | None:
    """Read 12% as the metric's earlier results have it, or else as 0.12, and return a warning."""
    columns = [means] if errors is None else [means, errors]
    points = [abs(v) for column in columns for v in column.values(column.percentages).values()]
    if not points or PERCENT.search(f"{name} {means.unit}"):
        return None
    typical = median(map(abs, means.values().values() or points))
    sizes = [abs(value) for value in earlier if value and math.isfinite(value)]
    are_fractions = max(sizes, default=0) <= max(1, max(points) / 100 + 1e-9)
    if sum(len(column.values()) for column in columns) > len(points):
        cause = f"is a percentage, but {name!r} also has plain numbers. Write all in one way"
    elif not are_fractions and median(sizes) > typical / 10:
        return f"Percentages of {name!r} are read with 12% as 12, to match its earlier results."
    elif are_fractions and min(sizes, default=0) <= typical / 10:
        for column in columns:
            column.scale(1)
        return (
            f"Percentages of {name!r} are read with 12% as 0.12, so report later results as "
            f"fractions. To keep 12% as 12, head the column '{name} (%)'."
        )
    else:
        cause = (
            f"may be a fraction or in percent, beside earlier results of {median(sizes):g}. "
            f"Write a plain number, or head the column '{name} (%)' to read 12% as 12"
        )
    for column in columns:
        column.refuse(column.values(column.percentages), cause)
    return None
