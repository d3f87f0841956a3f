"""Which trials may be recommended: one rule for the best point, the front and the cards."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from ax.core.trial_status import TrialStatus
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from ax_manifold.generators.goals import Goals, check_baseline
from ax_manifold.generators.history import History, average
from ax_manifold.manifolds import Product

# Takes `n x width` points to `n x metrics` means and variances, in the user's units.
Predictor = Callable[[Tensor], tuple[np.ndarray, np.ndarray]]


class Estimates(NamedTuple):
    """Distinct points.

    Attributes:
        rows: Each one's first row in a history.
        means: `points x metrics` estimates.
        variances: Theirs.
        measured: The averages of the results, which are the `means` where there is no model.
    """

    rows: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    measured: np.ndarray

    def at(self, chosen: np.ndarray | slice) -> Estimates:
        return Estimates(*(part[chosen] for part in self))


def in_domain(history: History, domain: Product) -> np.ndarray:
    """Which rows lie on their manifolds, within their bounds and on their grids."""
    inside, x = history.readable.copy(), history.x[history.readable]
    inside[history.readable] = domain.admits(x).numpy()
    return inside


def _pooled(history: History, rows: np.ndarray, results: np.ndarray) -> Estimates:
    """The results of repeated points, averaged."""
    # A point is named after its first trial whose results can be believed.
    rows = rows[np.argsort(np.isnan(results[rows]).sum(1), kind="stable")]
    first, group = history.points(rows)
    means, variances = average(results[rows], history.sems[rows], group)
    return Estimates(rows[first], means, variances, means).at(rows[first].argsort())


def recommendable(
    history: History,
    goals: Goals,
    domain: Product,
    predict: Predictor | None = None,
    wrong: np.ndarray | None = None,
) -> Estimates:
    """The points that may be recommended, the best in the first objective first.

    A point qualifies if it lies in the domain, and its completed trials together give every metric
    that the optimisation reads. Its mean results must meet the constraints and the thresholds. A
    model replaces the means that rank it, and must find it feasible too, unless it finds none so.
    Results that it finds `wrong` (`rows x metrics`) are left out.
    """
    check_baseline(goals)
    rows = np.flatnonzero(history.having(TrialStatus.COMPLETED) & in_domain(history, domain))
    if len(rows) == 0:
        return Estimates(rows, history.means[:0], history.sems[:0], history.means[:0])

    def feasible(means: np.ndarray) -> np.ndarray:
        y = np.where(goals.used, means, 0.0)
        slack = 1e-12 * np.abs(goals.limits)
        within = (y @ goals.matrix.T <= goals.limits + slack).all(1)
        return within & (y @ goals.weights.T >= goals.thresholds).all(1)

    points = _pooled(
        history,
        rows,
        np.where(wrong, np.nan, history.means) if wrong is not None else history.means,
    )
    points = points.at(feasible(points.means))
    if predict is not None and len(points.rows) > 0:
        points = Estimates(points.rows, *predict(history.x[points.rows]), points.measured)
        points = points.at(agreed) if (agreed := feasible(points.means)).any() else points
    return points.at(np.argsort(-np.nan_to_num(points.means) @ goals.weights[0], kind="stable"))


def with_ties(estimates: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """`n x m` estimates, of which those that were `measured` alike share their mean.

    A model never gives two points quite the same estimate, and in a tie that trifle would keep a
    beaten point on the front.
    """
    tied = estimates.copy()
    for column, values in enumerate(measured.T):
        size = np.abs(np.nan_to_num(values)).max(initial=0.0) or 1.0
        _, group = np.unique((values / size).round(13), return_inverse=True, equal_nan=False)
        tied[:, column] = (np.bincount(group, estimates[:, column]) / np.bincount(group))[group]
    return tied


def pareto_front(points: Estimates, goals: Goals) -> Estimates:
    """The points that no other beats in every objective."""
    estimates = np.nan_to_num(points.means) @ goals.weights.T
    measured = np.nan_to_num(points.measured) @ goals.weights.T
    kept = np.arange(len(points.rows))
    for gains in (with_ties(estimates, measured), estimates):
        kept = kept[is_non_dominated(torch.from_numpy(gains[kept]), deduplicate=False).numpy()]
    return points.at(kept)
