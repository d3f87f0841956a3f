"""Mixtures under the rules of a laboratory."""

from __future__ import annotations

from typing import Any

import numpy as np

from ax_manifold.benchmark.problems.base import Problem
from ax_manifold.parameters import SimplexParameterConfig


def three_of_thirty(rng: np.random.Generator) -> Problem:
    """Match twelve properties with three of thirty ingredients, dosed in steps of 0.5%."""
    properties, best = rng.normal(size=(30, 12)), np.zeros(30)
    best[rng.choice(30, 3, replace=False)] = (20 + rng.multinomial(140, rng.dirichlet([3] * 3))) / 2

    def mismatch(p: dict[str, Any]) -> float:
        return float(np.mean(((p["x"] - best) / 100 @ properties) ** 2))

    config = SimplexParameterConfig("x", 30, total=100, step_size=0.5, max_nonzero=3)
    return Problem([config], mismatch, 60)


def mortar(rng: np.random.Generator) -> Problem:
    """Six dosed ingredients under two group limits and a ratio. One limit binds at the optimum."""
    binder, filler = rng.integers(10, 50) / 2, rng.integers(60, 100) / 2
    best = np.array([filler, 70 - filler - 12, 4, 8, binder, 30 - binder])
    interactions = rng.normal(size=(8, 6))

    def weakness(p: dict[str, Any]) -> float:
        shift = interactions @ (p["x"] - best) / 100
        return float(np.log1p(4 * shift @ shift) + (30 - p["x"][4:].sum()) / 200)

    config = SimplexParameterConfig("x", 6, (0, 60), total=100, step_size=0.5)
    limits = ["x_4 + x_5 <= 30", "x_2 + x_3 <= 20", "x_2 <= 0.5 * x_0"]
    return Problem([config], weakness, 40, constraints=limits)


def stock_room(rng: np.random.Generator) -> Problem:
    """Choose among 3,000 blends of six ingredients that are on the shelf."""
    shelf = rng.dirichlet(np.full(6, 0.6), 3000)
    centers, heights = rng.dirichlet(np.ones(6), 4), rng.uniform(0.5, 1, 4)

    def loss(p: dict[str, Any]) -> float:
        return float(-heights @ np.exp(-np.sum((centers - p["x"]) ** 2, -1) / 0.15))

    pool = [{"x": blend} for blend in shelf]
    return Problem([SimplexParameterConfig("x", 6)], loss, 40, min(map(loss, pool)), pool=pool)
