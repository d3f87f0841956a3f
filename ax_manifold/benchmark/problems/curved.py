"""Problems on geoopt's geometries: hyperbolic space and doubly stochastic matrices."""

from __future__ import annotations

from typing import Any

import geoopt
import numpy as np

from ax_manifold.benchmark.problems.base import Problem
from ax_manifold.parameters import GeooptParameterConfig


def _shifted(by: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The Möbius sum in the unit Poincaré ball: an isometry that takes the origin to `by`."""
    inner, a, b = x @ by, by @ by, x @ x
    return ((1 + 2 * inner + b) * by + (1 - a) * x) / (1 + 2 * inner + a * b)


def hyperbolic_mean(rng: np.random.Generator) -> Problem:
    """The mean squared distance to eight points of a three-dimensional Poincaré ball."""

    def at(distance: float) -> np.ndarray:
        direction = rng.standard_normal(3)
        return np.tanh(distance / 2) * direction / np.linalg.norm(direction)

    # Opposite pairs make `mean` their Fréchet mean, so the minimum is known.
    mean, lengths = at(rng.uniform(1.0, 2.5)), rng.uniform(0.5, 1.5, 4)
    points = np.array([_shifted(mean, sign * x) for x in map(at, lengths) for sign in (1, -1)])

    def cost(p: dict[str, Any]) -> float:
        x = p["x"]
        ratio = ((points - x) ** 2).sum(1) / ((1 - x @ x) * (1 - (points**2).sum(1)))
        return float(np.mean(np.arccosh(1 + 2 * ratio) ** 2))

    config = GeooptParameterConfig("x", geoopt.PoincareBall(), (3,), radius=3.0)
    return Problem([config], cost, 30, float(np.mean(lengths**2)))


def doubly_stochastic(rng: np.random.Generator) -> Problem:
    """Find a 4 x 4 mixing matrix, a blend of five permutations, from one and two of its steps."""
    permutations = np.array([np.eye(4)[rng.permutation(4)] for _ in range(5)])
    target = np.tensordot(rng.dirichlet(np.full(5, 2.0)), permutations, 1)

    def cost(p: dict[str, Any]) -> float:
        x = p["x"]
        return float(np.sum((x - target) ** 2) + np.sum((x @ x - target @ target) ** 2))

    return Problem([GeooptParameterConfig("x", geoopt.BirkhoffPolytope(), (4, 4))], cost, 30)


def random_geoopt_config(name: str, rng: np.random.Generator) -> GeooptParameterConfig:
    """One of geoopt's geometries at a random size, curvature and radius, for the soak."""
    size, bend, radius = int(rng.integers(2, 5)), rng.uniform(0.2, 2.0), rng.uniform(0.1, 2.0)
    pair = geoopt.ProductManifold((geoopt.Sphere(), 3), (geoopt.PoincareBall(bend), size))
    choices = [
        (geoopt.PoincareBall(bend), (size,), radius),
        (geoopt.Lorentz(bend), (size + 1,), radius),
        (geoopt.Stereographic(bend * int(rng.integers(-1, 2))), (size,), radius),
        (geoopt.Sphere(), (size,), radius if rng.random() < 0.5 else None),
        (geoopt.Stiefel(canonical=bool(rng.integers(2))), (size + 1, 2), None),
        (geoopt.SymmetricPositiveDefinite(), (size, size), radius),
        (geoopt.BirkhoffPolytope(), (size, size), None),
        (geoopt.Scaled(geoopt.PoincareBall(), 0.5 + bend), (size,), radius),
        (pair, (3 + size,), radius),
        (geoopt.Euclidean(1), (size,), radius),
    ]
    geometry, shape, reach = choices[rng.integers(len(choices))]
    return GeooptParameterConfig(name, geometry, shape, radius=reach)
