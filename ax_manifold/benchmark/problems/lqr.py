"""Tuning the weights of a linear quadratic regulator that is designed on a wrong model."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import expm, solve_discrete_are

from ax_manifold.benchmark.problems.base import Problem
from ax_manifold.parameters import SPDParameterConfig

STEP = 0.05


def _two_carts(masses: np.ndarray, spring: float) -> tuple[np.ndarray, np.ndarray]:
    """Discrete dynamics of two driven carts joined by a spring, the first slightly unstable."""
    generator = np.zeros((6, 6))
    generator[:2, 2:4] = np.eye(2)
    generator[2:4, :2] = np.array([[1 - spring, spring], [spring, -spring]]) / masses[:, None]
    generator[2:4, 4:] = np.diag(1 / masses)
    flow = expm(STEP * generator)
    return flow[:4, :4], flow[:4, 4:]


def lqr_tuning(rng: np.random.Generator) -> Problem:
    """The log cost on a plant with other masses, crosstalk and a lag that the design ignores."""
    a, b = _two_carts(np.ones(2), 2.0)
    true_a, true_b = _two_carts(rng.uniform(0.5, 2.0, 2), rng.uniform(1.0, 4.0))
    true_b = true_b @ (np.eye(2) + rng.uniform(-0.3, 0.3, (2, 2)))

    def cost(p: dict[str, Any]) -> float:
        riccati = solve_discrete_are(a, b, p["Q"], p["R"])
        gain = np.linalg.solve(p["R"] + b.T @ riccati @ b, b.T @ riccati @ a)
        states, forces, total = np.eye(4), np.zeros((2, 4)), 0.0
        for _ in range(200):
            forces += 0.3 * (-gain @ states - forces)
            states = (true_a @ states + true_b @ forces).clip(-100, 100)
            total += STEP * (10 * np.sum(states[:2] ** 2) + 0.1 * np.sum(forces**2))
        return float(np.log(total))

    configs = [SPDParameterConfig("Q", 4, (0.01, 100)), SPDParameterConfig("R", 2, (0.01, 10))]
    return Problem(configs, cost, 50)
