"""Problems on which the user knows an earlier campaign, a simulator, a formula or descriptors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from botorch.test_functions import Hartmann
from scipy.spatial.transform import Rotation

from ax_manifold.benchmark.problems import Point, Problem, boxes, make_problem
from ax_manifold.parameters import RotationParameterConfig, SimplexParameterConfig

Cost = Callable[[Point], float]

BUDGET = 20  # in trials of the target
EARLIER_TRIALS = 40
COSTS = {"simulator": 1, "target": 10}
FIDELITY = "rig"  # the parameter that says on which of those a trial runs
BOX = "hartmann_6"
BASES = "simplex_6", "stiefel_4_2", "ackley_s3"
# A source is a blend of the target and of an unrelated instance. This is the target's share.
EARLIER = {"related": 0.8, "reversed": -0.8, "unrelated": 0.0}
SIMULATORS = {"simulated": 0.8, "useless": 0.0}


@dataclass(frozen=True)
class Case:
    """A problem, and one thing that is known about it.

    Attributes:
        earlier: The points of an earlier campaign, with their results.
        simulator: A cheap stand-in for the cost.
        readings: Gives the metrics of which the cost is a known `formula`.
        plain: The problem without its descriptors, if it has any.
    """

    problem: Problem
    earlier: tuple[tuple[Point, float], ...] = ()
    simulator: Cost | None = None
    readings: Callable[[Point], dict[str, float]] | None = None
    formula: str = ""
    plain: Problem | None = None

    def outcomes(self, point: Point) -> dict[str, float]:
        """The results of a trial, from the simulator if the point's fidelity asks for that."""
        if self.simulator and point[FIDELITY] == "simulator":
            return {"cost": self.simulator(point)}
        return self.readings(point) if self.readings else self.problem.outcomes(point)


def _instance(base: str, seed: int) -> Problem:
    if base == BOX:
        return boxes.standard(Hartmann(dim=6), 6, BUDGET, np.random.default_rng(seed))
    return replace(make_problem(base, seed), budget=BUDGET)


def _source(base: str, seed: int, share: float) -> Cost:
    target, other = _instance(base, seed), _instance(base, seed + 10_000)
    return lambda p: share * target.cost(p) + (1 - abs(share)) * other.cost(p)


def _with_earlier(base: str, share: float, seed: int) -> Case:
    """A case with an earlier campaign, whose results are in other units and have 5% of noise."""
    problem, source = _instance(base, seed), _source(base, seed, share)
    points = problem.random_points(EARLIER_TRIALS, seed + 20_000)
    results = np.array([100 + 30 * source(point) for point in points])
    results += np.random.default_rng(seed).normal(0, 0.05 * results.std(), len(results))
    return Case(problem, earlier=tuple(zip(points, results.tolist(), strict=True)))


def _with_simulator(base: str, share: float, seed: int) -> Case:
    return Case(_instance(base, seed), simulator=_source(base, seed, share))


def _matching(config: Any, measure: Callable[[np.ndarray], np.ndarray], best: np.ndarray) -> Case:
    """A case in which several readings must each meet their value at the point `best`."""
    wanted = measure(best).tolist()

    def readings(p: Point) -> dict[str, float]:
        return {f"reading_{i}": value for i, value in enumerate(measure(p["x"]).tolist())}

    squares = " + ".join(f"(reading_{i} - {value!r}) ** 2" for i, value in enumerate(wanted))
    problem = Problem([config], lambda p: float(np.sum((measure(p["x"]) - wanted) ** 2)), BUDGET)
    return Case(problem, readings=readings, formula=f"-({squares})")


def _matched_blend(seed: int) -> Case:
    """Four saturating absorbances of a mixture of six."""
    rng = np.random.default_rng(seed)
    spectra, best = rng.gamma(1.0, 1.0, (6, 4)), rng.dirichlet(np.ones(6))
    return _matching(SimplexParameterConfig("x", 6), lambda x: np.tanh(x @ spectra), best)


def _matched_pose(seed: int) -> Case:
    """Where a camera sees two markers on a turned body."""
    rng = np.random.default_rng(seed)
    markers, best = rng.normal(size=(2, 3)), rng.normal(size=4)

    def image(turn: np.ndarray) -> np.ndarray:
        places = Rotation.from_quat(turn).apply(markers)
        return (places[:, :2] / (8 + places[:, 2:])).ravel()

    return _matching(RotationParameterConfig("x"), image, best)


def _described(name: str, seed: int) -> Case:
    return Case(_instance(name, seed), plain=_instance(f"{name}_plain", seed))


CASES: dict[str, Callable[[int], Case]] = {
    **{
        f"{kind}:{base}": partial(_with_earlier, base, share)
        for kind, share in EARLIER.items()
        for base in BASES
    },
    **{
        f"{kind}:{base}": partial(_with_simulator, base, share)
        for kind, share in SIMULATORS.items()
        for base in (*BASES, BOX)
    },
    "formula:matched_blend": _matched_blend,
    "formula:matched_pose": _matched_pose,
    "descriptors:solvent_screen": partial(_described, "solvent_screen"),
    "descriptors:misdescribed": partial(_described, "misdescribed"),
}
