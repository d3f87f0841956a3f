"""Unit vectors, optionally within a cap and bounds on their components."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.special import eval_gegenbauer, gammaln
from torch import Tensor

from ax_manifold.manifolds.base import TOLERANCE, Manifold, perpendicular, unit_angle
from ax_manifold.manifolds.linalg import as_double, dot, norm, normalize, unit_to_normal
from ax_manifold.manifolds.spectrum import ZonalSpectrum
from ax_manifold.manifolds.unit_box import (
    innermost,
    nearest_facing_away,
    nearest_unit_vector,
    outermost,
    pairwise_walk,
)


class Sphere(Manifold):
    """The unit sphere in R^size.

    Args:
        size: The number of components, one more than the dimension.
        bounds: A `size x 2` array of limits on the components.
        center: The unit vector in the middle of the cap.
        max_angle: The cap's radius in radians.
    """

    kernels: ClassVar[tuple[str, ...]] = ("matern", "heat", "geodesic", "laplace")

    def __init__(
        self, size: int, bounds: Any = None, center: Any = None, max_angle: float | None = None
    ) -> None:
        super().__init__((size,), size - 1)
        self.bounds = None if bounds is None else as_double(bounds).T.clamp(-1, 1)
        self.pole = None if center is None else normalize(as_double(center))
        self.radius = math.pi if max_angle is None else max_angle
        self.restricted = self.bounds is not None or self.pole is not None
        if self.pole is not None:
            self.unit_width = size + 1
        if self.bounds is not None:
            self._check_not_empty(*self.bounds)

    def _check_not_empty(self, low: Tensor, high: Tensor) -> None:
        shortest, longest = float(innermost(low, high).norm()), float(outermost(low, high).norm())
        if shortest > 1 + 1e-12 or longest < 1 - 1e-12:
            raise ValueError(
                f"the domain is empty: vectors within the bounds have lengths from {shortest:.4g} "
                f"to {longest:.4g}, never 1. Widen the bounds"
            )
        if self.pole is not None and not self._in_cap(self._into_bounds(self._anchor)):
            raise ValueError(
                "the domain is empty: no unit vector within the bounds lies within max_angle of "
                "the center. Widen the bounds or max_angle"
            )

    @cached_property
    def _anchor(self) -> Tensor:
        """A vector that the bounds take into the cap, if any: the pole, unless it faces away."""
        assert self.pole is not None and self.bounds is not None
        if self._in_cap(self._into_bounds(self.pole)):
            return self.pole
        return nearest_facing_away(self.pole, *self.bounds)

    def embed(self, x: Tensor) -> Tensor:
        return normalize(x)

    def projx(self, x: Tensor) -> Tensor:
        return normalize(x)

    def defect(self, x: Tensor) -> Tensor:
        return (x.norm(dim=-1) - 1).abs()

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - dot(x, u) * x

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return normalize(x + u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        angle = norm(u)
        return angle.cos() * x + torch.sinc(angle / math.pi) * u

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        x, y = torch.broadcast_tensors(x, y)
        u, angle = self.proju(x, y - x), unit_angle(x, y)
        # Every direction leads to the opposite point.
        return torch.where(angle > math.pi - 1e-9, perpendicular(x), normalize(u)) * angle

    def displacement(self, x: Tensor, y: Tensor) -> Tensor:
        return self.proju(x, y - x)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        middle = normalize(x + y)
        return v - 2 * dot(middle, v) * middle

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return unit_angle(x, y).square().sum(-1, keepdim=keepdim)

    def spectrum(self, levels: int) -> ZonalSpectrum:
        """The first eigenspaces of the Laplacian: spherical harmonics."""
        degree, dim = np.arange(levels), self.dim
        if dim == 1:
            log_counts = np.log(np.minimum(degree + 1, 2))
            polynomials = np.eye(levels)
        else:
            order = (dim - 1) / 2
            log_counts = np.log(2 * degree + dim - 1) + gammaln(degree + dim - 1)
            log_counts -= gammaln(degree + 1) + gammaln(dim)
            polynomials = np.polynomial.chebyshev.chebinterpolate(
                lambda t: eval_gegenbauer(degree, order, t[:, None]), levels - 1
            ).T
            polynomials /= polynomials.sum(-1, keepdims=True)
        return ZonalSpectrum(degree * (degree + dim - 1), log_counts, polynomials)

    def cosine(self, a: Tensor, b: Tensor) -> Tensor:
        """The cosines of the distances between embedded points: `... x n x m`."""
        return a @ b.mT

    def from_unit(self, unit: Tensor) -> Tensor:
        direction = unit_to_normal(unit[..., -self.width :])
        if self.pole is None:
            return normalize(direction)
        pole = self.pole.to(unit)
        angle = torch.from_numpy(np.interp(unit[..., :1].cpu().numpy(), *self._angle_law))
        return Sphere.expmap(self, pole, angle.to(unit) * normalize(self.proju(pole, direction)))

    @cached_property
    def _angle_law(self) -> tuple[np.ndarray, np.ndarray]:
        """The distribution function of the angle to the pole, tabulated."""
        # The incomplete beta function underflows for a small cap in high dimension.
        edges = np.linspace(0, self.radius, 8193)
        log_density = (self.dim - 1) * np.log(np.sin((edges[1:] + edges[:-1]) / 2))
        mass = np.cumsum(np.r_[0, np.exp(log_density - log_density.max())])
        return mass / mass[-1], edges

    def component_bounds(self) -> Tensor:
        box = super().component_bounds()
        if self.pole is not None:
            angle = self.pole.clamp(-1, 1).acos()
            box = torch.stack([angle + self.radius, angle - self.radius]).clamp(0, math.pi).cos()
        return box if self.bounds is None else box.clamp(*self.bounds)

    def center(self) -> Tensor | None:
        return None if self.pole is None else self.confine(self.pole)

    def contains(self, x: Tensor) -> Tensor:
        if self.bounds is None:
            return self._in_cap(x, TOLERANCE)
        low, high = self.bounds.to(x)
        return self._in_cap(x, TOLERANCE) & ((x - x.clamp(low, high)).abs() <= TOLERANCE).all(-1)

    def confine(self, x: Tensor) -> Tensor:
        if self.pole is None:
            return self._into_bounds(x)
        pole = self.pole.to(x)
        if self.bounds is None:
            rim = self.expmap(pole, self.radius * normalize(self.logmap(pole, x)))
            return torch.where(self._in_cap(x).unsqueeze(-1), x, normalize(rim))
        nearest = self._into_bounds(x)
        outside = ~self._in_cap(nearest)
        if outside.any():
            nearest[outside] = self._pull_into_cap(x[outside], self._anchor.to(x))
        return nearest

    def _in_cap(self, x: Tensor, slack: float = 1e-13) -> Tensor:
        if self.pole is None:
            return super().contains(x)
        return unit_angle(self.pole.to(x), x).squeeze(-1) <= self.radius + slack

    def _into_bounds(self, x: Tensor) -> Tensor:
        return x if self.bounds is None else nearest_unit_vector(x, *self.bounds.to(x))

    def _pull_into_cap(self, x: Tensor, pole: Tensor) -> Tensor:
        """The least pull of `n x width` points towards the pole that satisfies cap and bounds."""
        # The pull is the cap's Lagrange multiplier. In a non-empty domain a full pull is enough.
        kept, best = torch.zeros_like(x[:, :1]), self._into_bounds(pole).expand_as(x)
        grid, rows = torch.arange(1, 17).to(x), torch.arange(len(x), device=x.device)
        for depth in range(1, 10):
            shares = kept + grid / 16**depth
            trials = self._into_bounds(torch.lerp(pole, x.unsqueeze(-2), shares.unsqueeze(-1)))
            inside = self._in_cap(trials).cumprod(-1).sum(-1, keepdim=True)
            best = torch.where(inside > 0, trials[rows, inside[:, 0] - 1], best)
            kept = kept + inside.to(x) / 16**depth
        return best

    def walk(self, x: Tensor, generator: torch.Generator) -> Tensor:
        if self.bounds is None:
            return x

        def turn(a: Tensor, b: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
            angle = step / torch.hypot(a, b).clamp_min(1e-3)
            return a * angle.cos() - b * angle.sin(), a * angle.sin() + b * angle.cos()

        low, high = self.bounds.to(x)
        return pairwise_walk(x, low, high, turn, self._in_cap, generator)
