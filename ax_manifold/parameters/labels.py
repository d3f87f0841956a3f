"""What labels say about the order of an array's entries.

Labels come with a user's value, as a dict or a pandas object, and as a config's `component_names`.
Nothing here guesses: labels either give the order, or raise a `ValueError`.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile
from typing import Any

import pandas as pd

from ax_manifold.errors import listed, loosely

WORD = re.compile(r"[^\W_]+")

Index = tuple[int, ...]
Axes = tuple[list[str], list[str]]  # the labels of a matrix's rows, and those of its columns


def is_labelled(value: Any) -> bool:
    """Whether a value has labels. The rising row numbers that pandas gives by default are none."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return not all(map(_is_numbering, value.axes))
    return isinstance(value, Mapping)


def _is_numbering(axis: pd.Index) -> bool:
    return axis.dtype.kind in "iu" and axis.is_monotonic_increasing


def in_order(label: str, value: Any, names: Sequence[str], axes: Sequence[str] = ()) -> list[Any]:
    """The entries of a dict or a Series, or the rows of a DataFrame, in the order of `names`.

    Args:
        label: What messages call the value.
        value: It is labelled by `names`, in any letter case, or else by `axes`.
        names: The wanted order.
        axes: Other labels in the wanted order, such as x, y and z. They also stand for `qx`, `qy`
            and `qz`.
    """
    if isinstance(value, Mapping):
        keys, entries = list(value), list(value.values())
    else:
        keys, entries = list(value.index), value.to_numpy().tolist()
    return [entries[at] for at in positions(label, keys, names, axes)]


def positions(
    label: str, keys: Sequence[Any], names: Sequence[str], axes: Sequence[str] = ()
) -> list[int]:
    """Where each of `names`, or else each of `axes`, stands among a value's labels, the `keys`."""
    texts = [str(key) for key in keys]
    loose = [*map(loosely, texts)], [*map(loosely, names)]
    spellings = (texts, names), loose, (_marks(keys), axes)
    for given, wanted in spellings:
        found = {text: at for at, text in enumerate(given)}
        if len(found) == len(keys) == len(wanted) and found.keys() == set(wanted):
            return [found[text] for text in wanted]
    raise ValueError(
        f"{label} has the labels {listed(keys)}, which are not {listed(names)}. Use those, or "
        "give a plain array, which is read by position"
    )


def _marks(names: Sequence[Any]) -> list[str]:
    """The part of each name that differs from the others: `x` and `y` of `Qx (m)` and `Qy (m)`."""
    return _trimmed([_without_unit(name) for name in names])


def _without_unit(name: Any) -> str:
    return re.sub(r"\s[(\[].*", "", name.casefold()) if isinstance(name, str) else ""


def _trimmed(sequences: Sequence[Any]) -> list[Any]:
    """Texts, or lists of words, without the start and the end that they all share."""

    def shared(each: Sequence[Any]) -> int:
        return len(list(takewhile(lambda items: len(set(items)) == 1, zip(*each, strict=False))))

    start = shared(sequences)
    end = shared([each[start:][::-1] for each in sequences])
    return [each[start : len(each) - end] for each in sequences]


def natural_order(names: Sequence[Any]) -> list[str]:
    """The marks that tell names apart, sorted, if they count up or are x, y and z. Else none."""
    return _sorted(_marks(names))


def _sorted(marks: Sequence[str]) -> list[str]:
    if all(mark.isdecimal() for mark in marks):
        numbers = sorted(map(int, marks))
        counts_up = numbers in (list(range(len(marks))), list(range(1, len(marks) + 1)))
        return sorted(marks, key=int) if counts_up else []
    return sorted(marks) if set(marks) <= set("xyz") else []


def quaternion_axes(names: Sequence[Any]) -> list[str]:
    """The axis that each of four names says, as w, x, y, z for `real, qi, qj, qk`. Else none."""
    for scalar in range(4) if len(names) == 4 else ():
        marks = _marks([*names[:scalar], *names[scalar + 1 :]])
        if sorted(marks) in (list("xyz"), list("ijk")):
            axes = [mark.translate(str.maketrans("ijk", "xyz")) for mark in marks]
            return [*axes[:scalar], "w", *axes[scalar:]]
    return []


def matrix_orders(
    names: Sequence[str], indices: Sequence[Index], symmetric: bool
) -> list[tuple[list[str], Axes]]:
    """The ways to read names such as `Dxy` or `k_hip_knee` as the entries of a matrix.

    Returns:
        For each reading, the names in the order of `indices`, and the labels of rows and columns.
    """
    readings = []
    for pairs in _label_pairs(names):
        swapped = [(column, row) for row, column in pairs]
        if symmetric:
            entries = dict(zip(pairs + swapped, [*names, *names], strict=True))
            cases = [(entries, (a, a)) for a in _orders([mark for p in pairs for mark in p])]
        else:
            # Numbers give the row first. Letters may also be `u_x`: row x of the column u.
            is_square = len({row for row, _ in pairs}) == len({column for _, column in pairs})
            is_numbered = all(mark.isdecimal() for pair in pairs for mark in pair)
            cases = [
                (dict(zip(each, names, strict=True)), (rows, columns))
                for each in ([pairs] if is_square and is_numbered else [pairs, swapped])
                for rows in _orders([row for row, _ in each])
                for columns in _orders([column for _, column in each])
            ]
        for entries, (rows, columns) in cases:
            if all(i < len(rows) and j < len(columns) for i, j in indices):
                order = [entries.get((rows[i], columns[j]), "") for i, j in indices]
                if set(order) == set(names):
                    readings.append((order, (rows, columns)))
    return readings


def _label_pairs(names: Sequence[str]) -> Iterator[list[tuple[str, str]]]:
    """The two labels in each name: its last words, or the letters of its last word.

    A single label, as in `var_x`, stands for an entry on the diagonal.
    """
    if natural_order(names):  # one running number
        return
    words = _trimmed([WORD.findall(_without_unit(name)) for name in names])
    letters = [(WORD.findall(mark) or [""])[-1] for mark in _marks(names)]
    for parts in ([each[-2:] for each in words], letters):
        if all(0 < len(each) <= 2 for each in parts):
            yield [(each[0], each[-1]) for each in parts]


def _orders(marks: Sequence[str]) -> list[list[str]]:
    """The orders that the rows of a matrix with these labels may have."""
    as_listed = list(dict.fromkeys(marks))
    return [natural] if (natural := _sorted(as_listed)) else [as_listed, sorted(as_listed)]


def as_matrix(label: str, frame: pd.DataFrame, axes: Axes | None) -> Any:
    """A frame's entries, with rows and columns in the order of `axes` or in their natural one."""
    orders = []
    for axis, known in zip(frame.axes, axes or ([], []), strict=True):
        keys = list(axis)
        if _is_numbering(axis):
            orders.append(list(range(len(keys))))
        elif known and not _sorted(known):
            orders.append(positions(label, keys, known))
        elif natural := natural_order(keys):
            orders.append(positions(label, keys, [], natural))
        else:
            raise ValueError(
                f"{label} has the labels {listed(keys)}, whose order is not known. Give "
                "component_names such as 'k_hip_knee', or a plain array, which is read by position"
            )
    return frame.iloc[orders[0], orders[1]].to_numpy()
