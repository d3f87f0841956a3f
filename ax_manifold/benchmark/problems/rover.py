"""A rover's path through obstacles (Wang et al. 2018)."""

from __future__ import annotations

import warnings

import numpy as np
from scipy.interpolate import splev, splprep

from ax_manifold.benchmark.problems.base import Problem
from ax_manifold.parameters import VectorParameterConfig


def rover_reward(waypoints: np.ndarray, centers: np.ndarray) -> float:
    """The reward of a spline fitted to `30 x 2` points, among squares at `k x 2` centres."""
    # The spline needs distinct neighbours, and optimisers like to repeat a corner.
    waypoints = waypoints + 1e-6 * np.arange(len(waypoints))[:, None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        spline, _ = splprep(waypoints.T, k=3)
    path = np.array(splev(np.linspace(0, 1, 1000), spline)).T
    blocked = (np.abs(path[:, None] - centers) < 0.025).all(-1).any(-1)
    rate = 0.05 + 20 * (blocked | (np.abs(path - 0.5) > 0.5).any(-1))
    cost = np.linalg.norm(np.diff(path, axis=0), axis=1) @ (rate[1:] + rate[:-1]) / 2
    misses = np.abs(path[0] - 0.05).sum() + np.abs(path[-1] - 0.95).sum()
    return float(5 - cost - 10 * misses)


def rover_path(rng: np.random.Generator, centers: np.ndarray | None = None) -> Problem:
    """Without `centers`, the 113 obstacles come from the seed: this is not the published field."""
    field = rng.uniform(0, 1, (113, 2)) if centers is None else np.asarray(centers, dtype=float)
    config = VectorParameterConfig("x", 60, (-0.1, 1.1))
    return Problem([config], lambda p: -rover_reward(p["x"].reshape(30, 2), field), 60)
