"""Moving points of a product of manifolds onto rules, by sequential quadratic programming."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ax_manifold.domains.rules import Array, Rules
from ax_manifold.manifolds.flat import Flat
from ax_manifold.manifolds.polytope import nearest_in_polytope
from ax_manifold.manifolds.product import Product

ROUNDS = 40
# Distances inside a rule, in the manifold's metric. The first absorbs rounding in a user's check.
MARGIN, STRICT_MARGIN, TOUCHING = 1e-11, 1e-4, 1e-7


class Projection:
    """Each round takes the shortest step that meets the linearised rules.

    Steps are measured as the solvers' are, so a solver stops where the problem does. Ranges and
    weights take their bounds and sums into that step. Curved factors are confined after it.

    Attributes:
        flat: Which columns belong to ranges or weights.
        read: Which belong to a factor that a rule reads.
    """

    def __init__(self, base: Product, rules: Rules) -> None:
        self.base, self.rules, self.flat = base, rules, np.zeros(base.width, dtype=bool)
        pairs = list(zip(base.factors, base.columns, strict=True))
        for factor, columns in pairs:
            self.flat[columns] = isinstance(factor, Flat)
        read = [(factor, columns) for factor, columns in pairs if rules.involved[columns].any()]
        self.read = np.isin(range(base.width), [c for _, columns in read for c in columns])
        self._curved = [
            (factor, columns) for factor, columns in read if not isinstance(factor, Flat)
        ]
        self._straight = [(factor, columns) for factor, columns in read if isinstance(factor, Flat)]
        sums = [np.isin(range(base.width), columns) for f, columns in self._straight if f.summed]
        self._sums = np.array(sums, dtype=float).reshape(-1, base.width)
        self._equal = np.r_[rules.equal, np.ones(len(sums), dtype=bool)]
        self._margins = np.where(rules.strict, STRICT_MARGIN, MARGIN) * ~rules.equal
        self.has_curved_equations = bool(rules.matrix[rules.equal][:, ~self.flat].any())

    def spelled(self, x: Tensor) -> Tensor:
        """`n x width` points as the rules read them."""
        x = x.clone() if self._curved else x
        for factor, columns in self._curved:
            x[..., columns] = factor.canonical(x[..., columns])
        return x

    def _limits(self, shape: tuple[int, ...]) -> Array:
        """`2 x n x width` bounds on the flat columns, which may differ from point to point."""
        limits = np.zeros((2, *shape))
        for factor, columns in self._straight:
            for side, own in zip(limits, factor.flat_limits(), strict=True):
                side[:, columns] = own.cpu().numpy()
        return limits

    def _frame(self, x: Array, slopes: Array, floor: Array | float) -> tuple[Array, Array]:
        """What a unit step changes in each flat column, and the slopes along such steps."""
        scale = np.zeros_like(x)
        for factor, columns in self._straight:
            scale[:, columns] = factor.flat_scale(x[:, columns], floor)
        rows = np.concatenate([slopes, np.broadcast_to(self._sums, (len(x), *self._sums.shape))], 1)
        rows = rows * scale[:, None]
        for factor, columns in self._curved:
            gradient = torch.from_numpy(slopes[..., columns])
            points = torch.from_numpy(x[:, None, columns]).expand_as(gradient)
            rows[:, : slopes.shape[1], columns] = factor.egrad2rgrad(points, gradient).numpy()
        return scale, rows

    def _unblocked(self, x: Array, rows: Array, excess: Array) -> None:
        """Take from the slopes of broken rules what the boundaries of curved factors block."""
        for factor, columns in self._curved:
            if factor.restricted:
                sign = np.sign(excess)[..., None]
                block = np.s_[:, : excess.shape[1], columns]
                descent = torch.from_numpy(-sign * rows[block])
                points = torch.from_numpy(x[:, None, columns]).expand_as(descent)
                free = -sign * factor.feasible_part(points, descent).numpy()
                rows[block] = np.where((sign > 0) | self.rules.equal[:, None], free, rows[block])

    @np.errstate(all="ignore")
    def __call__(self, points: Tensor) -> Tensor:
        """`... x width` points of the base. Those that obey the rules keep their bits."""
        rows = points.detach().reshape(-1, self.base.width)
        x = self.spelled(rows).cpu().numpy().copy()
        if self.rules.met(self.rules.excess(x), 1e-14 * self.rules.equal).all():
            return points
        limits, waiting, moved = self._limits(x.shape), np.arange(len(x)), np.zeros(len(x), bool)
        # A weight of zero stays so, unless the rules cannot be met without it.
        floor, failures = np.zeros((len(x), 1)), np.zeros(len(x))
        for _ in range(ROUNDS):
            excess = self.rules.excess(x[waiting], with_slopes=True)
            open_ = ~self.rules.met(excess, 1e-13 * self.rules.equal).all(-1)
            open_ &= np.isfinite(excess.values).all(-1) & (failures[waiting] < 3)
            if not open_.any():
                break
            waiting, (values, sizes, slopes) = waiting[open_], (part[open_] for part in excess)
            x[waiting], solved, length = self._round(
                x[waiting], limits[:, waiting], values + 1e-15 * sizes, slopes, floor[waiting]
            )
            moved[waiting], floor[waiting[~solved]] = True, 1e-3
            failures[waiting] += np.where(solved, 3 * (length < 1e-9), 1)
        result = torch.from_numpy(np.where(moved[:, None], x, rows.cpu().numpy()))
        return result.to(points).view(points.shape)

    def _round(
        self, x: Array, limits: Array, excess: Array, slopes: Array, floor: Array
    ) -> tuple[Array, Array, Array]:
        """The new points, whether each step did what it could, and its length."""
        scale, rows = self._frame(x, slopes, floor)
        self._unblocked(x, rows, excess)
        lengths = np.maximum(np.linalg.norm(rows, axis=-1), 1e-300)
        room = np.zeros_like(lengths)
        room[:, : excess.shape[1]] = -excess / lengths[:, : excess.shape[1]] - self._margins
        low, high = np.where(scale > 0, (limits - x) / scale, 0.0)
        low, high = np.where(self.flat, low, -0.5), np.where(self.flat, high, 0.5)
        polytope = rows / lengths[..., None], room.clip(-1e3, 1e3), self._equal
        step, _, error = nearest_in_polytope(np.zeros_like(x), low, high, *polytope, MARGIN / 2, 12)
        y = np.where(scale > 0, (x + scale * step).clip(*limits), x)
        for factor, columns in self._straight:
            own = y[:, columns]
            if factor.summed:  # a step that cannot meet the rules may also miss the sum
                total = x[:, columns].sum(-1, keepdims=True)
                lost = np.abs(own.sum(-1, keepdims=True) - total) > 1e-9 * total
                y[:, columns] = np.where(
                    lost, x[:, columns], _summing_to(own, total, limits[..., columns])
                )
        for factor, columns in self._curved:
            start, way = torch.from_numpy(x[:, columns]), torch.from_numpy(step[:, columns])
            y[:, columns] = factor.canonical(factor.move(start, factor.proju(start, way))).numpy()
        # A step of full length on a curved factor is progress, though it does not arrive.
        solved = (error < 10 * MARGIN) | (np.abs(step[:, ~self.flat]) >= 0.5).any(-1)
        return y, solved, np.abs(step).max(-1)

    @np.errstate(all="ignore")
    def along(self, points: Tensor, directions: Tensor) -> Tensor:
        """`n x width` directions without the part that crosses a rule which the points touch."""
        spelled = self.spelled(points.reshape(-1, self.base.width)).cpu().numpy()
        x, u = (each.reshape(spelled.shape).cpu().numpy() for each in (points, directions))
        excess, _, slopes = self.rules.excess(spelled, with_slopes=True)
        for _, columns in self._curved:  # the other spelling of a quaternion is its negative
            flipped = (x[:, columns] == -spelled[:, columns]).all(-1)
            slopes[..., columns] *= np.where(flipped, -1, 1)[:, None, None]
        scale, rows = self._frame(x, slopes, 0.0)
        lengths = np.maximum(np.linalg.norm(rows, axis=-1), 1e-300)
        count = excess.shape[1]
        touching = (excess / lengths[:, :count] > -TOUCHING - self._margins) | self.rules.equal
        if not touching.any():
            return directions
        rows /= lengths[..., None]
        rows[:, :count] *= touching[..., None]
        low, high = self._limits(x.shape)
        read = self.read & self.flat
        low = np.where(read & (x - low <= 1e-12 * scale), 0.0, -np.inf)
        high = np.where(read & (high - x <= 1e-12 * scale), 0.0, np.inf)
        size = np.linalg.norm(u, axis=-1, keepdims=True) + 1e-300
        polytope = rows, np.zeros_like(lengths), self._equal
        free = nearest_in_polytope(u / size, low, high, *polytope, 1e-6, 6)[0] * size
        return torch.from_numpy(free).to(directions).view(directions.shape)


def _summing_to(x: Array, total: Array, limits: Array) -> Array:
    """Give what rounding took from the sum to the weight with the most room."""
    roomiest = np.minimum(x - limits[0], limits[1] - x).argmax(-1)
    x[np.arange(len(x)), roomiest] += (total - x.sum(-1, keepdims=True))[:, 0]
    return x.clip(*limits)
