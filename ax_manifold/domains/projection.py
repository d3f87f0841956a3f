"""Moving points of a product of manifolds onto rules, by sequential quadratic programming."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ax_manifold.domains.arithmetic import Array
from ax_manifold.domains.rules import Rules
from ax_manifold.manifolds.base import Manifold
from ax_manifold.manifolds.flat import Flat
from ax_manifold.manifolds.polytope import nearest_in_polytope
from ax_manifold.manifolds.product import Product

ROUNDS = 40
ATTEMPTS = 4  # at meeting rules that offer alternatives
# Distances inside a rule, in the manifold's metric. The first absorbs rounding in a user's check.
MARGIN, STRICT_MARGIN, TOUCHING = 1e-11, 1e-4, 1e-7


class Projection:
    """Each round takes the shortest step that meets the linearised rules.

    Steps are measured as the solvers' are, so a solver stops where the problem does. Ranges and
    weights take their bounds and sums into that step. Curved factors are confined after it.
    Of an `or`, the nearest part is tried first. No unordered choice is ever changed.

    Attributes:
        flat: Which columns belong to ranges or weights.
        read: Which belong to a factor that a rule reads.
    """

    def __init__(self, base: Product, rules: Rules) -> None:
        self.base, self.rules, self.flat = base, rules, np.zeros(base.width, dtype=bool)
        self.comparisons = comparisons = rules.comparisons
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
        self._equal = np.r_[comparisons.equal, np.ones(len(sums), dtype=bool)]
        self._margins = np.where(comparisons.strict, STRICT_MARGIN, MARGIN) * ~comparisons.equal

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
                is_broken = (sign > 0) | self.comparisons.equal[:, None]
                rows[block] = np.where(is_broken, free, rows[block])

    def _met(self, x: Array, binding: Array | None = None, slack: float = 1e-13) -> Array:
        """`n x comparisons`: which hold, with nothing for a user's check to find fault with."""
        excess = self.comparisons.excess(x, binding=binding)
        return self.comparisons.met(excess, slack * self.comparisons.equal)

    @np.errstate(all="ignore")
    def _distances(self, x: Array, limits: Array) -> Array:
        """`n x leaves`: how far each point is from meeting each, to first order."""
        excess = self.comparisons.excess(x, with_slopes=True)
        is_free = ~self.flat | (limits[0] < limits[1])
        rows = self._frame(x, excess.slopes * is_free[:, None], 1e-3)[1]
        lengths = np.linalg.norm(rows[:, : excess.values.shape[1]], axis=-1)
        return self.rules.costs(x, excess, lengths + 1e-300)

    def binding(self, x: Array) -> Array | None:
        """Which comparisons each of `n x width` spelled points is held to. None stands for all."""
        if not self.rules.has_logic:
            return None
        costs = self._distances(x, self._limits(x.shape))
        return self.rules.binding(costs)[:, : len(self.comparisons.rules)]

    @np.errstate(all="ignore")
    def __call__(self, points: Tensor, wishes: Array | None = None) -> Tensor:
        """`... x width` points of the base. Those that obey the rules keep their bits.

        With `n x comparisons` costs in `wishes`, those choose the part of each `or` instead.
        """
        rows = points.detach().reshape(-1, self.base.width)
        x = self.spelled(rows).cpu().numpy().copy()
        is_done = self.rules.holding(x, self._met(x, slack=1e-14)).all()
        if not self.comparisons.rules or (is_done and wishes is None):
            return points
        limits = self._limits(x.shape)
        if self.rules.has_logic:
            y = self._onto_alternatives(x, limits, wishes)
        else:
            y = self._onto(x, limits, None)
        result = np.where((y != x).any(-1, keepdims=True), y, rows.cpu().numpy())
        return torch.from_numpy(result).to(points).view(points.shape)

    def _onto_alternatives(self, x: Array, limits: Array, wishes: Array | None) -> Array:
        """The nearest part of an `or` may be out of reach, so those that fail are put last."""
        count, optional = len(self.comparisons.rules), self.comparisons.optional
        starts, y, waiting = x.copy(), x.copy(), np.arange(len(x))
        penalties = np.zeros((len(x), count))
        for attempt in range(ATTEMPTS):
            start, own = starts[waiting], limits[:, waiting]
            costs = self._distances(start, own)
            if wishes is not None and attempt == 0:
                costs[:, :count] = np.where(np.isinf(costs[:, :count]), np.inf, wishes)
            costs[:, :count] += penalties[waiting]
            binding = self.rules.binding(costs)[:, :count]
            y[waiting] = end = self._onto(start, own, binding)
            missed = ~self._met(end, binding)
            # A step along an ordered choice may have failed a test. The next starts from there.
            arrived = missed.sum(-1) == 0
            starts[waiting[arrived]] = end[arrived]
            blamed = np.where((missed & optional).any(-1, keepdims=True), missed, binding)
            blamed &= optional & ~arrived[:, None]
            penalties[waiting] += 1e7 * blamed
            is_open = ~self.rules.holding(end, self._met(end)).all(-1)
            is_open &= blamed.any(-1) | (arrived & (end != start).any(-1))
            if len(waiting := waiting[is_open]) == 0:
                break
        return y

    def _onto(
        self, x: Array, limits: Array, binding: Array | None, levels: Array | None = None
    ) -> Array:
        """With `n x comparisons` `levels`, each excess is taken to its level instead of to zero."""
        x, waiting, comparisons = x.copy(), np.arange(len(x)), self.comparisons
        # A weight of zero stays so, unless the rules cannot be met without it.
        floor, failures = np.zeros((len(x), 1)), np.zeros(len(x))
        for _ in range(ROUNDS):
            own = None if binding is None else binding[waiting]
            excess = comparisons.excess(x[waiting], with_slopes=True, binding=own)
            if levels is not None:
                excess = excess._replace(values=excess.values - levels[waiting])
            open_ = ~comparisons.met(excess, 1e-13 * comparisons.equal).all(-1)
            open_ &= np.isfinite(excess.values).all(-1) & (failures[waiting] < 3)
            if not open_.any():
                break
            waiting, (values, sizes, slopes) = waiting[open_], (part[open_] for part in excess)
            x[waiting], solved, length = self._round(
                x[waiting], limits[:, waiting], values + 1e-15 * sizes, slopes, floor[waiting]
            )
            floor[waiting[~solved]] = 1e-3
            failures[waiting] += np.where(solved, 3 * (length < 1e-9), 1)
        return x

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
        step, error = self._step(x, low, high, rows / lengths[..., None], room.clip(-1e3, 1e3))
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
            y[:, columns] = self._moved(factor, start, factor.proju(start, way)).numpy()
        # A step of full length on a curved factor is progress, though it does not arrive.
        solved = (error < 10 * MARGIN) | (np.abs(step[:, ~self.flat]) >= 0.5).any(-1)
        return self._tidied(y, slopes), solved, np.abs(step).max(-1)

    def _step(
        self, x: Array, low: Array, high: Array, rows: Array, room: Array
    ) -> tuple[Array, Array]:
        """The shortest steps within two limits with `rows @ step <= room`, and their errors."""
        polytope = low, high, rows, room, self._equal
        return nearest_in_polytope(np.zeros_like(x), *polytope, MARGIN / 2, 12)[::2]

    def _moved(self, factor: Manifold, x: Tensor, step: Tensor) -> Tensor:
        return factor.move(x, step)

    def _tidied(self, x: Array, slopes: Array) -> Array:
        """The points after a step, as the next round reads them."""
        return self.spelled(torch.from_numpy(x)).numpy()

    def _direction(self, x: Array, u: Array, low: Array, high: Array, rows: Array) -> Array:
        """The nearest to unit directions `u` between `low` and `high` that cross none of `rows`."""
        room = np.zeros(rows.shape[:2])
        return nearest_in_polytope(u, low, high, rows, room, self._equal, 1e-6, 6)[0]

    def feasible_part(self, points: Tensor, directions: Tensor) -> Tensor:
        """`n x width` directions without the part that leaves the base or breaks a rule at once."""
        return self._along(points, self.base.feasible_part(points, directions))

    @np.errstate(all="ignore")
    def _along(self, points: Tensor, directions: Tensor) -> Tensor:
        """`n x width` directions without the part that crosses a rule which the points touch."""
        spelled = self.spelled(points.reshape(-1, self.base.width)).cpu().numpy()
        x, u = (each.reshape(spelled.shape).cpu().numpy() for each in (points, directions))
        excess, _, slopes = self.comparisons.excess(spelled, True, self.binding(spelled))
        for _, columns in self._curved:  # the other spelling of a quaternion is its negative
            flipped = (x[:, columns] == -spelled[:, columns]).all(-1)
            slopes[..., columns] *= np.where(flipped, -1, 1)[:, None, None]
        scale, rows = self._frame(x, slopes, 0.0)
        lengths = np.maximum(np.linalg.norm(rows, axis=-1), 1e-300)
        count = excess.shape[1]
        touching = excess / lengths[:, :count] > -TOUCHING - self._margins
        touching |= self.comparisons.equal
        if not touching.any():
            return directions
        rows /= lengths[..., None]
        rows[:, :count] *= touching[..., None]
        low, high = self._limits(x.shape)
        read = self.read & self.flat
        low = np.where(read & (x - low <= 1e-12 * scale), 0.0, -np.inf)
        high = np.where(read & (high - x <= 1e-12 * scale), 0.0, np.inf)
        size = np.linalg.norm(u, axis=-1, keepdims=True) + 1e-300
        free = self._direction(x, u / size, low, high, rows) * size
        return torch.from_numpy(free).to(directions).view(directions.shape)


def _summing_to(x: Array, total: Array, limits: Array) -> Array:
    """Give what rounding took from the sum to the weight with the most room."""
    roomiest = np.minimum(x - limits[0], limits[1] - x).argmax(-1)
    x[np.arange(len(x)), roomiest] += (total - x.sum(-1, keepdims=True))[:, 0]
    return x.clip(*limits)
