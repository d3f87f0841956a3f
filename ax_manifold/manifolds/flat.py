"""Domains that are polytopes in their own components: ranges and weights."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
from torch import Tensor

from ax_manifold.manifolds.base import Manifold


class Flat(Manifold):
    """A linear rule stays linear here, so one exact step meets it.

    Attributes:
        summed: Whether the sum of the components is fixed.
    """

    summed = False

    @abstractmethod
    def flat_limits(self) -> tuple[Tensor, Tensor]:
        """The least and the most of each component: `width`, or `n x width` for n points."""

    @abstractmethod
    def flat_scale(self, x: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
        """What a unit tangent vector changes in each component of `n x width` points.

        A component that no step can change counts as if it were a share `floor` from there.
        """
