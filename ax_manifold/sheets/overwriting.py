"""What would be lost if a sheet were written over a file."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from pathlib import Path

from ax_manifold.errors import ManifoldInputError
from ax_manifold.sheets.cells import Grid, is_blank
from ax_manifold.sheets.changes import Changes
from ax_manifold.sheets.delimited import read_delimited
from ax_manifold.sheets.files import MOST_BYTES
from ax_manifold.sheets.headers import Header, Names
from ax_manifold.sheets.reading import read_grid
from ax_manifold.sheets.workbooks import ZIP, read_workbook

# The parts of a workbook that has one tab, and no notes, pictures or charts
PLAIN_PART = re.compile(
    r"\[Content_Types\]\.xml|.*\.rels|.*/|docProps/.*|xl/(theme|printerSettings)/.*"
    r"|xl/(workbook|styles|sharedStrings|worksheets/sheet1)\.xml"
)
FORMULA_OR_LINK = re.compile(rb"<(\w+:)?(f|hyperlink)[ >/]")
UNREAD = "may have results that were not read"


def unread_content(names: Names, path: Path) -> str | None:
    """What a file holds that the experiment lacks, as in `has other tabs`, or else None."""
    if not path.is_file() or not path.stat().st_size:
        return None
    if path.stat().st_size > MOST_BYTES:
        return UNREAD
    data = path.read_bytes()
    try:
        with warnings.catch_warnings(action="ignore"):
            if is_workbook := data.startswith(ZIP):
                _, grid, header = read_workbook(names, data, None)
            else:
                grid, header = read_delimited(names, data.decode("utf-8-sig", errors="replace"))
            table = read_grid(names, grid, header)
            changes = Changes(names, table).each
    except ManifoldInputError:
        return UNREAD
    if len(changes) < len(table.rows) or any(change.is_news for change in changes):
        return UNREAD
    if is_workbook and _has_more_than_values(data):
        return "has other tabs, notes or formulas"
    if _has_other_cells(grid, header, len(table.rows)):
        return "has comments or other cells that a sheet lacks"
    return None


def _has_more_than_values(workbook: bytes) -> bool:
    archive = zipfile.ZipFile(io.BytesIO(workbook))
    parts = archive.namelist()
    sheets = (archive.read(part) for part in parts if part.startswith("xl/worksheets/sheet"))
    return not all(map(PLAIN_PART.fullmatch, parts)) or any(map(FORMULA_OR_LINK.search, sheets))


def _has_other_cells(grid: Grid, header: Header, trials: int) -> bool:
    """Whether a grid has more than a header, and a row for each trial with one cell a name."""
    read = {each[0] for each in header.positions.values()}
    filled = [{at for at, cell in enumerate(row) if not is_blank(cell)} for row in grid.rows]
    return sum(map(bool, filled)) > 1 + trials or not all(each <= read for each in filled)
