"""The linear and discrete conditions on a point, as a mixed-integer program."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import coo_array

Array = np.ndarray
MOST_NODES = 2_000  # unlike a limit on time, this gives the same answer on every run


class MixedProgram:
    """The first `width` variables are a point's columns. It finds what sampling cannot."""

    def __init__(self, width: int) -> None:
        self.width, self.low, self.high = width, np.full(width, -np.inf), np.full(width, np.inf)
        self.whole = np.zeros(width, dtype=bool)
        self._rows: list[tuple[Any, Any, float, float]] = []

    def _integers(self, count: int, high: float) -> Array:
        self.low, self.high = np.r_[self.low, np.zeros(count)], np.r_[self.high, [high] * count]
        self.whole = np.r_[self.whole, np.ones(count, dtype=bool)]
        return np.arange(len(self.low) - count, len(self.low))

    def bound(self, columns: Array, low: Any, high: Any) -> None:
        self.low[columns], self.high[columns] = low, high

    def require(self, columns: Any, weights: Any, low: float, high: float) -> None:
        """A weighted sum lies between two limits."""
        self._rows.append((columns, np.broadcast_to(weights, len(columns)), low, high))

    def on_grid(self, columns: Array, step: float) -> None:
        """Each is a multiple of `step`, and not negative."""
        for pair in zip(columns, self._integers(len(columns), np.inf), strict=True):
            self.require(pair, [1 / step, -1], 0, 0)

    def among(self, column: int, levels: Sequence[float]) -> None:
        if (np.diff(levels) == 1).all() and levels[0] % 1 == 0:
            self.whole[column] = True
            return
        picks = self._integers(len(levels), 1)
        self.require(picks, 1, 1, 1)
        self.require([column, *picks], [-1, *levels], 0, 0)

    def switched(self, columns: Array, least: Array, most: Array, count: int) -> None:
        """At most `count` are above zero, and those lie between `least` and `most`."""
        used = self._integers(len(columns), 1)
        self.require(used, 1, 0, count)
        for column, switch, low, high in zip(columns, used, least, most, strict=True):
            self.require([column, switch], [1, -low], 0, np.inf)
            self.require([column, switch], [1, -high], -np.inf, 0)

    def solve(self, direction: Array | None = None) -> Array | None:
        """A point far along `direction`, or None if none is found."""
        columns, weights, low, high = zip(*self._rows or [([0], [0.0], 0, 0)], strict=True)
        rows = np.repeat(np.arange(len(columns)), [len(each) for each in columns])
        entries = np.concatenate(weights).astype(float), (rows, np.concatenate(columns))
        costs = np.zeros(len(self.low))
        costs[: self.width] = 0 if direction is None else -direction
        result = milp(
            costs,
            constraints=LinearConstraint(coo_array(entries, (len(low), len(costs))), low, high),
            integrality=self.whole,
            bounds=(self.low, self.high),
            options={"node_limit": MOST_NODES, "mip_rel_gap": 0.1},
        )
        return None if result.x is None else result.x[: self.width]
