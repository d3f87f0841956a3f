"""The forecast of a sum or a formula, from those of its metrics, whose models are independent."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache

import numpy as np
import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor

from ax_manifold.acquisition.objective import Expression, Formula, Linear
from ax_manifold.campaign.forecasts import Forecast

SAMPLES, POINTS_AT_ONCE = 512, 512
QUANTILES = np.array([[0.5], [0.025], [0.975]])


def propagated(expression: Expression, parts: Mapping[str, Forecast], x: Tensor) -> Forecast:
    """The forecast of an expression at `n x width` points, given that of each metric there."""
    if isinstance(expression, Linear):
        return _summed(expression, parts)
    if not parts:
        return Forecast(*np.tile(expression({}, x), (3, 1)))
    table = np.empty((3, len(x)))
    for start in range(0, len(x), POINTS_AT_ONCE):
        rows = slice(start, start + POINTS_AT_ONCE)
        own = {metric: np.array(part)[:, rows] for metric, part in parts.items()}
        table[:, rows] = _sampled(expression, own, x[rows])
    return Forecast(*table)


def _summed(expression: Linear, parts: Mapping[str, Forecast]) -> Forecast:
    terms = np.array([weight * np.array(parts[m]) for m, weight in expression.weights.items()])
    middle, offsets = terms[:, 0].sum(0), terms - terms[:, :1]
    below, above = (np.linalg.norm(each, axis=0) for each in (offsets.min(1), offsets.max(1)))
    return Forecast(middle, middle - below, middle + above)


@cache
def _deviations(count: int) -> np.ndarray:
    """`metrics x SAMPLES x 1` normal values in opposite pairs, with 95% of them within 1."""
    half = draw_sobol_normal_samples(count, SAMPLES // 2, dtype=torch.float64, seed=0)
    return torch.cat([half, -half]).T.numpy()[..., None] / 1.96


def _sampled(formula: Formula, parts: Mapping[str, np.ndarray], x: Tensor) -> np.ndarray:
    """The median and the central 95% of a formula's finite samples. NaN unless most are finite."""
    y, deviations = {}, _deviations(len(parts))
    for (metric, (middle, low, high)), z in zip(parts.items(), deviations, strict=True):
        y[metric] = middle + z * np.where(z < 0, middle - low, high - middle)
    ordered = np.sort(formula(y, x), axis=0)  # NaN comes last
    counts = np.isfinite(ordered).sum(0)
    places = QUANTILES * (counts - 1)
    lower = np.take_along_axis(ordered, np.floor(places).astype(int), 0)
    upper = np.take_along_axis(ordered, np.ceil(places).astype(int), 0)
    return np.where(2 * counts > SAMPLES, (lower + upper) / 2, np.nan)
