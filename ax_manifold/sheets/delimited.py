"""CSV and TSV files, in any encoding and with any of the usual separators."""

from __future__ import annotations

import codecs
import csv
import io
import re
from itertools import islice

from ax_manifold.errors import ManifoldInputError
from ax_manifold.sheets.cells import Grid, folded
from ax_manifold.sheets.headers import Header, Names

MOST_ROWS = 1_048_576  # as in Excel
MOST_CELLS = 5_000_000
TOO_MANY_CELLS = f"It has over {MOST_ROWS:,} rows or {MOST_CELLS:,} cells. Keep only the table."
SEPARATORS = ",;\t|"
SAMPLE_ROWS = 2_000
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = (
    *(f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950, 850, 852, 866)),
    *("gb18030", "euc_jp", "mac_roman", "iso8859_2", "iso8859_15", "koi8_r"),
)
STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def read_delimited(names: Names, data: bytes) -> tuple[Grid, Header]:
    """The cells, under the separator that gives the best header."""
    text = _decoded(names, data)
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
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    limit = csv.field_size_limit(max(len(text), csv.field_size_limit()))
    try:
        rows = list(islice(reader, most))
    finally:
        csv.field_size_limit(limit)
    return Grid(rows, list(range(1, len(rows) + 1)), separator, trusts_points=separator == ",")


def _decoded(names: Names, data: bytes) -> str:
    encoding = next((e for mark, e in BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    even, odd = (data[start:4096:2].count(0) for start in (0, 1))
    if encoding is None and abs(even - odd) > len(data[:4096]) / 8:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            message = f"It is damaged or cut short, as {encoding.upper()}. Save it again."
            raise ManifoldInputError(message) from None
    return _from_code_page(names, data.removeprefix(codecs.BOM_UTF8))


def _from_code_page(names: Names, data: bytes) -> str:
    """The reading that spells most of the experiment's names. Detectors err on short files."""
    from charset_normalizer import from_bytes

    sample = b"\n".join(islice((s for s in data.splitlines() if not s.isascii()), 500))[:200_000]
    # Western text has its accents one or two at a time. The rest of it may well be UTF-8.
    western = not re.search("[\udc80-\udcff]{3}", sample.decode("utf-8", "surrogateescape"))
    detected = [match.encoding for match in from_bytes(sample)]
    # A reading that changes ASCII would change the numbers.
    detected = [e for e in detected if b"0,1;\t\n".decode(e, "replace") == "0,1;\t\n"]
    candidates = ["utf-8"] * western + detected + ["utf-8", "cp1252", *CODE_PAGES]
    choices = (value for p in names.parameters.values() for value in getattr(p, "values", []))
    expected = {
        folded(word)
        for word in (*names.wanted, *names.columns, *choices)
        if not str(word).isascii()
    }

    def decoded(content: bytes, encoding: str) -> str:
        if encoding == "utf-8":
            return content.decode(encoding, "surrogateescape").translate(STRAY_BYTES)
        return content.decode(encoding, "replace")

    def spelled(encoding: str) -> int:
        text = folded(decoded(sample, encoding)) if expected else ""
        return sum(word in text for word in expected)

    return decoded(data, max(dict.fromkeys(candidates), key=spelled))
