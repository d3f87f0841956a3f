"""Weights that sum to one."""

from __future__ import annotations

from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from ax_manifold.manifolds.base import RESOLUTION, TOLERANCE, Manifold
from ax_manifold.manifolds.linalg import TINY, as_double, normalize
from ax_manifold.manifolds.spectrum import ZonalSpectrum
from ax_manifold.manifolds.sphere import Sphere
from ax_manifold.manifolds.unit_box import nearest_unit_vector, pairwise_walk


def _root(x: Tensor) -> Tensor:
    # The offset keeps the slope finite at a zero weight, where `egrad2rgrad` cancels it exactly.
    return (x.clamp_min(0) + TINY).sqrt()


class Simplex(Manifold):
    """The closed simplex with the Fisher-Rao geometry: square roots of weights lie on a sphere.

    Tangent vectors are those of that sphere, so a face is reached in a finite step.

    Args:
        size: The number of weights.
        bounds: A `size x 2` array of limits on the weights.
    """

    kernels: ClassVar[tuple[str, ...]] = ("matern", "heat", "geodesic", "laplace")
    restricted = True

    def __init__(self, size: int, bounds: Any = None) -> None:
        super().__init__((size,), size - 1)
        self.sphere = Sphere(size)
        self.bounds = as_double([(0, 1)] * size if bounds is None else bounds).T.clamp(0, 1)
        least, most = self.bounds.sum(-1).tolist()
        if least > 1 + 1e-12 or most < 1 - 1e-12:
            raise ValueError(
                f"the domain is empty: weights within the bounds sum to between {least:.4g} and "
                f"{most:.4g}, never 1. Widen the bounds"
            )

    def embed(self, x: Tensor) -> Tensor:
        return normalize(_root(x))

    def projx(self, x: Tensor) -> Tensor:
        x = x.clamp_min(0)
        return x / x.sum(-1, keepdim=True).clamp_min(TINY)

    def canonical(self, x: Tensor) -> Tensor:
        # A solver only approaches a face, and a trace of an ingredient helps nobody.
        traces = (x < self._grain.to(x) / 5) & (self.bounds[0].to(x) == 0)
        return self.confine(self.projx(x * ~traces)) if traces.any() else x

    @cached_property
    def _grain(self) -> Tensor:
        """The least change of each weight that makes another recipe."""
        low, high = self.component_bounds()
        # In a long recipe even the typical weight is small.
        return (5 * RESOLUTION * (high - low).clamp(1e-9, 10 / self.width)).clamp_min(1e-12)

    def resolved(self, x: Tensor) -> Tensor:
        return x / self._grain.to(x)

    def _rounded_from(self, x: Tensor, projected: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self.bounds.to(x)
        low, high = (x - error).maximum(low), (x + error).minimum(high)
        could_be = (low <= high).all(-1) & (low.sum(-1) <= 1) & (high.sum(-1) >= 1)
        # A weight that was written as zero stays so, unless the others cannot make up the sum.
        inside = self.confine(projected)
        share = (1 - low.sum(-1, keepdim=True)) / (high - low).sum(-1, keepdim=True).clamp_min(TINY)
        whole = (self.defect(inside) <= 1e-12) & (x > 0).any(-1)
        return torch.where(whole[:, None], inside, torch.lerp(low, high, share)), could_be

    def defect(self, x: Tensor) -> Tensor:
        return torch.hypot(x.clamp_max(0).norm(dim=-1), (x.sum(-1) - 1) / self.width**0.5)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self.sphere.proju(_root(x), u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.proju(x, 2 * _root(x) * u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self.sphere.expmap(_root(x), u).square()

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.projx((_root(x) + u).clamp_min(0).square())

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return self.sphere.logmap(_root(x), _root(y))

    def displacement(self, x: Tensor, y: Tensor) -> Tensor:
        return self.sphere.displacement(_root(x), _root(y))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.sphere.transp(_root(x), _root(y), v)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self.sphere.dist2(_root(x), _root(y), keepdim=keepdim)

    def spectrum(self, levels: int) -> ZonalSpectrum:
        return self.sphere.spectrum(levels)

    def cosine(self, a: Tensor, b: Tensor) -> Tensor:
        return self.sphere.cosine(a, b)

    def from_unit(self, unit: Tensor) -> Tensor:
        low = self.bounds[0].to(unit)
        return low + (1 - low.sum()) * self.projx(-unit.clamp(1e-12, 1 - 1e-12).log())

    def component_bounds(self) -> Tensor:
        low, high = self.bounds
        return torch.stack([1 - (high.sum() - high), 1 - (low.sum() - low)]).clamp(low, high)

    def center(self) -> Tensor:
        low, high = self.component_bounds()
        return low + (high - low) * (1 - low.sum()) / (high - low).sum().clamp_min(TINY)

    def contains(self, x: Tensor) -> Tensor:
        return ((x - x.clamp(*self.bounds.to(x))).abs() <= TOLERANCE).all(-1)

    def confine(self, x: Tensor) -> Tensor:
        low, high = self.bounds.to(x)
        if ((x >= low) & (x <= high)).all():
            return x
        return nearest_unit_vector(x.sqrt(), low.sqrt(), high.sqrt()).square().clamp(low, high)

    def walk(self, x: Tensor, generator: torch.Generator) -> Tensor:
        low, high = self.bounds.to(x)
        return pairwise_walk(x, low, high, lambda a, b, t: (a + t, b - t), self.contains, generator)
