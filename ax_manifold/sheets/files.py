"""Reading earlier results from a file. Its content tells its format, whatever its name says."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path

from ax_manifold.errors import ManifoldInputError, ManifoldWarning
from ax_manifold.sheets.delimited import read_delimited
from ax_manifold.sheets.frames import read_grid
from ax_manifold.sheets.headers import Names
from ax_manifold.sheets.rows import Row
from ax_manifold.sheets.workbooks import XLS, ZIP, read_workbook

MOST_BYTES = 50_000_000
OTHER_FORMATS = {
    (b"%PDF",): "a PDF",
    (b"\x1f\x8b", b"7z\xbc\xaf", b"\xfd7zXZ"): "compressed",
    (b"<?xml", b"<html", b"<HTML", b"<!DOCTYPE", b"<!doctype", b"<table"): "a web page or XML",
}


def read_file(names: Names, path: str | os.PathLike[str], sheet: str | int | None) -> list[Row]:
    """Every trial in a text file or a workbook, or one error that says what to mend."""
    if not isinstance(path, str | os.PathLike):
        raise ManifoldInputError(
            f"attach_file takes a path, not a {type(path).__name__}. For a DataFrame, use "
            "attach_dataframe."
        )
    if isinstance(sheet, bool) or not isinstance(sheet, str | Integral | None):
        raise ManifoldInputError(f"sheet must be one name or position, not {sheet!r:.80}.")
    with naming_file(path) as subject:
        data = _content(Path(os.path.expanduser(path)))
        if data.startswith((ZIP, XLS)):
            title, grid, header = read_workbook(names, data, sheet)
            subject.append(f"sheet {title!r}")
        elif sheet not in (None, 0):
            raise ManifoldInputError("It is text, which has no sheets. Leave out sheet.")
        else:
            grid, header = read_delimited(names, data)
        rows = read_grid(names, grid, header)
    if not rows:
        message = f"{', '.join(subject)} has no trials below its header."
        warnings.warn(message, ManifoldWarning, stacklevel=4)
    return rows


@contextmanager
def naming_file(path: str | os.PathLike[str]) -> Iterator[list[str]]:
    """Start errors with the file's name, and with whatever is added to the list."""
    subject = [f"File {os.fspath(path)[-200:]!r}"]
    try:
        yield subject
    except ManifoldInputError as error:
        raise type(error)(f"{', '.join(subject)}: {error.message}") from None


def _content(path: Path) -> bytes:
    try:
        if not path.is_file():
            cause = "It is not a file" if path.exists() else "It does not exist"
            raise ManifoldInputError(f"{cause}. Give the path of a CSV, TSV or .xlsx file.")
        if (size := path.stat().st_size) > MOST_BYTES:
            raise ManifoldInputError(
                f"It has {size / 1e6:,.1f} MB, and the limit is {MOST_BYTES / 1e6:.0f} MB. Split "
                "it, or drop the columns that are not needed."
            )
        data = path.read_bytes()
    except OSError as error:
        message = f"It cannot be read ({error.strerror}). Close it elsewhere, and check its access."
        raise ManifoldInputError(message) from None
    for starts, kind in OTHER_FORMATS.items():
        if data[:200].lstrip(b"\xef\xbb\xbf \r\n").startswith(starts):
            raise ManifoldInputError(f"It is {kind}. Save the table as plain .xlsx or CSV.")
    return data
