"""Workbooks: which sheet has the table, and what the cells of an Excel file show."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from functools import lru_cache
from typing import Any

import numpy as np

from ax_manifold.errors import ManifoldInputError, listed
from ax_manifold.sheets.calamine import OtherWorkbook
from ax_manifold.sheets.cells import Grid, Merged, Percent, Unreadable, folded, is_blank
from ax_manifold.sheets.delimited import MOST_CELLS, MOST_ROWS, TOO_MANY_CELLS
from ax_manifold.sheets.headers import Header, Names
from ax_manifold.sheets.rows import TableError

ZIP, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how the files start
MAIN_PART = re.compile(r"xl/workbook[^/]*\.(xml|bin)|content\.xml")
MOST_UNPACKED_BYTES = 100_000_000
UNCALCULATED = Unreadable(
    "its formula has no saved result. Open the workbook in a spreadsheet, recalculate and save it"
)
# openpyxl reports these only if it loads a whole sheet, which one large merged range makes huge.
MERGED_RANGE = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row(?=[^>]*\shidden=["'][1t])[^>]*\sr=["'](\d+)""")


def read_workbook(names: Names, data: bytes, sheet: str | int | None) -> tuple[str, Grid, Header]:
    """The title, cells and header of the sheet that is asked for, or that has the table."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions
            book = _open(data)
            grids = {t: (book.grid(t), book.visible[t]) for t in _chosen([*book.visible], sheet)}
    except (ManifoldInputError, MemoryError):
        raise
    except Exception as error:  # damage surfaces as errors of zipfile, zlib, XML and openpyxl
        message = f"It is a damaged workbook ({error!s:.80}). Open it, and save it again."
        raise ManifoldInputError(message) from None
    headers = {title: names.find_header(grid) for title, (grid, _) in grids.items()}

    def merit(title: str) -> tuple[bool, bool, bool]:
        (grid, visible), header = grids[title], headers[title]
        return names.is_complete(header), any(grid.rows[header.row + 1 :]), visible

    complete = [title for title, header in headers.items() if names.is_complete(header)]
    best = [title for title in complete if merit(title) == max(map(merit, complete))]
    if len(best) > 1:
        raise TableError(
            f"Sheets {listed(best)} all have the columns. Choose one, as in sheet={best[0]!r}."
        )
    title = best[0] if best else max(grids, key=lambda t: (len(headers[t].positions), merit(t)))
    grid, visible = grids[title]
    if sheet is None and not visible:
        grid.hidden.update(grid.labels)
    return title, grid, headers[title]


def _open(data: bytes) -> _Workbook | OtherWorkbook:
    if data.startswith(XLS):
        if "EncryptedPackage".encode("utf-16-le") in data:
            raise ManifoldInputError("It has a password. Save it without one.")
        return OtherWorkbook(data, may_hide_percentages=True)
    archive = zipfile.ZipFile(io.BytesIO(data))
    if (size := sum(part.file_size for part in archive.infolist())) > MOST_UNPACKED_BYTES:
        raise ManifoldInputError(
            f"It unpacks to {size / 1e6:,.0f} MB, and the limit is "
            f"{MOST_UNPACKED_BYTES / 1e6:.0f} MB. Save the table alone, as CSV."
        )
    parts = [name for name in archive.namelist() if MAIN_PART.fullmatch(name)]
    if not parts:
        raise ManifoldInputError("It is an archive, and no workbook. Unpack it, or save the table.")
    # This unpacks in small pieces, and so stops early where a size is understated.
    if damaged := archive.testzip():
        raise zipfile.BadZipFile(damaged)
    main = archive.read(parts[0])
    if parts[0] == "content.xml":
        return OtherWorkbook(data, bool(re.search(rb"""value-type=["']percentage""", main)))
    if parts[0].endswith(".bin"):
        return OtherWorkbook(data, may_hide_percentages=True)
    return _Workbook(data, archive, main)


def _chosen(titles: list[str], sheet: str | int | None) -> list[str]:
    """The sheets in question."""
    chosen = titles
    if isinstance(sheet, str):
        chosen = [sheet] if sheet in titles else [t for t in titles if folded(t) == folded(sheet)]
    elif isinstance(sheet, int | np.integer):
        chosen = [titles[sheet]] if -len(titles) <= sheet < len(titles) else []
    if not chosen:
        raise ManifoldInputError(
            f"It has no sheet {sheet!r:.60}. Give one of {listed(titles)}, or its position from 0."
        )
    return chosen


