"""Learning where trials fail, without fencing off the places where a worker happened to die."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.special import betaln
from torch import Tensor

from ax_manifold.manifolds import Manifold
from ax_manifold.models.forms import Array
from ax_manifold.models.success import SuccessModel
from ax_manifold.optim.multistart import Test
from ax_manifold.policy.gain import Model, Term, chance_above

# The explanations that compete: a lengthscale in spreads, and the chance of a mishap.
EXPLANATIONS = ((1.5, 0.01), (0.6, 0.01), (1.5, 0.2), (0.25, 0.05))
MOST_TRIALS = 150
SAME = 1.1e-3  # in the embedding
LEANING = 1.0  # the log odds, before any trial, that failures have to do with the settings


def failure_model(manifold: Manifold, succeeded: Tensor, failed: Tensor) -> SuccessModel | None:
    """The explanation under which the failures are most probable. None stands for pure chance."""
    if len(failed) == 0 or len(succeeded) == 0:
        return None
    share = min(1.0, MOST_TRIALS / (len(succeeded) + len(failed)))
    succeeded, failed = (
        _thinned(each, math.ceil(share * len(each))) for each in (succeeded, failed)
    )
    x, fates = (
        torch.cat([succeeded, failed]),
        np.arange(len(succeeded) + len(failed)) < len(succeeded),
    )
    models = [SuccessModel(manifold, x, fates, *explanation) for explanation in EXPLANATIONS]
    best = max(models, key=lambda model: model.evidence)
    by_chance = betaln(1 + len(failed), 3 + len(succeeded)) - betaln(1, 3)
    return best if best.evidence + LEANING > by_chance else None


def _thinned(x: Tensor, count: int) -> Tensor:
    """The newest half of `count` points, and the rest evenly from among the older ones."""
    newest = (count + 1) // 2
    older = np.linspace(0, len(x) - newest - 1, count - newest).round().astype(int)
    return torch.cat([x[older], x[len(x) - newest :]])


def apart_from(manifold: Manifold, failed: Tensor) -> Test:
    """Which points differ from every failed one by more than a user would call the same."""
    known = manifold.embed(failed)
    return lambda x: torch.cdist(manifold.embed(x), known).amin(-1) > SAME


def success_terms(model: SuccessModel | None) -> list[tuple[list[Model], Term]]:
    """The log chance of success, and a wall where it falls below one half."""
    if model is None:
        return []

    chance, wall = chance_above(0.0), chance_above(0.0, sharpness=8.0, shift=1.0)

    def term(mean: Array, deviation: Array) -> tuple[Array, Array, Array]:
        value, by_mean, by_deviation = map(np.add, chance(mean, deviation), wall(mean, deviation))
        return value, by_mean, by_deviation

    return [([model], term)]
