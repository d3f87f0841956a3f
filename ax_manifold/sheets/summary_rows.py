"""Rows of a table that are not trials: notes, totals and means."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ax_manifold.sheets.cells import Unreadable, folded, is_blank, is_missing
from ax_manifold.sheets.digits import decimals_of, half_unit

SURE_LABELS = (
    "mean|average|avg|median|total|subtotal|sum|std|stdev|std dev|standard deviation|"
    "mittelwert|durchschnitt|summe|gesamt|moyenne|somme|promedio|suma|平均|合計|合计"
)
SURE = re.compile(rf"(grand |overall |batch )?({SURE_LABELS})s?( values?| of .*| \(.*\))?")
UNSURE = re.compile(r"min|max|minimum|maximum|sd|sem|count|n")  # also names and initials
MOST_REPLICATES = 12
STATISTICS: Any = (np.mean, np.sum, np.median, np.min, np.max, np.std, partial(np.std, ddof=1))

Values = Mapping[int, Any]  # of a row, by the position of their column


class Label(NamedTuple):
    """A word such as `mean` in a row.

    Attributes:
        is_sure: Whether it can only name a statistic, unlike `Max`.
        leads: Whether it is such a word, and the first cell of its row.
    """

    word: str = ""
    is_sure: bool = False
    leads: bool = False


def summary_label(row: Sequence[Any], choices: Collection[int]) -> Label:
    """The word that marks a row as a summary, outside the positions that hold valid choices."""
    found = Label()
    for position, cell in enumerate(row):
        if isinstance(cell, str) and not cell[-1:].isdigit() and position not in choices:
            if SURE.fullmatch(text := folded(cell).replace(".", "").rstrip(": ")):
                return Label(cell.strip(), True, all(map(is_blank, row[:position])))
            if UNSURE.fullmatch(text):
                found = Label(cell.strip())
    return found


def is_note(cells: Sequence[Any], values: Collection[Any]) -> bool:
    """Whether the cells of a row that are read hold words, and nothing meant as a value."""
    if not all(isinstance(value, Unreadable | None) for value in values):
        return False
    said = [cell for cell in cells if not is_missing(cell)]
    return all(
        isinstance(cell, str) and not re.match(r"\s*(#[A-Z]|=|[-\[(]*\d)", cell) for cell in said
    ) and not any(re.search(r"\d", cell) for cell in said[1:])


def is_statistic(row: Values, above: Sequence[Values], labelled: bool = True) -> bool:
    """Whether a row's numbers are one statistic of the rows above, as far as they are written."""
    # Without a label, a sum needs four rows: the 3 of 0, 1, 2, 3 is no total.
    statistics, varying = list(STATISTICS if labelled else STATISTICS[: 1 + (len(above) > 3)]), 0
    for at, value in ((at, value) for at, value in row.items() if isinstance(value, float)):
        column = np.array([v for each in above if isinstance(v := each.get(at), float)])
        column = column[np.isfinite(column)]
        if len(column) < (2 if labelled else 3) or not math.isfinite(value):
            return False
        rounding = min(half_unit(decimals_of(value)), (0.1 if labelled else 0.02) * np.ptp(column))
        slack = rounding + 1e-9 * abs(value)
        if not (statistics := [f for f in statistics if abs(f(column) - value) <= slack]):
            return False
        varying += bool(np.ptp(column))
    # Without a label, it takes several columns that vary to rule out chance.
    return varying >= (1 if labelled else 2)


def sums_up_replicates(row: Values, above: Sequence[Values]) -> bool:
    """Whether a labelled row is a statistic of the last few rows above it."""
    counts = range(2, min(len(above), MOST_REPLICATES) + 1)
    return any(is_statistic(row, above[-count:]) for count in counts)
