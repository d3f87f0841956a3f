"""The unit in which each column is written. Units are never converted, so they must not change."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from ax_manifold.campaign.history import History
from ax_manifold.sheets.cells import folded, read_number
from ax_manifold.sheets.headers import Header, Names
from ax_manifold.sheets.rows import Row, TableError
from ax_manifold.sheets.similar_columns import RIVAL
from ax_manifold.sheets.tables import Table, unit_of_column

SPELLINGS = {
    r"(°|deg(rees?)?)?c(elsius)?": "°c",
    r"(°|deg(rees?)?)f": "°f",
    r"deg(rees?)?": "°",
    r"(in)?%|percent|pct": "%",
    r"wt\.?%": "%",
    r"grams?": "g",
    r"sec(onds?|s)?": "s",
    r"min(utes?|s)": "min",
    r"hours?|hrs?": "h",
    r"cps": "cp",
    rf"({RIVAL.pattern}|mean|average|target|plan(ned)?)?\d*": "",  # these are no units
}


def _spelled(unit: str) -> str:
    """One spelling for each of the units that have several."""
    text = re.sub(r"[\s·*]", "", folded(unit))
    return next((each for pattern, each in SPELLINGS.items() if re.fullmatch(pattern, text)), text)


def _unit_beside(cells: Iterable[Any]) -> str:
    """The unit after the first number that has one. The column's reader checks that all agree."""
    for cell in (cell for cell in cells if isinstance(cell, str) and not cell[-1:].isdigit()):
        with suppress(ValueError):
            if (unit := read_number(cell).unit) not in ("", "%"):
                return unit
    return ""


def units_in(names: Names, header: Header, table: Table) -> list[tuple[str, str, int]]:
    """The name, the unit and the position of each column of numbers that has a unit."""
    found = []
    for name, positions in table.positions.items():
        parameter = names.parameters.get(name)
        if parameter is not None and not parameter.is_numeric:
            continue
        quantity = name if name in names.metrics or parameter else name.removesuffix("_sem")
        for at in positions:
            titled = unit_of_column(header.titles[at], positions) or table.units[name]
            unit = _spelled(titled) or _spelled(_unit_beside(row[at] for row in table.rows))
            # An ingredient's percentage has been converted to a share of the total.
            if unit and not (unit == "%" and names.space.owners_of([name]) != [name]):
                found.append((quantity, unit, at))
    return found


def checked_units(history: History, rows: Iterable[Row]) -> dict[str, str]:
    """The units of the experiment's columns after these rows, or an error if one would change."""
    units = dict(history.units)
    for name, unit in dict.fromkeys(pair for row in rows for pair in row.units):
        if (known := units.setdefault(name, unit)) != unit:
            raise TableError(
                f"Nothing was attached. {name!r} is given in {unit!r} here, and in {known!r} "
                f"elsewhere. Convert it to {known!r}. If both mean the same, write {known!r} or no "
                "unit in its title."
            )
    return units
