"""The contract that every embedding keeps."""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ax_manifold.manifolds import Manifold


class Embedding(ABC):
    """Maps points down to a latent domain, and lifts latent points back.

    Attributes:
        latent: The domain on which the acquisition function is maximised.
    """

    latent: Manifold

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """`... x width` points -> `... x latent.width` points."""

    @abstractmethod
    def lift(self, z: Tensor) -> Tensor:
        """`... x latent.width` points -> `... x width` points of the domain."""

    def modelled(self, z: Tensor) -> Tensor:
        """The point at which the model is asked about `z`."""
        return self.lift(z)

    def design(self, unit: Tensor, generator: torch.Generator) -> Tensor:
        """An initial design on the embedding, from `n x latent.unit_width` uniform draws."""
        return self.lift(self.latent.design(unit, generator))
