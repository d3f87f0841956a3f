"""What a benchmark problem is, and the pieces that several are made from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.test_functions import Ackley, Rosenbrock, StyblinskiTang
from botorch.test_functions.synthetic import SyntheticTestFunction
from scipy.stats import ortho_group

from ax_manifold import ManifoldClient
from ax_manifold.bridge.reading import columns_of
from ax_manifold.manifolds import Product
from ax_manifold.parameters.columns import Columns

ArrayFunction = Callable[[np.ndarray], float]
Point = dict[str, Any]  # a parameterization, with whole arrays


@dataclass(frozen=True)
class Problem:
    """A cost to minimise.

    Attributes:
        parameters: The configs of the search space: arrays and unordered choices.
        cost: Takes a parameterization with whole arrays.
        budget: The number of trials, the initial design included.
        minimum: The least cost, where it is known. Results are then regrets.
        constraints: Inequalities on the parameters.
        pool: The parameterizations to choose from, if not the whole space.
    """

    parameters: Sequence[Any]
    cost: Callable[[Point], float]
    budget: int
    minimum: float = 0.0
    _: KW_ONLY
    constraints: Sequence[str] = ()
    pool: Sequence[Point] | None = None

    @cached_property
    def columns(self) -> Columns:
        client = ManifoldClient()
        client.configure_experiment(self.parameters, self.constraints)
        return columns_of(client.space, client._experiment.search_space)

    def outcomes(self, point: Point) -> dict[str, float]:
        """The exact cost of a point, as the results of a trial."""
        return {"cost": float(self.cost(point))}

    def point_at(self, x: torch.Tensor) -> Point:
        """The parameterization that a `width` point of the domain stands for."""
        return self.columns.space.unflatten(self.columns.decode(x.tolist()))

    def random_points(self, count: int, seed: int) -> list[Point]:
        """Random points that obey the constraints, or random members of the pool."""
        if self.pool is not None:
            return [self.pool[i] for i in np.random.default_rng(seed).choice(len(self.pool), count)]
        generator = torch.Generator().manual_seed(seed)
        if self.constraints or self.columns.unordered:
            return [self.point_at(x) for x in self.columns.domain().sample(count, generator)]
        domain = Product([config.manifold for config in self.parameters])
        parts = domain.split(domain.sample(count, generator))
        pairs = list(zip(self.parameters, parts, strict=True))
        return [{c.name: c.manifold.unpack(x[i]).numpy() for c, x in pairs} for i in range(count)]

    def linear_limits(self) -> list[tuple[dict[str, float], float]]:
        """The constraints, each as the weights of a sum of components and its upper limit."""
        if not self.constraints:
            return []
        rules, names = self.columns.bound_rules.comparisons, self.columns.names
        return [
            ({name: weight for name, weight in zip(names, row, strict=True) if weight}, -constant)
            for row, constant in zip(rules.matrix.tolist(), rules.constants.tolist(), strict=True)
        ]

    def nearest_legal(self, point: Point, tried: list[int]) -> Point:
        """What a careful user runs in place of a suggestion that knows only some of the rules.

        `tried` holds the positions of the pool's members that are used up, and grows by one.
        """
        if self.pool is None and not self.constraints and not self.columns.layout.manifold.discrete:
            return point
        x = np.concatenate([np.ravel(point[config.name]) for config in self.parameters])
        if self.pool is not None:
            members = np.array([np.concatenate([*map(np.ravel, p.values())]) for p in self.pool])
            gaps = np.linalg.norm(members - x, axis=1)
            gaps[tried] = np.inf
            tried.append(int(gaps.argmin()))
            return self.pool[tried[-1]]
        domain = self.columns.domain()
        near = domain.snap(domain.confine(domain.projx(torch.from_numpy(x)[None])))
        if not domain.contains(near):
            legal = domain.sample(500, torch.Generator().manual_seed(0))
            near = legal[(legal - near).norm(dim=-1).argmin(), None]
        return self.point_at(near[0])


def random_frame(rng: np.random.Generator, size: int, rank: int) -> np.ndarray:
    return ortho_group.rvs(size, random_state=rng)[:, :rank]


def matrix_function(matrix: np.ndarray, function: Callable[..., np.ndarray]) -> np.ndarray:
    """Apply `function` to the eigenvalues of `... x n x n` symmetric matrices."""
    values, vectors = np.linalg.eigh(matrix)
    return np.einsum("...ik,...k,...jk->...ij", vectors, function(values), vectors)


def evaluate(function: SyntheticTestFunction, x: np.ndarray) -> float:
    """A BoTorch test function at a point, which may lie outside its customary box."""
    return float(function._evaluate_true(torch.from_numpy(x)))


def _centered(kind: type[Any]) -> ArrayFunction:
    """A standard function moved so that its minimum is zero, at the origin."""

    def function(z: np.ndarray) -> float:
        standard = kind(dim=len(z))
        best = standard.optimizers[0].double().numpy()
        return evaluate(standard, best + z) - evaluate(standard, best)

    return function


ackley = _centered(Ackley)
rosenbrock = _centered(Rosenbrock)
styblinski_tang = _centered(StyblinskiTang)


def product_of_sines(z: np.ndarray) -> float:
    """100 sin(x1) prod(sin(x)), moved so that a minimum is zero, at the origin."""
    x = z + np.pi / 2
    x[1] -= np.pi
    return float(100 * (1 + np.sin(x[0]) * np.prod(np.sin(x))))


def sphere_coordinates(rng: np.random.Generator, size: int) -> Callable[[np.ndarray], np.ndarray]:
    """The logarithmic map at a random point, in a random basis. It ignores a vector's length."""
    pole, *tangents = random_frame(rng, size, size).T

    def coordinates(x: np.ndarray) -> np.ndarray:
        across = np.stack(tangents) @ x
        length = max(float(np.linalg.norm(across)), 1e-300)
        return across / length * np.arctan2(length, pole @ x)

    return coordinates


def random_spd(rng: np.random.Generator, size: int, low: float, high: float) -> np.ndarray:
    frame = random_frame(rng, size, size)
    return (frame * np.exp(rng.uniform(np.log(low), np.log(high), size))) @ frame.T


def spd_coordinates(base: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The affine-invariant logarithmic map at `base`, in Mandel's notation."""
    root = matrix_function(base, lambda values: values**-0.5)

    def coordinates(x: np.ndarray) -> np.ndarray:
        log = matrix_function(root @ x @ root, np.log)
        return np.r_[np.diag(log), np.sqrt(2) * log[np.triu_indices(len(log), 1)]]

    return coordinates
