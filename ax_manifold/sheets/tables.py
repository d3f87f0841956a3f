"""Cutting the body of a table out of a grid: the rows below its header, and their units."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

from ax_manifold.errors import ManifoldInputError
from ax_manifold.sheets.cells import (
    Grid,
    Merged,
    Unreadable,
    folded,
    is_blank,
    is_missing,
    read_number,
)
from ax_manifold.sheets.columns import cell_reader
from ax_manifold.sheets.headers import Header, Names
from ax_manifold.sheets.titles import as_replicate, canonical_unit, unit_of

UNIT_CELL = re.compile(r"(?!.*(\s\d|\d[.,]\d|\d\d))(?:1/)?[^\d#=]+(?:-?\d[^\d]*)*", re.DOTALL)


class Body(NamedTuple):
    """The rows below a header that have a value, each at least as wide as the header.

    Attributes:
        labels: What the user calls each row.
        positions: The columns that are read, by name. Several for one name are replicates.
        units: The unit of each name by its title or by a row of units, or else an empty text.
    """

    rows: list[list[Any]]
    labels: list[Any]
    positions: Mapping[str, list[int]]
    units: dict[str, str]

    @property
    def columns(self) -> dict[str, list[Any]]:
        """The cells by name. Replicates follow each other, so that all are read in one way."""
        return {
            name: [row[at] for at in each for row in self.rows]
            for name, each in self.positions.items()
        }


def body_under(
    names: Names, grid: Grid, header: Header, positions: Mapping[str, list[int]]
) -> Body:
    """The rows below a header, without empty rows, repeats of the header and rows of units."""
    width, body = len(header.titles), Body([], [], positions, {})
    for name, each in positions.items():
        # Some replicates have `(repeat)` or nothing in the place of their unit.
        units = [*(_unit_in(header.titles[at], each) for at in each), unit_of(name)]
        body.units[name] = "%" if "%" in units[:-1] else next(filter(None, units), "")
    owners = {at: name for name, each in positions.items() for at in each}
    readers = {at: cell_reader(names, name) for at, name in owners.items()}
    below = list(zip(grid.labels, grid.rows, strict=True))[header.row + 1 :]
    lengths = {len(row) for _, row in below if sum(not is_blank(cell) for cell in row[:3]) > 1}
    follows_header, first_units = True, None
    for label, written in below:
        row = written + [None] * (width - len(written))
        if grid.separator and _has_open_quote(written, grid.separator, width):
            raise _fault(
                label, "a quote opens here and takes in the rows below. Close or remove it"
            )
        if follows_header:
            _clear_replicate_numbers(names, row, positions)
        said = {
            at: cell
            for at, read in readers.items()
            if not isinstance(cell := row[at], Merged)
            if not is_missing(cell) or read(cell) is not None
        }
        if not said:
            continue
        if _is_header_again(names, header, positions, row, label):
            follows_header = True
            continue
        if follows_header and all(_is_unit(cell, readers[at]) for at, cell in said.items()):
            given = {at: folded(cell).strip("()[]") for at, cell in said.items()}
            if first_units not in (None, given):
                raise _fault(label, "these units differ from the first. Convert them")
            if not body.rows:
                first_units, follows_header = given, False
                body.units.update((owners[at], unit) for at, unit in given.items())
            if first_units:
                continue
        follows_header = False
        if grid.separator and _overflows(written, width, grid.separator, len(lengths) > 1):
            raise _fault(
                label,
                f"it has {len(written)} cells, and the header {width}. Put quotes around values "
                f"that hold {grid.separator!r}, or name every column",
            )
        body.rows.append(row)
        body.labels.append(label)
    return body


def _fault(label: Any, cause: str) -> ManifoldInputError:
    return ManifoldInputError(f"The table cannot be read at row {label!r}: {cause}.")


def _is_header_again(
    names: Names, header: Header, positions: Mapping[str, list[int]], row: list[Any], label: Any
) -> bool:
    """Whether a row repeats the header. One that has other columns or units is refused."""
    used = [at for each in positions.values() for at in each]
    # Counting words spares rows of numbers the slow search for names.
    words = sum(isinstance(row[at], str) and row[at].strip()[:1].isalpha() for at in used)
    again = names.header_of(row).positions if 2 * words >= len(used) else {}
    if len(again) < max(len(positions) // 2, 2):
        return False
    is_moved = any(again.get(name) != each for name, each in positions.items())
    if is_moved or any(unit_of(row[at]) != unit_of(header.titles[at]) for at in used):
        raise _fault(label, "this header differs from the first. Give each table a file or sheet")
    return True


def _is_unit(cell: Any, read: Any) -> bool:
    is_short = isinstance(cell, str) and len(cell) < 25
    return bool(
        is_short and UNIT_CELL.fullmatch(cell.strip()) and isinstance(read(cell), Unreadable)
    )


def _clear_replicate_numbers(
    names: Names, row: list[Any], positions: Mapping[str, list[int]]
) -> None:
    """Clear cells such as `Rep 1`, `Rep 2` below a merged title, in a row that has no settings."""
    settings = [
        (name, row[at]) for name, (at, *_) in positions.items() if name not in names.metrics
    ]
    values = (cell_reader(names, name)(c) for name, c in settings if not isinstance(c, Merged))
    if not settings or not all(isinstance(value, Unreadable | None) for value in values):
        return
    for each in (each for each in positions.values() if len(each) > 1):
        found = [re.fullmatch(r"\D*(\d\d?)(\.0)?\D*", str(row[at])) for at in each]
        if all(a and b and int(b[1]) == int(a[1]) + 1 for a, b in pairwise(found)):
            for at in each:
                row[at] = None


def _has_open_quote(row: Sequence[str], separator: str, width: int) -> bool:
    """Whether a stray quote has made one cell of all lines up to the next quote."""
    return any(
        cell.count(separator) >= max(width - 1, 2)
        or any(line.count(separator) >= max(width - 2, 1) for line in cell.split("\n")[1:])
        for cell in row
        if "\n" in cell and not cell.lstrip().startswith(("[", "array(", "tensor("))
    )


def _overflows(row: Sequence[str], width: int, separator: str, is_ragged: bool) -> bool:
    """Whether a value was split, as an unquoted 1,5 is, which moves all cells after it."""
    if len(row) <= width or not any(character.isdigit() for cell in row for character in cell):
        return False
    if not all(map(is_blank, row[width:])):
        return True
    return separator == "," and is_ragged and any(cell.isdigit() for cell in row[1:])


def checked_units(names: Names, header: Header, body: Body) -> dict[str, str]:
    """The units that the experiment knows after a table. Another unit than before is refused."""
    units = dict(names.history.units)
    for name, positions in body.positions.items():
        parameter = names.parameters.get(name)
        if parameter is not None and not parameter.is_numeric:
            continue
        quantity = name if name in names.metrics or parameter else name.removesuffix("_sem")
        for at in positions:
            cells = [row[at] for row in body.rows if not is_missing(row[at])]
            titled = _unit_in(header.titles[at], positions) or body.units[name]
            unit = canonical_unit(titled) or canonical_unit(_unit_beside(cells))
            # An ingredient's percentage has been converted to a share of the total.
            is_share = unit == "%" and names.space.owners_of([name]) != [name]
            if cells and unit and not is_share and units.setdefault(quantity, unit) != unit:
                known = units[quantity]
                raise ManifoldInputError(
                    f"Nothing was attached. {quantity!r} is given in {unit!r} here, and in "
                    f"{known!r} elsewhere. Convert it to {known!r}. If both mean the same, write "
                    f"{known!r} or no unit in its title."
                )
    return units


def _unit_in(title: Any, replicates: Sequence[int]) -> str:
    """The unit in a title, where a replicate's number may follow it."""
    parts = as_replicate(title) if len(replicates) > 1 else None
    return unit_of(title) or unit_of(parts[0] if parts else "")


def _unit_beside(cells: Iterable[Any]) -> str:
    """The unit after the first number that has one. The column's reader checks that all agree."""
    for cell in (cell for cell in cells if isinstance(cell, str) and not cell[-1:].isdigit()):
        with suppress(ValueError):
            if (unit := read_number(cell).unit) not in ("", "%"):
                return unit
    return ""
