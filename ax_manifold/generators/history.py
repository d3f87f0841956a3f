"""An experiment's trials and results as arrays, read without pandas."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from ax.core import Arm, Data, Experiment, SearchSpace, Trial
from ax.core.trial_status import STATUSES_EXPECTING_DATA, TrialStatus
from torch import Tensor

from ax_manifold.errors import ManifoldWarning, listed
from ax_manifold.generators import internals
from ax_manifold.generators.reading import columns_of, points_of
from ax_manifold.parameters.space import ManifoldSpace

Key = tuple[int, str]


def _latest_rows(data: Data) -> dict[tuple[int, str, str], tuple[float, Any]]:
    """The last step of each trial, arm and metric, with its row. No step counts as the last."""
    latest: dict[tuple[int, str, str], tuple[float, Any]] = {}
    for row in internals.rows_of(data):
        step = math.inf if row.step is None or row.step != row.step else row.step
        key = row.trial_index, row.arm_name, row.metric_signature
        if key not in latest or step >= latest[key][0]:
            latest[key] = step, row
    return latest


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
        statuses: Each row's status.
        x: `rows x width` points, projected where rounding moved them off their manifolds.
        readable: Whether a model can read each point.
        metrics: The signatures of the metrics that have a finite result at such a point.
        means: `rows x metrics` results, NaN where there is none.
        sems: Their standard errors, NaN where unknown.
        steps: The step of each result.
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
        self.keys, self.statuses, arms = list[Key](), list[TrialStatus](), list[Arm]()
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
                self.statuses.append(status)
                arms.append(arm)
        self._codes = np.array(self.statuses, dtype=int)
        self._read_results(experiment, experiment.data if data is None else data, statuses)
        steps = self.steps[np.isfinite(self.steps)]
        progression = (steps.min(), steps.max()) if len(steps) and np.ptp(steps) > 0 else None
        self.columns = columns_of(space, search_space or experiment.search_space, progression)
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
        self._baseline = self._baseline_results(experiment)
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
        counted = np.flatnonzero(np.isin(self._codes, list(statuses))).tolist()
        rows = {self.keys[row]: row for row in counted}
        columns = {signature: column for column, signature in enumerate(self.metrics)}
        table = np.full((3, len(self.keys), len(self.metrics)), math.nan)
        found = [
            (rows[index, arm], columns[metric], row.mean, row.se, step)
            for (index, arm, metric), (step, row) in _latest_rows(data).items()
            if (index, arm) in rows and metric in columns
        ]
        values = np.array(found, dtype=float).reshape(-1, 5)
        values = values[np.isfinite(values[:, 2])]
        table[:, values[:, 0].astype(int), values[:, 1].astype(int)] = values[:, 2:].T
        self.means, self.sems, self.steps = table
        self.sems[np.isinf(self.sems)] = math.nan

    def _warn(self, rows: np.ndarray, cause: str) -> None:
        if rows.any():
            trials = listed([self.keys[row][0] for row in np.flatnonzero(rows)])
            warnings.warn(
                f"Trials {trials} {cause}, so the model sets them aside. To use their results, "
                "attach them again with the values that were really run.",
                ManifoldWarning,
                stacklevel=2,
            )

    def _baseline_results(self, experiment: Experiment) -> dict[str, float]:
        if experiment.status_quo is None:
            return {}
        results = self.means[[arm == experiment.status_quo.name for _, arm in self.keys]].T
        pairs = zip(self.metrics, results, strict=True)
        return {name: np.nanmean(each) for name, each in pairs if not np.isnan(each).all()}

    def baseline(self, metric: str) -> float:
        """The status quo's mean result, or NaN."""
        return self._baseline.get(metric, math.nan)

    def having(self, *statuses: TrialStatus) -> np.ndarray:
        """Which readable rows have one of these statuses."""
        return self.readable & (self._codes[:, None] == np.array(statuses, dtype=int)).any(1)

    def inputs(self, metric: int) -> Tensor:
        """`x`, at the steps at which a metric was observed."""
        if not self.columns.progression:
            return self.x
        steps = torch.from_numpy(self.steps[:, metric]).nan_to_num(math.inf)
        return torch.cat([self.x[:, :-1], steps.minimum(self.x[:, -1])[:, None]], -1)
