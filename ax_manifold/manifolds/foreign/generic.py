"""Any geoopt manifold, through its own methods alone."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import geoopt
import torch
from torch import Tensor

from ax_manifold.manifolds.base import Manifold
from ax_manifold.manifolds.foreign.ball import Ball
from ax_manifold.manifolds.linalg import compose, norm, normal, normalize, unit_to_normal

MOST_COMPONENTS = 100  # each step decomposes a matrix of this many rows


def implements(geometry: geoopt.Manifold, method: str, *arguments: Tensor) -> bool:
    """Whether a call gets past the stub in geoopt's base class."""
    try:
        getattr(geometry, method)(*arguments)
    except NotImplementedError:
        return False
    return True


class Generic(Manifold):
    """A geometry that we know nothing about.

    Its `egrad2rgrad` is the inverse of its metric. So the square root of that linear map takes
    our tangent vectors, whose metric is the dot product, to the geometry's own.

    Args:
        geometry: In float64.
        pole: A point, in the geometry's shape.
        reach: The distance from `pole` that is searched, or None for all of a compact manifold.
    """

    def __init__(self, geometry: geoopt.Manifold, pole: Tensor, reach: float | None) -> None:
        if pole.numel() > MOST_COMPONENTS:
            raise ValueError(
                f"a geometry of your own may have {MOST_COMPONENTS} components, not "
                f"{pole.numel()}. Give a smaller shape"
            )
        super().__init__(tuple(pole.shape), 0)
        self.geometry, self.pole, self.reach = geometry, pole.flatten(), reach
        tangents = self._call("proju", self.pole, torch.eye(self.width).to(pole))
        self.dim = int(torch.linalg.matrix_rank(tangents, rtol=1e-5))
        if self.dim == 0:
            raise ValueError("the geometry has no direction to move in. Give a larger shape")
        self.has_dist = implements(geometry, "dist", pole, pole)
        self.has_logmap = implements(geometry, "logmap", pole, pole)
        self._pole_axes = self._decompose(self.pole)

    def _call(self, method: str, *tensors: Tensor) -> Tensor:
        # Copies, as some methods work in place. One batch axis, as not all broadcast.
        tensors = torch.broadcast_tensors(*tensors)
        if tensors[0].numel() == 0:
            return tensors[0]
        batch = (tensor.reshape(-1, *self.shape).clone() for tensor in tensors)
        result = getattr(self.geometry, method)(*batch).as_subclass(Tensor)
        return result.reshape(*tensors[0].shape[:-1], -1)

    def _decompose(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The `... x dim` lengths of unit steps along the `... x width x dim` principal axes."""
        inverse = self._call("egrad2rgrad", x.detach().unsqueeze(-2), torch.eye(self.width).to(x))
        values, vectors = torch.linalg.eigh((inverse + inverse.mT) / 2)
        return values[..., -self.dim :].clamp_min(1e-300).sqrt(), vectors[..., -self.dim :]

    def _apply_root(self, x: Tensor, u: Tensor, power: int) -> Tensor:
        lengths, axes = self._pole_axes if x is self.pole else self._decompose(x)
        return (u.unsqueeze(-2) @ compose(lengths**power, axes)).squeeze(-2)

    def embed(self, x: Tensor) -> Tensor:
        return x if self.reach is None else self.logmap(self.pole.to(x), x)

    def projx(self, x: Tensor) -> Tensor:
        return self._call("projx", x)

    def defect(self, x: Tensor) -> Tensor:
        # A geometry built from float32 constants projects no better than this.
        gap = super().defect(x)
        return gap * (gap > 1e-6 * x.norm(dim=-1))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self._apply_root(x, u, 0)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._apply_root(x, u, 1)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        end = self._call("expmap", x, self._apply_root(x, u, 1))
        # Textbook formulas divide by the length of the step.
        return self.projx(torch.where(norm(u) < 1e-14, x, end))

    def displacement(self, x: Tensor, y: Tensor) -> Tensor:
        return self._apply_root(x, y - x, -1)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        chord = self.displacement(x, y)
        if not (self.has_logmap or self.has_dist):
            return chord
        # Textbook formulas are 0 / 0 at equal points, and even an unused NaN spoils a gradient.
        near = norm(y - x) <= 1e-7 * norm(x) + 1e-12
        if near.any():
            aside = torch.arange(1, self.width + 1).to(x).sin()
            y = torch.where(near, self.expmap(x, 1e-2 * aside).detach(), y)
        if self.has_logmap:
            return torch.where(near, chord, self._apply_root(x, self._call("logmap", x, y), -1))
        with torch.enable_grad():  # the logarithm is the gradient of -dist^2 / 2
            start = x.detach().expand_as(chord).clone().requires_grad_()
            energy = self._call("dist", start, y).square().sum() / 2
            (slope,) = torch.autograd.grad(energy, start, create_graph=y.requires_grad)
        return torch.where(near, chord, -self.egrad2rgrad(x, slope))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self._apply_root(y, self._call("transp", x, y, self._apply_root(x, v, 1)), -1)

    def from_unit(self, unit: Tensor) -> Tensor:
        return self.projx(unit_to_normal(unit) * self.pole.norm().clamp_min(1).to(unit))

    def is_compact(self) -> bool:
        """Whether ever farther points project to a bounded set on which the metric stays finite."""
        draws = normal(64, self.width, generator=torch.Generator().manual_seed(0))
        near, far = self.projx(1e3 * draws), self.projx(1e6 * draws)
        if not far.isfinite().all() or far.abs().max() > 2 * near.abs().max():
            return False
        return bool(self._decompose(far)[0].min() > 1e-3 * self._pole_axes[0].min())

    def component_bounds(self) -> Tensor:
        return self._box.clone()

    @cached_property
    def _box(self) -> Tensor:
        """Climb each component both ways from its most extreme sample, and add a wide margin."""
        domain: Any = self if self.reach is None else Ball(self, self.pole, self.reach)
        x = domain.scatter(512, torch.Generator().manual_seed(0))
        goals = torch.cat([-torch.eye(self.width), torch.eye(self.width)]).to(x)
        best, index = (x @ goals.T).max(0)
        x, step = x[index], torch.full_like(best, self.reach or domain.spread).unsqueeze(-1) / 2
        for _ in range(12):
            moved = domain.move(x, step * normalize(self.egrad2rgrad(x, goals)))
            better = (moved * goals).sum(-1, keepdim=True) > (x * goals).sum(-1, keepdim=True)
            x, step = torch.where(better, moved, x), torch.where(better, step, step / 3)
        low, high = (x * goals).sum(-1).chunk(2)
        margin = (high + low) / 2 + 1e-6
        return torch.stack([-low - margin, high + margin])
