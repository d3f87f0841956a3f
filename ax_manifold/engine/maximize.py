"""From an acquisition function to a point that repeats no trial."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ax_manifold.acquisition.function import LogAcquisition
from ax_manifold.engine.data import Data
from ax_manifold.manifolds import Manifold
from ax_manifold.models.query import Array, QueryPoints, as_array
from ax_manifold.optim.multistart import Test
from ax_manifold.optim.suggest import Search

SAME = 1.1e-3  # in the embedding: what a user would call the same settings


def maximize(
    acquisition: LogAcquisition, search: Search, data: Data, avoid_failures: bool
) -> tuple[Tensor, float]:
    """The best `width` point that is new, and its value.

    It keeps its distance from trials without a result. That includes failed ones, unless a
    classifier has learned them: the optimum may lie right at the edge of what fails.
    """
    avoided = torch.cat([data.pending, data.x[data.abandoned]])
    if avoid_failures:
        avoided = torch.cat([avoided, data.x[data.failed]])
    else:
        is_apart = _apart_from(search.manifold, data.x[data.failed])
        search = replace(search, preferred=[*search.preferred, is_apart])
    point, value = search.best_new(acquisition, acquisition.anchors, data.x, avoided)

    term = acquisition.botorch_term
    if term is not None and term.one_shot is not None:
        moved = search.refined(term.one_shot, point, data.x, avoided)
        # The joint ascent knows nothing of constraints and failures, so they have the last word.
        others = replace(
            acquisition, terms=[each for each in acquisition.terms if each is not term]
        )
        before, after = others(torch.stack([point, moved])).tolist()
        point = moved if after > before - 0.1 else point
    return point, float(value)


def nearest_new(manifold: Manifold, point: Tensor) -> LogAcquisition:
    """A function whose maximum is a `width` point."""
    target = as_array(manifold.embed(point))

    def closeness(query: QueryPoints) -> Array:
        embedded, z = query.embedded(manifold)
        if query.requires_grad:
            query.add_gradient(embedded, 2 * (target - z))
        return -((z - target) ** 2).sum(-1)

    return LogAcquisition([closeness], point[None])


def _apart_from(manifold: Manifold, others: Tensor) -> Test:
    known = manifold.embed(others)
    return lambda x: torch.cdist(manifold.embed(x), known).amin(-1) > SAME
