"""What fitted models say of a history's metrics, in the user's units."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from ax_manifold.campaign.history import History
from ax_manifold.domains.sources import TARGET
from ax_manifold.engine.outcomes import OutcomeModel
from ax_manifold.models.predictive import Prediction, predict_with
from ax_manifold.models.surrogate import Surrogate
from ax_manifold.models.threads import one_thread

DEVIATIONS = np.array([[0.0], [-1.96], [1.96]])  # to the middle and the ends of the central 95%

Table = tuple[np.ndarray, np.ndarray]  # `n x metrics` means and variances, NaN without a model


class Forecast(NamedTuple):
    """Predictions with the ends of their 95% ranges, which may be lopsided."""

    middle: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Forecaster(Protocol):
    """Fitted models of a history: ours, or those of one of Ax's own strategies.

    Attributes:
        metrics: The signatures of the metrics whose forecasts are in the target's own units.
    """

    metrics: set[str]

    def estimate(self, x: Tensor, noisy: bool = False) -> Table:
        """All metrics at `n x width` points: the mean result or, if `noisy`, one measurement."""

    def predict(self, parameterizations: Sequence[Mapping[str, Any]]) -> Table:
        """All metrics at flat parameterizations, which may lie outside the domain."""

    def forecast(self, metric: str, x: Tensor, noisy: bool = False) -> Forecast:
        """One metric at `n x width` points: the mean result or, if `noisy`, one measurement."""

    def left_out(self, metric: str) -> tuple[np.ndarray, Forecast] | None:
        """The leave-one-out forecasts of some rows, or None if they would take too long."""


class Models:
    """The engine's model of each metric, as a `Forecaster`.

    Attributes:
        by_metric: The models, by signature.
    """

    def __init__(
        self, by_metric: Mapping[str, OutcomeModel], history: History, device: Any
    ) -> None:
        self.by_metric, self.history, self.device = by_metric, history, device
        # Until the target has a result, even the units of a forecast would be a guess.
        self.metrics = {metric for metric, model in by_metric.items() if not model.is_provisional}

    def estimate(self, x: Tensor, noisy: bool = False) -> Table:
        return self._table(x, lambda model, at: model.predictive(at, noisy))

    def predict(self, parameterizations: Sequence[Mapping[str, Any]]) -> Table:
        return self.estimate(self.history.columns.encode(parameterizations))

    def as_searched(self, x: Tensor) -> Table:
        """An estimate by the models that the search uses, which needs no further fit."""
        return self._table(x, lambda model, at: predict_with(model.surrogate, at))

    def without(self, rows: np.ndarray, x: Tensor, noisy: bool) -> Table:
        """An estimate with the fitted hyperparameters, but without the results of some rows."""
        return self._table(x, lambda model, at: predict_with(_without(model, rows), at, noisy))

    @one_thread()
    def forecast(self, metric: str, x: Tensor, noisy: bool = False) -> Forecast:
        mean, below, above = self._by_source(metric, x, lambda m, at: m.predictive(at, noisy, 1.96))
        return Forecast(mean, mean - below, mean + above)

    @one_thread()
    def left_out(self, metric: str) -> tuple[np.ndarray, Forecast] | None:
        model = self.by_metric[metric]
        if (found := model.surrogate.leave_one_out()) is None:
            return None
        latent = found[0] + DEVIATIONS * found[1]
        return model.outcome.ids, Forecast(*model.surrogate.warp.untransform(latent))

    @one_thread()
    def by_source(self, metric: str, source: int, x: Tensor) -> np.ndarray | None:
        """What a source's own results say of some settings. None if it has no model to itself."""
        model = self.by_metric.get(metric)
        if model is None or source not in model.sources:
            return None
        surrogate = model.sources[source].surrogate
        return surrogate.warp.untransform(surrogate.mean(x.to(self.device)))

    @one_thread()
    def _table(self, x: Tensor, predict: Callable[[OutcomeModel, Tensor], Prediction]) -> Table:
        means, variances = np.full((2, len(x), len(self.history.metrics)), np.nan)
        for metric in self.by_metric:
            column = self.history.metrics.index(metric)
            prediction = self._by_source(metric, x, predict)
            means[:, column], variances[:, column] = prediction.mean, prediction.half_width**2
        return means, variances

    def _by_source(
        self, metric: str, x: Tensor, predict: Callable[[OutcomeModel, Tensor], Prediction]
    ) -> Prediction:
        """Predict each point by its own source's model. NaN where the source has none yet."""
        model, numbers = self.by_metric[metric], self.history.columns.sources.of(x)
        table = np.full((3, len(x)), np.nan)
        for number, own in {TARGET: model, **model.sources}.items():
            if (numbers == number).any():
                table[:, numbers == number] = predict(own, x[numbers == number].to(self.device))
        return Prediction(*table)


def _without(model: OutcomeModel, rows: np.ndarray) -> Surrogate:
    surrogate, kept = model.surrogate, ~np.isin(model.outcome.ids, rows)
    return surrogate.on(surrogate.data.at(kept)) if kept.any() and not kept.all() else surrogate
