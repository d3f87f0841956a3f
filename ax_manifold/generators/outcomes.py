"""Results as Ax's stores hold them."""

from __future__ import annotations

import numpy as np
from ax.adapter.transforms.standardize_y import StandardizeY

from ax_manifold.models.outliers import clip_gross_outliers


def as_stored(values: np.ndarray, spread: float) -> np.ndarray:
    """Values as Ax's stores return them, where that loses under a millionth of `spread`.

    Ax keeps ten decimals. Modelling the same digits makes a resumed run repeat the original.
    """
    if spread > 1e-4:
        values = values.round(10)
    sizes = np.abs(np.nan_to_num(values))
    largest = sizes.max(where=sizes < 1e5 * spread, initial=0.0)
    if largest > 100:  # pandas reads large numbers back inexactly
        quantum = 10.0 ** (np.ceil(np.log10(largest)) - 12)
        values = (values / quantum).round() * quantum
    return values


def spread_of(values: np.ndarray) -> float:
    """The range of some results, without those that lie grossly far out."""
    known = values[~np.isnan(values)]
    return float(np.ptp(clip_gross_outliers(known, 0, ())))


class StandardizeOutcomes(StandardizeY):
    """No adapter uses it. It stays registered because stored experiments name it."""
