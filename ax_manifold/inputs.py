"""Checks on the trials and results that users hand to the client, made before anything changes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from ax.core import Experiment, ParameterConstraint, SearchSpace
from ax.core.parameter import DerivedParameter, FixedParameter, Parameter, RangeParameter

from ax_manifold.errors import ManifoldInputError
from ax_manifold.generators.layout import check_search_space, layout_of
from ax_manifold.space import ManifoldSpace

MISSING_TEXT = {"", "nan", "na", "n/a", "#n/a", "none", "null", "-"}


def add_constraints(
    space: ManifoldSpace, search_space: SearchSpace, constraints: Sequence[str]
) -> None:
    """Add linear constraints to a new search space, unless they cannot be honoured or met."""
    for text in constraints:
        parsed = ParameterConstraint(equality=text) if "==" in text else ParameterConstraint(text)
        if (
            whole := (parsed.constraint_dict.keys() - search_space.parameters.keys())
            & space.arrays.keys()
        ):
            raise ManifoldInputError(
                f"Constraint {text!r} involves the array {min(whole)!r}. Constrain ranges or the "
                "components of vectors, and limit a manifold with its config."
            )
        search_space.add_parameter_constraints([parsed])
    check_search_space(space, search_space)
    if constraints:
        layout_of(space, search_space)


def check_outcomes(raw_data: Any) -> dict[str, Any]:
    """`raw_data` with plain floats, and NaN for infinities, which Ax can neither rank nor store."""
    if not isinstance(raw_data, Mapping) or not raw_data:
        raise ManifoldInputError(
            f"raw_data must map metric names to outcomes, not {raw_data!r:.80}."
        )
    checked = {}
    for metric, outcome in raw_data.items():
        mean, sem = (
            outcome if isinstance(outcome, tuple | list) and len(outcome) == 2 else (outcome, None)
        )
        try:
            if (
                isinstance(mean, str)
                or not isinstance(metric, str)
                or (sem is not None and sem < 0)
            ):
                raise TypeError
            mean, sem = (math.nan if v is None or math.isinf(v) else float(v) for v in (mean, sem))
        except (TypeError, ValueError):
            raise ManifoldInputError(
                f"The outcome {outcome!r:.80} of metric {metric!r} is not valid. Give a number, or "
                "a pair of a mean and a non-negative standard error."
            ) from None
        checked[metric] = mean if math.isnan(sem) else (mean, sem)
    return checked


def _cast(parameter: Parameter, value: Any) -> Any:
    """`value` as the parameter's Python type, since Ax refuses 1 for 1.0 and NumPy's integers."""
    if hasattr(value, "item") and np.ndim(value) == 0:
        value = value.item()
    number = isinstance(value, int | float) and not isinstance(value, bool)
    if parameter.is_numeric and number and math.isfinite(value):
        if parameter.python_type is float or value == int(value):
            return parameter.python_type(value)
    elif not parameter.is_numeric and isinstance(value, parameter.python_type):
        return value
    raise ManifoldInputError(
        f"Parameter {parameter.name!r} takes a finite {parameter.python_type.__name__}, "
        f"not {value!r:.80}."
    )


def flat_parameters(
    space: ManifoldSpace, search_space: SearchSpace, parameters: Any, whole: bool = True
) -> dict[str, Any]:
    """A parameterization as Ax holds it. With `whole`, fixed and derived values are filled in."""
    flat, known = space.flatten(parameters), search_space.parameters
    owners = {column: name for name, config in space.arrays.items() for column in config.components}
    if unknown := [name for name in flat if name not in known]:
        names = list(dict.fromkeys(owners.get(name, name) for name in known))
        raise ManifoldInputError(f"Unknown parameters {unknown!r:.200}. Use {names!r:.400}.")
    flat = {name: _cast(known[name], value) for name, value in flat.items()}
    if whole and not search_space.is_hierarchical:
        missing = [name for name in search_space.tunable_parameters if name not in flat]
        if missing:
            names = list(dict.fromkeys(owners.get(name, name) for name in missing))
            raise ManifoldInputError(f"Parameters {names!r:.400} are missing. Give each a value.")
        for name, parameter in search_space.nontunable_parameters.items():
            if isinstance(parameter, FixedParameter):
                flat.setdefault(name, parameter.value)
        for name, parameter in search_space.nontunable_parameters.items():
            if isinstance(parameter, DerivedParameter) and name not in flat:
                flat[name] = parameter.compute(flat)
    return {name: flat[name] for name in known if name in flat}


class Row(NamedTuple):
    """A checked row of a data frame."""

    parameters: dict[str, Any]
    outcomes: dict[str, Any]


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
        raise ValueError("the value is missing. Fill it in, or drop the row")
    if parameter.is_numeric:
        return _cast(parameter, _number(cell))
    text = str(cell).strip()
    if parameter.python_type is bool:
        spellings = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
        return _cast(parameter, spellings.get(text.lower(), cell))
    if values and text not in values:
        raise ValueError(f"{cell!r:.40} is not among the choices {values!r:.200}")
    return text


def read_frame(space: ManifoldSpace, experiment: Experiment, frame: pd.DataFrame) -> list[Row]:
    """Every non-empty row of `frame`, or one error that names each bad row and column."""
    if not isinstance(frame, pd.DataFrame):
        raise ManifoldInputError(f"attach_dataframe takes a pandas DataFrame, not {frame!r:.80}.")
    search_space, metrics = experiment.search_space, list(experiment.metrics)
    wanted = {*search_space.parameters, *space.arrays, *metrics, *(f"{m}_sem" for m in metrics)}
    labels = [c if c in wanted else str(c).strip(" \t\xa0\ufeff") for c in frame.columns]
    frame = frame.set_axis(labels, axis=1).loc[:, [label in wanted for label in labels]]
    if repeated := frame.columns[frame.columns.duplicated()].tolist():
        raise ManifoldInputError(f"Columns {repeated} appear more than once. Keep one of each.")
    whole = {name for name, config in space.arrays.items() if config.components[0] not in frame}
    covered = {c for name in whole if name in frame for c in space.arrays[name].components}
    required = {} if search_space.is_hierarchical else search_space.tunable_parameters
    if missing := [name for name in required if name not in frame and name not in covered]:
        raise ManifoldInputError(f"Columns {missing!r:.400} are missing. Add or rename them.")
    if not any(metric in frame for metric in metrics):
        raise ManifoldInputError(
            f"No column is named after a metric ({metrics}). Configure the optimization first, "
            "and name the columns as its metrics."
        )

    rows, problems = list[Row](), list[str]()
    for label, cells in zip(frame.index, frame.to_dict("records"), strict=True):
        if all(map(_is_missing, cells.values())):
            continue
        values, earlier = {}, len(problems)
        for column, cell in cells.items():
            parameter = search_space.parameters.get(column)
            needed = column in required
            try:
                if _is_missing(cell) and not needed and column not in whole:
                    continue
                if parameter is not None and not isinstance(parameter, DerivedParameter):
                    values[column] = _parameter_value(parameter, cell)
                elif parameter is None and (column in whole or column not in space.arrays):
                    values[column] = cell if column in whole else _number(cell)
            except ValueError as error:
                problems.append(f"row {label!r}, column {column!r}: {error}")
        if len(problems) == earlier:
            try:
                rows.append(_assemble(space, experiment, values))
            except (ValueError, RuntimeError) as error:
                problems.append(f"row {label!r}: {error}")
    if problems:
        raise ManifoldInputError("Nothing was attached. Mend these first:\n" + "\n".join(problems))
    return rows


def _assemble(space: ManifoldSpace, experiment: Experiment, values: dict[str, Any]) -> Row:
    search_space = experiment.search_space
    given = {k: v for k, v in values.items() if k in search_space.parameters or k in space.arrays}
    flat = flat_parameters(space, search_space, given)
    # As in Ax, a value out of range is kept with a warning, but a broken constraint is refused.
    search_space.check_membership(flat, raise_error=True, check_range_bounds=False)
    outcomes = {m: (values[m], values.get(f"{m}_sem")) for m in experiment.metrics if m in values}
    return Row(flat, check_outcomes(outcomes) if outcomes else {})
