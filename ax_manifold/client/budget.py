"""What one call of `optimize` may still spend, and on which fidelities."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ax_manifold.bridge.strategy import is_plain
from ax_manifold.bridge.study import Study
from ax_manifold.errors import ManifoldInputError
from ax_manifold.parameters.contexts import Context, fidelity_of


class Budget:
    """Costs and counts that keep enough back for a trial on the target, which can be recommended.

    Attributes:
        spent: The cost of the trials that were started, failed ones included.
    """

    def __init__(self, fidelity: Context, max_trials: int, max_cost: float | None) -> None:
        self.fidelity, self.max_trials = fidelity, max_trials
        self.max_cost = math.inf if max_cost is None else max_cost
        self.spent, self.started, self.has_run_target = 0.0, 0, False

    def value_in(self, parameters: Mapping[str, Any]) -> Any:
        return parameters[self.fidelity.parameter.name]

    def fits(self, value: Any, reserve: float = 0.0) -> bool:
        return self.spent + self.fidelity.cost(value) + reserve <= self.max_cost * (1 + 1e-12)

    def charge(self, value: Any) -> None:
        self.spent += self.fidelity.cost(value)
        self.started += 1
        self.has_run_target |= value == self.fidelity.target

    def affordable(self) -> list[Any]:
        """The fidelities that the next trial can be paid for on. With none, the call is over."""
        target, *others = self.fidelity.values
        reserve = self.fidelity.cost(target)
        if reserve > self.max_cost:  # the call can only be meant for the cheaper ones
            return [value for value in others if self.fits(value)]
        if not self.fits(target):
            return []
        is_last = 1 < self.max_trials == self.started + 1
        is_half_over = 2 * self.started >= self.max_trials or 2 * self.spent >= self.max_cost
        if is_last or (is_half_over and not self.has_run_target):
            return [target]
        return [target, *(value for value in others if self.fits(value, reserve))]


def budget_of(study: Study, max_trials: int, max_cost: float | None) -> Budget | None:
    """The budget of a call. None without a fidelity, or where the strategy itself chooses that."""
    fidelity, strategy = fidelity_of(study.columns.contexts), study.strategy
    if fidelity is None and max_cost is not None:
        raise ManifoldInputError(
            "max_cost needs a FidelityParameterConfig, which gives the costs. Use max_trials."
        )
    if fidelity is None or (max_cost is None and strategy and not is_plain(strategy)):
        return None
    return Budget(fidelity, max_trials, max_cost)
