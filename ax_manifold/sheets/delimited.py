"""The cells of CSV and TSV files, with any of the usual separators."""

from __future__ import annotations

import csv
import io
import re
from itertools import islice

from ax_manifold.errors import ManifoldInputError
from ax_manifold.sheets.cells import Grid
from ax_manifold.sheets.headers import Header, Names

MOST_ROWS = 1_048_576  # as in Excel
MOST_CELLS = 5_000_000
TOO_MANY_CELLS = f"It has over {MOST_ROWS:,} rows or {MOST_CELLS:,} cells. Keep only the table."
SEPARATORS = ",;\t|"
SAMPLE_ROWS = 2_000


def read_delimited(names: Names, text: str) -> tuple[Grid, Header]:
    """The cells of a text, under the separator that gives the best header, and that header."""
    if re.search(r"[\x01-\x08\x0e-\x19]", text[:4096]):
        raise ManifoldInputError("It is neither text nor a workbook. Save it as CSV or .xlsx.")
    text = text.replace("\0", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if not text.strip():
        raise ManifoldInputError("It is empty. Save or export it again.")
    if text.count("\n") > MOST_ROWS or max(map(text.count, SEPARATORS)) > MOST_CELLS:
        raise ManifoldInputError(TOO_MANY_CELLS)
    # Excel obeys this line, and does not count it as a row.
    if declared := re.match(r'"?sep=([^\n"])"?[,;\t ]*\n', text, re.IGNORECASE):
        text = text[declared.end() :]

    def merit(separator: str) -> tuple[tuple[bool, int], int]:
        header = names.find_header(_split(text, separator, SAMPLE_ROWS))
        return names.rank(header), len(header.titles)

    present = [separator for separator in SEPARATORS if separator in text] or [","]
    grid = _split(text, declared[1] if declared else max(present, key=merit))
    return grid, names.find_header(grid)


def _split(text: str, separator: str, most: int | None = None) -> Grid:
    # pandas needs rows of one length, which a title breaks, and hides how long each row was.
    lines = io.StringIO(_escape_ditto_marks(text, separator))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    limit = csv.field_size_limit(max(len(text), csv.field_size_limit()))
    try:
        rows = list(islice(reader, most))
    finally:
        csv.field_size_limit(limit)
    return Grid(rows, list(range(1, len(rows) + 1)), separator, trusts_points=separator == ",")


def _escape_ditto_marks(text: str, separator: str) -> str:
    """Escape each quote that is a cell of its own, so that it does not take in the next cells."""
    mark = re.escape(separator)
    edges = f"{mark}\n"
    ends_cell = rf"(?= *+(?![^{edges}]))"
    quoted = r'"(?:[^"]|"")*+"'
    # If both of its quotes stand alone, what looks like one quoted cell is two ditto marks.
    dittos = rf'"{ends_cell}(?=[^"]*{mark})(?:[^"]|"")*?[{edges}] *"{ends_cell}'
    cell = rf'(?<![^{edges}]) *+(?:(?!{dittos})({quoted}){ends_cell}|"{ends_cell})'
    return re.sub(cell, lambda found: found[1] or '""""', text) if '"' in text else text
