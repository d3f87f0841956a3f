"""Test functions on small manifolds, and hidden in large ones. The seed moves every optimum."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

from ax_manifold.benchmark.problems.base import (
    ArrayFunction,
    Problem,
    matrix_function,
    random_frame,
    random_spd,
    spd_coordinates,
    sphere_coordinates,
)
from ax_manifold.parameters import (
    GrassmannParameterConfig,
    RotationParameterConfig,
    SimplexParameterConfig,
    SPDParameterConfig,
    SphereParameterConfig,
    StiefelParameterConfig,
    TorusParameterConfig,
    VectorParameterConfig,
)

EIGENVALUES = (0.001, 5.0)


def on_sphere(
    function: ArrayFunction, latent_size: int, size: int, budget: int, rng: np.random.Generator
) -> Problem:
    projection = random_frame(rng, size, latent_size)
    coordinates = sphere_coordinates(rng, latent_size)
    config = SphereParameterConfig("x", size)
    return Problem([config], lambda p: function(coordinates(p["x"] @ projection)), budget)


def on_spd(
    function: ArrayFunction, latent_size: int, size: int, budget: int, rng: np.random.Generator
) -> Problem:
    w = random_frame(rng, size, latent_size)
    coordinates = spd_coordinates(random_spd(rng, latent_size, 0.02, 3.0))
    config = SPDParameterConfig("x", size, EIGENVALUES)
    return Problem([config], lambda p: function(coordinates(w.T @ p["x"] @ w)), budget)


def bimodal_spd(rng: np.random.Generator) -> Problem:
    """Two Gaussian wells, the deeper one narrower."""
    coordinates = spd_coordinates(random_spd(rng, 2, 0.02, 3.0))
    other = coordinates(random_spd(rng, 2, 0.02, 3.0))
    other *= 3 / np.linalg.norm(other)

    def wells(z: np.ndarray) -> float:
        return float(-np.exp(-z @ z / 2) - 0.6 * np.exp(-(z - other) @ (z - other) / 4))

    # By symmetry the minimum lies on the line through both wells.
    best = minimize_scalar(lambda t: wells(t * other), bracket=(-0.1, 0.0, 0.3), tol=1e-12).fun
    config = SPDParameterConfig("x", 2, EIGENVALUES)
    return Problem([config], lambda p: wells(coordinates(p["x"])), 40, best)


def frechet_mean(rng: np.random.Generator) -> Problem:
    """The extrinsic mean of points on a circle of latitude."""
    angles = rng.uniform(0, 2 * np.pi, 20)
    ring = np.c_[0.8 * np.cos(angles), 0.8 * np.sin(angles), np.full(20, -0.6)]
    points = ring @ random_frame(rng, 3, 3)
    best = 2 - 2 * float(np.linalg.norm(points.mean(0)))
    config = SphereParameterConfig("x", 3)
    return Problem([config], lambda p: float(((points - p["x"]) ** 2).sum(1).mean()), 25, best)


def matrix_approximation(rng: np.random.Generator) -> Problem:
    """The plane that best holds the columns of a 3 x 6 matrix."""
    data = rng.normal(size=(3, 6))
    return Problem(
        [GrassmannParameterConfig("x", 3, 2)],
        lambda p: float(np.linalg.norm(data - p["x"] @ (p["x"].T @ data))),
        25,
        np.linalg.svd(data, compute_uv=False)[-1],
    )


def torsion_angles(rng: np.random.Generator) -> Problem:
    """A chain of four bonds with threefold barriers and coupled neighbours."""
    best, heights = rng.uniform(0, 2 * np.pi, 4), rng.uniform(0.5, 1.5, 4)

    def energy(p: dict[str, Any]) -> float:
        twist = p["x"] - best
        single = heights @ (1 - np.cos(twist)) + 0.15 * np.sum(1 - np.cos(3 * twist))
        return float(single + 0.5 * np.sum(1 - np.cos(np.diff(twist))))

    return Problem([TorusParameterConfig("x", 4)], energy, 50)


def blend(rng: np.random.Generator) -> Problem:
    """Match a saturating spectrum with six ingredients, two of which are best left out."""
    spectra = rng.gamma(1.0, 1.0, (6, 12))
    best = rng.permutation(np.r_[rng.dirichlet(np.full(4, 2.0)), 0, 0])
    return Problem(
        [SimplexParameterConfig("x", 6)],
        lambda p: float(np.sum((np.tanh(p["x"] @ spectra) - np.tanh(best @ spectra)) ** 2)),
        40,
    )


def weighted_procrustes(rng: np.random.Generator) -> Problem:
    """Least squares over 4 x 2 frames, with unequal weights."""
    weights = random_frame(rng, 4, 4) * [2.0, 1.5, 1.0, 0.7] @ random_frame(rng, 4, 4)
    best = random_frame(rng, 4, 2)
    config = StiefelParameterConfig("x", 4, 2)
    return Problem([config], lambda p: float(np.sum((weights @ (p["x"] - best)) ** 2)), 50)


def pose_and_shape(rng: np.random.Generator) -> Problem:
    """Fit the orientation, the in-plane stretch and the height of a plate to its markers."""
    markers = rng.normal(size=(8, 2))

    def place(turn: np.ndarray, stretch: np.ndarray, height: np.ndarray) -> np.ndarray:
        flat = markers @ matrix_function(stretch, np.sqrt)
        return Rotation.from_quat(turn).apply(np.c_[flat, np.full(8, height[0])])

    target = place(rng.normal(size=4), random_spd(rng, 2, 0.4, 2.5), rng.uniform(0.3, 1.2, 1))
    configs = [
        RotationParameterConfig("turn"),
        SPDParameterConfig("stretch", 2, (0.2, 5.0)),
        VectorParameterConfig("height", 1, (0.0, 1.5)),
    ]
    return Problem(configs, lambda p: float(np.mean((place(**p) - target) ** 2)), 60)
