"""The expected hypervolume improvement (EHVI) in closed form, and its reference point."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning

from ax_manifold.acquisition.analytic import LogUtility, log_expected_excess
from ax_manifold.acquisition.composite import ExpressionPosterior
from ax_manifold.acquisition.objective import undominated
from ax_manifold.models.query import Array

REFERENCE_MARGIN = 0.3
# The cells of a front grow in number as a power of its points, so a large front is thinned.
FRONT_POINTS = {2: 200, 3: 40, 4: 16, 5: 10, 6: 7}


def reference_point(front: Array, values: Array, margin: float = REFERENCE_MARGIN) -> Array:
    """`m` levels below a `k x m` front, by a share of the range of all `n x m` values.

    Ax's tenth of the front's own extent would not do: a short front is never paid for growing.
    """
    ranges = np.maximum(np.ptp(front, axis=0), values.max(0) - np.quantile(values, 0.05, axis=0))
    sizes = np.abs(values).max(0)
    ranges = np.where(ranges > 1e-14 * sizes, ranges, np.where(sizes > 0, sizes, 1.0))
    return front.min(0) - margin * ranges


def front_and_reference(
    values: Array, counted: Array, thresholds: Array, margin: float
) -> tuple[Array, Array]:
    """Which of the `counted` rows of `n x m` values make the front, and its reference point.

    That is the user's thresholds, where there are any.
    """
    rows = counted[undominated(values[counted])]
    beyond = rows[(values[rows] > thresholds).all(1)]
    inferred = reference_point(values[beyond if len(beyond) else rows], values, margin)
    most = FRONT_POINTS.get(values.shape[1], 4)
    if len(beyond) > most:
        evenly = np.linspace(0, len(beyond) - 1, most, dtype=int)
        beyond = beyond[values[beyond, 0].argsort()[evenly]]
    return beyond, np.where(np.isfinite(thresholds), thresholds, inferred)


def cells(front: Array, reference: Array) -> tuple[Array, Array]:
    """The `cells x m` lower and upper corners of the region that a front does not dominate."""
    partitioning = FastNondominatedPartitioning(*map(torch.from_numpy, (reference, front)))
    lower, upper = partitioning.get_hypercell_bounds().numpy()
    kept = (upper > lower).all(1)
    return lower[kept], upper[kept]


def log_ehvi(
    objectives: Sequence[ExpressionPosterior], front: Array, reference: Array
) -> LogUtility:
    """The expected growth of the volume between `reference` and a `k x m` front.

    Objectives are independent, so each cell of the undominated region gives a product. A warp is
    taken to be linear across a cell. Each objective is measured in its `scale`.
    """
    lower, upper = cells(front, reference)
    axes = []
    for objective, low, high in zip(objectives, lower.T, upper.T, strict=True):
        # Beyond the last level the cell goes on with the slope that the warp has there.
        bounded = np.isfinite(high)
        high = np.where(bounded, high, low + np.ptp(low) + 1e-3 * objective.scale)
        levels, places = np.unique(objective.transform(np.r_[low, high]), return_inverse=True)
        first, last = places.reshape(2, -1)
        latent_widths = np.maximum(levels[last] - levels[first], 1e-300)
        log_slope = np.log((high - low) / objective.scale) - np.log(latent_widths)
        axes.append((levels, first, last, bounded, log_slope))

    def utility(mean: Array, std: Array) -> tuple[Array, Array, Array]:
        log_cells, slopes = np.zeros(()), []  # n x cells, and m x 2 x n x cells
        for axis, (levels, first, last, bounded, log_slope) in enumerate(axes):
            value, *by = log_expected_excess(mean[:, axis, None], std[:, axis, None], levels)
            beyond = bounded * np.exp(np.minimum(value[:, last] - value[:, first], -1e-13))
            log_cells = log_cells + value[:, first] + np.log1p(-beyond) + log_slope
            slopes.append([(each[:, first] - beyond * each[:, last]) / (1 - beyond) for each in by])
        top = log_cells.max(1, keepdims=True)
        shares = np.exp(log_cells - top)
        total = shares.sum(1, keepdims=True)
        by_mean, by_std = (np.array(slopes) * (shares / total)).sum(-1).transpose(1, 2, 0)
        return (top + np.log(total))[:, 0], by_mean, by_std

    return utility
