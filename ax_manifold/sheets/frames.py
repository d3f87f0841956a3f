"""Reading earlier results from a table, all or nothing."""

from __future__ import annotations

import math
import re
import statistics
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
from ax.core.trial_status import TrialStatus

from ax_manifold.errors import ManifoldInputError, ManifoldWarning, listed
from ax_manifold.inputs import cast, check_outcomes, read_parameters
from ax_manifold.parameters import SimplexParameterConfig
from ax_manifold.parameters.space import ManifoldSpace
from ax_manifold.progress import counted
from ax_manifold.sheets import asides
from ax_manifold.sheets.cells import MISSING_TEXT, Grid, Unreadable, folded, is_missing
from ax_manifold.sheets.columns import read_columns
from ax_manifold.sheets.defaults import fill_defaults, read_defaults
from ax_manifold.sheets.headers import STATUS, Header, Names
from ax_manifold.sheets.selection import select_columns
from ax_manifold.sheets.tables import Table, table_under

MOST_PROBLEMS = 10
FOOTER_ROWS = 8  # how far from the end summaries without a clear label are looked for
SHORTFALL = 2e-3  # the share of a total that rounding may leave open beside empty ingredients


class Row(NamedTuple):
    """A checked row of a table."""

    parameters: dict[str, Any]
    outcomes: dict[str, Any]
    status: TrialStatus


def read_frame(names: Names, frame: pd.DataFrame) -> list[Row]:
    """Every trial in `frame`, or one error that names the first bad rows and columns."""
    if not isinstance(frame, pd.DataFrame):
        raise ManifoldInputError(
            f"attach_dataframe takes a pandas DataFrame, not {frame!r:.80}. For a file, use "
            "attach_file."
        )
    grid = grid_of(frame, names.columns)
    return read_grid(names, grid, names.find_header(grid))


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

    The titles that pandas makes up for untitled columns are dropped, unless the user has `told`.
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


def read_grid(names: Names, grid: Grid, header: Header) -> list[Row]:
    """The trials below a header. Warnings come only once all of them are known to be good."""
    defaults = read_defaults(names)
    positions, about_columns = select_columns(names, header, grid.rows[header.row + 1 :])
    table = table_under(names, grid, header, positions)
    columns, cautions = read_columns(names, table.columns, table.units, grid.trusts_points)
    rows, problems, doubts = _trials(names, table, columns, defaults)
    if problems := table.problems + problems:
        shown = [f"{problem:.300}" for problem in problems[:MOST_PROBLEMS]]
        if len(problems) > MOST_PROBLEMS:
            shown.append(f"and {len(problems) - MOST_PROBLEMS} more.")
        lines = ["Nothing was attached. Mend these first:", *shown, f"Columns: {header.found}."]
        raise ManifoldInputError("\n".join(lines))
    if hidden := [label for label in table.labels if grid.hidden and label in grid.hidden]:
        cautions.append(f"Rows {listed(hidden)} are hidden in the sheet, and read all the same.")
    for message in about_columns + cautions + doubts:
        warnings.warn(message, ManifoldWarning, stacklevel=5)
    return rows


def _trials(
    names: Names, table: Table, columns: Mapping[str, Sequence[Any]], defaults: Mapping[str, Any]
) -> tuple[list[Row], list[str], list[str]]:
    """The trials, the problems, and warnings of rows that are, or may be, something else."""
    rows, problems, passed_over, doubtful = list[Row](), list[str](), list[Any](), list[Any]()
    above: list[dict[int, Any]] = []
    moved: dict[Any, str] = {}
    for index in counted(range(len(table.rows)), "Checks"):
        number, cells = table.labels[index], table.rows[index]
        by_name = {name: column[index :: len(table.rows)] for name, column in columns.items()}
        values = {
            at: value
            for name, each in by_name.items()
            for at, value in zip(table.positions[name], each, strict=True)
        }
        choices = {at for at, value in values.items() if isinstance(value, str)}
        label = asides.summary_label(cells, choices)
        # A summary of the whole table has no choice and no status.
        only_numbers = not choices and by_name.get(STATUS, [None])[0] is None
        in_footer = only_numbers and index >= len(table.rows) - FOOTER_ROWS
        cautions: list[str] = []
        row, faults = _checked(names, _averaged(by_name), defaults, cautions)
        if (
            asides.is_note([cells[at] for at in values], [*values.values()])
            or (label.leads and only_numbers and faults)
            or (label.word and in_footer and asides.is_statistic(values, above, labelled=True))
            or (label.is_sure and asides.sums_up_replicates(values, above))
        ):
            passed_over.append(number)
            continue
        if row and label.leads:
            faults = [f": {label.word!r:.40} marks a summary. Delete the row, or relabel it"]
        elif row and row.outcomes and in_footer and asides.is_statistic(values, above, False):
            faults = [": it is the mean or sum of those above. Delete it, or make it the first row"]
        elif label.is_sure:
            doubtful.append(number)
        problems += [f"row {number!r}{fault}" for fault in faults]
        rows += [row] if row else []
        above.append(values)
        if cautions:
            moved[number] = cautions[0]
    fates = {
        "are passed over as notes or summaries": passed_over,
        "have a word such as 'mean' or 'total', but are read as trials": doubtful,
    }
    doubts = [f"Rows {listed(each)} {fate}." for fate, each in fates.items() if each]
    if moved:
        first, caution = next(iter(moved.items()))
        doubts.append(f"Rows {listed([*moved])} are not read as written. Row {first!r}: {caution}")
    return rows, problems, doubts


