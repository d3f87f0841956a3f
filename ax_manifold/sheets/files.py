"""Reading earlier results from a file. Its content tells its format, whatever its name says."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path
from typing import Any

import charset_normalizer

from ax_manifold.errors import ManifoldInputError, warn
from ax_manifold.sheets.delimited import read_delimited
from ax_manifold.sheets.headers import Names
from ax_manifold.sheets.reading import read_grid
from ax_manifold.sheets.rows import Table
from ax_manifold.sheets.workbooks import XLS, ZIP, read_workbook

MOST_BYTES = 50_000_000
WESTERN = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
ENCODING_HINT = "pass its code page, as in encoding='cp1250'"
OTHER_FORMATS = {
    (b"%PDF",): "a PDF",
    (b"\x1f\x8b", b"7z\xbc\xaf", b"\xfd7zXZ"): "compressed",
    (b"<?xml", b"<html", b"<HTML", b"<!DOCTYPE", b"<!doctype", b"<table"): "a web page or XML",
}


def read_file(
    names: Names, path: str | os.PathLike[str], sheet: str | int | None, encoding: str | None = None
) -> Table:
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
            text, guess = _decode(names, data, encoding)
            if guess:
                subject.append(f"read as {guess} (if that garbles its letters, {ENCODING_HINT})")
            grid, header = read_delimited(names, text.removeprefix("\ufeff"))
        table = read_grid(names, grid, header)
    if not table.rows:
        warn(f"{', '.join(subject)} has no trials below its header.")
    return table


def _decode(names: Names, data: bytes, encoding: str | None) -> tuple[str, str | None]:
    """The text of a file, and the name of its encoding if that is a guess."""
    try:
        return data.decode("utf-8" if encoding is None else encoding), None
    except (LookupError, TypeError):
        raise ManifoldInputError(
            f"encoding={encoding!r:.40} is no text encoding. Give one such as 'cp1250'."
        ) from None
    except UnicodeError:
        if encoding is not None:
            raise ManifoldInputError(
                f"It is not {encoding} text. Give another encoding=."
            ) from None
    # Left to itself, the detector takes `°C` among numbers for a Chinese character.
    choices = [value for p in names.parameters.values() for value in getattr(p, "values", [])]
    words = "".join(map(str, [*names.wanted, *names.columns, *choices]))
    is_western = len(words.encode("cp1252", "ignore")) == len(words)
    options: dict[str, Any] = {"cp_isolation": WESTERN, "threshold": 1.0} if is_western else {}
    if (match := charset_normalizer.from_bytes(data, **options).best()) is None:
        raise ManifoldInputError(
            f"It is neither text nor a workbook. If it is text, {ENCODING_HINT}."
        )
    return str(match), match.encoding


@contextmanager
def naming_file(path: str | os.PathLike[str]) -> Iterator[list[str]]:
    """Start each input error with the file's name, and with the texts added to the yielded list."""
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
