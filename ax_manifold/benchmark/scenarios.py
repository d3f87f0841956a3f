"""Problems under the conditions of a laboratory: noise, wrong readings, failures and limits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning

from ax_manifold.benchmark.loop import Outcomes
from ax_manifold.benchmark.problems import Point, Problem, make_problem


@dataclass(frozen=True)
class Scenario:
    """A problem, what a contender is told of it, and how the truth is judged.

    Attributes:
        observe: Takes a point to the outcomes that the contender is told.
        shortfalls: Takes the points tried, in order, to the true shortfall after each.
        objective: The argument of `configure_optimization`.
        limit: The metric that must not exceed zero, if there is one.
        batch_size: How many trials run at once.
        noisy: Whether the outcomes have errors.
    """

    problem: Problem
    observe: Callable[[Point], Outcomes]
    shortfalls: Callable[[Sequence[Point]], np.ndarray]
    objective: str = "-cost"
    limit: str | None = None
    batch_size: int = 1
    noisy: bool = False

    @cached_property
    def unit(self) -> float:
        """The shortfall that ten random points typically leave."""
        points = self.problem.random_points(200, 0)
        return float(
            np.median([self.shortfalls(points[i : i + 10])[-1] for i in range(0, 200, 10)])
        )

    @cached_property
    def by_chance(self) -> float:
        """The shortfall at which random search typically ends, with the whole budget."""
        searches = [self.problem.random_points(self.problem.budget, seed) for seed in range(2, 23)]
        return float(np.median([self.shortfalls(points)[-1] for points in searches]))


def clean(problem: Problem, rng: np.random.Generator | None = None) -> Scenario:
    return Scenario(
        problem,
        problem.outcomes,
        lambda points: np.minimum.accumulate([problem.cost(p) - problem.minimum for p in points]),
    )


def _with_errors(problem: Problem, error: Callable[[], float]) -> Scenario:
    truth = clean(problem)
    return replace(
        truth, observe=lambda p: {"cost": problem.cost(p) + truth.unit * error()}, noisy=True
    )


def noisy(problem: Problem, rng: np.random.Generator) -> Scenario:
    return _with_errors(problem, lambda: rng.normal(0, 0.08))


def misread(problem: Problem, rng: np.random.Generator) -> Scenario:
    """One reading in twelve is off by one to five units, either way."""
    return _with_errors(
        problem, lambda: (rng.random() < 1 / 12) * rng.choice([-1, 1]) * rng.uniform(1, 5)
    )


def flaky(problem: Problem, rng: np.random.Generator) -> Scenario:
    """One trial in five fails, wherever it lies."""
    truth = clean(problem)
    return replace(truth, observe=lambda p: None if rng.random() < 0.2 else problem.outcomes(p))


def batched(problem: Problem, rng: np.random.Generator) -> Scenario:
    return replace(clean(problem), batch_size=5)


def _beyond_reach(problem: Problem) -> tuple[Callable[[Point], float], Scenario]:
    """The best three tenths of the space are out of bounds, so the optimum lies on their edge."""
    edge = float(np.quantile([problem.cost(p) for p in problem.random_points(400, 1)], 0.3))

    def shortfalls(points: Sequence[Point]) -> np.ndarray:
        above = np.array([problem.cost(p) for p in points]) - edge
        return np.minimum.accumulate(np.where(above >= 0, above, np.inf))

    return lambda p: edge - problem.cost(p), replace(clean(problem), shortfalls=shortfalls)


def failing(problem: Problem, rng: np.random.Generator) -> Scenario:
    excess, truth = _beyond_reach(problem)
    return replace(truth, observe=lambda p: None if excess(p) > 0 else problem.outcomes(p))


def limited(problem: Problem, rng: np.random.Generator) -> Scenario:
    excess, truth = _beyond_reach(problem)
    scale = truth.unit
    return replace(
        truth,
        observe=lambda p: {"cost": problem.cost(p), "load": np.tanh(excess(p) / scale / 20)},
        limit="load",
    )


def two_aims(problem: Problem, rng: np.random.Generator) -> Scenario:
    """Stay near two points at once. The shortfall is in the area that the front dominates."""
    (config,), ends = problem.parameters, problem.random_points(2, int(rng.integers(2**31)))
    manifold = config.manifold
    first, second = (manifold.pack(torch.from_numpy(end[config.name])) for end in ends)

    def costs(p: Point) -> list[float]:
        x = manifold.pack(torch.from_numpy(np.asarray(p[config.name])))
        return [
            float(manifold.dist2(x, end) / manifold.dist2(first, second)) for end in (first, second)
        ]

    def shortfalls(points: Sequence[Point]) -> np.ndarray:
        gains = -torch.tensor([costs(p) for p in points], dtype=torch.float64)
        areas = [
            DominatedPartitioning(-gains.new_ones(2), gains[:count]).compute_hypervolume()
            for count in range(1, len(gains) + 1)
        ]
        return 5 / 6 - np.array(areas)  # the front is (t^2, (1 - t)^2) along the geodesic

    return Scenario(
        problem,
        lambda p: dict(zip(("cost", "wear"), costs(p), strict=True)),
        shortfalls,
        "-cost, -wear",
    )


CONDITIONS = {
    each.__name__: each for each in (noisy, misread, flaky, batched, failing, limited, two_aims)
}


def make_scenario(name: str, seed: int) -> Scenario:
    """The scenario that a seed picks for a name of the form `problem` or `condition:problem`."""
    condition, _, problem = name.rpartition(":")
    build = CONDITIONS[condition] if condition else clean
    return build(make_problem(problem, seed), np.random.default_rng([seed, 1]))
