"""One experiment of a paper, and the trials that one method has run on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ax_manifold.acquisition.objective import Linear, Objective
from ax_manifold.benchmark.problems import make_problem
from ax_manifold.benchmark.results import ROUNDING
from ax_manifold.engine.data import Data
from ax_manifold.engine.state import random_stream
from ax_manifold.manifolds import Product

METRIC = "cost"
MINIMIZE = Objective((Linear({METRIC: -1.0}),), np.array([-np.inf]))


@dataclass(frozen=True)
class Case:
    """One panel of a paper's figure.

    Attributes:
        problem: A name in `PROBLEMS`, of a problem with one parameter.
        methods: Names in `CONTENDERS`.
        budget: The number of trials, the design included.
        design_size: The number of random trials at the start.
        repeats: The number of seeds.
        latent_size: For the methods that project.
        noise: The standard deviation of the noise, in the cost's units.
        is_regret: False where the least cost is unknown, and results are plain costs.
    """

    problem: str
    methods: tuple[str, ...]
    budget: int
    design_size: int
    repeats: int
    latent_size: int | None = None
    noise: float = 0.0
    is_regret: bool = True

    @property
    def name(self) -> str:
        latent = f"_d{self.latent_size}" if self.latent_size else ""
        return self.problem + latent + ("_noisy" if self.noise else "")


class Trials:
    """The history of one run. The seed fixes the problem's instance, the design and the noise.

    Attributes:
        x: `n x width` points.
        costs: As they were observed.
        regrets: The true costs, above the problem's minimum.
        generator: For a method's own draws.
    """

    def __init__(self, case: Case, seed: int) -> None:
        self.case, self.seed = case, seed
        self.problem = make_problem(case.problem, seed)
        (self._config,) = self.problem.parameters
        self.manifold = self._config.manifold
        self.space = Product([self.manifold])
        self.generator = random_stream(seed, 10)
        self.x = torch.empty(0, self.manifold.width, dtype=torch.float64)
        self.costs: list[float] = []
        self.regrets: list[float] = []
        self._noise = np.random.default_rng(seed)

    @property
    def remaining(self) -> int:
        """The trials left. A run that has hit the minimum needs none: its regret cannot fall."""
        is_solved = self.case.is_regret and any(abs(each) < ROUNDING for each in self.regrets)
        return 0 if is_solved else self.case.budget - len(self.costs)

    @property
    def best(self) -> Tensor:
        return self.x[int(np.argmin(self.costs))]

    def true_cost(self, point: Tensor) -> float:
        """The cost of a `width` point, without noise and outside the budget."""
        return float(self.problem.cost({self._config.name: self.manifold.unpack(point).numpy()}))

    def run(self, points: Tensor) -> None:
        """Spend a trial on each of `n x width` points, as far as the budget goes."""
        points = points.detach()[: self.remaining]
        self.x = torch.cat([self.x, points])
        for cost in map(self.true_cost, points):
            self.costs.append(cost + self._noise.normal(0, self.case.noise))
            self.regrets.append(cost - self.problem.minimum)

    def run_design(self) -> None:
        """Random points, which are the same for all methods."""
        self.run(self.manifold.sample(self.case.design_size, random_stream(self.seed, 11)))

    def data(self, x: Tensor | None = None) -> Data:
        """The trials as the engine reads them, at other coordinates `x` if given."""
        x = self.x if x is None else x
        y, none = np.array(self.costs), np.zeros(len(x), dtype=bool)
        sem = np.full_like(y, np.nan)
        return Data(x, np.arange(len(x)), {METRIC: y}, {METRIC: sem}, ~none, none, none, x[:0])


# Runs trials until the budget is spent.
Contender = Callable[[Trials], None]
