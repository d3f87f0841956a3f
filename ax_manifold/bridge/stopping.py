"""Showing Ax's stopping strategies the trials that count, by the objective that they are run for.

They would judge a simulator's results, and the first metric of a sum or a formula in its place.
"""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from ax.core import Arm, Data, Experiment, Metric, Objective, Trial
from ax.core.data import DataRow
from ax.core.map_metric import MapMetric
from ax.core.optimization_config import MultiObjectiveOptimizationConfig, OptimizationConfig
from ax.core.trial_status import TrialStatus
from ax.global_stopping.strategies import (
    BaseGlobalStoppingStrategy,
    ImprovementGlobalStoppingStrategy,
)
from torch import Tensor

from ax_manifold.acquisition.objective import Expression
from ax_manifold.bridge.goals import has_formulas
from ax_manifold.bridge.reserved_names import constraint_on
from ax_manifold.bridge.study import Study
from ax_manifold.campaign.history import History
from ax_manifold.campaign.placement import nearest_allowed, settings_at
from ax_manifold.domains.sources import TARGET

Feasible = Callable[[Mapping[str, Any]], bool]
VALUE = "objective_0"
ENDS = {TrialStatus.FAILED: "mark_failed", TrialStatus.ABANDONED: "mark_abandoned"}


def reason_to_stop(
    strategy: BaseGlobalStoppingStrategy, study: Study, feasible: Feasible | None
) -> str | None:
    """The strategy's message if it would stop, running trials aside. The loop waits for its own."""
    experiment = study.experiment
    if (config := experiment.optimization_config) is None:
        return None
    is_improvement = isinstance(strategy, ImprovementGlobalStoppingStrategy)
    if is_improvement or has_formulas(config) or study.columns.contexts:
        experiment = judged(study, feasible)
    if is_improvement and not experiment.trial_indices_by_status[TrialStatus.COMPLETED]:
        return None
    if type(strategy) is ImprovementGlobalStoppingStrategy:
        strategy = copy.deepcopy(strategy)  # it remembers hypervolumes by trial index
    waits, strategy.inactive_when_pending_trials = strategy.inactive_when_pending_trials, False
    try:
        with np.errstate(all="ignore"):  # it divides by the spread of the results
            stop, message = strategy.should_stop_optimization(experiment=experiment)
    finally:
        strategy.inactive_when_pending_trials = waits
    return str(message) if stop else None


def judged(study: Study, feasible: Feasible | None) -> Experiment:
    """A plain experiment of the target's trials that have ended and obey the rules, renumbered.

    As in a recommendation, one that is slightly off them has the nearest settings that obey.
    It has all their results. Each objective that is more than a metric, and the room that each
    limit leaves, is a further metric, since Ax reads neither formulas, sums nor baselines here.
    """
    experiment, history = study.experiment, study.history()
    columns, results = history.columns, history.by_metric(history.means)
    placement = nearest_allowed(history)
    config, worked_out = _plain_goals(experiment, history, placement.x)
    names = history.names
    table = {names[signature]: values for signature, values in results.items()} | worked_out
    sems = {names[each]: values for each, values in history.by_metric(history.sems).items()}
    sems |= dict.fromkeys(worked_out, np.full(len(history.x), np.nan))
    tracked = [Metric(name) for name in table if name not in config.metric_names]
    view = Experiment(
        experiment.search_space.clone(), experiment.name if experiment.has_name else None
    )
    view.add_tracking_metrics([*tracked, *(Metric(name) for name in sorted(config.metric_names))])
    view.optimization_config = config

    has_results: Any = np.isfinite([table[name] for name in config.metric_names]).all(0)
    ended = history.having(*ENDS)
    ended[ended] = columns.domain().admits(history.x[ended]).numpy()
    counted = placement.inside | ended
    rows = []
    for row in np.flatnonzero(counted & (columns.sources.of(history.x) == TARGET)):
        parameters = settings_at(history, placement, row)
        if feasible is not None and not feasible(parameters):
            continue
        trial = view.new_trial().add_arm(Arm(parameters)).mark_running(no_runner_required=True)
        status = TrialStatus(history.statuses[row])
        if status in ENDS or not has_results[row]:
            getattr(trial, ENDS.get(status, "mark_failed"))()
            continue
        trial.mark_completed()
        rows += [
            DataRow(trial.index, trial.arms[0].name, name, name, values[row], sems[name][row])
            for name, values in table.items()
            if np.isfinite(values[row])
        ]
    if rows:
        view.attach_data(Data(rows))
    return view


def _plain_goals(
    experiment: Experiment, history: History, x: Tensor
) -> tuple[OptimizationConfig, dict[str, np.ndarray]]:
    """The goals with one metric standing for each expression, and the values of those metrics."""
    config, y = experiment.optimization_config, history.by_metric(history.means)
    assert config is not None
    goals = history.objective
    values = goals.values(y, x)
    rooms = [
        each(y, x) - level for each, level in zip(goals.constraints, goals.levels, strict=True)
    ]
    rooms += [v - low for v, low in zip(values.T, goals.thresholds, strict=True) if low != -np.inf]
    made_up = {f"room_of_limit_{number}": room for number, room in enumerate(rooms)}
    limits = [constraint_on(name, name, ">=", 0.0) for name in made_up]
    is_plain = all(each.lone_metric in experiment.metrics for each in goals.objectives)
    if is_plain and not history.goals.is_formula:
        objective = config.objective.clone()
    else:
        own = {f"objective_{number}": each for number, each in enumerate(values.T)}
        objective = Objective(", ".join(own), metric_name_to_signature={n: n for n in own})
        made_up |= own
    kind = MultiObjectiveOptimizationConfig if goals.is_multi_objective else OptimizationConfig
    return kind(objective, outcome_constraints=limits), made_up


def curves_beside(study: Study, index: int) -> Experiment:
    """An experiment of the trials on the same task and fidelity as one, under their own indices.

    Its objective is the first one, as a single metric.
    """
    experiment, history = study.experiment, study.history()
    if not (goals := history.objective).objectives:
        return experiment
    first = goals.objectives[0]
    if first.lone_metric and not history.goals.is_formula and not history.columns.contexts:
        return experiment
    sources = history.columns.sources.of(history.x)
    rows = {trial: row for row, (trial, _) in enumerate(history.keys)}
    peers = {trial: row for trial, row in rows.items() if sources[row] == sources[rows[index]]}
    data = [row for row in history.results if row.trial_index in peers]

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
