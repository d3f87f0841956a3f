"""Linear equations on curved manifolds: meeting them exactly, also at a boundary.

An equation on ranges or weights survives any step between points that meet it. On a curved factor
every step leaves it, and a boundary or another spelling can undo the step back.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ax_manifold.domains.arithmetic import Array
from ax_manifold.domains.projection import Projection
from ax_manifold.domains.rules import Rules
from ax_manifold.manifolds.base import Manifold
from ax_manifold.manifolds.categorical import Categorical
from ax_manifold.manifolds.flat import Flat
from ax_manifold.manifolds.polytope import nearest_in_polytope
from ax_manifold.manifolds.product import Product
from ax_manifold.manifolds.torus import Torus

ROUNDING = 1e-13  # of a point's norm: what the arithmetic of a step may get wrong in a component
CUTS = 5  # the most planes that stand for the boundaries at one point


def has_curved_equations(base: Product, rules: Rules) -> bool:
    """Whether an equation reads anything but ranges and weights."""
    read = rules.comparisons.reads[rules.comparisons.equal].any(0)
    pairs = zip(base.factors, base.columns, strict=True)
    return any(read[columns].any() for factor, columns in pairs if not isinstance(factor, Flat))


def projection_onto(base: Product, rules: Rules) -> Projection:
    """The projection that suits `rules`."""
    return (EquationProjection if has_curved_equations(base, rules) else Projection)(base, rules)


class EquationProjection(Projection):
    """A projection whose points meet the equations to the last bits, and hold true zeros.

    The boundaries of curved factors enter each step as cutting planes. Otherwise a step onto the
    equations and one back into the domain would undo each other.
    """

    def _unblocked(self, x: Array, rows: Array, excess: Array) -> None:
        """The cutting planes do this, for all rules at once."""

    def _blocked(self, x: Array, u: Array) -> Array:
        """The part of `n x width` directions that leaves the domain of a curved factor."""
        blocked = np.zeros_like(u)
        for factor, columns in self._curved:
            if factor.restricted:
                start = torch.from_numpy(x[:, columns])
                way = factor.proju(start, torch.from_numpy(u[:, columns]))
                size = way.norm(dim=-1, keepdim=True)
                way = way / size.clamp_min(1e-300)
                blocked[:, columns] = (size * (way - factor.feasible_part(start, way))).numpy()
        return blocked

    def _nearest(
        self, x: Array, u: Array, low: Array, high: Array, rows: Array, room: Array
    ) -> tuple[Array, Array]:
        """The steps nearest to `u` that meet `rows` and cross no boundary, and their errors."""
        equal = self._equal
        step, _, error = nearest_in_polytope(u, low, high, rows, room, equal, 1e-15, 12)
        for _ in range(CUTS):
            blocked = self._blocked(x, step)
            lengths = np.linalg.norm(blocked, axis=-1, keepdims=True)
            is_cut = lengths > 1e-3 * np.linalg.norm(step, axis=-1, keepdims=True) + 1e-12
            if not is_cut.any():
                break
            rows = np.concatenate([rows, np.where(is_cut, blocked / lengths, 0.0)[:, None]], 1)
            room, equal = np.pad(room, [(0, 0), (0, 1)]), np.r_[equal, False]
            cut, _, left = nearest_in_polytope(u, low, high, rows, room, equal, 1e-15, 12)
            step, error = np.where(is_cut, cut, step), np.where(is_cut[:, 0], left, error)
        return step, error

    def _step(
        self, x: Array, low: Array, high: Array, rows: Array, room: Array
    ) -> tuple[Array, Array]:
        for factor, columns in self._curved:
            if isinstance(factor, Torus):  # an equation reads an angle within its range
                ends = factor.radians(
                    factor.component_bounds()[:, None] - torch.from_numpy(x[:, columns])
                )
                low[:, columns], high[:, columns] = ends.clamp(-0.5, 0.5).numpy()
        return self._nearest(x, np.zeros_like(x), low, high, rows, room)

    def _moved(self, factor: Manifold, x: Tensor, step: Tensor) -> Tensor:
        if isinstance(factor, Torus):
            last = torch.nextafter(factor.high, factor.low)
            return factor.confine((x + step / factor.to_radians).clamp(factor.low, last))
        return factor.move(x, step)

    @cached_property
    def _extents(self) -> list[float]:
        return [float(factor.component_bounds().abs().max()) for factor, _ in self._curved]

    def _tidied(self, x: Array, slopes: Array) -> Array:
        """Take out the rounding of a step. An equation like `u_2 == 0` has no terms to excuse it.

        It comes before the spelling, which a w of -1e-17 would turn into the negative quaternion.
        """
        noise, equal = np.zeros_like(x), self.comparisons.equal
        for (factor, columns), extent in zip(self._curved, self._extents, strict=True):
            size = np.linalg.norm(x[:, columns], axis=-1, keepdims=True) + 1e-3 * extent
            if isinstance(factor, Torus | Categorical):  # fixed angles and choices keep their bits
                own = torch.from_numpy(x[:, columns])
                size = size * (factor.egrad2rgrad(own, torch.ones_like(own)) != 0).numpy()
            noise[:, columns] = ROUNDING * size
        slopes = slopes[:, equal]  # which are zero for the parts of an `or` that do not bind
        x = np.where(slopes.any(1) & (np.abs(x) < noise), 0.0, x)
        misses = self.comparisons.excess(x).values[:, equal] * slopes.any(-1)
        reach = slopes * (noise * (x != 0))[:, None]
        near = (np.abs(misses) <= np.abs(reach).sum(-1)).all(-1) & misses.any(-1)
        if near.any():
            shares = (np.linalg.pinv(reach[near]) @ misses[near, :, None])[..., 0]
            x[near] -= noise[near] * (x[near] != 0) * shares.clip(-1, 1)
        return super()._tidied(x, slopes)

    def _direction(self, x: Array, u: Array, low: Array, high: Array, rows: Array) -> Array:
        return self._nearest(x, u, low, high, rows, np.zeros(rows.shape[:2]))[0]

    def feasible_part(self, points: Tensor, directions: Tensor) -> Tensor:
        by_cuts = torch.as_tensor(self.read & ~self.flat, device=points.device)
        inside = self.base.feasible_part(points, directions)
        return self._along(points, torch.where(by_cuts, directions, inside))
