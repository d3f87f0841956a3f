"""The weights of a mixture, as a parameter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch

from ax_manifold.domains.recipe import Recipe
from ax_manifold.manifolds import Manifold, Simplex
from ax_manifold.parameters import checks
from ax_manifold.parameters.base import MAX_COMPONENTS, Bounds, ManifoldParameterConfig

MOST_DOSED = 1_000  # ingredients under rules on dosing
MOST_STEPS = 10**7
RULES = ("bounds", "step_size", "max_nonzero", "min_if_used")


@dataclass(frozen=True)
class SimplexParameterConfig(ManifoldParameterConfig):
    """A mixture: weights of shape `(size,)` that sum to `total`.

    Attributes:
        bounds: One `(low, high)` pair, or one for each ingredient.
        total: Such as 100 for percentages. All other amounts share its units.
        step_size: Each weight is a multiple of it.
        max_nonzero: The most ingredients in one recipe.
        min_if_used: Each weight is zero or at least this. One number, or one for each ingredient.
    """

    name: str
    size: int
    bounds: Bounds | None = None
    component_names: Sequence[str] | None = None
    _: KW_ONLY
    total: float = 1.0
    step_size: float | None = None
    max_nonzero: int | None = None
    min_if_used: float | Sequence[float] | None = None

    kind = "simplex"
    separable = True
    _by_component = ("bounds", "min_if_used")

    @property
    def requirement(self) -> str:  # type: ignore[override]
        scaled = "" if self.total == 1 else f" and multiply by {self.total:g}"
        return (
            f"The weights must be non-negative and sum to {self.total:g}: divide them by their "
            f"sum{scaled}"
        )

    def _diagnosis(self, x: torch.Tensor) -> str:
        return f" Its weights sum to {float(x.sum()):g} of {self.total:g}."

    def _checked_fields(self) -> dict[str, Any]:
        size = checks.whole_number("size", self.size, 2, MAX_COMPONENTS)
        if not 1e-9 <= (total := checks.positive_number("total", self.total)) <= 1e12:
            raise ValueError(f"total is {total:g}. Choose units in which it is 1e-9 to 1e12")
        checked: dict[str, Any] = {"size": size, "total": total}
        if self.bounds is not None:
            checked["bounds"] = checks.pairs("bounds", self.bounds, size, allow_equal=True)
            for low, high in checked["bounds"]:
                if low < -1e-9 * total or high > total * (1 + 1e-9):
                    raise ValueError(
                        f"bounds holds ({low:g}, {high:g}), but weights lie between 0 and "
                        f"{total:g}. Give fractions of 1, or set total, such as total=100"
                    )
        if self.step_size is not None:
            checked["step_size"] = step = checks.positive_number("step_size", self.step_size)
            if total / step > MOST_STEPS:
                raise ValueError(f"step_size gives over {MOST_STEPS} steps. Leave it out")
            if not math.isclose(total / step, round(total / step), rel_tol=1e-12):
                raise ValueError(f"step_size={step:g} does not divide total={total:g}. Change one")
        if self.max_nonzero is not None:
            checked["max_nonzero"] = checks.whole_number("max_nonzero", self.max_nonzero, 1, size)
        if self.min_if_used is not None:
            least = checks.finite_array("min_if_used", self.min_if_used)
            if least.shape not in ((), (size,)) or least.min() < 0 or least.max() > total:
                raise ValueError(f"min_if_used must be one number, or {size}, from 0 to {total:g}")
            checked["min_if_used"] = tuple(least.tolist()) if least.ndim else float(least)
        if size > MOST_DOSED and checked.keys() & RULES[1:]:
            raise ValueError(f"{', '.join(RULES[1:])} take up to {MOST_DOSED} ingredients")
        return checked

    def _build(self) -> Manifold:
        plain = Simplex(self.size, self.bounds, total=self.total)
        if not (rules := self.rules).keys() - {"bounds"}:
            return plain
        if (recipe := self._recipe(rules)) is not None:
            never = ~recipe.usable & (plain.bounds[1].numpy() > 0)
            if not never.any():
                return recipe
            raise ValueError(
                f"{self._ingredient(int(never.argmax()))} can never be used under "
                f"{_spelled(rules)}. Raise its upper bound, or set that to 0"
            )
        for name in list(rules):  # keep only the rules that the conflict needs
            others = {key: value for key, value in rules.items() if key != name}
            rules = others if self._recipe(others) is None else rules
        raise ValueError(
            f"the domain is empty: no weights sum to {self.total:g} under {_spelled(rules)}. "
            "Loosen one of these"
        )

    def _ingredient(self, position: int) -> str:
        names = list(self.component_names or ())
        return repr(names[position]) if position < len(names) else f"ingredient {position}"

    @property
    def rules(self) -> dict[str, Any]:
        return {name: value for name in RULES if (value := getattr(self, name)) is not None}

    def _recipe(self, rules: dict[str, Any]) -> Recipe | None:
        try:
            return Recipe(self.size, total=self.total, **rules)
        except ValueError:
            return None


def _spelled(rules: dict[str, Any]) -> str:
    return " and ".join(n if np.ndim(v) else f"{n}={v:g}" for n, v in rules.items())
