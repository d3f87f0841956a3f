"""Reading a pandas DataFrame as a table."""

from __future__ import annotations

import re
from collections.abc import Collection

import pandas as pd

from ax_manifold.errors import ManifoldInputError
from ax_manifold.sheets.cells import Grid
from ax_manifold.sheets.headers import Names
from ax_manifold.sheets.reading import read_grid
from ax_manifold.sheets.rows import NODE, ORIGIN, Table


def read_frame(names: Names, frame: pd.DataFrame) -> Table:
    """Every trial in `frame`, or one error that names the first bad rows and columns."""
    if not isinstance(frame, pd.DataFrame):
        raise ManifoldInputError(
            f"attach_dataframe takes a pandas DataFrame, not {frame!r:.80}. For a file, use "
            "attach_file."
        )
    grid = grid_of(frame, names.columns)
    table = read_grid(names, grid, header := names.find_header(grid))
    return table._replace(origin=frame.attrs.get(ORIGIN)) if NODE in header.positions else table


def index_levels(frame: pd.DataFrame) -> list[int]:
    """The levels of the index that may be columns: not row numbers, and not copies."""
    return [
        level
        for level, name in enumerate(frame.index.names)
        if (name is None and frame.index.dtype.kind not in "iu")
        or (name is not None and name not in list(frame.columns))
    ]


def grid_of(frame: pd.DataFrame, told: Collection[str] = ()) -> Grid:
    """The frame with its header and index as cells, since pandas may have picked either wrongly.

    The titles that pandas makes up for untitled columns are dropped, unless they are in `told`.
    """
    index, columns, levels = frame.index, frame.columns, index_levels(frame)
    rows = []
    for level in range(columns.nlevels):
        titles = [*(index.names[each] for each in levels), *columns.get_level_values(level)]
        made_up = [re.match(r"Unnamed: \d", str(t)) and t not in told for t in titles]
        rows.append([None if drop else t for t, drop in zip(titles, made_up, strict=True)])
    keys = [index.get_level_values(level).tolist() for level in levels]
    for position, cells in enumerate(frame.astype(object).to_numpy().tolist()):
        rows.append([*(key[position] for key in keys), *cells])
    labels = list(range(len(frame))) if index.nlevels > 1 else index.tolist()
    return Grid(rows, ["header"] * columns.nlevels + labels, trusts_points=True)
