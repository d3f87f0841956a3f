"""Several periodic angles."""

from __future__ import annotations

import math
from typing import ClassVar

import torch
from torch import Tensor

from ax_manifold.manifolds.base import Manifold


class Torus(Manifold):
    """Angles in [0, period). Tangent vectors and distances are in radians whatever the period."""

    kernels: ClassVar[tuple[str, ...]] = ("matern", "heat")

    def __init__(self, size: int, period: float = 2 * math.pi) -> None:
        super().__init__((size,), size)
        self.period, self.to_radians = period, 2 * math.pi / period

    def embed(self, x: Tensor) -> Tensor:
        angle = x * self.to_radians
        return torch.cat([angle.cos(), angle.sin()], -1)

    def projx(self, x: Tensor) -> Tensor:
        x = x.remainder(self.period)
        # The remainder of a tiny negative angle rounds up to the period itself.
        return torch.where(x >= self.period, x - self.period, x)

    def canonical(self, x: Tensor) -> Tensor:
        return self.projx(x)

    def defect(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x[..., 0])

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return u / self.to_radians

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self.projx(x + u / self.to_radians)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return ((y - x) * self.to_radians + math.pi).remainder(2 * math.pi) - math.pi

    def from_unit(self, unit: Tensor) -> Tensor:
        return self.projx(unit * self.period)

    def component_bounds(self) -> Tensor:
        return (super().component_bounds() + 1) / 2 * self.period
