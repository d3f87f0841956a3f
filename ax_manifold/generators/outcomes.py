"""Preparing outcomes for the models."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from ax.adapter.data_utils import ExperimentData
from ax.adapter.transforms.standardize_y import StandardizeY


def as_stored(values: pd.Series, spread: float) -> pd.Series:
    """Values as Ax's stores return them, where that loses under a millionth of `spread`.

    Ax keeps ten decimals. Modelling the same digits makes a resumed run repeat the original.
    """
    if spread > 1e-4:
        values = values.round(10)
    largest = values.abs().max()
    if 100 < largest < 1e5 * spread:  # pandas reads large numbers back inexactly
        quantum = 10.0 ** (np.ceil(np.log10(largest)) - 12)
        values = (values / quantum).round() * quantum
    return values


def without_outliers(values: pd.Series, keep: list[float]) -> pd.Series:
    """Pull in up to three values that lie 100 ranges above all others and above `keep`."""
    ordered = np.sort(values.dropna().to_numpy())
    for count in range(min(3, len(ordered) // 4), 0, -1):
        top = max([ordered[-count - 1], *keep])
        extent = top - ordered[0]
        if 0 < 100 * extent < ordered[-count] - top:
            return values.clip(upper=top + extent)
    return values


class StandardizeOutcomes(StandardizeY):
    """Ax's `StandardizeY`, free of units, and after taming gross outliers.

    It replaces `Winsorize` too. Once most trials gather at an optimum, that one clips away all
    that the others found.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super(StandardizeY, self).__init__(*args, **kwargs)
        adapter, data = kwargs["adapter"], kwargs["experiment_data"]
        self.goals, self.limits = adapter.goals(), adapter.limits()
        means = self._tamed(data.observation_data)["mean"]
        self.Ymean = means.mean().to_dict()
        deviations = means.std()
        self.Ystd = deviations.where(deviations > 1e-14 * means.abs().max(), 1.0).to_dict()

    def _tamed(self, table: pd.DataFrame) -> pd.DataFrame:
        table = table.copy()
        for metric in table["mean"].columns:
            values, limits = table["mean", metric], self.limits.get(metric, [])
            # Only the bad side of an objective is tamed: a great result is no outlier.
            for sign in {1: (-1,), -1: (1,), 0: (1, -1)}[self.goals.get(metric, 0)]:
                values = sign * without_outliers(sign * values, [sign * limit for limit in limits])
            spread = values.max() - values.min()
            table["mean", metric] = as_stored(values, spread)
            table["sem", metric] = as_stored(table["sem", metric].astype(float), spread)
        return table

    def transform_experiment_data(self, experiment_data: ExperimentData) -> ExperimentData:
        tamed = ExperimentData(
            experiment_data.arm_data, self._tamed(experiment_data.observation_data)
        )
        return super().transform_experiment_data(tamed)
