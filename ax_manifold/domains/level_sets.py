"""A random walk along equations and thin bands on curved manifolds, which any plain step leaves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from ax_manifold.domains.arithmetic import Array, Rule
from ax_manifold.domains.equations import ROUNDING, EquationProjection, has_curved_equations
from ax_manifold.domains.logic import leaves_of
from ax_manifold.domains.rules import Rules
from ax_manifold.manifolds.base import Manifold
from ax_manifold.manifolds.flat import Flat
from ax_manifold.manifolds.linalg import norm, normalize, uniform
from ax_manifold.manifolds.product import Product
from ax_manifold.manifolds.torus import Torus

THIN = 0.05  # the share of a domain below which a band is too thin for rejection


def level_set_walk(base: Product, rules: Rules) -> LevelSetWalk | None:
    """The walk for `rules`, or None if they hold no equation or thin band on a curved factor."""
    widths, changed, row = _band_widths(base, rules), [], 0
    for rule in rules.rules:
        if isinstance(rule, Rule) and widths[row] > 0:
            rule = replace(rule, relation="==")
        changed.append(rule)
        leaves = [rule] if isinstance(rule, Rule) else leaves_of(rule.condition)
        row += sum(isinstance(leaf, Rule) for leaf in leaves)
    rules = rules.only(changed) if widths.any() else rules
    return LevelSetWalk(base, rules, widths) if has_curved_equations(base, rules) else None


def _band_widths(base: Product, rules: Rules) -> Array:
    """For one side of each thin band through a curved factor, its width. For all others, zero."""
    comparisons, curved = rules.comparisons, np.zeros(base.width, dtype=bool)
    for factor, columns in zip(base.factors, base.columns, strict=True):
        curved[columns] = not isinstance(factor, Flat) and factor.dim > 0
    widths = np.zeros(len(comparisons.rules))
    is_side = comparisons.matrix[:, curved].any(-1) & ~comparisons.equal & ~comparisons.optional
    rows = np.flatnonzero(is_side)
    lengths = np.linalg.norm(comparisons.matrix[rows], axis=-1)
    normals = comparisons.matrix[rows] / lengths[:, None]
    pairs = np.argwhere(np.triu(cdist(normals, -normals) < 1e-12))
    if len(pairs) > 0:
        x = base.canonical(base.sample(1024, torch.Generator().manual_seed(0))).numpy()
        broken = comparisons.excess(x).values[:, rows] > 0
        offsets = comparisons.constants[rows] / lengths
        for pair in pairs:
            # A band at the edge of the domain is a cap, which plain steps cross easily.
            sides, inside = broken[:, pair].mean(0), 1 - broken[:, pair].any(-1).mean()
            if inside < min(THIN, *sides):
                widths[rows[pair[0]]] = -offsets[pair].sum() * lengths[pair[0]]
    return widths.clip(min=0)


class LevelSetWalk(EquationProjection):
    """Proposals that keep the equations, and may leave the domain in other ways.

    Moving those back would pile points up on the boundaries, so the caller rejects them. Steps are
    symmetric to first order, which makes the walk's law nearly uniform in the manifold's metric.

    Args:
        base: The domain without the rules.
        rules: The rules, with one side of each thin band as an equation.
        widths: For each comparison, how far below zero its excess may lie in a band.
    """

    def __init__(self, base: Product, rules: Rules, widths: Array) -> None:
        super().__init__(base, rules)
        self.widths = widths

    def _blocked(self, x: Array, u: Array) -> Array:
        return np.zeros_like(u)

    def _moved(self, factor: Manifold, x: Tensor, step: Tensor) -> Tensor:
        is_torus = isinstance(factor, Torus)
        return super()._moved(factor, x, step) if is_torus else factor.retr(x, step)

    def _equations_at(self, x: Array) -> Array:
        """`n x comparisons`: the equations that each point is held to."""
        binding = self.binding(x)
        return np.tile(self.comparisons.equal, (len(x), 1)) & (True if binding is None else binding)

    def _random_levels(self, count: int, generator: torch.Generator) -> Array:
        return -self.widths * uniform(count, len(self.widths), generator=generator).numpy()

    def onto(self, points: Tensor, generator: torch.Generator) -> Tensor:
        """Move `n x width` points onto the nearest equations, and anywhere across each band."""
        x = self.spelled(points).cpu().numpy()
        levels = self._random_levels(len(x), generator)
        return torch.from_numpy(self._landed(x, self._equations_at(x), levels)).to(points)

    @np.errstate(all="ignore")
    def _landed(self, x: Array, binding: Array, levels: Array) -> Array:
        x = self._onto(x, self._limits(x.shape), binding, levels)
        if any(factor.discrete for factor, _ in self._straight):
            snapped = self.base.snap(torch.from_numpy(x))
            pinned = LevelSetWalk(self.base.pinned(snapped), self.rules, self.widths)
            x = pinned._onto(snapped.numpy(), pinned._limits(x.shape), binding, levels)
        return x

    def shifted(self, x: Tensor, to: Tensor, away: Tensor, share: Tensor | float) -> Tensor:
        """`n x width` points plus a share of the way from one point to another."""
        x = self.spelled(x)
        flat, read = (torch.as_tensor(each, device=x.device) for each in (self.flat, self.read))
        way = self.base.displacement(x, to) - self.base.displacement(x, away)
        # On a curved factor the length of that way depends on `x`, which would bias the walk.
        length = norm(self.base.displacement(to, away)[:, read & ~flat])
        way = torch.where(read, normalize(self._tangent(x, way * (read & ~flat))) * length, way)
        moved = torch.where(flat, x + share * (to - away), self._stepped(x, share * way))
        levels = self.comparisons.excess(x.cpu().numpy()).values
        return self._returned(x, moved, np.where(self.widths > 0, levels, 0.0))

    def turned(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """Steps of the curved factors in any direction, from a hundredth of their spread up."""
        x = self.spelled(x)
        parts = zip(self.base.factors, self.base.split(x), strict=True)
        way = self.base.join([f.spread * f.random_direction(own, generator) for f, own in parts])
        way = way * 100 ** -(uniform(len(x), 1, generator=generator).to(x) ** 2)
        moved = self._stepped(x, self._tangent(x, way))
        return self._returned(x, moved, self._random_levels(len(x), generator))

    def _tangent(self, points: Tensor, directions: Tensor) -> Tensor:
        """Directions without the part that breaks an equation on curved factors alone."""
        x, u = points.cpu().numpy(), directions.cpu().numpy()
        own = self._equations_at(x) & ~self.comparisons.reads[:, self.flat].any(-1)
        slopes = self.comparisons.excess(x, with_slopes=True, binding=own).slopes
        rows = self._frame(x, slopes[:, own.any(0)], 0.0)[1] * ~self.flat
        rows /= np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-300
        along = u - (np.linalg.pinv(rows, 1e-9) @ (rows @ u[..., None]))[..., 0]
        along[np.abs(along) < ROUNDING * np.linalg.norm(u, axis=-1, keepdims=True)] = 0.0
        return torch.from_numpy(along).to(directions)

    def _stepped(self, x: Tensor, way: Tensor) -> Tensor:
        """A step of the curved factors, after which no angle that an equation reads has wrapped."""
        moved = torch.where(torch.as_tensor(self.flat, device=x.device), x, self.base.retr(x, way))
        read = self.comparisons.reads[self.comparisons.equal].any(0)
        for factor, columns in self._curved:
            if isinstance(factor, Torus):
                own = x[:, columns] + way[:, columns] / factor.to_radians.to(x)
                is_read = torch.as_tensor(read[columns], device=x.device)
                moved[:, columns] = torch.where(is_read, own, moved[:, columns])
        return moved

    def _returned(self, x: Tensor, moved: Tensor, levels: Array) -> Tensor:
        """`moved` back on the equations of `x`, or `x` if it has left its spelling or a range."""
        kept = (self.spelled(moved) == moved).all(-1)
        for factor, own in zip(self.base.factors, self.base.split(moved), strict=True):
            kept &= factor.contains(own) if isinstance(factor, Flat) else True
        y, start = x.clone(), x[kept].cpu().numpy()
        if kept.any():
            binding, own = self._equations_at(start), levels[kept.cpu().numpy()]
            y[kept] = torch.from_numpy(self._landed(moved[kept].cpu().numpy(), binding, own)).to(x)
        return y
