"""The image of the cube [-1, 1]^D under a projection (Binois et al. 2020)."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ax_manifold.manifolds.linalg import dot, normal, normalize, uniform
from ax_manifold.manifolds.polytope import LinearConstraints, project_onto_polytope


class Zonotope:
    """The set of all B x. Every method takes time and memory linear in D.

    Args:
        basis: B, a `d x D` matrix with orthonormal rows.
    """

    def __init__(self, basis: Tensor) -> None:
        self.basis = basis

    def half_widths(self) -> Tensor:
        """The `d` half-widths of the smallest box around the zonotope."""
        return self.basis.abs().sum(-1)

    def gamma(self, y: Tensor) -> Tensor:
        """The shortest x of the cube with B x = y, for `n x d` points of the zonotope."""
        basis = self.basis.to(y)
        equations = LinearConstraints(basis, y, torch.ones(len(basis), dtype=torch.bool))
        return project_onto_polytope(y.new_zeros(len(y), basis.shape[-1]), -1.0, 1.0, equations)[0]

    def contains(self, y: Tensor) -> Tensor:
        """Whether each of `n x d` points lies in the zonotope."""
        inside = self._under_own_support(y)
        if inside.any():
            near = y[inside]
            inside[inside.clone()] = (self.gamma(near) @ self.basis.to(y).mT - near).norm(
                dim=-1
            ) < 1e-8
        return inside

    def _under_own_support(self, y: Tensor) -> Tensor:
        """A necessary condition that needs no solver."""
        return dot(y, y).squeeze(-1) <= (y @ self.basis.to(y)).abs().sum(-1) * (1 + 1e-12)

    @cached_property
    def _radius(self) -> float:
        """A radius that holds the zonotope, from climbs to its farthest vertices."""
        y = normal(16, len(self.basis), generator=torch.Generator().manual_seed(0)).to(self.basis)
        for _ in range(10):
            y = (y @ self.basis).sign() @ self.basis.mT
        return 1.02 * float(y.norm(dim=-1).max())

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """`count x d` uniform points, by rejection from a ball.

        Where d is so large and so near D that 2,000 draws a point fail, the rest are images of
        uniform points of the cube.
        """
        dim, size = self.basis.shape
        found, batch = self.basis.new_zeros(0, dim), max(4, min(4 * count, 2**21 // size))
        for _ in range(2000 * count // batch):
            lengths = self._radius * uniform(batch, 1, generator=generator) ** (1 / dim)
            y = (lengths * normalize(normal(batch, dim, generator=generator))).to(found)
            found = torch.cat([found, y[self.contains(y)]])
            if len(found) >= count:
                return found[:count]
        cube = 2 * uniform(count - len(found), size, generator=generator).to(found) - 1
        return torch.cat([found, cube @ self.basis.mT])
