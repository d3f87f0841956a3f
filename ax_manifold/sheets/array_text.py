"""Whole arrays written in one cell. They are respelled as JSON, so nothing is ever executed."""

from __future__ import annotations

import json
import re

import numpy as np

from ax_manifold.sheets.cells import PLAIN_FORMS, scaled

WRAPPER = re.compile(
    r"\b(?:\w+\.)?(?:array|matrix|tensor|float\d*)(?=\()|\bc(?=\()"
    r"|,\s*(?:dtype=[\w.]+|shape=\([\d, ]*\))"
)
SCALAR_CALL = re.compile(r"\(([^(),;\s\[]+)\)")
ITEM = re.compile(r"[^\[\],;\s]+")
NUMBER = re.compile(r"[-+]?(?!0\d)(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?%?")
BRACKETS = str.maketrans("(){}", "[][]")


def read_array(cell: str, shape: tuple[int, ...], total: float | None) -> np.ndarray:
    """An array as JSON, Python, NumPy or MATLAB print it. Percentages are shares of `total`."""
    text = SCALAR_CALL.sub(r"\1", WRAPPER.sub("", cell.translate(PLAIN_FORMS)))
    text = " ".join(text.translate(BRACKETS).split()).replace(" %", "%")
    if "..." in text or "\N{HORIZONTAL ELLIPSIS}" in text:
        raise ValueError("the array was cut short with '...' when printed. Write all its numbers")
    spellings = [re.sub(r"(?<=\d),(?=\d)", ".", text)]
    # Where spaces part the numbers, a comma between digits parts nothing.
    if not (re.search(r"\d,\d", text) and re.search(r"[\d%] [-+\d]", text)):
        spellings.insert(0, text)
    arrays = [array for each in spellings if (array := _parsed(each, total)) is not None]
    for array in arrays:
        if np.squeeze(array).shape == tuple(size for size in shape if size != 1):
            return array.reshape(shape)
    if arrays:
        raise ValueError(f"{cell!r:.40} has shape {np.squeeze(arrays[0]).shape}. Give {shape}")
    raise ValueError(f"{cell!r:.40} is not an array of numbers. Write it like [0.6, 0.8]")


def _parsed(text: str, total: float | None) -> np.ndarray | None:
    def as_json(item: re.Match[str]) -> str:
        if not NUMBER.fullmatch(item[0]):
            raise ValueError
        if not item[0].endswith("%"):
            return repr(float(item[0]))
        if total is None:
            raise ValueError
        return repr(scaled(float(item[0][:-1]), total))

    try:
        text = re.sub(r"[,;] ?(?=\]|$)", "", ITEM.sub(as_json, text))
        text = re.sub(r"(?<=[\d\]]) (?=[-\d\[])|(?<=\])(?=\[)", ",", text)
        return np.array(json.loads(f"[[{text.replace(';', '],[')}]]"), dtype=float)
    except (ValueError, RecursionError):
        return None
