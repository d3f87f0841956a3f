"""Outcomes of any size, where Ax keeps ten decimals."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from ax.core import Data, Experiment
from ax.core.base_trial import BaseTrial

from ax_manifold.bridge import internals
from ax_manifold.bridge.keys import SMALL_OUTCOMES


def keep_small_outcomes(experiment: Experiment, trials: Iterable[BaseTrial]) -> None:
    """Copy outcomes too small for Ax's ten decimals into their trials, before those are stored."""
    small: dict[int, list[list[Any]]] = {trial.index: [] for trial in trials}
    for row in internals.rows_of(experiment.data):
        if row.trial_index in small:
            values = [_or_none(row.mean), _or_none(row.se)]
            if any(value and abs(value) < 1e-3 for value in values):
                small[row.trial_index].append([row.metric_name, _or_none(row.step), *values])
    by_index = experiment.trials
    for index, rows in small.items():
        internals.properties(by_index[index]).pop(SMALL_OUTCOMES, None)
        if rows:
            internals.properties(by_index[index])[SMALL_OUTCOMES] = rows


def _or_none(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _stored_step(step: float | None) -> float | None:
    return None if step is None or math.isnan(step) else round(float(step), 10)


def _is_rounding_of(value: float | None, exact: float) -> bool:
    """Whether Ax's storage can have made `value` of `exact`. If not, it is a newer result."""
    if value is None:
        return False
    if math.isclose(value, exact, rel_tol=1e-9):
        return True
    return abs(value - exact) <= 1e-10 and math.isclose(value, round(value, 10), rel_tol=1e-12)


def restore_small_outcomes(experiment: Experiment) -> None:
    """Undo the rounding of the outcomes that `keep_small_outcomes` copied."""
    exact = {
        (index, metric, _stored_step(step)): (mean, sem)
        for index, trial in experiment.trials.items()
        for metric, step, mean, sem in internals.properties(trial).get(SMALL_OUTCOMES, ())
    }
    rows = internals.rows_of(experiment.data)
    for row in rows:
        key = row.trial_index, row.metric_name, _stored_step(row.step)
        mean, sem = exact.get(key, (None, None))
        if mean is not None and _is_rounding_of(row.mean, mean):
            row.mean, row.se = mean, math.nan if sem is None else sem
    if exact:
        experiment.data = Data(rows)
