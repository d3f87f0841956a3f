"""Comparators without a model."""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from ax_manifold.benchmark.papers.trials import Trials
from ax_manifold.manifolds import Manifold

STEP_SIZE = 0.5  # reaches the minimum of a mean squared distance at once, in flat space
DIFFERENCE = 1e-5
SIMPLEX_EDGE = 0.5


def random_search(trials: Trials) -> None:
    trials.run_design()
    trials.run(trials.manifold.sample(trials.remaining, trials.generator))


def center(trials: Trials) -> None:
    """The middle of the domain, which any linear embedding holds."""
    trials.run(trials.manifold.center().expand(trials.remaining, -1))


def _tangent_basis(manifold: Manifold, point: Tensor) -> Tensor:
    """`dim x width` orthonormal tangent vectors."""
    axes = torch.eye(manifold.width, dtype=torch.float64)
    return torch.linalg.svd(manifold.proju(point.expand_as(axes), axes)).Vh[: manifold.dim]


def gradient_descent(trials: Trials) -> None:
    """Riemannian gradient descent from the design's best point. Its gradients cost no trials."""
    manifold = trials.manifold
    trials.run_design()
    point = trials.best
    while trials.remaining:
        gradient = torch.zeros_like(point)
        for axis in _tangent_basis(manifold, point):
            ahead = trials.true_cost(manifold.expmap(point, DIFFERENCE * axis))
            behind = trials.true_cost(manifold.expmap(point, -DIFFERENCE * axis))
            gradient += axis * (ahead - behind) / (2 * DIFFERENCE)
        point = manifold.expmap(point, -STEP_SIZE * gradient)
        trials.run(point[None])


def nelder_mead(trials: Trials) -> None:
    """In normal coordinates around the design's best point."""
    manifold = trials.manifold
    trials.run_design()
    start, start_cost = trials.best, min(trials.costs)
    basis = _tangent_basis(manifold, start)

    def cost(coordinates: np.ndarray) -> float:
        if not coordinates.any():
            return start_cost
        trials.run(manifold.expmap(start, torch.from_numpy(coordinates) @ basis)[None])
        return trials.costs[-1]

    simplex = SIMPLEX_EDGE * np.eye(manifold.dim + 1, manifold.dim, -1)
    options = {"maxfev": 2 * trials.remaining, "initial_simplex": simplex, "xatol": 0, "fatol": 0}
    minimize(cost, simplex[0], method="Nelder-Mead", options=options)
