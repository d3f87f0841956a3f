"""Flat, hyperbolic and spherical space in geoopt's coordinates."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ax_manifold.manifolds.foreign.ball import Chart
from ax_manifold.manifolds.linalg import dot, norm

# In units of the radius of curvature. Just beyond, geoopt's own check refuses a point.
FARTHEST = 12.0


class Flat(Chart):
    """Euclidean space."""

    def __init__(self, pole: Tensor, reach: float) -> None:
        super().__init__(pole, pole.numel(), reach)

    def projx(self, x: Tensor) -> Tensor:
        return x

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return y - x

    def component_bounds(self) -> Tensor:
        return torch.stack([self.pole - self.reach, self.pole + self.reach])


class Stereographic(Chart):
    """The metric 2 |dx| / (1 + curvature |x|^2). Below zero, this is the Poincaré ball."""

    def __init__(self, curvature: float, pole: Tensor, reach: float) -> None:
        super().__init__(pole, len(pole), reach)
        self.curvature, self.root = curvature, math.sqrt(abs(curvature))
        self.kernels = ("hyperbolic",) if curvature < 0 else ()  # type: ignore[misc]
        offset = float(self._length(norm(pole)))
        self.farthest = offset + reach
        limit = FARTHEST if curvature < 0 else math.pi * (1 - 1e-4)
        if self.farthest * self.root > limit:
            raise ValueError(
                f"center lies {offset:.4g} from the origin and radius is {reach:.4g}, but at "
                f"curvature {curvature:.4g} these coordinates end {limit / self.root:.4g} from "
                "the origin. Give a smaller radius, or a center nearer the origin"
            )

    def _length(self, size: Tensor) -> Tensor:
        """The distance from the origin of a point whose coordinates have norm `size`."""
        if self.curvature == 0:
            return 2 * size
        scaled = size * self.root
        half = scaled.atan() if self.curvature > 0 else scaled.clamp_max(1 - 1e-15).atanh()
        return half * (2 / self.root)

    def _size(self, length: Tensor) -> Tensor:
        """The inverse of `_length`."""
        if self.curvature == 0:
            return length / 2
        half = length * (self.root / 2)
        return (half.tan() if self.curvature > 0 else half.tanh()) / self.root

    def _seen_from(self, x: Tensor, y: Tensor) -> Tensor:
        """`y` after the translation that takes `x` to the origin: the Möbius sum of -x and y."""
        k, step = self.curvature, y - x
        near, gap = 1 + k * dot(x, x), k * dot(step, step)
        return (near * step + gap * x) / (near * (1 + k * dot(y, y)) - gap).clamp_min(1e-300)

    def embed(self, x: Tensor) -> Tensor:
        if self.curvature <= 0:
            return super().embed(x)
        # The sphere itself: a logarithmic map would tear it apart opposite the pole.
        y = self._seen_from(self.pole.to(x), x)
        square = dot(y, y)
        return 2 * torch.cat([y, self.root * square], -1) / (1 + self.curvature * square)

    def projx(self, x: Tensor) -> Tensor:
        if self.curvature >= 0:
            return x
        return x * ((1 - 1e-5) / (self.root * norm(x))).clamp_max(1)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return u * (1 + self.curvature * dot(x, x)) / 2

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        length = norm(u)
        return self._seen_from(-x, u * (self._size(length) / length))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        seen = self._seen_from(x, y)
        size = norm(seen)
        return seen * (self._length(size) / size)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        k = self.curvature
        xx, xy, yy, xv, yv = dot(x, x), dot(x, y), dot(y, y), dot(x, v), dot(y, v)
        turn = (xv + k * (2 * xy * xv - xx * yv)) * y - (yv + k * xv * yy) * x
        return v + 2 * k * turn / (1 + 2 * k * xy + k**2 * xx * yy)

    def component_bounds(self) -> Tensor:
        size = self._size(self.pole.new_full((self.width,), self.farthest))
        return torch.stack([-size, size])


class Hyperboloid(Chart):
    """The upper sheet of x0^2 - |x1, ...|^2 = k, whose curvature is -1 / k.

    Tangent vectors are those of the Poincaré ball, after a leading zero.
    """

    def __init__(self, k: float, pole: Tensor, reach: float) -> None:
        if not k > 0:
            raise ValueError(f"the geometry has k = {k:g}. Give Lorentz a positive k")
        super().__init__(pole, len(pole) - 1, reach)
        self.k, self.apex, self.curvature = k, math.sqrt(k), -1 / k
        self.ball = Stereographic(self.curvature, self._to_ball(pole), reach)
        self.kernels = self.ball.kernels  # type: ignore[misc]

    def _to_ball(self, x: Tensor) -> Tensor:
        return x[..., 1:] / (1 + x[..., :1] / self.apex)

    def _lift(self, across: Tensor) -> Tensor:
        return torch.cat([(self.k + dot(across, across)).sqrt(), across], -1)

    def embed(self, x: Tensor) -> Tensor:
        return self.ball.embed(self._to_ball(x))

    def projx(self, x: Tensor) -> Tensor:
        return self._lift(x[..., 1:])

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return pad(u[..., 1:], (1, 0))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        across = x[..., 1:]
        boost = u[..., :1] + dot(across, u[..., 1:]) / (self.apex + x[..., :1])
        return pad(u[..., 1:] + across * boost / self.apex, (1, 0))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        y = self.ball.expmap(self._to_ball(x), u[..., 1:])
        return self._lift(2 * y / (1 - dot(y, y) / self.k).clamp_min(1e-15))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return pad(self.ball.logmap(self._to_ball(x), self._to_ball(y)), (1, 0))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return pad(self.ball.transp(self._to_ball(x), self._to_ball(y), v[..., 1:]), (1, 0))

    def component_bounds(self) -> Tensor:
        height = self.apex * math.cosh(self.ball.farthest / self.apex)
        box = self.pole.new_tensor([[-height], [height]]).repeat(1, self.width)
        box[0, 0] = self.apex * (1 - 1e-12)
        return box
