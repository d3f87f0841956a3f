"""A fitted model as the cards read it: ours in closed form, and Ax's own through its adapter."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from ax.adapter.base import Adapter
from ax.adapter.cross_validation import cross_validate
from torch import Tensor

from ax_manifold.generators.adapter import ManifoldAdapter
from ax_manifold.generators.best import estimate_with
from ax_manifold.generators.history import History, Key
from ax_manifold.models.fast_gp import FastGP
from ax_manifold.models.threads import one_thread

DEVIATIONS = np.array([[0.0], [-1.96], [1.96]])  # to the middle and the ends of the central 95%
MOST_REFITS = 100  # Ax's own models may be conditioned anew for each result that is left out


class Forecast(NamedTuple):
    """Predictions in the user's units, with the ends of their 95% ranges, which may be lopsided."""

    middle: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Forecaster:
    """Any adapter that predicts. Points and metrics are those of `history`."""

    def __init__(self, adapter: Adapter, history: History) -> None:
        self.adapter: Any = adapter
        self.history, self.metrics = history, set(adapter.metric_signatures) & set(history.metrics)

    def estimate(self, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """`n x metrics` means and variances, NaN for a metric with no model."""
        return estimate_with(self.adapter, self.history, x)

    def forecast(self, metric: str, x: Tensor, noisy: bool = False) -> Forecast:
        """Of the average result at each point or, if `noisy`, of a single measurement."""
        column = self.history.metrics.index(metric)
        means, variances = estimate_with(self.adapter, self.history, x, noisy)
        return Forecast(*(means[:, column] + DEVIATIONS * np.sqrt(variances[:, column])))

    def left_out(self, metric: str) -> tuple[list[Key], Forecast] | None:
        """Each result as forecast from the others, or None if that would take too long."""
        if not 2 < len(self.history.keys) <= MOST_REFITS:
            return None
        found, keys = {}, self.history.keys
        for observed, predicted in cross_validate(self.adapter, use_posterior_predictive=True):
            if metric in predicted.metric_signatures:
                at = predicted.metric_signatures.index(metric)
                found[observed.arm_name] = predicted.means[at], predicted.covariance[at, at]
        keys = [key for key in keys if key[1] in found]
        means, variances = np.array([found[arm] for _, arm in keys]).reshape(-1, 2).T
        return keys, Forecast(*(means + DEVIATIONS * np.sqrt(variances)))

    def wrong(self) -> np.ndarray:
        """`rows x metrics`: the results that the other trials contradict."""
        return np.zeros(self.history.means.shape, dtype=bool)

    @property
    def finds_outliers(self) -> bool:
        """Whether it looks for such results at all."""
        return False

    def by_source(self, metric: str, source: int, x: Tensor) -> np.ndarray | None:
        """What a source's own results say of some settings. None if it has no model to itself."""
        return None


class OwnForecaster(Forecaster):
    """A `ManifoldAdapter`. On a stock client it may know fewer trials than `history` has."""

    def __init__(self, adapter: Adapter, history: History) -> None:
        super().__init__(adapter, history)
        # Until the target has a result, even the units of a forecast would be a guess.
        models = self.adapter.generator.models
        self.metrics = {metric for metric in self.metrics if not models[metric].is_provisional}

    def _inputs(self, x: Tensor) -> Tensor:
        return self.adapter.columns.at_last_step(x).to(self.adapter.device)

    def estimate(self, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
        known, table = self.adapter.history.metrics, np.full((2, len(x), 0), np.nan)
        table = np.stack(self.adapter.estimate(self._inputs(x))) if len(x) else table
        padded = np.pad(table, ((0, 0), (0, 0), (0, len(known) + 1)), constant_values=np.nan)
        columns = [known.index(name) if name in known else -1 for name in self.history.metrics]
        return padded[0][:, columns], padded[1][:, columns]

    def forecast(self, metric: str, x: Tensor, noisy: bool = False) -> Forecast:
        if len(x) == 0:
            return Forecast(*np.zeros((3, 0)))
        mean, below, above = self.adapter.prediction(metric, self._inputs(x), noisy, 1.96)
        return Forecast(mean, mean - below, mean + above)

    @one_thread()
    def left_out(self, metric: str) -> tuple[list[Key], Forecast] | None:
        model = self.adapter.generator.models[metric]
        if not isinstance(model.surrogate, FastGP):
            return super().left_out(metric)
        mean, std = model.surrogate.leave_one_out()
        forecast = Forecast(*model.surrogate.warp.untransform(mean + DEVIATIONS * std))
        return [self.adapter.history.keys[row] for row in model.outcome.ids], forecast

    def wrong(self) -> np.ndarray:
        wrong, known = super().wrong(), self.adapter.history
        for row, column in np.argwhere(self.adapter.wrong()):
            if (metric := known.metrics[column]) in self.metrics:
                at = self.history.keys.index(known.keys[row])
                wrong[at, self.history.metrics.index(metric)] = True
        return wrong

    @property
    def finds_outliers(self) -> bool:
        options = self.adapter.generator.engine_options
        return options.method == "auto" and options.find_outliers

    @one_thread()
    def by_source(self, metric: str, source: int, x: Tensor) -> np.ndarray | None:
        model = self.adapter.generator.models.get(metric)
        if model is None or source not in model.sources:
            return None
        surrogate = model.sources[source].surrogate
        return surrogate.warp.untransform(surrogate.mean(self._inputs(x)))


def forecaster_of(adapter: Adapter | None, history: History) -> Forecaster | None:
    if adapter is None or not adapter.can_predict:
        return None
    return (OwnForecaster if isinstance(adapter, ManifoldAdapter) else Forecaster)(adapter, history)