def _averaged(replicates: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
    """One value for each name. Replicates give a mean, and a standard error if there is none."""
    values = {name: each[0] for name, each in replicates.items()}
    for name in (name for name, each in replicates.items() if len(each) > 1):
        given = [value for value in replicates[name] if value is not None]
        if unreadable := [value for value in given if isinstance(value, Unreadable)]:
            values[name] = unreadable[0]
        elif not all(map(math.isfinite, given)):
            values[name] = math.nan
        elif given:
            values[name] = mean = statistics.mean(given)
            spread, count = math.hypot(*(value - mean for value in given)), len(given)
            # Readings that happen to agree do not show that there is no noise.
            if spread > 0 and values.get(f"{name}_sem") is None:
                values[f"{name}_sem"] = spread / math.sqrt(count * (count - 1))
    return values


def _checked(
    names: Names, values: dict[str, Any], defaults: Mapping[str, Any], cautions: list[str]
) -> tuple[Row | None, list[str]]:
    """A trial, or what is wrong with its row, in words that follow the row's number."""
    search_space, faults = names.experiment.search_space, []
    _fill_unused_ingredients(names.space, values)
    if defaults:
        fill_defaults(names, defaults, values)
        _fill_unused_ingredients(names.space, values)
    for name, value in values.items():
        parameter = names.parameters.get(name)
        if isinstance(value, Unreadable):
            faults.append(f", column {name!r}: {value.cause}")
        elif value is None and name in names.required:
            faults.append(f", column {name!r}: the value is missing. {_remedy(parameter)}")
        elif parameter is not None and value is not None:
            try:
                values[name] = cast(parameter, value)
            except ValueError as error:
                faults.append(f", column {name!r}: {error}")
    if faults:
        return None, faults
    values = {name: value for name, value in values.items() if value is not None}
    given = {k: v for k, v in values.items() if k in names.parameters or k in names.space.arrays}
    outcomes = {m: (values[m], values.get(f"{m}_sem")) for m in names.metrics if m in values}
    status = values.get(STATUS)
    if not isinstance(status, TrialStatus):
        status = TrialStatus.COMPLETED if outcomes else TrialStatus.RUNNING
    try:
        flat, moves = read_parameters(names.space, search_space, given)
        cautions += moves
        return Row(flat, check_outcomes(outcomes) if outcomes else {}, status), []
    except (ValueError, RuntimeError) as error:
        return None, [f": {error}"]


def _remedy(parameter: Any) -> str:
    if lost := [v for v in getattr(parameter, "values", []) if folded(v) in MISSING_TEXT]:
        return f"Fill it in. pandas drops {lost[0]!r} unless it reads with keep_default_na=False"
    return f"Fill it in, drop the row, or pass defaults={{{parameter.name!r}: ...}}"


def _fill_unused_ingredients(space: ManifoldSpace, values: dict[str, Any]) -> None:
    """Empty ingredients are zero if the others leave no room for them."""
    for config in space.arrays.values():
        if isinstance(config, SimplexParameterConfig):
            weights = [values.get(part) for part in config.components]
            if sum(w for w in weights if isinstance(w, float)) >= config.total * (1 - SHORTFALL):
                values.update({p: 0.0 for p in config.components if is_missing(values.get(p, 0))})
