"""One ordinary parameter on the scale that models see."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from ax.core.parameter import (
    ChoiceParameter,
    ParameterType,
)
from scipy.special import expit, logit

MOST_LEVELS = 10_000  # a finer grid than this is searched as if it were continuous, then rounded


def to_numbers(parameter: Any, values: Any) -> np.ndarray:
    """Values on the scale that models see, and NaN for those that have no place on it."""
    if isinstance(parameter, ChoiceParameter):
        if not parameter.is_numeric:
            positions = {value: position for position, value in enumerate(parameter.values)}
            return np.array([positions.get(value, math.nan) for value in values], dtype=float)
        if not parameter.is_ordered:
            values = [value if value in parameter.values else None for value in values]
    if not (isinstance(values, np.ndarray) and values.dtype.kind in "fiu"):
        values = [None if isinstance(v, str) else v for v in values]
    numbers = np.array(values, dtype=float)
    if parameter.log_scale or getattr(parameter, "logit_scale", False):
        with np.errstate(all="ignore"):
            numbers = np.log10(numbers) if parameter.log_scale else logit(numbers)
    return np.where(np.isfinite(numbers), numbers, math.nan)


def to_value(parameter: Any, number: float) -> Any:
    if isinstance(parameter, ChoiceParameter):
        return parameter.values[np.abs(to_numbers(parameter, parameter.values) - number).argmin()]
    if parameter.log_scale or parameter.logit_scale:
        number = 10**number if parameter.log_scale else expit(number)
    number = round(number) if parameter.parameter_type == ParameterType.INT else number
    return parameter.cast(min(max(number, parameter.lower), parameter.upper))


def levels_of(parameter: Any) -> Sequence[float] | None:
    """The numbers that a discrete parameter can take."""
    if isinstance(parameter, ChoiceParameter):
        return to_numbers(parameter, parameter.values).tolist()
    low, high = parameter.lower, parameter.upper
    if parameter.parameter_type == ParameterType.INT:
        if not parameter.log_scale:
            return range(low, high + 1)
        # Every small value, and large ones as densely as a model can tell them apart.
        small = np.arange(low, min(high, low + MOST_LEVELS) + 1)
        values = np.union1d(small, np.geomspace(low, high, MOST_LEVELS).round())
        return np.log10(values).tolist()
    if parameter.digits is not None and (high - low) * 10**parameter.digits <= MOST_LEVELS:
        count = round((high - low) * 10**parameter.digits) + 1
        values = np.linspace(low, high, count).round(parameter.digits)
        return to_numbers(parameter, values.tolist()).tolist()
    return None
