"""Reading earlier results from a table, all or nothing."""

from __future__ import annotations

import math
import re
import statistics
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pandas as pd
from ax.core.trial_status import TrialStatus

from ax_manifold.campaign.notes import LOST
from ax_manifold.campaign.outcomes import check_outcomes
from ax_manifold.errors import ManifoldInputError, listed, warn
from ax_manifold.parameters import SimplexParameterConfig
from ax_manifold.parameters.space import ManifoldSpace
from ax_manifold.parameters.values import cast, read_parameters
from ax_manifold.progress import counted
from ax_manifold.sheets import summary_rows
from ax_manifold.sheets.cells import MISSING_TEXT, Grid, Unreadable, Word, folded, is_missing
from ax_manifold.sheets.columns import read_columns, refuse_hidden_percentages
from ax_manifold.sheets.defaults import fill_defaults, optional_columns, read_defaults
from ax_manifold.sheets.headers import Header, Names
from ax_manifold.sheets.rows import NODE, ORIGIN, STATUS, Row, refuse_rows
from ax_manifold.sheets.selection import select_columns
from ax_manifold.sheets.tables import Table, comments_in, table_under
from ax_manifold.sheets.units import units_in

FOOTER_ROWS = 8  # how far from the end summaries without a clear label are looked for
SHORTFALL = 2e-3  # the share of a total that rounding may leave open beside empty ingredients


def read_frame(names: Names, frame: pd.DataFrame) -> list[Row]:
    """Every trial in `frame`, or one error that names the first bad rows and columns."""
    if not isinstance(frame, pd.DataFrame):
        raise ManifoldInputError(
            f"attach_dataframe takes a pandas DataFrame, not {frame!r:.80}. For a file, use "
            "attach_file."
        )
    grid = grid_of(frame, names.columns)
    rows = read_grid(names, grid, header := names.find_header(grid))
    for row in rows if NODE in header.positions else ():
        row.origin = frame.attrs.get(ORIGIN)
    return rows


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
    rows, problems, doubts = _trials(names, header, table, columns, defaults)
    refuse_rows(table.problems + problems, f"Columns: {header.found}.")
    if hidden := [label for label in table.labels if grid.hidden and label in grid.hidden]:
        cautions.append(f"Rows {listed(hidden)} are hidden in the sheet, and read all the same.")
    if grid.may_hide_percentages:
        refuse_hidden_percentages(names, table.columns, table.units)
    warn(*about_columns + cautions + doubts)
    return rows


def _trials(
    names: Names,
    header: Header,
    table: Table,
    columns: Mapping[str, Sequence[Any]],
    defaults: Mapping[str, Any],
) -> tuple[list[Row], list[str], list[str]]:
    """The trials, the problems, and warnings of rows that are, or may be, something else."""
    rows, problems, passed_over, doubtful = list[Row](), list[str](), list[Any](), list[Any]()
    above: list[dict[int, Any]] = []
    optional, unused = optional_columns(names), header.unused
    units = units_in(names, header, table)
    identity = {
        name: header.positions[name][0] for name in names.identity if name in header.positions
    }
    for index in counted(range(len(table.rows)), "Checks"):
        number, cells = table.labels[index], table.rows[index]
        by_name = {name: column[index :: len(table.rows)] for name, column in columns.items()}
        values = {
            at: value
            for name, positions in table.positions.items()
            for at, value in zip(positions, by_name[name], strict=True)
        }
        choices = {at for at, value in values.items() if isinstance(value, str)}
        label = summary_rows.summary_label(cells, choices)
        # A summary of the whole table has no choice and no status.
        only_numbers = not choices and by_name.get(STATUS, [None])[0] is None
        in_footer = only_numbers and index >= len(table.rows) - FOOTER_ROWS
        row = Row(number)
        row.identify({name: cells[at] for name, at in identity.items()})
        unreadable = _checked(names, row, _averaged(by_name), defaults, optional)
        row.units = [(name, unit) for name, unit, at in units if values[at] is not None]
        row.comments = comments_in(header, unused, cells)
        if _is_relative(names, row, cells):
            unreadable.append(
                ": the baseline's result is 0%, as in a summary of Ax's own client, whose results "
                "are relative to it. Use ManifoldClient.summarize(). If it was measured, write 0"
            )
        faults = unreadable + row.faults
        if (
            summary_rows.is_note([cells[at] for at in values], [*values.values()])
            or (label.leads and only_numbers and faults)
            or (
                label.word and in_footer and summary_rows.is_statistic(values, above, labelled=True)
            )
            or (label.is_sure and summary_rows.sums_up_replicates(values, above))
        ):
            passed_over.append(number)
            continue
        is_valid = not faults
        if not unreadable and names.may_name_trials(header):
            faults = []  # unless the row turns out to be a new trial
        if is_valid and label.leads:
            faults = [f": {label.word!r:.40} marks a summary. Delete the row, or relabel it"]
        elif (
            is_valid
            and row.outcomes
            and in_footer
            and summary_rows.is_statistic(values, above, False)
        ):
            faults = [": it is the mean or sum of those above. Delete it, or make it the first row"]
        elif label.is_sure:
            doubtful.append(number)
        problems += [f"row {number!r}{fault}" for fault in faults]
        rows.append(row)
        above.append(values)
    fates = {
        "are passed over as notes or summaries": passed_over,
        "have a word such as 'mean' or 'total', but are read as trials": doubtful,
    }
    doubts = [f"Rows {listed(each)} {fate}." for fate, each in fates.items() if each]
    return rows, problems, doubts


