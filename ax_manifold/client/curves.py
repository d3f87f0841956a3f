"""Learning curves as Ax's early stopping strategies must see them to judge the objective."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from ax.core import Arm, Data, Experiment, Metric, Objective, OptimizationConfig, Trial
from ax.core.data import DataRow
from ax.core.map_metric import MapMetric
from ax.core.trial_status import TrialStatus

from ax_manifold.acquisition.objective import Expression
from ax_manifold.generators import internals
from ax_manifold.generators.formulas import formulas_of
from ax_manifold.generators.history import History
from ax_manifold.parameters.space import ManifoldSpace

VALUE = "objective_0"


def curves_beside(experiment: Experiment, space: ManifoldSpace, index: int) -> Experiment:
    """An experiment of the trials on the same task and fidelity as one, under their own indices.

    Its objective is the first one, as a single metric. Ax would judge the first metric of a sum or
    a formula in its place, and a simulator's curves beside the target's.
    """
    config, history = experiment.optimization_config, History(experiment, space)
    if config is None:
        return experiment
    goals = history.objective(config)
    first = goals.objectives[0]
    if first.lone_metric and not formulas_of(config) and not history.columns.contexts:
        return experiment
    sources, rows = history.columns.sources.of(history.x), {}
    for row, (trial, _) in enumerate(history.keys):
        rows[trial] = row
    peers = {trial: row for trial, row in rows.items() if sources[row] == sources[rows[index]]}
    data = [row for row in internals.rows_of(experiment.data) if row.trial_index in peers]

    view = Experiment(experiment.search_space.clone())
    for metric in experiment.metrics.values():
        view.add_tracking_metric(_directed(metric, goals.good_side(metric.signature)))
    name, sign = VALUE, 1
    if first.lone_metric:
        name, sign = first.lone_metric, first.trend(first.lone_metric)
    else:
        view.add_tracking_metric(MapMetric(VALUE, lower_is_better=False))
        data += _values(first, data, history, peers)
    lone = view.signature_to_metric[name]
    view.optimization_config = OptimizationConfig(Objective(metric=lone, minimize=sign < 0))
    for trial, row in peers.items():
        twin = Trial(view, index=trial).add_arm(Arm(history.parameters(row)))
        twin.mark_as(TrialStatus(history.statuses[row]), unsafe=True, no_runner_required=True)
    view.data = Data(data)
    return view


def _directed(metric: Metric, good_side: int) -> Metric:
    twin = metric.clone()
    if good_side:
        twin.lower_is_better = good_side < 0
    return twin


def _values(
    objective: Expression, data: list[DataRow], history: History, rows: dict[int, int]
) -> list[DataRow]:
    """The objective at each step that has all its metrics. One without steps holds at all."""
    steps: dict[tuple[int, str], dict[float | None, dict[str, float]]] = defaultdict(dict)
    for row in data:
        step = None if row.step is None or np.isnan(row.step) else row.step
        steps[row.trial_index, row.arm_name].setdefault(step, {})[row.metric_signature] = row.mean
    found = []
    for (trial, arm), results in steps.items():
        constant = results.pop(None, {})
        for step, means in results.items():
            y = {name: np.array([mean], dtype=float) for name, mean in (constant | means).items()}
            if y.keys() >= set(objective.metrics):
                (value,) = objective(y, history.x[[rows[trial]]])
                found.append(DataRow(trial, arm, VALUE, VALUE, float(value), np.nan, step))
    return found
