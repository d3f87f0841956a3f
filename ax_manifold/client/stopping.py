"""Asking one of Ax's global stopping strategies, about the results that may be recommended."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from ax.core import Arm, Data, Experiment, Metric, Objective
from ax.core.data import DataRow
from ax.core.optimization_config import MultiObjectiveOptimizationConfig, OptimizationConfig
from ax.core.trial_status import TrialStatus
from ax.global_stopping.strategies import (
    BaseGlobalStoppingStrategy,
    ImprovementGlobalStoppingStrategy,
)
from torch import Tensor

from ax_manifold.domains.sources import TARGET
from ax_manifold.generators.formulas import formulas_of
from ax_manifold.generators.history import History
from ax_manifold.generators.objectives import constraint_on
from ax_manifold.generators.placement import nearest_allowed, settings_at
from ax_manifold.parameters.contexts import contexts_of
from ax_manifold.parameters.space import ManifoldSpace

Feasible = Callable[[Mapping[str, Any]], bool]
ENDS = {TrialStatus.FAILED: "mark_failed", TrialStatus.ABANDONED: "mark_abandoned"}


def reason_to_stop(
    strategy: BaseGlobalStoppingStrategy,
    experiment: Experiment,
    space: ManifoldSpace,
    feasible: Feasible | None,
) -> str | None:
    """The strategy's message if it would stop, running trials aside. The loop waits for its own."""
    config = experiment.optimization_config
    if config is None:
        return None
    is_improvement = isinstance(strategy, ImprovementGlobalStoppingStrategy)
    if is_improvement or formulas_of(config) or contexts_of(space, experiment.search_space):
        experiment = judged(experiment, space, feasible)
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


def judged(experiment: Experiment, space: ManifoldSpace, feasible: Feasible | None) -> Experiment:
    """A plain experiment of the target's trials that have ended and obey the rules, renumbered.

    As in a recommendation, one that is slightly off them has the nearest settings that obey.
    It has all their results. Each objective that is more than a metric, and the room that each
    limit leaves, is a further metric, since Ax reads neither formulas, sums nor baselines here.
    """
    history = History(experiment, space, experiment.search_space)
    columns, results = history.columns, history.by_metric(history.means)
    placement = nearest_allowed(history)
    config, worked_out = _plain_goals(experiment, history, placement.x)
    names = {metric.signature: name for name, metric in experiment.metrics.items()}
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
    """The optimisation in terms of single metrics, and the values of those that are made up."""
    config, y = experiment.optimization_config, history.by_metric(history.means)
    assert config is not None
    goals = history.objective(config)
    values = goals.values(y, x)
    rooms = [
        each(y, x) - level for each, level in zip(goals.constraints, goals.levels, strict=True)
    ]
    rooms += [v - low for v, low in zip(values.T, goals.thresholds, strict=True) if low != -np.inf]
    made_up = {f"room_of_limit_{number}": room for number, room in enumerate(rooms)}
    limits = [constraint_on(name, name, ">=", 0.0) for name in made_up]
    is_plain = all(each.lone_metric in experiment.metrics for each in goals.objectives)
    if is_plain and formulas_of(config) is None:
        objective = config.objective.clone()
    else:
        own = {f"objective_{number}": each for number, each in enumerate(values.T)}
        objective = Objective(", ".join(own), metric_name_to_signature={n: n for n in own})
        made_up |= own
    kind = MultiObjectiveOptimizationConfig if goals.is_multi_objective else OptimizationConfig
    return kind(objective, outcome_constraints=limits), made_up
