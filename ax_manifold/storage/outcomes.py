"""Outcomes of any size, where Ax keeps ten decimals."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from ax.core import Experiment
from ax.core.base_trial import BaseTrial
from ax.core.data import DataRow

from ax_manifold.generators import internals
from ax_manifold.generators.internals import KEY


def keep_small_outcomes(trial: BaseTrial, data: Iterable[DataRow]) -> None:
    """Copy outcomes too small for Ax's ten decimals into the trial."""
    rows: list[list[Any]] = [
        [row.metric_name, _or_none(row.step), _or_none(row.mean), _or_none(row.se)]
        for row in data
        if row.trial_index == trial.index
    ]
    small = [row for row in rows if any(value and abs(value) < 1e-3 for value in row[2:])]
    internals.properties(trial).pop(KEY, None)
    if small:
        internals.properties(trial)[KEY] = small


def _or_none(value: float | None) -> float | None:
    return None if value is None or math.isnan(value) else value


def restore_small_outcomes(experiment: Experiment) -> None:
    """Undo the rounding of the outcomes that `keep_small_outcomes` copied."""
    exact = {
        (index, metric, step): (mean, sem)
        for index, trial in experiment.trials.items()
        for metric, step, mean, sem in internals.properties(trial).get(KEY, ())
    }
    rows = internals.rows_of(experiment.data)
    for row in rows:
        mean, sem = exact.get((row.trial_index, row.metric_name, _or_none(row.step)), (None, None))
        if (
            mean is not None
            and row.mean is not None
            and abs(row.mean - mean) <= 1e-9 * (1 + abs(mean))
        ):
            row.mean, row.se = mean, math.nan if sem is None else sem
    if exact:
        internals.replace_rows(experiment, rows)
