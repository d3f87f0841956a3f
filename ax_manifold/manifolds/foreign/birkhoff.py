"""Doubly stochastic matrices."""

from __future__ import annotations

import torch
from torch import Tensor

from ax_manifold.manifolds.base import TOLERANCE, Manifold
from ax_manifold.manifolds.linalg import norm, uniform


class Birkhoff(Manifold):
    """Matrices whose rows and columns sum to one. The domain is where no entry is negative.

    The metric is flat, so that a search reaches the faces, where optima often lie.
    """

    restricted = True

    def __init__(self, size: int) -> None:
        super().__init__((size, size), (size - 1) ** 2)
        self.size = size

    def embed(self, x: Tensor) -> Tensor:
        return x

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        matrix = self.unpack(u)
        matrix = matrix - matrix.mean(-1, keepdim=True)
        return self.pack(matrix - matrix.mean(-2, keepdim=True))

    def projx(self, x: Tensor) -> Tensor:
        return self.proju(x, x) + 1 / self.size

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return y - x

    def from_unit(self, unit: Tensor) -> Tensor:
        # Normalised exponentials are uniform on a simplex, and nearly so here.
        matrix = -self.unpack(unit).clamp(1e-12, 1 - 1e-6).log()
        for _ in range(30):
            matrix = matrix / matrix.sum(-1, keepdim=True)
            matrix = matrix / matrix.sum(-2, keepdim=True)
        return self._mended(self.pack(matrix))

    def scatter(self, count: int, generator: torch.Generator) -> Tensor:
        x = super().scatter(count, generator)
        stretch = 1 + uniform(count, 1, generator=generator)  # which takes many to a face
        return self._mended(torch.lerp(self.center(), x, stretch))

    def component_bounds(self) -> Tensor:
        return super().component_bounds().clamp_min(0)

    def center(self) -> Tensor:
        return torch.full((self.width,), 1 / self.size, dtype=torch.float64)

    def contains(self, x: Tensor) -> Tensor:
        return (x >= -TOLERANCE).all(-1)

    def confine(self, x: Tensor) -> Tensor:
        if (x >= 0).all():
            return x
        nearest = _nearest_doubly_stochastic(x.reshape(-1, *self.shape))
        return self._mended(nearest.reshape(x.shape))

    def move(self, x: Tensor, u: Tensor) -> Tensor:
        return self.confine(self.projx(x + u * (2 * self.size / norm(u)).clamp_max(1)))

    def _mended(self, x: Tensor) -> Tensor:
        """Exact sums, and the least pull towards the middle that leaves no entry negative."""
        x = self.projx(x)
        excess = -x.amin(-1, keepdim=True).clamp_max(0)
        return ((x + excess) / (1 + self.size * excess)).clamp(0, 1)


def _nearest_doubly_stochastic(matrix: Tensor) -> Tensor:
    """Project `b x n x n` matrices, by Newton's method on the multipliers of the 2n sums."""
    size, rows = matrix.shape[-1], torch.arange(len(matrix), device=matrix.device)
    shares = 0.25 ** torch.arange(6).to(matrix).view(-1, 1, 1)
    for _ in range(60):
        kept = matrix.relu()
        residual = 1 - torch.cat([kept.sum(-1), kept.sum(-2)], -1)
        error = residual.abs().amax(-1, keepdim=True)
        if error.max() < 1e-13:
            break
        active = (matrix > 0).to(matrix)
        degrees = torch.cat([active.sum(-1), active.sum(-2)], -1)
        links = torch.nn.functional.pad(active, (size, 0, 0, size))
        hessian = links + links.mT + (degrees + 0.05 * error + 1e-9).diag_embed()
        steps = shares * torch.linalg.solve(hessian, residual)
        trials = matrix + steps[..., :size, None] + steps[..., None, size:]
        dual = trials.relu().square().sum((-2, -1)) / 2 - steps.sum(-1)
        dual[0] -= 1e-13  # a tie within rounding goes to the full step
        matrix = trials[dual.argmin(0), rows]
    return matrix.relu()
