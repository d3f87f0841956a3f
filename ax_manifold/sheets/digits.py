"""How many decimals a number has, and how many a sheet shows."""

from __future__ import annotations

import math
from decimal import Decimal
from typing import Any

from ax.core import SearchSpace
from ax.core.parameter import RangeParameter

from ax_manifold.parameters.space import ManifoldSpace
from ax_manifold.sheets.quantities import span_of

FEWEST_STEPS = 3_200  # of the last decimal, in a range: two for 20 to 90, and four for -1 to 1


def decimals_of(value: float) -> int:
    """Those that it takes to write a number, without the noise of arithmetic."""
    if not math.isfinite(value):
        return 0
    return max(-int(Decimal(f"{value:.14g}").as_tuple().exponent), 0)


def half_unit(decimals: Any) -> Any:
    """How far rounding moves a number."""
    return 0.5001 * 10.0**-decimals


def decimals_for(scale: float) -> int:
    """Those that a sheet shows of a quantity that varies by so much."""
    return max(math.ceil(math.log10(FEWEST_STEPS) - math.log10(scale)), 0) if scale else 0


class Scales:
    """The size of a change that matters, for each parameter that is a float."""

    def __init__(self, space: ManifoldSpace, search_space: SearchSpace) -> None:
        self._spans: dict[str, float | None] = {}
        for name, parameter in search_space.parameters.items():
            is_range = isinstance(parameter, RangeParameter)
            span = span_of(parameter) if parameter.is_numeric else None
            is_relative = span is None or (is_range and getattr(parameter, "log_scale", False))
            self._spans[name] = None if span is None or is_relative else span[1] - span[0]
        for config in space.manifolds.values():
            spans = [self._spans[part] or math.inf for part in config.components]
            # A matrix must stay positive definite in print.
            least = getattr(config, "eigenvalue_bounds", None) or [0]
            floor = least[0] or getattr(config, "min_eigenvalue", 0) or math.inf
            finest = min(*(s for s in spans if s > 1e-4 * max(spans)), max(spans), 100 * floor)
            self._spans.update(dict.fromkeys(config.components, finest))

    def is_relative(self, name: str) -> bool:
        return not self._spans[name]

    def at(self, name: str, value: float) -> float:
        """It is the value's own size on a log scale, and where there is no range."""
        return self._spans[name] or abs(value)
