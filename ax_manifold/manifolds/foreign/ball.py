"""Wrappers that give a geometry its shape, its scale and a geodesic ball as its domain."""

from __future__ import annotations

from abc import abstractmethod

import torch
from torch import Tensor

from ax_manifold.manifolds.base import TOLERANCE, Manifold
from ax_manifold.manifolds.linalg import dot, norm, normalize, uniform, unit_to_normal

# These read nothing of a manifold but `embed` and `curvature`, which wrappers pass on.
_PORTABLE_KERNELS = ("hyperbolic", "log_euclidean")


class Chart(Manifold):
    """A non-compact geometry, embedded by the logarithmic map at `pole`. `Ball` samples it.

    Args:
        pole: A point, in the user's shape.
        dim: The intrinsic dimension.
        reach: `component_bounds` holds every point within this distance of `pole`.
    """

    def __init__(self, pole: Tensor, dim: int, reach: float) -> None:
        super().__init__(tuple(pole.shape), dim)
        self.pole, self.reach = pole.flatten(), reach

    def embed(self, x: Tensor) -> Tensor:
        return self.logmap(self.pole.to(x), x)

    def from_unit(self, unit: Tensor) -> Tensor:
        return tangent_ball(self, self.pole.to(unit), self.reach, unit, unit[..., :1])

    @abstractmethod
    def component_bounds(self) -> Tensor: ...


def tangent_ball(
    space: Manifold, pole: Tensor, radius: float, unit: Tensor, share: Tensor
) -> Tensor:
    """Points whose logarithms are uniform in a ball, from `... x width` and `... x 1` draws."""
    direction = normalize(space.proju(pole, unit_to_normal(unit)))
    return space.expmap(pole, radius * share ** (1 / space.dim) * direction)


class View(Manifold):
    """`space` with values of `shape`, lengths multiplied by `scale`, and `pole` as its middle."""

    def __init__(
        self,
        space: Manifold,
        shape: tuple[int, ...],
        scale: float = 1.0,
        pole: Tensor | None = None,
    ) -> None:
        super().__init__(shape, space.dim)
        self.space, self.scale, self._middle = space, scale, pole
        self.unit_width, self.restricted = space.unit_width, space.restricted
        self.curvature = getattr(space, "curvature", 0.0) / scale**2
        self.kernels = tuple(name for name in space.kernels if name in _PORTABLE_KERNELS)  # type: ignore[misc]

    def extra_repr(self) -> str:
        return repr(self.space)

    def embed(self, x: Tensor) -> Tensor:
        return self.space.embed(x) * self.scale

    def projx(self, x: Tensor) -> Tensor:
        return self.space.projx(x)

    def defect(self, x: Tensor) -> Tensor:
        return self.space.defect(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self.space.proju(x, u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.space.egrad2rgrad(x, u) / self.scale

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self.space.expmap(x, u / self.scale)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.space.retr(x, u / self.scale)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return self.space.logmap(x, y) * self.scale

    def displacement(self, x: Tensor, y: Tensor) -> Tensor:
        return self.space.displacement(x, y) * self.scale

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self.space.dist2(x, y, keepdim=keepdim) * self.scale**2

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.space.transp(x, y, v)

    def from_unit(self, unit: Tensor) -> Tensor:
        return self.space.from_unit(unit)

    def component_bounds(self) -> Tensor:
        return self.space.component_bounds()

    def center(self) -> Tensor | None:
        if self._middle is None:
            return self.space.center()
        return self.confine(self.projx(self._middle.flatten()))

    def contains(self, x: Tensor) -> Tensor:
        return self.space.contains(x)

    def confine(self, x: Tensor) -> Tensor:
        return self.space.confine(x)

    def move(self, x: Tensor, u: Tensor) -> Tensor:
        return self.space.move(x, u / self.scale)


class Ball(View):
    """The points of `space` within `radius` of `pole`.

    Designs are uniform in the tangent ball. By volume, nearly all of a hyperbolic ball is rim.

    Args:
        space: The geometry.
        pole: The middle, in the user's shape.
        radius: The largest distance from it.
        margin: How far inside the rim our own points stay, for the sake of a less exact `dist`.
    """

    def __init__(self, space: Manifold, pole: Tensor, radius: float, margin: float = 0.0) -> None:
        super().__init__(space, tuple(pole.shape))
        self.pole, self.radius, self.rim = pole.flatten(), radius, radius - margin
        self.unit_width, self.restricted = self.width + 1, True

    def from_unit(self, unit: Tensor) -> Tensor:
        return tangent_ball(self.space, self.pole.to(unit), self.rim, unit[..., 1:], unit[..., :1])

    def scatter(self, count: int, generator: torch.Generator) -> Tensor:
        unit = uniform(count, self.unit_width, generator=generator)
        unit[:, 0] = (1.2 * unit[:, 0]).clamp_max(1)  # a sixth lie on the rim
        return self.from_unit(unit)

    def center(self) -> Tensor:
        return self.pole.clone()

    def contains(self, x: Tensor) -> Tensor:
        distance = self.space.logmap(self.pole.to(x), x).norm(dim=-1)
        return distance <= self.radius * (1 + TOLERANCE)

    def confine(self, x: Tensor) -> Tensor:
        pole = self.pole.to(x)
        outward = self.space.logmap(pole, x)
        length = norm(outward)
        outside = length > self.rim
        if not outside.any():
            return x
        return torch.where(outside, self.space.expmap(pole, outward * (self.rim / length)), x)

    def move(self, x: Tensor, u: Tensor) -> Tensor:
        # A step longer than the ball is wide gains nothing, and may overflow.
        return self.confine(self.space.retr(x, u * (2 * self.rim / norm(u)).clamp_max(1)))

    def feasible_part(self, x: Tensor, u: Tensor) -> Tensor:
        inward = self.space.logmap(x, self.pole.to(x))
        length = norm(inward)
        leaving = dot(u, inward).clamp_max(0) * (length >= self.rim * (1 - 1e-6))
        return u - leaving * inward / length.square()
