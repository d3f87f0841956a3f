"""Cutting the table out of a grid: the rows below its header, and the columns that are used."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ax_manifold.sheets import summary_rows
from ax_manifold.sheets.cells import Grid, Merged, Unreadable, folded, is_blank, is_missing
from ax_manifold.sheets.columns import cell_reader
from ax_manifold.sheets.headers import Header, Names
from ax_manifold.sheets.similar_columns import SUMMARY_COLUMNS
from ax_manifold.sheets.titles import as_replicate, unit_of

NUMBER = re.compile(r"[-+\d.,eE\s]+")


class Table(NamedTuple):
    """The rows that say something, each at least as wide as the header.

    Attributes:
        positions: Of the columns that are used, by name. Several are replicates.
        problems: Of the rows that are left out because their cells are not where they belong.
    """

    rows: list[list[Any]]
    labels: list[Any]
    positions: Mapping[str, list[int]]
    units: dict[str, str]
    problems: list[str]

    @property
    def columns(self) -> dict[str, list[Any]]:
        """The cells by name. Replicates follow each other, so that all are read in one way."""
        return {
            name: [row[at] for at in each for row in self.rows]
            for name, each in self.positions.items()
        }


def table_under(
    names: Names, grid: Grid, header: Header, positions: Mapping[str, list[int]]
) -> Table:
    """The table without empty rows, repeated headers and a row of units."""
    width = len(header.titles)
    units = {
        name: _common_unit([unit_of_column(header.titles[at], each) for at in each])
        or unit_of(name)
        for name, each in positions.items()
    }
    table = Table([], [], positions, units, [])
    owners = {at: name for name, each in positions.items() for at in each}
    readers = {at: cell_reader(names, name) for at, name in owners.items()}
    body = list(zip(grid.labels, grid.rows, strict=True))[header.row + 1 :]
    lengths = {len(row) for _, row in body if sum(not is_blank(cell) for cell in row[:3]) > 1}
    follows_header, units_row = True, None
    for label, written in body:
        row = written + [None] * (width - len(written))
        if grid.separator and (fault := _swallowed_rows(written, grid.separator, width)):
            table.problems.append(f"row {label!r}: {fault}")
            continue
        if follows_header:
            _clear_replicate_labels(names, row, positions)
        if all(_says_nothing(row[at], read) for at, read in readers.items()):
            continue
        cells = [row[at] for at in readers]
        again = names.header_of(row).positions if _is_wordy(cells) else {}
        if len(again) >= max(len(positions) // 2, 2):
            if any(again.get(name) != each for name, each in positions.items()) or any(
                unit_of(row[at]) != unit_of(header.titles[at]) for at in readers
            ):
                fault = "this header differs from the first. Give each table a file or sheet"
                table.problems.append(f"row {label!r}: {fault}")
                break
            follows_header = True
            continue
        if follows_header and summary_rows.is_units(
            cells, [r(row[at]) for at, r in readers.items()]
        ):
            given = ["" if isinstance(c, Merged) or is_missing(c) else folded(c) for c in cells]
            if units_row not in (None, given):
                table.problems.append(f"row {label!r}: these units differ from the first. Convert")
            if not table.rows:
                units_row = given
                pairs = zip(owners.values(), given, strict=True)
                units.update((name, unit.strip("()[]")) for name, unit in pairs if unit)
                follows_header = False
            if given == units_row:
                continue
        follows_header = False
        if grid.separator and _overflows(written, width, grid.separator, len(lengths) > 1):
            table.problems.append(
                f"row {label!r}: it has {len(written)} cells, and the header {width}. Put quotes "
                f"around values that hold {grid.separator!r}, or name every column"
            )
            continue
        table.rows.append(row)
        table.labels.append(label)
    return table


def comments_in(header: Header, unused: Sequence[int], row: Sequence[Any]) -> list[str]:
    """The texts in a row's `unused` columns, each after its title. Plain numbers are left out."""
    return [
        ("" if is_blank(header.titles[at]) else f"{header.labels[at].strip()}: ") + cell.strip()
        for at in unused
        if isinstance(cell := row[at], str) and not is_missing(cell)
        if not NUMBER.fullmatch(cell) and header.labels[at] not in SUMMARY_COLUMNS
    ]


def unit_of_column(title: Any, replicates: Sequence[int]) -> str:
    """The unit in a title, where a replicate's number may follow it."""
    parts = as_replicate(title) if len(replicates) > 1 else None
    return unit_of(title) or unit_of(parts[0] if parts else "")


def _common_unit(units: Sequence[str]) -> str:
    """The unit of replicates, some of which have `(repeat)` or nothing in its place."""
    return "%" if "%" in units else next(filter(None, units), "")


def _clear_replicate_labels(
    names: Names, row: list[Any], positions: Mapping[str, list[int]]
) -> None:
    """Under a merged title, a row without settings may number the replicates."""
    settings = [(name, each[0]) for name, each in positions.items() if name not in names.metrics]
    if not settings or len(settings) == len(positions):
        return
    for name, at in settings:
        value = None if isinstance(row[at], Merged) else cell_reader(names, name)(row[at])
        if value is not None and not isinstance(value, Unreadable):
            return
    for each in positions.values():
        if len(each) > 1 and summary_rows.counts_up([row[at] for at in each]):
            for at in each:
                row[at] = None


def _says_nothing(cell: Any, read: Any) -> bool:
    return isinstance(cell, Merged) or (is_missing(cell) and read(cell) is None)


def _is_wordy(cells: Sequence[Any]) -> bool:
    """A cheap test that spares rows of numbers the search for names."""
    return 2 * sum(isinstance(c, str) and c.strip()[:1].isalpha() for c in cells) >= len(cells)


def _swallowed_rows(row: Sequence[str], separator: str, width: int) -> str | None:
    """A stray quote makes one cell of all lines up to the next quote."""
    for cell in row:
        if "\n" in cell and not cell.lstrip().startswith(("[", "array(", "tensor(")):
            lines = cell.split("\n")[1:]
            holds_a_row = cell.count(separator) >= max(width - 1, 2)
            if holds_a_row or any(line.count(separator) >= max(width - 2, 1) for line in lines):
                return "a quote opens here and takes in the rows below. Close or remove it"
    return None


def _overflows(row: Sequence[str], width: int, separator: str, is_ragged: bool) -> bool:
    """Whether a value was split, as an unquoted 1,5 is, which moves all cells after it."""
    if len(row) <= width or not any(character.isdigit() for cell in row for character in cell):
        return False
    if not all(map(is_blank, row[width:])):
        return True
    return separator == "," and is_ragged and any(cell.isdigit() for cell in row[1:])
