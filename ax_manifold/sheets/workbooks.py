"""Workbooks: which sheet has the table, and what the cells of an Excel file show."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from functools import lru_cache
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ax_manifold.errors import ManifoldInputError, listed
from ax_manifold.sheets.calamine import OtherWorkbook
from ax_manifold.sheets.cells import (
    Grid,
    Merged,
    Percent,
    Unreadable,
    folded,
    is_blank,
    with_line_breaks,
)
from ax_manifold.sheets.delimited import MOST_CELLS, MOST_ROWS, TOO_MANY_CELLS
from ax_manifold.sheets.headers import Header, Names

ZIP, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how the files start
MAIN_PART = re.compile(r"xl/workbook[^/]*\.(xml|bin)|content\.xml")
MOST_UNPACKED_BYTES = 100_000_000
UNCALCULATED = Unreadable(
    "its formula has no saved result. Open the workbook in a spreadsheet, recalculate and save it"
)
# Formulas, merged cells and hidden rows, of which openpyxl tells nothing when it streams a sheet
LAYOUT = re.compile(rb"[<:]f[\s>/]|mergeCell|hidden")
DATE = Unreadable("it is a date or time. Format the cell as a number, and retype it")
# Excel's built-in East Asian and Thai formats (ECMA-376, part 1, 18.8.30), which openpyxl lacks
LOCAL_DATE_FORMATS = {*range(27, 37), *range(50, 59), *range(71, 82)}
LOCAL_PERCENT_FORMATS = {67, 68}
# Strict Open XML has other names for the same namespaces, and openpyxl knows only the usual ones.
STRICT_NAMESPACE = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument)/")
USUAL_NAMESPACE = rb"http://schemas.openxmlformats.org/\1/2006/"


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
        raise ManifoldInputError(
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
    return _Workbook(_from_strict(archive) if STRICT_NAMESPACE.search(main) else data, main)


def _from_strict(archive: zipfile.ZipFile) -> bytes:
    """A Strict Open XML workbook as an ordinary one."""
    with zipfile.ZipFile(content := io.BytesIO(), "w") as copy:
        for name in set(archive.namelist()):
            copy.writestr(name, STRICT_NAMESPACE.sub(USUAL_NAMESPACE, archive.read(name)))
    return content.getvalue()


def _chosen(titles: list[str], sheet: str | int | None) -> list[str]:
    """The titles of the sheets that `sheet` may mean: all of them, if it is None."""
    if not (chosen := titles):
        raise ManifoldInputError("It has no sheet of cells. Save the table as .xlsx or CSV.")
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
    """An `.xlsx` or `.xlsm` file. `visible` maps the title of each sheet to whether it is shown."""

    def __init__(self, data: bytes, main: bytes) -> None:
        from openpyxl import load_workbook

        # A sheet is streamed, since one large merged range makes a fully loaded one huge.
        self.book = load_workbook(io.BytesIO(data), True, data_only=True, keep_links=False)
        self.archive, self.cells = zipfile.ZipFile(io.BytesIO(data)), 0
        # Programs that cannot calculate store 0 for each formula, and ask Excel to redo them all.
        self.is_stale = bool(re.search(rb'fullCalcOnLoad="[1t]', main))
        self.visible = {s.title: s.sheet_state == "visible" for s in self.book.worksheets}

    def grid(self, title: str) -> Grid:
        sheet = self.book[title]
        sheet.reset_dimensions()  # the declared ones may be far too large, or too small
        rows: dict[int, list[Any]] = {}
        for number, cells in enumerate(sheet.iter_rows(), 1):
            self._count(len(cells), number)
            for at, cell in enumerate(cells):
                if cell.value is not None:
                    _put(rows, number, at, _shown(cell))
        source = self.archive.read(sheet._worksheet_path)
        hidden = self._read_layout(source, rows) if LAYOUT.search(source) else set()
        numbers = sorted(rows)
        return Grid([rows[number] for number in numbers], numbers, hidden=hidden)

    def _read_layout(self, source: bytes, rows: dict[int, list[Any]]) -> set[int]:
        """Mark uncalculated formulas and merged cells in `rows`, and return the hidden rows."""
        hidden, number = set(), 0
        for _, element in ElementTree.iterparse(io.BytesIO(source)):
            if element.tag.endswith("}row"):
                number = int(float(element.get("r", number + 1)))
                if element.get("hidden") in ("1", "true"):
                    hidden.add(number)
                self._mark_uncalculated(element, number, rows)
                element.clear()
            elif element.tag.endswith("}mergeCell"):
                self._fill_merged(element.attrib["ref"], rows, number)
        return hidden

    def _count(self, cells: int, row_number: int) -> None:
        self.cells += cells
        if row_number > MOST_ROWS or self.cells > MOST_CELLS:
            raise ManifoldInputError(TOO_MANY_CELLS)

    def _mark_uncalculated(
        self, row: ElementTree.Element, number: int, rows: dict[int, list[Any]]
    ) -> None:
        from openpyxl.utils import coordinate_to_tuple

        column = 0
        for cell in row if row.find("*/{*}f") is not None else ():
            column = coordinate_to_tuple(cell.attrib["r"])[1] if cell.get("r") else column + 1
            if cell.find("{*}f") is None or cell.find("{*}is") is not None:
                continue
            result = cell.findtext("{*}v")
            # A formula such as IF(A2="", "", 2*A2) has an empty text as its result.
            is_saved = result is not None if cell.get("t") == "str" else bool(result)
            if not is_saved or (self.is_stale and result in ("", "0", "0.0")):
                _put(rows, number, column - 1, UNCALCULATED)

    def _fill_merged(self, reference: str, rows: dict[int, list[Any]], last_row: int) -> None:
        from openpyxl.utils import range_boundaries

        left, top, _, bottom = range_boundaries(reference)
        first = rows.get(top, [])
        if left and len(first) >= left and not is_blank(value := first[left - 1]):
            below = range(top + 1, min(bottom, last_row) + 1)
            self._count(len(below), top)
            for number in rows.keys() & below:
                _put(rows, number, left - 1, Merged(value))


def _put(rows: dict[int, list[Any]], number: int, at: int, value: Any) -> None:
    row = rows.setdefault(number, [])
    row += [None] * (at + 1 - len(row))
    row[at] = value


def _shown(cell: Any) -> Any:
    """The value of a cell as its format shows it."""
    if cell.data_type != "n":
        return with_line_breaks(cell.value) if isinstance(cell.value, str) else cell.value
    if (built_in := cell.style_array.numFmtId) in LOCAL_DATE_FORMATS:
        return DATE
    factor = 100 if built_in in LOCAL_PERCENT_FORMATS else _percent_factor(cell.number_format)
    return Percent(float(f"{cell.value * factor:.15g}")) if factor else cell.value


@lru_cache(maxsize=256)
def _percent_factor(number_format: str) -> int | None:
    """What a format multiplies a number by if it shows `%`: 100, or 1 if that sign is quoted."""
    if "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", number_format):
        return 100
    return 1 if "%" in re.sub(r"[_*].", "", number_format) else None
