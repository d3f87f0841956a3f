"""Which results a model is shown, once there are more than an exact fit can take quickly."""

from __future__ import annotations

import numpy as np

from ax_manifold.acquisition.objective import Objective, undominated
from ax_manifold.domains.nearness import nearly_in
from ax_manifold.engine.data import Data, Domain
from ax_manifold.models.query import Array, as_array

# The shares that go to the newest results, to the best, and to the neighbours of the very best.
# The rest cover the space.
NEWEST, BEST, NEIGHBOURS = 0.15, 0.1, 0.35


def training_rows(
    data: Data, rows: Array, domain: Domain, objective: Objective, most: int
) -> Array:
    """At most `most` of some rows of the data."""
    if len(rows) <= most:
        return rows
    x, y = data.x[rows], {metric: values[rows] for metric, values in data.y.items()}
    order = ranking(objective.values(y, x), objective.violation(y, x))
    outside = ~as_array(nearly_in(domain.region, domain.manifold, x))
    order = order[np.argsort(outside[order], kind="stable")]
    leaders = len(objective.objectives) ** 4
    return rows[spread_around(domain.manifold.balanced(x), order, leaders, most)]


def _standardized(table: Array) -> Array:
    known = np.where(np.isfinite(table), table, 0.0)
    return known / np.maximum(known.std(0), 1e-300)


def ranking(values: Array, violation: Array) -> Array:
    """The order of `n x objectives` values: feasible ones first, and those by their objectives."""
    excess = _standardized(violation).sum(1)
    excess[np.isnan(values).any(1) | np.isnan(violation).any(1)] = np.inf
    gains = _standardized(values)
    if gains.shape[1] == 1:
        return np.lexsort((-gains[:, 0], excess))
    front = np.zeros(len(values), dtype=bool)
    front[excess == excess.min()] = undominated(gains[excess == excess.min()])
    # The front comes in no order of its own, so that any first part of it is spread all along it.
    shuffled = np.arange(len(values)) * 0.618 % 1
    return np.lexsort((np.where(front, shuffled, -gains.sum(1)), ~front, excess))


def spread_around(places: Array, order: Array, leaders: int, count: int) -> Array:
    """Which `count` of `n x f` places to show, given their `order` of merit.

    The neighbourhood of the first `leaders` stays as sharp as in a model of all the results.
    """
    kept = np.zeros(len(places), dtype=bool)
    kept[-round(NEWEST * count) :] = True
    kept[order[: round(BEST * count)]] = True
    places = places - places[order[0]]
    lengths = (places * places).sum(1)

    def gaps_to(rows: Array) -> Array:
        return (lengths[:, None] + lengths[rows] - 2 * places @ places[rows].T).min(1).clip(0)

    nearest = np.argsort(np.where(kept, np.inf, gaps_to(order[:leaders])), kind="stable")
    kept[nearest[: round(NEIGHBOURS * count)]] = True
    # Each further point is the farthest from all those before it.
    gaps = np.where(kept, -1.0, gaps_to(np.flatnonzero(kept)))
    for _ in range(count - kept.sum()):
        row = gaps.argmax()
        gaps = np.minimum(gaps, gaps_to(np.array([row])))
        kept[row], gaps[row] = True, -1.0
    return kept
