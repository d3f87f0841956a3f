"""Periodic angles, as a parameter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from ax_manifold.manifolds import Manifold, Torus
from ax_manifold.parameters import checks
from ax_manifold.parameters.base import MAX_COMPONENTS, ManifoldParameterConfig

MAX_OFFSET = 1e6  # in periods; farther out, float64 holds too few digits of an angle


@dataclass(frozen=True)
class TorusParameterConfig(ManifoldParameterConfig):
    """Angles of shape `(size,)` in `[low, low + period)`. Any other angle is wrapped.

    `period` and `low` are one number, or one for each angle. With `size=1` a plain number is
    accepted as a value.
    """

    name: str
    size: int
    period: float | Sequence[float] = 2 * math.pi
    component_names: Sequence[str] | None = None
    low: float | Sequence[float] = field(default=0.0, kw_only=True)

    kind = "torus"
    separable = True
    _by_component = ("period", "low")

    def _checked_fields(self) -> dict[str, Any]:
        size = checks.whole_number("size", self.size, 1, MAX_COMPONENTS)
        if not np.iterable(self.period) and not isinstance(self.period, np.ndarray | torch.Tensor):
            checks.positive_number("period", self.period)
        period, low = _per_angle("period", self.period, size), _per_angle("low", self.low, size)
        checks.positive_number("period", float(np.min(period)))
        if np.any(np.abs(low) > MAX_OFFSET * np.array(period)):
            raise ValueError(
                f"low is over {MAX_OFFSET:g} periods from zero, where angles lose their digits. "
                "Subtract whole periods from it"
            )
        return {"size": size, "period": period, "low": low}

    def _build(self) -> Manifold:
        return Torus(self.size, self.period, low=self.low)

    def _to_point(self, value: Any) -> torch.Tensor:
        array = self._as_array("the value", value)
        return self.manifold.projx(super()._to_point(np.atleast_1d(array)))


def _per_angle(label: str, value: Any, size: int) -> float | tuple[float, ...]:
    """One number if all angles share it, so that equal domains give equal configs."""
    array = checks.finite_array(label, value)
    if array.shape not in ((), (size,)):
        raise ValueError(
            f"{label} has shape {array.shape}. Give one number, or one for each of {size} angles"
        )
    numbers = array.ravel().tolist()
    return numbers[0] if len(set(numbers)) == 1 else tuple(numbers)
