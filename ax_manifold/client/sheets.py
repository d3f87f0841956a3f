"""Reading earlier results from a data frame, all or nothing."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from ax.core import Experiment
from ax.core.parameter import Parameter, RangeParameter
from ax.core.trial_status import TrialStatus

from ax_manifold.client.inputs import cast, check_outcomes, flat_parameters, loosely
from ax_manifold.errors import ManifoldInputError, ManifoldWarning, listed
from ax_manifold.parameters.hierarchy import conditions_of
from ax_manifold.parameters.space import ManifoldSpace

MISSING_TEXT = {"", "nan", "na", "n/a", "#n/a", "none", "null", "-"}
STATUS = "trial_status"
MOST_PROBLEMS = 10


class Row(NamedTuple):
    """A checked row of a data frame."""

    parameters: dict[str, Any]
    outcomes: dict[str, Any]
    status: TrialStatus


def _is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().lower() in MISSING_TEXT
    return np.ndim(cell) == 0 and bool(pd.isna(cell))


def _number(cell: Any) -> float:
    try:
        if isinstance(cell, str) and "_" in cell:
            raise ValueError
        return float(cell.replace("\N{MINUS SIGN}", "-") if isinstance(cell, str) else cell)
    except (TypeError, ValueError):
        hint = "Write a number with a decimal point and no separators or units"
        raise ValueError(f"{cell!r:.40} is not a number. {hint}") from None


def _parameter_value(parameter: Parameter, cell: Any) -> Any:
    values = [] if isinstance(parameter, RangeParameter) else getattr(parameter, "values", [])
    if isinstance(cell, str) and cell in values:
        return cell
    if _is_missing(cell):
        return None
    if parameter.is_numeric:
        return cast(parameter, _number(cell))
    text = str(cell).strip()
    if parameter.python_type is bool:
        spellings = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
        return cast(parameter, spellings.get(text.lower(), cell))
    if values and text not in values:
        raise ValueError(f"{cell!r:.40} is not among the choices {listed(values)}")
    return text


def _status(cell: Any) -> TrialStatus:
    name = str(getattr(cell, "name", cell)).strip().upper().replace(" ", "_")
    if name not in TrialStatus.__members__:
        raise ValueError(
            f"{cell!r:.40} is not a status. Use COMPLETED, FAILED, ABANDONED or RUNNING"
        )
    return TrialStatus[name]


def _matched(labels: Sequence[Any], wanted: Collection[str]) -> list[str | None]:
    """The name that each header stands for. Case and spaces count only where they must."""
    loose: dict[str, list[str]] = {}
    for name in wanted:
        loose.setdefault(loosely(name), []).append(name)
    names: list[str | None] = []
    for label in labels:
        text = str(label).strip(" \t\xa0\ufeff")
        exact = [each for each in (label, text) if each in wanted]
        candidates = exact[:1] or [n for n in loose.get(loosely(text), []) if n not in labels]
        if len(candidates) > 1:
            raise ManifoldInputError(f"Column {label!r} may mean any of {candidates}. Rename it.")
        names.append(candidates[0] if candidates else None)
    if repeated := sorted({name for name in names if name and names.count(name) > 1}):
        raise ManifoldInputError(
            f"Columns {listed(repeated)} appear more than once. Keep one of each."
        )
    return names


def _check_columns(
    space: ManifoldSpace,
    experiment: Experiment,
    found: Collection[str],
    labels: Sequence[Any],
    others: Sequence[str],
) -> None:
    search_space, metrics = experiment.search_space, list(experiment.metrics)
    covered = {c for name in space.arrays if name in found for c in space.arrays[name].components}
    optional = {*found, *covered, *conditions_of(search_space)}
    if missing := [name for name in search_space.tunable_parameters if name not in optional]:
        raise ManifoldInputError(
            f"Columns {listed(missing)} are missing. Add or rename them. Found {listed(labels)}."
        )
    if not any(metric in found for metric in metrics) and STATUS not in found:
        raise ManifoldInputError(
            f"No column is named after a metric ({listed(metrics)}). Configure the optimization "
            f"first, and name the columns as its metrics. Found {listed(labels)}."
        )
    config = experiment.optimization_config
    for metric in (name for name in metrics if name not in found):
        close = difflib.get_close_matches(metric, others, 1, 0.5)
        needed = config is not None and metric in config.metric_names and STATUS not in found
        if needed or close or f"{metric}_sem" in found:
            hint = f" Is it {close[0]!r}?" if close else ""
            message = f"No column is named {metric!r}, so these trials have no result for it.{hint}"
            warnings.warn(message, ManifoldWarning, stacklevel=4)


def read_frame(space: ManifoldSpace, experiment: Experiment, frame: pd.DataFrame) -> list[Row]:
    """Every non-empty row of `frame`, or one error that names the first bad rows and columns."""
    if not isinstance(frame, pd.DataFrame):
        raise ManifoldInputError(f"attach_dataframe takes a pandas DataFrame, not {frame!r:.80}.")
    parameters, metrics = experiment.search_space.parameters, list(experiment.metrics)
    wanted = {*parameters, *space.arrays, *metrics, *(f"{m}_sem" for m in metrics), STATUS}
    labels = list(frame.columns)
    names = _matched(labels, wanted)
    others = [str(label) for label, name in zip(labels, names, strict=True) if name is None]
    # Where an array is given both ways, its components count.
    spelled = {
        n for n, c in space.arrays.items() if c.components[0] in names and n not in parameters
    }
    used = {name: position for position, name in enumerate(names) if name and name not in spelled}
    _check_columns(space, experiment, used, labels, others)

    rows, problems = list[Row](), list[str]()
    table = frame.iloc[:, list(used.values())].astype(object).to_numpy()
    for label, cells in zip(frame.index, table, strict=True):
        if all(map(_is_missing, cells)):
            continue
        values, earlier = {}, len(problems)
        for column, cell in zip(used, cells, strict=True):
            try:
                values[column] = _cell_value(space, experiment, column, cell)
            except ValueError as error:
                problems.append(f"row {label!r}, column {column!r}: {error}")
        if len(problems) == earlier:
            try:
                rows.append(
                    _assemble(space, experiment, {k: v for k, v in values.items() if v is not None})
                )
            except (ValueError, RuntimeError) as error:
                problems.append(f"row {label!r}: {error}")
    if problems:
        shown = [f"{problem:.300}" for problem in problems[:MOST_PROBLEMS]]
        shown += [f"and {len(problems) - MOST_PROBLEMS} more."] * (len(problems) > MOST_PROBLEMS)
        raise ManifoldInputError("Nothing was attached. Mend these first:\n" + "\n".join(shown))
    return rows


def _cell_value(space: ManifoldSpace, experiment: Experiment, column: str, cell: Any) -> Any:
    """What a cell says, or None if it is empty."""
    search_space = experiment.search_space
    if (parameter := search_space.parameters.get(column)) is not None:
        value = _parameter_value(parameter, cell)
        if (
            value is None
            and not search_space.is_hierarchical
            and column in search_space.tunable_parameters
        ):
            raise ValueError("the value is missing. Fill it in, or drop the row")
        return value
    if _is_missing(cell):
        return None
    if column in space.arrays:
        return cell
    return _status(cell) if column == STATUS and column not in experiment.metrics else _number(cell)


def _assemble(space: ManifoldSpace, experiment: Experiment, values: dict[str, Any]) -> Row:
    search_space = experiment.search_space
    given = {k: v for k, v in values.items() if k in search_space.parameters or k in space.arrays}
    flat = flat_parameters(space, search_space, given)
    outcomes = {m: (values[m], values.get(f"{m}_sem")) for m in experiment.metrics if m in values}
    status = values.get(STATUS)
    if not isinstance(status, TrialStatus):
        status = TrialStatus.COMPLETED if outcomes else TrialStatus.RUNNING
    return Row(flat, check_outcomes(outcomes) if outcomes else {}, status)