def _is_relative(names: Names, row: Row, cells: Sequence[Any]) -> bool:
    """Whether a row is the baseline's in a summary that gives percentages of change from it."""
    baseline = names.history.baseline[0] if names.history.baseline else "baseline"
    if row.arm not in (baseline, "baseline", "status_quo") or not row.means:
        return False
    return not any(row.means.values()) and any(str(cell).strip() == "0%" for cell in cells)


def _averaged(replicates: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
    """One value for each name. Replicates give a mean, and a standard error if there is none."""
    values = {name: each[0] for name, each in replicates.items()}
    for name in (name for name, each in replicates.items() if len(each) > 1):
        words = [value for value in replicates[name] if isinstance(value, Word)]
        given = [v for v in replicates[name] if v is not None and not isinstance(v, Word)]
        if unreadable := [value for value in given if isinstance(value, Unreadable)]:
            values[name] = unreadable[0]
        elif not all(map(math.isfinite, given)):
            values[name] = math.nan
        elif not given:
            values[name] = Word.PENDING if Word.PENDING in words else next(iter(words), None)
        else:
            values[name] = mean = statistics.mean(given)
            spread, count = math.hypot(*(value - mean for value in given)), len(given)
            # Readings that happen to agree do not show that there is no noise.
            if spread > 0 and values.get(f"{name}_sem") is None:
                values[f"{name}_sem"] = spread / math.sqrt(count * (count - 1))
    return values


def _checked(
    names: Names, row: Row, values: dict[str, Any], defaults: Mapping[str, Any], optional: set[str]
) -> list[str]:
    """Fill a row in. Its faults, and the unreadable cells that are returned, follow its number."""
    _fill_unused_ingredients(names.space, values)
    stated = (name for name, value in values.items() if value is not None)
    row.unstated = optional - {part for name in stated for part in names.space._columns(name)}
    if defaults:
        fill_defaults(names, defaults, values)
        _fill_unused_ingredients(names.space, values)
    words = {name: value for name, value in values.items() if isinstance(value, Word)}
    values.update(dict.fromkeys(words))
    unreadable = []
    for name, value in values.items():
        parameter = names.parameters.get(name)
        if isinstance(value, Unreadable):
            unreadable.append(f", column {name!r}: {value.cause}")
        elif parameter is not None and value is not None:
            try:
                values[name] = cast(parameter, value)
            except ValueError as error:
                unreadable.append(f", column {name!r}: {error}")
    values = {name: value for name, value in values.items() if value is not None}
    spelled = {part for name in values for part in names.space._columns(name)}
    for name in (name for name in names.required if name not in spelled):
        fault = f", column {name!r}: the value is missing. {_remedy(names.parameters[name])}"
        (row.gaps if name in optional else row.faults).append(fault)
    if unreadable:
        return unreadable
    given = {k: v for k, v in values.items() if k in names.parameters or k in names.space.arrays}
    outcomes = {m: (values[m], values.get(f"{m}_sem")) for m in names.metrics if m in values}
    try:
        row.outcomes = check_outcomes(outcomes) if outcomes else {}
        row.written = _as_written(names.space, given)
    except (ValueError, RuntimeError) as error:
        return [f": {error}"]
    row.defaults = {name: row.written.pop(name) for name in row.unstated & row.written.keys()}
    row.failed, row.is_pending = _failed(names, row, words), Word.PENDING in words.values()
    row.status = values.get(STATUS) if isinstance(values.get(STATUS), TrialStatus) else None
    if row.failed and row.status not in LOST:
        row.status = TrialStatus.FAILED
    if not row.faults:
        try:
            row.parameters, row.cautions = read_parameters(names.history.columns, given)
        except (ValueError, RuntimeError) as error:
            row.faults = [] if row.gaps else [f": {error}"]
    return []


def _as_written(space: ManifoldSpace, given: Mapping[str, Any]) -> dict[str, Any]:
    """Whole arrays as their components, which may still be off their manifolds."""
    written = dict(given)
    for name, config in space.arrays.items():
        if name in given and name not in config.components:
            with config._naming_errors():
                point = config._to_point(written.pop(name))
            written.update(zip(config.components, point.tolist(), strict=True))
    return written


def _failed(names: Names, row: Row, words: Mapping[str, Word]) -> list[str]:
    """The metrics that say `failed`. Beside results, one that is merely tracked does not count."""
    failed = [name for name in names.metrics if words.get(name) is Word.FAILED]
    needed = names.needed.union(*names.ratios.values())
    return [name for name in failed if not row.outcomes or name in needed]


def _remedy(parameter: Any) -> str:
    if lost := [v for v in getattr(parameter, "values", []) if folded(v) in MISSING_TEXT]:
        return f"Fill it in. pandas drops {lost[0]!r} unless it reads with keep_default_na=False"
    return (
        f"Fill it in, or pass defaults={{{parameter.name!r}: ...}}. If its column has another "
        f"title, pass columns={{'its title': {parameter.name!r}}}"
    )


def _fill_unused_ingredients(space: ManifoldSpace, values: dict[str, Any]) -> None:
    """Empty ingredients are zero if the others leave no room for them."""
    for config in space.arrays.values():
        if isinstance(config, SimplexParameterConfig):
            weights = [values.get(part) for part in config.components]
            if sum(w for w in weights if isinstance(w, float)) >= config.total * (1 - SHORTFALL):
                values.update({p: 0.0 for p in config.components if is_missing(values.get(p, 0))})
