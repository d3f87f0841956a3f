"""Landscapes with many basins."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ax_manifold.benchmark.problems.base import Problem, random_frame
from ax_manifold.parameters import (
    RotationParameterConfig,
    TorusParameterConfig,
    VectorParameterConfig,
)


def chain_energy(rng: np.random.Generator) -> Problem:
    """Five bonds with onefold, twofold and strong threefold barriers, and geared neighbours."""
    best = rng.uniform(0, 2 * np.pi, 5)
    heights = rng.uniform([[0.2], [0.0], [0.5]], [[1.0], [0.8], [1.5]], (3, 5))

    def energy(p: dict[str, Any]) -> float:
        twist = p["x"] - best
        barriers = heights * (1 - np.cos(np.outer([1, 2, 3], twist)))
        return float(barriers.sum() + 0.4 * np.sum(1 - np.cos(np.diff(twist))))

    return Problem([TorusParameterConfig("x", 5)], energy, 80)


def docking(rng: np.random.Generator) -> Problem:
    """Turn a part with six unlike sites onto its pocket. Partial fits make false optima."""
    sites, strengths = rng.normal(size=(6, 3)), rng.uniform(0.5, 1.5, 6)
    sites /= np.linalg.norm(sites, axis=1, keepdims=True)
    pocket = Rotation.from_quat(rng.normal(size=4)).apply(sites)

    def unbound(p: dict[str, Any]) -> float:
        nearest = (Rotation.from_quat(p["x"]).apply(sites) @ pocket.T).max(1)
        return float(strengths @ (1 - np.exp(3 * (nearest - 1))))

    return Problem([RotationParameterConfig("x")], unbound, 60)


def hollows(z: np.ndarray) -> float:
    """Three broad wells of unequal depths along each axis. The deepest, 0, is at the origin."""
    wells = np.exp(-((z[:, None] - [0.0, -1.7, 2.0]) ** 2) / 0.5) * [1.0, 0.6, 0.45]
    return float(np.sum(1 - wells.max(1)))


def rippled_bowl(z: np.ndarray) -> float:
    """Basins that get deeper towards the origin, so that random points show a trend."""
    return float(np.sum(0.3 * z**2 + np.sin(2 * z) ** 2))


def hollows_in_box(rng: np.random.Generator) -> Problem:
    """Three oblique directions of 40 variables matter."""
    frame, best = random_frame(rng, 40, 3), rng.uniform(-0.9, 0.9, 3)
    config = VectorParameterConfig("x", 40, (-1, 1))
    return Problem([config], lambda p: hollows(1.5 * (p["x"] @ frame - best)), 80)
