"""The recommendation of an experiment, under any strategy, as a client returns it."""

from __future__ import annotations

import math
import warnings
from functools import partial
from typing import Any

import numpy as np
from ax.adapter.base import Adapter
from ax.core import Experiment, ObservationFeatures
from torch import Tensor

from ax_manifold.generators.adapter import ManifoldAdapter
from ax_manifold.generators.goals import needed_metrics
from ax_manifold.generators.history import History
from ax_manifold.generators.placement import as_run, nearest_allowed, settings_at
from ax_manifold.generators.recommendation import Predictor, pareto_front, recommendable
from ax_manifold.generators.remarks import on_kept_out, on_moved
from ax_manifold.parameters.space import ManifoldSpace

BestPoint = tuple[dict[str, Any], Any, int, str]


def estimate_with(
    adapter: Adapter, history: History, x: Tensor, noisy: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """`n x metrics` means and variances by one of Ax's own adapters, NaN where it has no model."""
    points = [ObservationFeatures(history.columns.decode(row)) for row in x.tolist()]
    table = np.full((2, len(x), len(history.metrics)), np.nan)
    for start in range(0, len(x), 512):
        rows = slice(start, start + 512)
        means, covariances = adapter.predict(points[rows], noisy)
        for column, name in enumerate(history.metrics):
            if name in means:
                table[:, rows, column] = means[name], covariances[name][name]
    return table[0], table[1]


def best_points(
    experiment: Experiment, space: ManifoldSpace, adapter: Adapter | None
) -> tuple[list[BestPoint], list[str]]:
    """The best point or the Pareto front, by a fitted `adapter` or by the results alone.

    Returns:
        The points, in which each metric's estimate is a mean and its variance, as in Ax. And what
        the user must be told of trials that break a rule.
    """
    config, wrong = experiment.optimization_config, None
    predict: Predictor | None
    if isinstance(adapter, ManifoldAdapter):
        history, predict, wrong = adapter.history, adapter.estimate, adapter.wrong()
    else:
        history = History(experiment, space)
        predict = None if adapter is None else partial(estimate_with, adapter, history)
    if config is None or not needed_metrics(config) <= set(history.metrics):
        return [], []
    objective, placement = history.objective(config), nearest_allowed(history)
    points = recommendable(history, objective, placement, predict, wrong)
    several = objective.is_multi_objective
    points = pareto_front(history, objective, points) if several else points.at(np.s_[:1])
    names = [experiment.signature_to_metric[metric].name for metric in history.metrics]
    best: list[BestPoint] = []
    for row, means, variances in zip(points.rows, points.means, points.variances, strict=True):
        triples = zip(names, means.tolist(), variances.tolist(), strict=True)
        estimates = {name: (mean, var) for name, mean, var in triples if not math.isnan(mean)}
        flat = space.flatten(settings_at(history, placement, row))
        index, arm = history.keys[row]
        best.append((space._unflatten(flat), estimates, index, arm))
    remarks = (
        on_moved(history, placement, points.rows, modelled=predict is not None),
        on_kept_out(history, objective, placement, points, wrong),
    )
    return best, [remark for remark in remarks if remark]


def best_so_far(experiment: Experiment, space: ManifoldSpace) -> str:
    """The best measured value of a sole objective that may be recommended, in a few words."""
    config = experiment.optimization_config
    with warnings.catch_warnings(action="ignore"):  # each suggestion gives them too
        history = History(experiment, space)
        objective = history.objective(config)
    if config is None or len(objective.objectives) != 1 or objective.awaits_baseline:
        return ""
    best = recommendable(history, objective, as_run(history, history.columns.domain()))
    if len(best.rows) == 0:
        return ""
    results, (expression,) = history.by_metric(best.means), objective.objectives
    if metric := expression.lone_metric:
        return f"best {experiment.signature_to_metric[metric].name} {results[metric][0]:.6g}"
    return f"best objective {expression(results, best.x)[0]:.6g}"


def wrong_readings(experiment: Experiment, adapter: Adapter | None) -> dict[int, list[str]]:
    """For each trial with readings that the others contradict, the names of those metrics."""
    found: dict[int, list[str]] = {}
    if isinstance(adapter, ManifoldAdapter):
        for row, column in np.argwhere(adapter.wrong()):
            metric = experiment.signature_to_metric[adapter.history.metrics[column]]
            found.setdefault(adapter.history.keys[row][0], []).append(metric.name)
    return found
