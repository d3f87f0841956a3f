"""All the rules of a domain, as functions of its points."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from ax_manifold.domains.arithmetic import SLACK, Array, Comparisons, Excess, Rule, Source
from ax_manifold.domains.logic import ChoiceTest, Condition, Conditional, Junction, leaves_of

AnyRule = Rule | Conditional


class Choice(NamedTuple):
    """A choice's `values`, and the `levels` that stand for them in its column, if it has one."""

    column: int | None
    levels: Array
    values: Array

    def values_at(self, x: Array) -> Array:
        """Of `n x width` points. Between two levels, where solvers move, the nearer counts."""
        if self.column is None:
            return self.values.repeat(len(x))
        order = self.levels.argsort()
        between = (self.levels[order[1:]] + self.levels[order[:-1]]) / 2
        return self.values[order[np.searchsorted(between, x[:, self.column])]]


class _Node(NamedTuple):
    """A `Junction` whose leaves are their places in a table."""

    is_or: bool
    parts: list[_Node | int]


class Rules:
    """Rules, as functions of `n x width` points.

    Each is a tree of `and` and `or`, which may be a single leaf. A table of leaves has a column
    for each of `comparisons`, and then one for each of `tests`.

    Args:
        rules: The rules.
        sources: One for each name in their arithmetic.
        width: The number of columns.
        logarithms: The columns that hold the decimal logarithm of their parameter.
        sums: The columns of each mixture, with their total.
        choices: One for each name that they test.

    Attributes:
        comparisons: The leaves that are arithmetic.
        tests: The other leaves.
        has_logic: Whether any rule is more than a comparison.
        tested: The columns that the tests read.
        involved: Which columns any leaf reads.
        equal: Which rules are equations, or the two opposite halves of one.
    """

    def __init__(
        self,
        rules: Sequence[AnyRule],
        sources: Mapping[str, Source],
        width: int,
        logarithms: Collection[int] = (),
        sums: Sequence[tuple[list[int], float]] = (),
        choices: Mapping[str, Choice] | None = None,
    ) -> None:
        self.rules, self.choices = tuple(rules), choices or {}
        self._columns = sources, width, logarithms, sums
        conditions = [each if isinstance(each, Rule) else each.condition for each in rules]
        self.has_logic = any(isinstance(each, Conditional) for each in rules)
        leaves = [leaf for each in conditions for leaf in leaves_of(each)]
        compared = [leaf for leaf in leaves if isinstance(leaf, Rule)]
        self.tests = [leaf for leaf in leaves if isinstance(leaf, ChoiceTest)]
        places = count(), count(len(compared))
        self._trees = [_numbered(each, *places) for each in conditions]
        optional = ~np.isin(range(len(compared)), [t for t in self._trees if isinstance(t, int)])
        self.comparisons = Comparisons(compared, *self._columns, optional)
        columns = {self.choices[name].column for test in self.tests for name in test.names}
        self.tested = sorted(column for column in columns if column is not None)
        self.involved = self.comparisons.involved | np.isin(range(width), self.tested)
        self._equal_leaves = np.pad(self.comparisons.equal, (0, len(self.tests)))
        self.equal = np.array(
            [isinstance(tree, int) and self._equal_leaves[tree] for tree in self._trees], dtype=bool
        )

    def only(self, rules: Sequence[AnyRule]) -> Rules:
        """Other rules on the same columns."""
        return Rules(rules, *self._columns, self.choices)

    def passed(self, x: Array) -> Array:
        """`n x tests`: which hold."""
        values = {name: choice.values_at(x) for name, choice in self.choices.items()}
        passed = [test.holds(*(values[name] for name in test.names)) for test in self.tests]
        return np.array(passed, dtype=bool).reshape(len(self.tests), len(x)).T

    def holding(self, x: Array, compared: Array) -> Array:
        """`n x m`: which rules hold, if the comparisons marked in `n x comparisons` do."""
        if not self.has_logic:
            return compared
        missed = ~np.c_[compared, self.passed(x)]
        return ~np.stack([_cost(tree, missed) for tree in self._trees], -1)

    def met(self, x: Array) -> Array:
        """`n x m`: which rules hold, up to rounding."""
        return self.holding(x, self.comparisons.met(self.comparisons.excess(x)))

    @np.errstate(all="ignore")
    def excess(self, x: Array, with_slopes: bool = False) -> Excess:
        """Of a rule with logic, that of the comparison which decides it, by relative size.

        It is infinite where the choices alone decide it.
        """
        excess = self.comparisons.excess(x, with_slopes)
        if not self.has_logic:
            return excess
        costs = self.costs(x, excess, excess.sizes)
        deciding = np.stack([_deciding(tree, costs) for tree in self._trees], -1)
        at, zeros = (np.arange(len(x))[:, None], deciding), np.zeros((len(x), len(self.tests)))
        values = np.c_[excess.values, costs[:, len(self.comparisons.rules) :]][at]
        slopes = np.pad(excess.slopes, [(0, 0), (0, len(self.tests)), (0, 0)])
        # An equation within a rule is missed on either side.
        inner = self._equal_leaves[deciding] & ~self.equal
        sign = np.where(inner & (values < 0), -1.0, 1.0)
        slopes = sign[..., None] * slopes[at] if with_slopes else slopes
        return Excess(sign * values, np.c_[excess.sizes, zeros][at], slopes)

    @np.errstate(all="ignore")
    def costs(self, x: Array, excess: Excess, units: Array, slack: float = SLACK) -> Array:
        """`n x leaves`: the excess of each comparison in its `units`, above zero where it fails.

        No step changes a test, so its cost is infinite, of either sign.
        """
        ratios = np.where(self.comparisons.equal, np.abs(excess.values), excess.values) / units
        ratios = np.where(np.isnan(excess.values), np.inf, np.nan_to_num(ratios).clip(-1e6, 1e6))
        met = self.comparisons.met(excess, slack)
        compared = np.where(met, ratios.clip(max=0), ratios.clip(min=1e-300))
        return np.c_[compared, np.where(self.passed(x), -np.inf, np.inf)]

    def binding(self, costs: Array) -> Array:
        """`n x leaves`: those that must hold, if each `or` takes its part of the least cost."""
        binding = np.zeros(costs.shape, dtype=bool)
        waiting = [(tree, np.ones(len(costs), dtype=bool)) for tree in self._trees]
        for tree, rows in waiting:
            if isinstance(tree, int):
                binding[:, tree] = rows
            elif tree.is_or:
                best = np.argmin([_cost(part, costs) for part in tree.parts], 0)
                waiting += [(part, rows & (best == i)) for i, part in enumerate(tree.parts)]
            else:
                waiting += [(part, rows) for part in tree.parts]
        return binding


def _numbered(
    condition: Condition, comparisons: Iterator[int], tests: Iterator[int]
) -> _Node | int:
    if isinstance(condition, Junction):
        return _Node(condition.is_or, [_numbered(p, comparisons, tests) for p in condition.parts])
    return next(comparisons if isinstance(condition, Rule) else tests)


def _cost(tree: _Node | int, costs: Array) -> Array:
    """`n x leaves` -> `n`: an `or` costs as much as its cheapest part, an `and` its dearest."""
    if isinstance(tree, int):
        return costs[:, tree]
    return (np.min if tree.is_or else np.max)([_cost(part, costs) for part in tree.parts], 0)


def _deciding(tree: _Node | int, costs: Array) -> Array:
    """For each point, the place of the leaf whose cost is the tree's."""
    if isinstance(tree, int):
        return np.full(len(costs), tree)
    places = np.stack([_deciding(part, costs) for part in tree.parts], -1)
    best = (np.argmin if tree.is_or else np.argmax)(np.take_along_axis(costs, places, -1), -1)
    return places[np.arange(len(costs)), best]
