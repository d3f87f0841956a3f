"""An embedding of one factor of a search space, with the other factors left as they are."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ax_manifold.embeddings.base import Embedding
from ax_manifold.manifolds import Box, Manifold, Product
from ax_manifold.manifolds.product import as_product


class FactorEmbedding(Embedding):
    """Applies `inner` to one factor of `domain`.

    A box is rescaled to the cube on which linear embeddings work. Lifted points are then moved
    to meet its fixed values and linear constraints.
    """

    latent: Product

    def __init__(self, domain: Manifold, inner: Embedding, index: int = 0) -> None:
        self.domain, self.inner, self.index = as_product(domain), inner, index
        self.factor = self.domain.factors[index]
        factors = list(self.domain.factors)
        factors[index] = inner.latent
        self.latent = Product(factors)

    def in_inner_units(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """A method of `inner`, applied to the factor's components in the user's units."""
        return function(2 * self.factor.embed(x) if isinstance(self.factor, Box) else x)

    def _in_user_units(self, x: Tensor, confined: bool = True) -> Tensor:
        if not isinstance(self.factor, Box):
            return x
        x = self.factor.expmap(self.factor.middle.to(x), x / 2)
        if not confined:
            return x
        nearest = self.factor.confine(x.detach())
        return nearest + (x - x.detach()) * (self.factor.low < self.factor.high).to(x)

    def _with_factor(self, z: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        parts = list(self.latent.split(z))
        parts[self.index] = change(parts[self.index])
        return self.domain.join(parts)

    def project(self, x: Tensor) -> Tensor:
        parts = list(self.domain.split(x))
        parts[self.index] = self.in_inner_units(self.inner.project, parts[self.index])
        return self.latent.join(parts)

    def lift(self, z: Tensor) -> Tensor:
        return self._with_factor(z, lambda part: self._in_user_units(self.inner.lift(part)))

    def modelled(self, z: Tensor) -> Tensor:
        if type(self.inner).modelled is Embedding.modelled:
            return self.lift(z)
        return self._with_factor(
            z, lambda part: self._in_user_units(self.inner.modelled(part), False)
        )

    def design(self, unit: Tensor, generator: torch.Generator) -> Tensor:
        units = unit.split([factor.unit_width for factor in self.latent.factors], -1)
        parts = [
            self._in_user_units(self.inner.design(part, generator))
            if index == self.index
            else factor.design(part, generator)
            for index, (factor, part) in enumerate(zip(self.latent.factors, units, strict=True))
        ]
        return self.domain.join(parts)
