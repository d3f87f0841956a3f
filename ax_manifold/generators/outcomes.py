"""Preparing outcomes for the models."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from ax.adapter.transforms.standardize_y import StandardizeY

from ax_manifold.generators.goals import Goals


def as_stored(values: np.ndarray, spread: float) -> np.ndarray:
    """Values as Ax's stores return them, where that loses under a millionth of `spread`.

    Ax keeps ten decimals. Modelling the same digits makes a resumed run repeat the original.
    """
    if spread > 1e-4:
        values = values.round(10)
    largest = np.abs(np.nan_to_num(values)).max()
    if 100 < largest < 1e5 * spread:  # pandas reads large numbers back inexactly
        quantum = 10.0 ** (np.ceil(np.log10(largest)) - 12)
        values = (values / quantum).round() * quantum
    return values


def without_outliers(values: np.ndarray, keep: Sequence[float]) -> np.ndarray:
    """Pull in up to three values that lie 100 ranges above all others and above `keep`."""
    ordered = np.sort(values[~np.isnan(values)])
    for count in range(min(3, len(ordered) // 4), 0, -1):
        top = max([ordered[-count - 1], *keep])
        extent = top - ordered[0]
        if 0 < 100 * extent < ordered[-count] - top:
            return values.clip(max=top + extent)
    return values


class StandardizeOutcomes(StandardizeY):
    """Ax's `StandardizeY`, free of units, and after taming gross outliers.

    It replaces `Winsorize` too. Once most trials gather at an optimum, that one clips away all
    that the others found. Stored experiments name this class.

    Args:
        metrics: The signatures.
        means: `rows x metrics` results, NaN where there is none.
        sems: Their standard errors.
        goals: What the optimisation asks of them.

    Attributes:
        center: Each metric's mean.
        scale: Each metric's standard deviation.
        means: The standardised results.
        sems: Their standard errors.
        readings: The results in the user's units, untamed.
    """

    def __init__(
        self, metrics: Sequence[str], means: np.ndarray, sems: np.ndarray, goals: Goals
    ) -> None:
        means, sems, center, scale = means.copy(), sems.copy(), [], []
        self.readings = means.copy()
        for column, values in enumerate(means.T):
            terms = goals.matrix[:, column]
            limits = np.nan_to_num(goals.limits[terms != 0] / terms[terms != 0], nan=math.inf)
            # Only the bad side of an objective is tamed: a great result is no outlier.
            goal = np.sign(goals.weights[:, column].sum())
            for sign in (-goal,) if goal else (1, -1):
                values = sign * without_outliers(sign * values, (sign * limits).tolist())
            spread = np.nanmax(values) - np.nanmin(values)
            tamed = values != self.readings[:, column]
            means[:, column] = values = as_stored(values, spread)
            self.readings[~tamed, column] = values[~tamed]
            sems[:, column] = as_stored(sems[:, column], spread)
            seen = values[~np.isnan(values)]
            deviation = seen.std(ddof=1) if len(seen) > 1 else 0.0
            center.append(seen.mean())
            scale.append(deviation if deviation > 1e-14 * np.abs(seen).max() else 1.0)
        self.center, self.scale = np.array(center), np.array(scale)
        self.Ymean, self.Ystd = (dict(zip(metrics, v, strict=True)) for v in (center, scale))
        self.means, self.sems = (means - self.center) / self.scale, sems / self.scale
