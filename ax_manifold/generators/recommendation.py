"""Which trials may be recommended: one rule for the best point, the front and the cards."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ax.core.trial_status import TrialStatus
from torch import Tensor

from ax_manifold.acquisition.objective import Objective, undominated
from ax_manifold.generators.goals import check_baseline
from ax_manifold.generators.history import History, average
from ax_manifold.manifolds import Product

TIE = 0.1  # in standard errors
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
    objective: Objective,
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
    check_baseline(objective)
    rows = np.flatnonzero(history.having(TrialStatus.COMPLETED) & in_domain(history, domain))
    if len(rows) == 0:
        return Estimates(rows, history.means[:0], history.sems[:0], history.means[:0])

    def qualifies(points: Estimates) -> np.ndarray:
        y, x = history.by_metric(points.means), history.x[points.rows]
        beyond = (objective.values(y, x) >= objective.thresholds).all(1)
        return objective.is_feasible(y, x) & beyond

    believed = history.means if wrong is None else np.where(wrong, np.nan, history.means)
    points = _pooled(history, rows, believed)
    points = points.at(qualifies(points))
    if predict is not None and len(points.rows) > 0:
        points = Estimates(points.rows, *predict(history.x[points.rows]), points.measured)
        agreed = qualifies(points)
        points = points.at(agreed) if agreed.any() else points
    return points.at(_order(history, objective, points))


def _order(history: History, objective: Objective, points: Estimates) -> np.ndarray:
    """By the first objective's estimate. In a near tie at the top, the measurements decide."""
    x = history.x[points.rows]
    estimates, shifted, measured = (
        np.nan_to_num(objective.values(history.by_metric(table), x)[:, 0], nan=-np.inf)
        for table in (points.means, points.means + TIE * points.variances**0.5, points.measured)
    )
    order = np.argsort(-estimates, kind="stable")
    if len(order) == 0 or objective.is_multi_objective or not np.isfinite(shifted[order[0]]):
        return order
    tied = estimates >= estimates[order[0]] - abs(shifted[order[0]] - estimates[order[0]])
    first = np.argmax(np.where(tied, measured, -np.inf))
    return np.r_[first, order[order != first]]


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


def pareto_front(history: History, objective: Objective, points: Estimates) -> Estimates:
    """The points that no other beats in every objective."""
    x = history.x[points.rows]
    estimates = objective.values(history.by_metric(points.means), x)
    measured = objective.values(history.by_metric(points.measured), x)
    estimates = np.where(np.isnan(estimates), measured, estimates)
    kept = np.arange(len(points.rows))
    for values in (with_ties(estimates, measured), estimates):
        kept = kept[undominated(values[kept], deduplicate=False)]
    return points.at(kept)
