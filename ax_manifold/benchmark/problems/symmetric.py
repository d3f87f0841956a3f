"""Problems on shapes with more structure: a symmetric part, correlations, unequal periods."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from ax_manifold.benchmark.problems.base import Problem
from ax_manifold.parameters import (
    CorrelationParameterConfig,
    RotationParameterConfig,
    TorusParameterConfig,
)


def cube_pose(symmetry: str | None, rng: np.random.Generator) -> Problem:
    """Turn a cube onto a scan of its corners, which carry no labels."""
    corners = np.array(list(product([-1.0, 1.0], repeat=3)))
    scan = Rotation.from_quat(rng.normal(size=4)).apply(corners)

    def misfit(p: dict[str, Any]) -> float:
        turned = Rotation.from_quat(p["x"]).apply(corners)
        return float(cdist(turned, scan, "sqeuclidean").min(-1).mean())

    return Problem([RotationParameterConfig("x", symmetry=symmetry)], misfit, 30)


def correlation_fit(rng: np.random.Generator) -> Problem:
    """Find the correlations of four assets from the volatilities of twelve portfolios."""
    loadings, portfolios = rng.normal(size=(4, 5)), rng.normal(size=(12, 4))
    loadings /= np.linalg.norm(loadings, axis=-1, keepdims=True)
    config = CorrelationParameterConfig("x", 4)
    least = config.min_eigenvalue

    def volatilities(matrix: np.ndarray) -> np.ndarray:
        return np.sqrt(np.sum(portfolios @ matrix * portfolios, -1))

    seen = volatilities((1 - least) * loadings @ loadings.T + least * np.eye(4))
    return Problem([config], lambda p: float(np.mean((volatilities(p["x"]) - seen) ** 2)), 40)


def methyl_angles(rng: np.random.Generator) -> Problem:
    """Two backbone torsions from -180 to 180 degrees, each geared to a methyl group's 120."""
    periods = np.array([360.0, 360.0, 120.0, 120.0])
    best, heights = rng.uniform(0, periods), rng.uniform(0.5, 1.5, 4) * [1, 1, 0.5, 0.5]

    def energy(p: dict[str, Any]) -> float:
        twist = 2 * np.pi * (p["x"] - best) / periods
        barriers = heights @ (1 - np.cos(twist)) + 0.15 * np.sum(1 - np.cos(3 * twist[:2]))
        return float(barriers + 0.3 * np.sum(1 - np.cos(twist[:2] - twist[2:])))

    config = TorusParameterConfig("x", 4, periods.tolist(), low=[-180, -180, 0, 0])
    return Problem([config], energy, 40)
