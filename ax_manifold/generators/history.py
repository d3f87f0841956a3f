"""An experiment's trials and results as arrays, read without pandas."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from ax.core import Arm, Data, Experiment, SearchSpace, Trial
from ax.core.optimization_config import OptimizationConfig
from ax.core.trial_status import STATUSES_EXPECTING_DATA, TrialStatus
from torch import Tensor

from ax_manifold.acquisition.objective import Objective
from ax_manifold.engine import data as engine
from ax_manifold.errors import ManifoldWarning, listed
from ax_manifold.generators import internals
from ax_manifold.generators.design import STATE
from ax_manifold.generators.goals import StatusQuo, read_objective
from ax_manifold.generators.outcomes import as_stored, spread_of
from ax_manifold.generators.reading import columns_of, points_of
from ax_manifold.parameters.contexts import Role
from ax_manifold.parameters.space import ManifoldSpace

Key = tuple[int, str]


def _latest_rows(data: Data) -> dict[tuple[int, str, str], tuple[float, Any]]:
    """The last step of each trial, arm and metric, with its row. No step counts as the last."""
    latest: dict[tuple[int, str, str], tuple[float, Any]] = {}
    for row in internals.rows_of(data):
        step = math.inf if row.step is None or math.isnan(row.step) else row.step
        key = row.trial_index, row.arm_name, row.metric_signature
        if key not in latest or step >= latest[key][0]:
            latest[key] = step, row
    return latest


def _unit_steps(steps: np.ndarray) -> np.ndarray:
    """Each column of `rows x metrics` steps on its own scale from 0 to 1."""
    known = np.isfinite(steps)
    first = np.min(steps, axis=0, where=known, initial=np.inf)
    last = np.max(steps, axis=0, where=known, initial=-np.inf)
    with np.errstate(invalid="ignore"):
        return np.where(known & (last > first), (steps - first) / (last - first), 1.0)


def average(y: np.ndarray, sems: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each group of `n x metrics` results, and its variance.

    Exact results outweigh all others. Otherwise the standard errors give the weights, if all are
    known. NaN is no result.
    """

    def total(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((group.max(initial=-1) + 1, values.shape[1]))
        np.add.at(sums, group, values)
        return sums

    exact = ~np.isnan(y) & (sems == 0)
    used = np.where(total(exact)[group] > 0, exact, ~np.isnan(y))
    y, sems = np.where(used, y, 0.0), np.where(used, sems, 1.0)
    with np.errstate(all="ignore"):
        weights = used * np.where(total(~(sems > 0))[group] > 0, 1.0, sems**-2.0)
        weights = weights / total(weights)[group]
        means, stated = total(weights * y), total((weights * sems) ** 2)
        scatter = total(weights * (y - means[group]) ** 2) / (total(used) - 1)
    return means, np.where(np.isnan(stated), scatter, stated)


class History:
    """One row for each arm of each trial, in the order of the trials.

    Args:
        experiment: The experiment, which is only read.
        space: Its manifolds.
        search_space: By default the experiment's.
        data: By default the experiment's.
        statuses: The trials whose results count.

    Attributes:
        keys: Each row's trial index and arm name.
        statuses: Each row's status, as a number.
        x: `rows x width` points, projected where rounding moved them off their manifolds.
        readable: Whether a model can read each point.
        metrics: The signatures of the metrics that have a finite result at such a point.
        means: `rows x metrics` results, NaN where there is none.
        sems: Their standard errors, NaN where unknown.
        data_rows: The same results as Ax holds them.
        steps: The step of each result. As in Ax, each metric's run from 0 to 1. A result
            without a step, or at a metric's only one, is at 1.
    """

    metrics: list[str]
    means: np.ndarray
    sems: np.ndarray
    steps: np.ndarray

    def __init__(
        self,
        experiment: Experiment,
        space: ManifoldSpace,
        search_space: SearchSpace | None = None,
        data: Data | None = None,
        statuses: Collection[TrialStatus] = STATUSES_EXPECTING_DATA,
    ) -> None:
        self.keys, codes, arms = list[Key](), list[TrialStatus](), list[Arm]()
        for index, trial in sorted(experiment.trials.items()):
            if isinstance(trial, Trial):
                own: Any = [(arm, trial.status)] if (arm := internals.arm_of(trial)) else []
            else:
                dropped = dict.fromkeys(
                    (a.name for a in trial.abandoned_arms), TrialStatus.ABANDONED
                )
                ordered = sorted(trial.arms, key=lambda arm: arm.name)
                own = [(arm, dropped.get(arm.name, trial.status)) for arm in ordered]
            for arm, status in own:
                self.keys.append((index, arm.name))
                codes.append(status)
                arms.append(arm)
        self.statuses = np.array(codes, dtype=int)
        self._experiment = experiment
        self._read_results(experiment, experiment.data if data is None else data, statuses)
        has_steps = bool((self.steps < 1).any())
        self.columns = columns_of(space, search_space or experiment.search_space, has_steps)
        self.x, off = points_of(self.columns, arms)
        # Stock clients attach whatever they are given.
        valid, has_result = self.x.isfinite().all(-1).numpy(), ~np.isnan(self.means).all(1)
        self.readable = valid & (off < 0)
        self._warn(has_result & ~valid & (off < 0), "lack a value, or hold one that is not valid")
        for position in np.unique(off[off >= 0]):
            name = self.columns.layout.names[position]
            self._warn(
                has_result & (off == position), f"lie off the manifold of parameter {name!r}"
            )
        self._status_quo = self._read_status_quo(experiment)
        self.means[~self.readable] = math.nan
        kept = ~np.isnan(self.means).all(0)
        self.metrics = [name for name, keep in zip(self.metrics, kept, strict=True) if keep]
        self.means, self.sems, self.steps = (
            each[:, kept] for each in (self.means, self.sems, self.steps)
        )

    def _read_results(
        self, experiment: Experiment, data: Data, statuses: Collection[TrialStatus]
    ) -> None:
        self.metrics = sorted(metric.signature for metric in experiment.metrics.values())
        counted = np.flatnonzero(np.isin(self.statuses, list(statuses))).tolist()
        rows = {self.keys[row]: row for row in counted}
        columns = {signature: column for column, signature in enumerate(self.metrics)}
        table = np.full((3, len(self.keys), len(self.metrics)), math.nan)
        found = [
            (rows[index, arm], columns[metric], step, row)
            for (index, arm, metric), (step, row) in _latest_rows(data).items()
            if (index, arm) in rows and metric in columns
        ]
        values = np.array([(*place, r.mean, r.se) for *place, r in found], float).reshape(-1, 5)
        places, finite = values[:, :2].astype(int).T, np.isfinite(values[:, 3])
        table[:, places[0, finite], places[1, finite]] = values[finite, 2:].T
        steps, self.means, self.sems = table
        self.steps = _unit_steps(steps)
        self.sems[np.isinf(self.sems)] = math.nan
        self.data_rows = [row for (*_, row), kept in zip(found, finite, strict=True) if kept]
        reported = np.zeros(self.means.shape, dtype=bool)
        reported[places[0], places[1]] = True
        self._reported = dict(zip(self.metrics, reported.T, strict=True))

    def _warn(self, rows: np.ndarray, cause: str) -> None:
        if rows.any():
            trials = listed([self.keys[row][0] for row in np.flatnonzero(rows)])
            warnings.warn(
                f"Trials {trials} {cause}, so the model sets them aside. To use their results, "
                "attach them again with the values that were really run.",
                ManifoldWarning,
                stacklevel=2,
            )

    def _read_status_quo(self, experiment: Experiment) -> StatusQuo | None:
        if experiment.status_quo is None:
            return None
        rows = np.flatnonzero([arm == experiment.status_quo.name for _, arm in self.keys])
        means, _ = average(self.means[rows], self.sems[rows], np.zeros(len(rows), dtype=int))
        point = self.columns.encode([experiment.status_quo.parameters])
        return dict(zip(self.metrics, means.ravel().tolist(), strict=False)), point

    def objective(self, config: OptimizationConfig | None) -> Objective:
        """A config as the engine takes it, with the status quo's results for `baseline`."""
        return read_objective(config, self.columns, self._status_quo)

    def having(self, *statuses: TrialStatus) -> np.ndarray:
        """Which readable rows have one of these statuses."""
        return self.readable & (self.statuses[:, None] == np.array(statuses, dtype=int)).any(1)

    def by_metric(self, table: np.ndarray) -> dict[str, np.ndarray]:
        """The columns of an `n x metrics` table, and NaN for the experiment's other metrics."""
        missing = np.full(len(table), math.nan)
        return dict.fromkeys(self._reported, missing) | dict(
            zip(self.metrics, table.T, strict=True)
        )

    def data(self, metrics: Sequence[str], needed: Collection[str], device: Any) -> engine.Data:
        """The readable rows as the engine takes them, with the results of some metrics."""
        rows, step_column = np.flatnonzero(self.readable), self.columns.with_role(Role.PROGRESSION)
        x, y, sem, inputs = self.x[rows].to(device), {}, {}, {}
        for metric in metrics:
            column = self.metrics.index(metric)
            spread = spread_of(self.means[rows, column])
            y[metric] = as_stored(self.means[rows, column], spread)
            sem[metric] = as_stored(self.sems[rows, column], spread)
            if step_column:
                inputs[metric] = x.clone()
                inputs[metric][:, step_column] = x.new_tensor(self.steps[rows, column, None])
        succeeded, failed = self.successes_and_failures(needed)
        abandoned = self.having(TrialStatus.ABANDONED)
        ends = succeeded[rows], failed[rows], abandoned[rows]
        return engine.Data(x, rows, y, sem, *ends, pending=x[:0], inputs=inputs)

    def awaiting(self, needed: Collection[str]) -> np.ndarray:
        """Which rows are still to give some of the `needed` metrics."""
        running = self.having(TrialStatus.CANDIDATE, TrialStatus.STAGED, TrialStatus.RUNNING)
        return running & ~self.has(sorted(needed)).all(1)

    def parameters(self, row: int) -> dict[str, Any]:
        """A row's flat parameterization, as its arm holds it."""
        return self._experiment.arms_by_name[self.keys[row][1]].parameters

    def plans(self) -> dict[int, dict[str, Any]]:
        """The first settings of each row that has been amended since."""
        trials, plans = self._experiment.trials, {}
        for row, (index, _) in enumerate(self.keys):
            if notes := internals.properties(trials[index]).get(internals.NOTES):
                earlier = [*notes.get("outdated_settings", ()), notes.get("plan")]
                plans[row] = earlier[0]
        return {row: plan for row, plan in plans.items() if plan and self.readable[row]}

    def points(self, rows: np.ndarray, x: Tensor | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The position in `rows` of each distinct point's first, and each row's point.

        `x` holds other points for all rows than those that were run.
        """
        x = self.x if x is None else x
        features = self.columns.layout.manifold.embed(x[rows]).numpy().round(9) + 0.0
        _, first, group = np.unique(features, axis=0, return_index=True, return_inverse=True)
        return first, group

    def has(self, metrics: Sequence[str]) -> np.ndarray:
        """`rows x len(metrics)`: where there is a result."""
        padded = np.c_[~np.isnan(self.means), np.zeros(len(self.keys), dtype=bool)]
        return padded[:, [self.metrics.index(m) if m in self.metrics else -1 for m in metrics]]

    def successes_and_failures(self, needed: Collection[str]) -> tuple[np.ndarray, np.ndarray]:
        """Which rows gave the `needed` metrics, and which were run for them and did not.

        A metric that nobody asked of a trial is merely missing, and so is one that another trial
        gives at the same point. Such a row is neither.
        """
        metrics = sorted(needed) or self.metrics
        has, completed = self.has(metrics), self.having(TrialStatus.COMPLETED)
        empty = np.isnan(self.means).all(1)
        failed = self.having(TrialStatus.FAILED, TrialStatus.COMPLETED) & empty
        partial = completed & ~empty & ~has.all(1)
        if not (needed and partial.any()):
            return np.any(has, axis=1), failed
        rows = np.flatnonzero(has.any(1) | partial)
        _, group = self.points(rows)
        at_point = np.zeros((len(rows), len(metrics)), dtype=bool)
        np.logical_or.at(at_point, group, has[rows])
        lacking = np.zeros_like(has)
        lacking[rows] = ~at_point[group]
        unanswered = np.zeros_like(failed)
        for row, column in np.argwhere(lacking & partial[:, None]):
            unanswered[row] |= self._was_asked(row, metrics[column])
        # Where one metric can fail alone, the others say nothing about a trial's chances.
        succeeded = has.any(1) & ~(lacking.any(1) & unanswered.any())
        return succeeded, failed | unanswered

    def _was_asked(self, row: int, metric: str) -> bool:
        reported = self._reported[metric]
        if reported[row]:  # as NaN
            return True
        runs = self._experiment.trials[self.keys[row][0]].generator_runs
        if not any(internals.generator_key(run) not in (None, "Manual") for run in runs):
            return False  # attached by the user
        asked = internals.state_of(runs[0]).get(STATE, {}).get("metrics")
        # Runs of Ax's generators, and of formats 1 and 2, do not say what they were for.
        return reported[:row].any() if asked is None else metric in asked
