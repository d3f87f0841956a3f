"""The cells of `.xls`, `.xlsb` and `.ods` workbooks, as python-calamine reads them."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ax_manifold.errors import ManifoldInputError, import_extra
from ax_manifold.sheets.cells import Grid, Merged, is_blank
from ax_manifold.sheets.delimited import MOST_CELLS, TOO_MANY_CELLS


class OtherWorkbook:
    """A workbook that gives values, but not how they are shown.

    Args:
        data: The file.
        may_hide_percentages: Whether any of its cells may show 0.12 as 12%.
    """

    def __init__(self, data: bytes, may_hide_percentages: bool) -> None:
        try:
            self.calamine = calamine = import_extra("python_calamine", "sheets")
        except ImportError as error:
            raise ManifoldInputError(
                f"It is an .xls, .xlsb or .ods workbook. Save it as .xlsx or CSV. Or: {error}"
            ) from None
        self.may_hide_percentages, self.cells = may_hide_percentages, 0
        with self._reading():
            self.book = calamine.load_workbook(io.BytesIO(data))
        self.visible = {
            each.name: each.visible == calamine.SheetVisibleEnum.Visible
            for each in self.book.sheets_metadata
            if each.typ == calamine.SheetTypeEnum.WorkSheet
        }

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except self.calamine.PasswordError:
            raise ManifoldInputError("It has a password. Save it without one.") from None
        except BaseException as error:
            if type(error).__name__ == "PanicException":  # Rust's, which is no Exception
                raise ValueError(str(error)) from None
            raise

    def grid(self, title: str) -> Grid:
        with self._reading():
            sheet = self.book.get_sheet_by_name(title)
            height, width = (size + 1 for size in sheet.end or (0, 0))
            self.cells += height * width
            if self.cells > MOST_CELLS:
                raise ManifoldInputError(TOO_MANY_CELLS)
            rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
        rows = [[_plain(cell) for cell in row] for row in rows]
        for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
            if top < len(rows) and left < width and not is_blank(value := rows[top][left]):
                for row in rows[top + 1 : bottom + 1]:
                    row[left] = Merged(value)
        labels = list(range(1, len(rows) + 1))
        return Grid(rows, labels, may_hide_percentages=self.may_hide_percentages)


def _plain(cell: Any) -> Any:
    """A cell's value as openpyxl would give it: None if empty, and 1 rather than 1.0."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return int(cell)
    return None if cell == "" else cell
