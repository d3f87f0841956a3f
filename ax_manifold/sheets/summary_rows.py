"""Rows of a table that are not trials: units, notes, totals and means."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ax_manifold.sheets.cells import Merged, Unreadable, folded, is_blank, is_missing

SURE_LABELS = (
    "mean|average|avg|median|total|subtotal|sum|std|stdev|std dev|standard deviation|"
    "mittelwert|durchschnitt|summe|gesamt|moyenne|somme|promedio|suma|平均|合計|合计"
)
SURE = re.compile(rf"(grand |overall |batch )?({SURE_LABELS})s?( values?| of .*| \(.*\))?")
UNSURE = re.compile(r"min|max|minimum|maximum|sd|sem|count|n")  # also names and initials
MOST_REPLICATES = 12
STATISTICS: tuple[Any, ...] = (
    np.mean,
    np.sum,
    np.median,
    np.min,
    np.max,
    np.std,
    lambda x: np.std(x, ddof=1),
)
UNIT = re.compile(r"(?:1/)?[^\d#=]+(?:-?\d[^\d]*)*")


def _text(cell: Any) -> str:
    return folded(cell).replace(".", "").rstrip(": ") if isinstance(cell, str) else ""


class Label(NamedTuple):
    """A word such as `mean` in a row."""

    word: str = ""
    is_sure: bool = False
    leads: bool = False


def summary_label(row: Sequence[Any], choices: set[int]) -> Label:
    """The word that marks a summary, outside the positions that hold valid choices."""
    found = Label()
    for position, cell in enumerate(row):
        if isinstance(cell, str) and not cell[-1:].isdigit() and position not in choices:
            if SURE.fullmatch(text := _text(cell)):
                return Label(cell.strip(), True, all(map(is_blank, row[:position])))
            if UNSURE.fullmatch(text):
                found = Label(cell.strip())
    return found


def is_units(cells: Sequence[Any], values: Sequence[Any]) -> bool:
    """Whether the used cells of the row below the header give units."""
    said = [
        (cell, value)
        for cell, value in zip(cells, values, strict=True)
        if not isinstance(cell, Merged) and not is_missing(cell)
    ]
    return bool(said) and all(
        isinstance(value, Unreadable)
        and isinstance(cell, str)
        and len(cell) < 25
        and not re.search(r"\s\d|\d[.,]\d|\d\d", cell)
        and UNIT.fullmatch(cell.strip())
        for cell, value in said
    )


def counts_up(cells: Sequence[Any]) -> bool:
    """Whether cells read 1, 2, 3 or `Rep 1`, `Rep 2`, `Rep 3`."""
    found = [re.fullmatch(r"\D*(\d\d?)(\.0)?\D*", str(cell)) for cell in cells]
    numbers = [int(each[1]) for each in found if each]
    return len(numbers) == len(cells) and all(b == a + 1 for a, b in pairwise(numbers))


def is_note(cells: Sequence[Any], values: Sequence[Any]) -> bool:
    """Whether the used cells of a row hold words, and nothing that was meant as a value."""
    if not all(value is None or isinstance(value, Unreadable) for value in values):
        return False
    said = [cell for cell in cells if not is_missing(cell)]
    return all(
        isinstance(cell, str) and not re.match(r"\s*(#[A-Z]|=|[-\[(]*\d)", cell) for cell in said
    ) and not any(re.search(r"\d", cell) for cell in said[1:])


def is_statistic(
    row: Mapping[Any, Any], above: Sequence[Mapping[Any, Any]], labelled: bool
) -> bool:
    """Whether each number in a row is one statistic of its column, as far as it is written."""
    # Without a label, a sum needs four rows: the 3 of 0, 1, 2, 3 is no total.
    statistics, varying = list(STATISTICS if labelled else STATISTICS[: 1 + (len(above) > 3)]), 0
    for name, value in row.items():
        if not isinstance(value, float):
            continue
        column = np.array([v for each in above if isinstance(v := each.get(name), float)])
        if len(column := column[np.isfinite(column)]) < (2 if labelled else 3):
            return False
        slack = _slack(value, column, labelled)
        if not (statistics := [f for f in statistics if abs(f(column) - value) <= slack]):
            return False
        varying += bool(np.ptp(column))
    # Without a label, it takes several columns that vary to rule out chance.
    return varying >= (1 if labelled else 2)


def sums_up_replicates(row: Mapping[Any, Any], above: Sequence[Mapping[Any, Any]]) -> bool:
    """Whether a labelled row is a statistic of the last few rows."""
    counts = range(2, min(len(above), MOST_REPLICATES) + 1)
    return any(is_statistic(row, above[-count:], labelled=True) for count in counts)


def _slack(value: float, column: np.ndarray, labelled: bool) -> float:
    if not math.isfinite(value):
        return 0.0
    decimals = next((d for d in range(16) if round(value, d) == value), 16)
    rounding = 0.501 * 10.0**-decimals
    return min(rounding, (0.1 if labelled else 0.02) * np.ptp(column)) + 1e-9 * abs(value)
