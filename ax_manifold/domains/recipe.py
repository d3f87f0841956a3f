"""Mixtures as they are dosed: in steps, from a few ingredients, and in no useless traces."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ax_manifold.manifolds.base import TOLERANCE
from ax_manifold.manifolds.linalg import TINY, as_double, normal, uniform
from ax_manifold.manifolds.program import MixedProgram
from ax_manifold.manifolds.simplex import Simplex

Array = np.ndarray


class Recipe(Simplex):
    """A simplex of which only some points can be made. None of them is ever enumerated.

    Args:
        size: The number of weights.
        bounds: A `size x 2` array of limits on the weights.
        total: Their sum.
        step_size: Each weight is a multiple of it.
        max_nonzero: The most weights above zero.
        min_if_used: The least of each weight, unless it is zero.

    Attributes:
        sparse: Whether it matters which ingredients are present.
        least: The least of each weight that is above zero.
        most: The most of each weight.
    """

    discrete = combinatorial = True

    def __init__(
        self,
        size: int,
        bounds: Any = None,
        total: float = 1.0,
        step_size: float | None = None,
        max_nonzero: int | None = None,
        min_if_used: Any = None,
    ) -> None:
        super().__init__(size, bounds, total=total)
        self.step_size, self.min_if_used = step_size, min_if_used
        self.gridded = step_size is not None
        self.max_nonzero = min(max_nonzero or size, size)
        self.sparse = self.max_nonzero < size or min_if_used is not None
        low, self.most = self.bounds.numpy()
        self.required = low > 0
        self.least = np.maximum(low, 0.0 if min_if_used is None else min_if_used)
        if step_size:
            self.least = self._dosed(np.ceil(self.least / step_size - 1e-7).clip(int(self.sparse)))
            self.most = self._dosed(np.floor(self.most / step_size + 1e-7))
        self.usable = (self.least <= self.most) & (self.most > 0)
        self.most = self.most * self.usable
        self._example = self._any_recipe()
        self._plain = Simplex(size, total=total)

    def _dosed(self, steps: Array) -> Array:
        """Numbers of steps as people write the amounts: 0.3, and not 0.30000000000000004."""
        return (steps * self.step_size).round(13 - math.ceil(math.log10(self.total))) + 0.0

    def _any_recipe(self) -> Array:
        if (self.required & ~self.usable).any() or (point := self._described_point()) is None:
            raise ValueError("the domain is empty")
        return np.where(point > 1e-9 * self.total, point, 0.0)

    def describe(self, program: MixedProgram, columns: Array) -> None:
        super().describe(program, columns)
        if self.step_size:
            program.on_grid(columns, self.step_size)
        if self.sparse:
            program.switched(columns, self.least, self.most, self.max_nonzero)

    def _with_bounds(self, bounds: Tensor) -> Recipe:
        rules = self.step_size, self.max_nonzero, self.min_if_used
        return Recipe(self.width, bounds, self.total, *rules)

    # Which points can be made

    def breaches(self, x: Array) -> tuple[Array, Array]:
        """Which points have too many ingredients, and which have too little of one."""
        used = x > 1e-13 * self.total
        traces = used & (x < self.least - TOLERANCE * self.total)
        return used.sum(-1) > self.max_nonzero, traces.any(-1)

    def _makeable(self, x: Array) -> Array:
        too_many, too_little = self.breaches(x)
        valid, slack = ~(too_many | too_little), TOLERANCE * self.total
        if self.step_size:
            valid &= (np.abs(x - self._dosed((x / self.step_size).round())) <= slack).all(-1)
        return valid

    def is_snapped(self, x: Tensor) -> Tensor:
        return torch.as_tensor(self._makeable(x.detach().cpu().numpy()), device=x.device)

    def snap(self, x: Tensor) -> Tensor:
        rows = x.detach().cpu().numpy().reshape(-1, self.width).clip(0)
        valid = self._makeable(rows) & ((rows <= self.most) & (rows >= self._floor)).all(-1)
        valid &= np.abs(rows.sum(-1) - self.total) <= 1e-13 * self.total
        if not valid.all():
            rows[~valid] = self._filled(rows[~valid], self._ingredients(rows[~valid]))
        rows = np.where(rows > 1e-13 * self.total, rows.clip(self.least, self.most), 0.0)
        rows = self._rounded(rows) if self.step_size else rows
        return torch.from_numpy(rows).to(x).view(x.shape)

    @cached_property
    def _floor(self) -> Array:
        return self.least * self.required

    def _ingredients(self, x: Array) -> Array:
        """Which of `n x width` weights to keep: the largest, as many as can make the total."""
        if not self.sparse:
            return np.broadcast_to(self.usable, x.shape)
        wanted = ((x > self.least / 2) | self.required).sum(-1, keepdims=True)
        counts, slack = np.arange(1, self.width + 1), 1e-12 * self.total
        allowed = (counts >= self.required.sum()) & (counts <= self.max_nonzero)
        allowed &= counts <= self.usable.sum()
        kept, waiting = np.tile(self._example > 0, (len(x), 1)), np.arange(len(x))
        priority = x / self.total + 4.0 * self.required - 8.0 * ~self.usable
        # Where the largest cannot make the total, those of a recipe that does are brought in.
        for carrier in np.argsort(-self._example)[: 1 + np.count_nonzero(self._example)]:
            order = np.argsort(-priority[waiting], -1, kind="stable")
            fits = allowed & (self.least[order].cumsum(-1) <= self.total + slack)
            fits &= self.most[order].cumsum(-1) >= self.total - slack
            count = np.where(fits, np.abs(counts - wanted[waiting]), np.inf).argmin(-1)
            found = fits.any(-1)
            kept[waiting[found]] = (order.argsort(-1) <= count[:, None])[found]
            if len(waiting := waiting[~found]) == 0:
                break
            priority[:, carrier] += 2.0
        return kept

    def _filled(self, x: Array, kept: Array) -> Array:
        low = self.least * kept if self.sparse else self._floor
        limits = np.stack(np.broadcast_arrays(low, self.most * kept))
        weights = torch.from_numpy((x + 1e-15 * self.total) * kept)
        return self._plain.within(torch.from_numpy(limits)).confine(self.projx(weights)).numpy()

    def _rounded(self, x: Array) -> Array:
        """Round down, and give the steps left over to the largest remainders."""
        assert self.step_size
        steps = np.floor(x / self.step_size + 1e-7)
        left = round(self.total / self.step_size) - steps.sum(-1, keepdims=True)
        rank = np.argsort(steps - x / self.step_size, -1, kind="stable").argsort(-1)
        return self._dosed(steps + (rank < left))

    def canonical(self, x: Tensor) -> Tensor:
        return self.snap(x if self.step_size else super().canonical(x))

    def resolved(self, x: Tensor) -> Tensor:
        return x / (self.step_size / 100) if self.step_size else super().resolved(x)

    def unround(self, x: Tensor) -> tuple[Tensor, Tensor]:
        points, near = super().unround(x)
        if (rows := near & ~self.is_snapped(points)).any():
            nearest = self.snap(points[rows])
            explained = ((nearest - x[rows]).abs() <= self._written_error(x[rows])).all(-1)
            points[rows] = torch.where(explained[:, None], nearest, points[rows])
        return points, near

    # The search

    def relaxed(self, x: Tensor) -> Simplex:
        low, high = as_double(np.stack([self._floor, self.most])).to(x)
        if self.sparse:
            low, high = as_double(self.least).to(x) * (x > 0), high * (x > 0)
        return self._plain.within(torch.stack([low, high]))

    def pinned(self, x: Tensor) -> Simplex:
        return self._plain.within(torch.stack([x, x])) if self.step_size else self.relaxed(x)

    def center(self) -> Tensor | None:  # type: ignore[override]
        return None if self.sparse else self.snap(super().center())

    def _draw(self, weights: Tensor, counts: Tensor, generator: torch.Generator) -> Array:
        """Recipes of `n x 1` random ingredients, in the proportions of `n x width` if they fit."""
        keys = uniform(*weights.shape, generator=generator).numpy() + self.required - ~self.usable
        kept = (-keys).argsort(-1).argsort(-1) < counts.numpy().clip(self.required.sum())
        floor = self.least * kept
        rest = (self.total - floor.sum(-1, keepdims=True)).clip(0)
        shares = weights.cpu().numpy() * kept
        x = floor + rest * shares / shares.sum(-1, keepdims=True)
        # Clipping would put an additive at its limit in nearly every recipe.
        over, within = x > self.most, floor + (self.most - floor) * np.exp(-weights.cpu().numpy())
        room = (self.most - x) * (kept & ~over)
        spare = ((x - within) * over).sum(-1, keepdims=True) / (room.sum(-1, keepdims=True) + TINY)
        return np.where(over, within, x + room * spare.clip(max=1))

    @cached_property
    def _room(self) -> int:
        """The most ingredients that one recipe can hold."""
        fitting = (np.sort(self.least[self.usable]).cumsum() <= self.total * (1 + 1e-12)).sum()
        return int(min(self.max_nonzero, fitting))

    def scatter(self, count: int, generator: torch.Generator) -> Tensor:
        weights = -uniform(count, self.width, generator=generator).clamp_min(1e-12).log()
        counts = (self._room * uniform(count, 1, generator=generator) ** 0.5).floor() + 1
        return self.snap(torch.from_numpy(self._draw(weights, counts, generator)))

    def design(self, unit: Tensor, generator: torch.Generator) -> Tensor:
        if not self.sparse:
            plain = Simplex(self.width, self.bounds.T, total=self.total)
            return self.snap(plain.design(unit, generator))
        # A recipe whose least amounts use up the total leaves no proportions to vary.
        roomy = math.ceil(self.total / max(2 * self.least[self.usable].mean(), 1e-9 * self.total))
        counts = torch.full((len(unit), 1), min(self._room, max(roomy, 2)))
        x = self._draw(-unit.clamp(1e-12, 1 - 1e-12).log(), counts, generator)
        return self.snap(torch.from_numpy(x).to(unit))

    def perturb(self, x: Tensor, radius: Tensor, generator: torch.Generator) -> Tensor:
        """Change the proportions, move some of one ingredient to another, or exchange the two."""
        y, reach = x.cpu().numpy().copy(), radius.cpu().numpy()
        rows, (kind, source, target) = (
            np.arange(len(y)),
            uniform(3, *y.shape, generator=generator).numpy(),
        )
        kind, spare = kind[:, 0], y - self._floor
        source = (source + (spare > 0)).argmax(-1)
        # An ingredient that is present is the likelier target of a small move.
        liked = self.usable + 0.5 * (y > 0) * (kind < 0.45)[:, None] * (y < self.most)
        liked[rows, source] = -1
        target = (target + liked).argmax(-1)
        amount = np.maximum(reach[:, 0] * self.total, self.step_size or 0.0)
        amount = np.maximum(amount, self.least[target] - y[rows, target])
        amount = np.where(kind > 0.7, np.inf, amount).clip(max=spare[rows, source])
        y[rows, source] -= amount
        y[rows, target] += amount
        roots = np.sqrt(y / self.total) + reach * normal(*y.shape, generator=generator).numpy() / 2
        shaken = roots.clip(1e-9) ** 2 * (y > 0) * self.total
        return self.snap(torch.from_numpy(np.where(kind[:, None] < 0.2, shaken, y)).to(x))

    def repaired(self, x: Array, excess: Array, slopes: Array, equal: Array) -> Array:
        """Move one step between two ingredients of each point, if that brings it nearer its rules.

        Args:
            x: `n x width` recipes.
            excess: `n x m` values of the rules.
            slopes: Their `n x m x width` derivatives.
            equal: Which of them are equations.
        """
        assert self.step_size
        step, slack = self.step_size, self.step_size / 1000
        gives = (x - step >= self.least - slack) | ((np.abs(x - step) < slack) & ~self.required)
        takes = (x + step <= self.most + slack) & ((x > 0) | (not self.sparse))
        scale = step * np.abs(slopes).max(-1)[..., None, None] + 1e-300
        after = excess[..., None, None] + step * (slopes[..., None, :] - slopes[..., None])
        after = np.where(equal[:, None, None], np.abs(after), after.clip(0)) / scale
        costs = after.clip(max=1e9).sum(1)  # `n x from x to`, where the diagonal is no move
        allowed = gives[:, :, None] & takes[:, None, :]
        best = np.where(allowed, costs, np.inf).reshape(len(x), -1).argmin(-1)
        rows, (source, target) = np.arange(len(x)), np.divmod(best, self.width)
        better = allowed[rows, source, target] & (costs[rows, source, target] < costs[:, 0, 0])
        steps = (x / step).round()
        steps[rows, source] -= better
        steps[rows, target] += better
        return self._dosed(steps)
