"""Drawing values of choices that meet rules, in each of the ways that the rules offer."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ax_manifold.domains.arithmetic import Array
from ax_manifold.domains.logic import ChoiceTest
from ax_manifold.domains.rules import Rules
from ax_manifold.manifolds.linalg import uniform
from ax_manifold.manifolds.product import Product

ROUNDS = 60
FLIPS = 0.7  # the share of failed tests that a round mends. With all, it could go in circles.


class Alternatives:
    """A random walk for satisfiability, which finds combinations that rejection would miss."""

    def __init__(self, base: Product, rules: Rules) -> None:
        self.rules = rules
        point = base.snap(base.scatter(1, torch.Generator().manual_seed(0)))
        self._open: dict[str, Array] = {}  # the positions of the values that `base` still has
        for factor, columns in zip(base.factors, base.columns, strict=True):
            for name, choice in rules.choices.items():
                if choice.column in columns:
                    own = factor.snap(factor.confine(point[:, columns]))
                    swept = own.repeat(len(choice.levels), 1)
                    swept[:, columns.index(choice.column)] = torch.from_numpy(choice.levels)
                    self._open[name] = np.flatnonzero(factor.admits(swept))

    def draw(self, points: Tensor, generator: torch.Generator) -> tuple[Tensor, Array]:
        """Take a random part of each `or`, for each of `n x width` points.

        Returns:
            The points with choices to suit, and `n x comparisons` costs that favour those parts.
        """
        x, tests = points.numpy().copy(), self.rules.tests
        count = len(self.rules.comparisons.rules)
        wishes = costs = uniform(len(x), count + len(tests), generator=generator).numpy()
        for number in range(ROUNDS):
            passed = self.rules.passed(x)
            if number > 0:  # from now on, only rules that no comparison can save change a choice
                drawn = uniform(len(x), len(tests), generator=generator).numpy()
                costs = np.c_[-np.ones((len(x), count)), np.where(passed, -2.0, drawn)]
            failed = self.rules.binding(costs)[:, count:] & ~passed
            if number > 0 and not failed.any():
                break
            if number > 0:
                failed &= uniform(*failed.shape, generator=generator).numpy() < FLIPS
            for place in np.flatnonzero(failed.any(0)):
                self._pass(x, np.flatnonzero(failed[:, place]), tests[place], generator)
        return torch.from_numpy(x), wishes[:, :count]

    def _pass(self, x: Array, rows: Array, test: ChoiceTest, generator: torch.Generator) -> None:
        """Give one choice of a test, in some rows, a random value under which it holds."""
        name = test.names[int(torch.randint(len(test.names), (), generator=generator))]
        if len(positions := self._open.get(name, ())) == 0:
            return
        choices = self.rules.choices
        others = [choices[n].values_at(x[rows])[:, None] for n in test.names if n != name]
        good = test.holds(choices[name].values[positions][None], *others)
        keys = uniform(len(rows), len(positions), generator=generator).numpy() + good
        drawn = choices[name].levels[positions][keys.argmax(-1)]
        column = choices[name].column
        x[rows, column] = np.where(good.any(-1), drawn, x[rows, column])
