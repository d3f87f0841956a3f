"""The recommendation of an experiment, under any strategy, as a client returns it."""

from __future__ import annotations

from typing import Any

import numpy as np
from ax.adapter.base import Adapter
from ax.core import Experiment, ObservationFeatures
from torch import Tensor

from ax_manifold.generators.adapter import ManifoldAdapter
from ax_manifold.generators.goals import needed_metrics, read_goals
from ax_manifold.generators.history import History
from ax_manifold.generators.recommendation import Predictor, pareto_front, recommendable
from ax_manifold.parameters.space import ManifoldSpace

BestPoint = tuple[dict[str, Any], Any, int, str]


def _predictor(adapter: Adapter, history: History) -> Predictor:
    """The predictions of one of Ax's own adapters."""

    def predict(x: Tensor) -> tuple[np.ndarray, np.ndarray]:
        points = [ObservationFeatures(history.columns.decode(row)) for row in x.tolist()]
        means, covariances = adapter.predict(points)
        table = np.full((2, len(x), len(history.metrics)), np.nan)
        for column, name in enumerate(history.metrics):
            if name in means:
                table[:, :, column] = means[name], covariances[name][name]
        return table[0], table[1]

    return predict


def ranked_points(
    experiment: Experiment, space: ManifoldSpace, adapter: Adapter | None, only_best: bool = False
) -> list[BestPoint]:
    """The points that may be recommended, by a fitted `adapter` or by the results alone.

    `only_best` keeps the best point, or the Pareto front. As in Ax, each metric's estimate is a
    pair of a mean and its variance.
    """
    config, predict, wrong = experiment.optimization_config, None, None
    if isinstance(adapter, ManifoldAdapter):
        history, predict, wrong = adapter.history, adapter.estimate, adapter.wrong()
    else:
        history = History(experiment, space)
        predict = None if adapter is None else _predictor(adapter, history)
    if config is None or not needed_metrics(config) <= set(history.metrics):
        return []
    goals = read_goals(config, history.metrics, history.baseline)
    points = recommendable(history, goals, history.columns.domain(), predict, wrong)
    if only_best:
        points = pareto_front(points, goals) if len(goals.weights) > 1 else points.at(np.s_[:1])
    names = [experiment.signature_to_metric[metric].name for metric in history.metrics]
    best: list[BestPoint] = []
    for row, means, variances, _ in zip(*(part.tolist() for part in points), strict=True):
        index, arm = history.keys[row]
        triples = zip(names, means, variances, strict=True)
        estimates = {name: (mean, variance) for name, mean, variance in triples if mean == mean}
        flat = space.flatten(experiment.arms_by_name[arm].parameters)
        best.append((space.unflatten(flat), estimates, index, arm))
    return best


def wrong_readings(experiment: Experiment, adapter: Adapter | None) -> dict[int, list[str]]:
    """For each trial with readings that the others contradict, the names of those metrics."""
    found: dict[int, list[str]] = {}
    if isinstance(adapter, ManifoldAdapter):
        for row, column in np.argwhere(adapter.wrong()):
            metric = experiment.signature_to_metric[adapter.history.metrics[column]]
            found.setdefault(adapter.history.keys[row][0], []).append(metric.name)
    return found
