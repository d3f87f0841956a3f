"""Test functions in large boxes. The seed picks the active variables and moves the optimum."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from botorch.test_functions import Griewank
from botorch.test_functions.synthetic import SyntheticTestFunction
from scipy.spatial.distance import pdist, squareform

from ax_manifold.benchmark.problems.base import ArrayFunction, Problem, evaluate
from ax_manifold.parameters import VectorParameterConfig

# Dissimilarities of ten colas (Mathar and Zilinskas 1994): the lower triangle, row by row.
COLA = np.array([
    1.27,
    1.69, 1.43,
    2.04, 2.35, 2.43,
    3.09, 3.18, 3.26, 2.85,
    3.20, 3.22, 3.27, 2.88, 1.55,
    2.86, 2.56, 2.58, 2.59, 3.12, 3.06,
    3.17, 3.18, 3.18, 3.12, 1.31, 1.64, 3.00,
    3.21, 3.18, 3.18, 3.17, 1.70, 1.36, 2.95, 1.32,
    2.38, 2.31, 2.42, 1.94, 2.85, 2.81, 2.56, 2.91, 2.97,
])  # fmt: skip


def hidden(
    function: ArrayFunction,
    bounds: Any,
    minimum: float,
    size: int,
    budget: int,
    rng: np.random.Generator,
) -> Problem:
    """`function` on `bounds` (a pair a variable), behind random signed axes of [-1, 1]^size."""
    low, high = np.array(bounds, dtype=float).T
    active, signs = rng.permutation(size)[: len(low)], rng.choice([-1, 1], len(low))
    return Problem(
        [VectorParameterConfig("x", size, (-1, 1))],
        lambda p: function(low + (high - low) * (1 + signs * p["x"][active]) / 2),
        budget,
        minimum,
    )


def standard(
    function: SyntheticTestFunction, size: int, budget: int, rng: np.random.Generator
) -> Problem:
    bounds = function.get_buffer("bounds").T.tolist()
    return hidden(partial(evaluate, function), bounds, function.optimal_value, size, budget, rng)


def cola(rng: np.random.Generator) -> Problem:
    def stress(x: np.ndarray) -> float:
        distances = squareform(pdist(np.r_[0, 0, x[0], 0, x[1:]].reshape(10, 2)))
        return float(np.sum((distances[np.tril_indices(10, -1)] - COLA) ** 2))

    return hidden(stress, [(0, 4)] + [(-4, 4)] * 16, 11.7464, 17, 60, rng)


def borehole(rng: np.random.Generator) -> Problem:
    def flow(x: np.ndarray) -> float:
        radius, reach, upper, upper_head, lower, lower_head, length, conductivity = x
        log = np.log(reach / radius)
        resistance = 1 + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower
        return float(2 * np.pi * upper * (upper_head - lower_head) / (log * resistance))

    low = [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855]
    high = [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045]
    # The flow rises with some variables and falls with the others, so it is least at a corner.
    corner = np.where([1, 0, 1, 1, 1, 0, 0, 1], low, high)
    return hidden(flow, np.c_[low, high], flow(corner), 50, 60, rng)


def giunta(rng: np.random.Generator) -> Problem:
    def value(x: np.ndarray) -> float:
        t = 16 * x / 15 - 1
        return float(0.6 + np.sum(np.sin(t) + np.sin(t) ** 2 + np.sin(4 * t) / 50))

    return hidden(value, [(-1, 1)] * 2, 0.06447042, 80, 50, rng)


def shifted_griewank(rng: np.random.Generator) -> Problem:
    bounds = rng.uniform(-300, 300, (100, 1)) + np.array([-600, 600])
    return hidden(partial(evaluate, Griewank(dim=100)), bounds, 0.0, 100, 50, rng)


def central_griewank(rng: np.random.Generator) -> Problem:
    """Griewank moved by N(0, 1) in [-600, 600]^100, after equation 22 of the CEP paper."""
    bounds = rng.normal(size=(100, 1)) + np.array([-600, 600])
    return hidden(partial(evaluate, Griewank(dim=100)), bounds, 0.0, 100, 50, rng)


def weighted_griewank(size: int, rng: np.random.Generator) -> Problem:
    """Equation 23 of the CEP paper. Variables of negative weight are best on a bound."""
    weights, shift = rng.normal(size=(2, size))
    periods = np.sqrt(np.arange(1, size + 1))

    def value(x: np.ndarray) -> float:
        return float(weights @ (x - shift) ** 2 - np.prod(np.cos(x / periods)))

    # Within 2 of the minimum, which is of the order of 1e7.
    least = float(weights.clip(max=0) @ (600 + np.abs(shift)) ** 2) - 1
    return hidden(value, [(-600, 600)] * size, least, size, 50, rng)