class _Workbook:
    """An `.xlsx` or `.xlsm` file. `visible` says of each sheet whether it is."""

    def __init__(self, data: bytes, archive: zipfile.ZipFile, main: bytes) -> None:
        self.data, self.archive, self.cells = data, archive, 0
        # Programs that cannot calculate store 0 for each formula, and ask Excel to redo them all.
        self.is_stale = bool(re.search(rb'fullCalcOnLoad="[1t]', main))
        self.values, self.formulas = self._opened(data_only=True), None
        self.visible = {s.title: s.sheet_state == "visible" for s in self.values.worksheets}

    def _opened(self, data_only: bool) -> Any:
        from openpyxl import load_workbook

        source = io.BytesIO(self.data)
        return load_workbook(source, read_only=True, data_only=data_only, keep_links=False)

    def grid(self, title: str) -> Grid:
        from openpyxl.cell.read_only import EMPTY_CELL

        sheet = self.values[title]
        sheet.reset_dimensions()  # the declared ones may be far too large, or too small
        rows: dict[int, list[Any]] = {}
        suspects: dict[int, list[int]] = {}
        for number, cells in enumerate(sheet.iter_rows(), 1):
            self.cells += len(cells)
            if number > MOST_ROWS or self.cells > MOST_CELLS:
                raise ManifoldInputError(TOO_MANY_CELLS)
            stored = [(at, cell) for at, cell in enumerate(cells) if cell is not EMPTY_CELL]
            for at, cell in stored:
                empty = cell.value is None
                if cell.data_type == "n" and (empty or (self.is_stale and cell.value == 0)):
                    suspects.setdefault(number, []).append(at)
                if not empty:
                    _put(rows, number, at, _shown(cell))
        source = self.archive.read(sheet._worksheet_path)
        if suspects and re.search(rb"<(\w+:)?f[ >/]", source):
            self._mark_uncalculated(sheet.title, suspects, rows)
        self._fill_merged(source, rows)
        numbers = sorted(rows)
        hidden = set(map(int, HIDDEN_ROW.findall(source)))
        return Grid([rows[number] for number in numbers], numbers, hidden=hidden)

    def _mark_uncalculated(
        self, title: str, suspects: dict[int, list[int]], rows: dict[int, list[Any]]
    ) -> None:
        """Such formulas look like empty cells until the sheet is read again for its formulas."""
        self.formulas = formulas = self.formulas or self._opened(data_only=False)
        (sheet := formulas[title]).reset_dimensions()
        for number, cells in enumerate(sheet.iter_rows(), 1):
            for at in suspects.get(number, ()):
                if cells[at].data_type == "f":
                    _put(rows, number, at, UNCALCULATED)

    def _fill_merged(self, source: bytes, rows: dict[int, list[Any]]) -> None:
        from openpyxl.utils import range_boundaries

        last = max(rows, default=0)
        for reference in MERGED_RANGE.findall(source):
            left, top, _, bottom = range_boundaries(reference.decode())
            if len(first := rows.get(top, [])) >= left and not is_blank(value := first[left - 1]):
                below = range(top + 1, min(bottom, last) + 1)
                self.cells += len(below)
                if self.cells > MOST_CELLS:
                    raise ManifoldInputError(TOO_MANY_CELLS)
                for number in (number for number in below if number in rows):
                    _put(rows, number, left - 1, Merged(value))


def _put(rows: dict[int, list[Any]], number: int, at: int, value: Any) -> None:
    row = rows.setdefault(number, [])
    row += [None] * (at + 1 - len(row))
    row[at] = value


def _shown(cell: Any) -> Any:
    if cell.data_type == "n" and (factor := _percent_factor(cell.number_format)):
        return Percent(float(f"{cell.value * factor:.15g}"))
    return cell.value


@lru_cache(maxsize=256)
def _percent_factor(number_format: str) -> int | None:
    """A `%` in a format multiplies by 100, unless it is quoted."""
    if "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", number_format):
        return 100
    return 1 if "%" in re.sub(r"[_*].", "", number_format) else None
