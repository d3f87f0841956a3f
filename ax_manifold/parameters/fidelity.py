"""The ways of running a trial, and what each costs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from ax_manifold.parameters import checks
from ax_manifold.parameters.choices import SpecialChoiceConfig, checked_target, checked_values


@dataclass(frozen=True)
class FidelityParameterConfig(SpecialChoiceConfig):
    """Cheaper stand-ins for the real experiment, such as a simulator.

    Each suggestion says which to use, by the gain that it promises for its cost. Recommendations
    are for the target.

    Args:
        name: The parameter's name.
        costs: The positive cost of a trial for each value, in any one unit.
        target: The real thing.
    """

    name: str
    costs: Mapping[Any, float] = field(hash=False)
    target: Any
    kind: ClassVar[str] = "fidelity"

    def _checked_fields(self) -> dict[str, Any]:
        if not isinstance(self.costs, Mapping):
            raise ValueError(f"costs must map each value to its cost, not be {self.costs!r:.80}")
        values = checked_values("costs", self.costs)
        costs = {
            value: checks.positive_number(f"the cost of {value!r:.80}", cost)
            for value, cost in zip(values, self.costs.values(), strict=True)
        }
        return {"costs": costs, "target": checked_target(self.target, values)}

    @property
    def _values(self) -> list[Any]:
        return list(self.costs)

    def _stored(self) -> dict[str, Any]:
        # As pairs, since JSON would turn keys into text.
        return {"name": self.name, "costs": list(self.costs.items()), "target": self.target}

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> Self:
        return cls(stored["name"], dict(stored["costs"]), stored["target"])
