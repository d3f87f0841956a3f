"""An unordered choice."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ax_manifold.manifolds.base import Manifold
from ax_manifold.manifolds.linalg import as_double, uniform


class Categorical(Manifold):
    """Isolated points, all equally far apart. Solvers leave them alone; sampling explores them."""

    gridded = True

    def __init__(self, values: Sequence[float]) -> None:
        super().__init__((1,), 0)
        self.values = as_double(list(values))

    def embed(self, x: Tensor) -> Tensor:
        return (x == self.values.to(x)).to(x) / 2**0.5

    def projx(self, x: Tensor) -> Tensor:
        return x

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.zeros_like(u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return x + 0 * u

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return 0 * (y - x)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return (x != y).to(x).sum(-1, keepdim=keepdim)

    def from_unit(self, unit: Tensor) -> Tensor:
        count = len(self.values)
        return self.values.to(unit)[(unit * count).long().clamp_max(count - 1)]

    def component_bounds(self) -> Tensor:
        return torch.stack(self.values.aminmax()).unsqueeze(-1)

    def contains(self, x: Tensor) -> Tensor:
        return (x == self.values.to(x)).any(-1)

    def confine(self, x: Tensor) -> Tensor:
        return torch.where(self.contains(x)[..., None], x, self.center().to(x))

    def center(self) -> Tensor:
        return self.values[len(self.values) // 2].reshape(1)

    def perturb(self, x: Tensor, radius: Tensor, generator: torch.Generator) -> Tensor:
        changed = uniform(len(x), 1, generator=generator).to(x) < 0.25
        return torch.where(changed, self.scatter(len(x), generator).to(x), x)
