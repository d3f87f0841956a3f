"""Which results a model is shown, once there are more than an exact fit can take quickly."""

from __future__ import annotations

import numpy as np
import torch

from ax_manifold.manifolds import Manifold
from ax_manifold.models.forms import Array, as_array
from ax_manifold.policy.gain import undominated
from ax_manifold.policy.goals import Goals

MOST_RESULTS = 400
# The shares of those that go to the newest results, to the best, and to the neighbours of the very
# best. The rest cover the space.
NEWEST, BEST, NEIGHBOURS = 0.15, 0.1, 0.35


def ranking(y: Array, goals: Goals) -> Array:
    """The rows of `n x metrics` results, feasible ones first, and those by their objectives."""
    worst = np.nan_to_num(np.nanmax(np.abs(y), 0), nan=0.0)
    missing, y = np.isnan(y[:, goals.used]).any(1), np.where(np.isnan(y), worst, y)
    excess = np.nan_to_num(y @ goals.matrix.T - goals.limits).clip(0).sum(1)
    excess[missing] = np.inf
    gains = y @ goals.weights.T
    if gains.shape[1] == 1:
        return np.lexsort((-gains[:, 0], excess))
    front = np.zeros(len(y), dtype=bool)
    front[excess == excess.min()] = undominated(gains[excess == excess.min()])
    # The front comes in no order of its own, so that any first part of it is spread all along it.
    shuffled = np.arange(len(y)) * 0.618 % 1
    return np.lexsort((np.where(front, shuffled, -gains.sum(1)), ~front, excess))


def shown(manifold: Manifold, x: torch.Tensor, order: Array, leaders: int) -> Array:
    """Which of `n x width` points to show, given their `order` of merit.

    The neighbourhood of the first `leaders` stays as sharp as in a model of all the results.
    """
    kept = np.zeros(len(x), dtype=bool)
    kept[-round(NEWEST * MOST_RESULTS) :] = kept[order[: round(BEST * MOST_RESULTS)]] = True
    places = as_array(manifold.embed(x)) * manifold.balance
    places -= places[order[0]]
    lengths = (places * places).sum(1)

    def gaps_to(rows: Array) -> Array:
        return (lengths[:, None] + lengths[rows] - 2 * places @ places[rows].T).min(1)

    nearest = np.argsort(np.where(kept, np.inf, gaps_to(order[:leaders])), kind="stable")
    kept[nearest[: round(NEIGHBOURS * MOST_RESULTS)]] = True
    # Each further point is the farthest from all those before it.
    gaps = np.where(kept, -1.0, gaps_to(np.flatnonzero(kept)).clip(0))
    for _ in range(MOST_RESULTS - kept.sum()):
        row = gaps.argmax()
        gaps = np.minimum(gaps, (lengths + lengths[row] - 2 * places @ places[row]).clip(0))
        kept[row], gaps[row] = True, -1.0
    return kept
