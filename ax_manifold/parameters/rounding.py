"""Undoing the rounding of Ax's ordinary parameters. Manifolds undo their own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from ax.core import SearchSpace
from ax.core.parameter import ChoiceParameter, FixedParameter, Parameter, RangeParameter

from ax_manifold.manifolds import Box
from ax_manifold.manifolds.base import COARSE
from ax_manifold.manifolds.linalg import as_double, written_error
from ax_manifold.manifolds.polytope import LinearConstraints


def error_of(value: float) -> float:
    """How far rounding may have moved a number."""
    return float(written_error(as_double([value])))


def unrounded(parameter: Parameter, value: Any) -> Any:
    """The valid value that `value` may have been rounded from, or else `value`."""
    if parameter.python_type is not float:
        return value
    nearest: Any
    if isinstance(parameter, RangeParameter):
        nearest = parameter.cast(min(max(value, parameter.lower), parameter.upper))
    elif isinstance(parameter, ChoiceParameter):
        nearest = min(parameter.values, key=lambda level: abs(value - level))
    else:
        nearest = parameter.value if isinstance(parameter, FixedParameter) else value
    return nearest if nearest == value or abs(nearest - value) <= error_of(value) else value


def unrounded_column(parameter: Parameter, values: np.ndarray) -> np.ndarray:
    """`unrounded` for many values at once. Those that it would move far stay as they are."""
    if parameter.python_type is not float:
        return values
    if isinstance(parameter, RangeParameter):
        nearest = values.clip(parameter.lower, parameter.upper)
        if parameter.digits is not None:
            nearest = nearest.round(parameter.digits)
    else:
        levels = np.sort(_levels(parameter))
        nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]
    rows = np.flatnonzero((nearest != values) & np.isfinite(values))
    rows = rows[~moved_far(parameter, values[rows], nearest[rows])]
    if len(rows) == 0:
        return values
    errors = written_error(torch.from_numpy(values[rows, None]))[:, 0].numpy()
    rows, values = rows[np.abs(nearest[rows] - values[rows]) <= errors], values.copy()
    values[rows] = nearest[rows]
    return values


def _levels(parameter: Any) -> list[Any]:
    return parameter.values if isinstance(parameter, ChoiceParameter) else [parameter.value]


def moved_far(parameter: Parameter, given: Any, value: Any) -> Any:
    """Whether a number, or each of an array, changed by much of its range or of its own size."""
    if isinstance(parameter, RangeParameter):
        low, high = parameter.lower, parameter.upper
    else:
        low, high = min(_levels(parameter)), max(_levels(parameter))
    size = np.abs(value)
    if isinstance(parameter, RangeParameter) and not parameter.log_scale:
        # A constraint may nudge a zero. That is slight, unlike a zero that the bounds rule out.
        size = np.where((low <= given) & (given <= high), np.inf, size)
    return np.abs(value - given) > COARSE * np.minimum(size, high - low or np.inf)


def onto_constraints(search_space: SearchSpace, flat: Mapping[str, Any]) -> dict[str, Any]:
    """New values that meet the linear constraints, if rounding explains why `flat` does not."""
    constraints = [
        each
        for each in search_space.parameter_constraints
        if each.constraint_dict.keys() <= flat.keys()
    ]
    if all(each.check(dict(flat)) for each in constraints):
        return {}
    names = list(dict.fromkeys(name for each in constraints for name in each.constraint_dict))
    x = as_double([flat[name] for name in names])
    bounds, levels = [], {}
    for column, (name, value) in enumerate(zip(names, x.tolist(), strict=True)):
        parameter: Any = search_space.parameters[name]
        error = error_of(value) if parameter.python_type is float else 0.0
        if isinstance(parameter, RangeParameter):
            low, high = min(parameter.lower, value), max(parameter.upper, value)
            bounds.append((max(value - error, low), min(value + error, high)))
        else:
            levels[column] = [v for v in parameter.values if abs(v - value) <= error] or [value]
            bounds.append((min(levels[column]), max(levels[column])))
    rules = LinearConstraints(
        as_double(
            [[each.constraint_dict.get(name, 0.0) for name in names] for each in constraints]
        ),
        as_double([each.bound for each in constraints]),
        torch.tensor([each.is_equality for each in constraints]),
    )
    box = Box(bounds, levels, rules)
    nearest = box.snap(box.confine(x))
    if levels and not box.contains(nearest):
        try:
            nearest = box.feasible_point()
        except ValueError:
            return {}
    pairs = zip(names, nearest.tolist(), strict=True)
    return {n: search_space[n].cast(v) for n, v in pairs} if box.contains(nearest) else {}
