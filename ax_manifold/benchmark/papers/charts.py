"""Coordinates in which the Euclidean comparators see a manifold."""

from __future__ import annotations

import torch
from torch import Tensor

from ax_manifold.manifolds import SPD, Manifold
from ax_manifold.manifolds.linalg import upper_triangle


class Ambient:
    """A point's own components, each scaled to [-1, 1]."""

    def __init__(self, manifold: Manifold) -> None:
        self.manifold = manifold
        self.low, self.high = self._bounds()

    def _bounds(self) -> Tensor:
        return self.manifold.component_bounds()

    def _components(self, x: Tensor) -> Tensor:
        return x

    def _point(self, components: Tensor) -> Tensor:
        return self.manifold.projx(components)

    def encode(self, x: Tensor) -> Tensor:
        """`... x width` points -> as many coordinates."""
        return 2 * (self._components(x) - self.low) / (self.high - self.low) - 1

    def decode(self, coordinates: Tensor) -> Tensor:
        """The inverse of `encode`. Other coordinates are projected into the domain."""
        components = self.low + (self.high - self.low) * (coordinates + 1) / 2
        return self.manifold.confine(self._point(components))

    def count(self, latent_size: int) -> int:
        """How many coordinates the same kind of manifold has at `latent_size`."""
        if isinstance(self.manifold, SPD):
            return latent_size * (latent_size + 1) // 2
        return latent_size


class Cholesky(Ambient):
    """The entries of an SPD matrix's Cholesky factor, each scaled to [-1, 1]."""

    manifold: SPD

    def _bounds(self) -> Tensor:
        is_diagonal = upper_triangle(torch.eye(self.manifold.size, dtype=torch.float64)) > 0
        high = torch.full(is_diagonal.shape, self.manifold.high**0.5, dtype=torch.float64)
        return torch.stack([torch.where(is_diagonal, self.manifold.low**0.5, -high), high])

    def _components(self, x: Tensor) -> Tensor:
        return upper_triangle(torch.linalg.cholesky(self.manifold.unpack(x), upper=True))

    def _point(self, components: Tensor) -> Tensor:
        factor = self.manifold.unpack(components).triu()
        return self.manifold.pack(factor.mT @ factor)
