"""The `Campaign` behind an experiment and an adapter, whether that is ours or one of Ax's own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ax.adapter.base import Adapter
from ax.adapter.cross_validation import cross_validate
from ax.core import Experiment, ObservationFeatures
from ax.generation_strategy.generation_strategy import GenerationStrategy
from torch import Tensor

from ax_manifold.bridge.adapter import CampaignAdapter
from ax_manifold.bridge.reading import NO_MANIFOLDS, history_of, recorded_space
from ax_manifold.bridge.strategy import space_of_strategy
from ax_manifold.campaign.campaign import Campaign
from ax_manifold.campaign.forecasts import DEVIATIONS, Forecast, Table
from ax_manifold.campaign.history import History
from ax_manifold.campaign.latent import LatentSpace, latent_space_of
from ax_manifold.models.botorch_surrogate import MOST_REFITS


def campaign_of(
    experiment: Experiment, strategy: GenerationStrategy | None, adapter: Adapter | None = None
) -> Campaign:
    """The experiment as it is now, with the models of an adapter, by default the strategy's."""
    adapter = adapter or (strategy.adapter if strategy else None)
    if isinstance(adapter, CampaignAdapter) and adapter.experiment is experiment:
        return adapter.up_to_date()
    space = recorded_space(experiment) or space_of_strategy(strategy) or NO_MANIFOLDS
    history = history_of(experiment, space)
    can_predict = adapter is not None and adapter.can_predict
    return Campaign(
        history, forecaster=AxModels(adapter, history) if adapter and can_predict else None
    )


def latent_space(adapter: Adapter | None, metric: str | None = None) -> LatentSpace:
    """The latent space of `generation_strategy.adapter`, for a metric or the first objective."""
    campaign = adapter.campaign if isinstance(adapter, CampaignAdapter) else None
    return latent_space_of(campaign, metric)


class AxModels:
    """The models of one of Ax's own adapters, as a `Forecaster` of a history."""

    def __init__(self, adapter: Adapter, history: History) -> None:
        self.adapter, self.history = adapter, history
        self.metrics = set(adapter.metric_signatures) & set(history.metrics)

    def estimate(self, x: Tensor, noisy: bool = False) -> Table:
        return self.predict([self.history.columns.decode(row) for row in x.tolist()], noisy)

    def predict(self, parameterizations: Sequence[Mapping[str, Any]], noisy: bool = False) -> Table:
        points = [ObservationFeatures(dict(each)) for each in parameterizations]
        table = np.full((2, len(points), len(self.history.metrics)), np.nan)
        for start in range(0, len(points), 512):
            rows = slice(start, start + 512)
            means, covariances = self.adapter.predict(points[rows], noisy)
            for column, name in enumerate(self.history.metrics):
                if name in means:
                    table[:, rows, column] = means[name], covariances[name][name]
        return table[0], table[1]

    def forecast(self, metric: str, x: Tensor, noisy: bool = False) -> Forecast:
        column, (means, variances) = self.history.metrics.index(metric), self.estimate(x, noisy)
        return Forecast(*(means[:, column] + DEVIATIONS * np.sqrt(variances[:, column])))

    def left_out(self, metric: str) -> tuple[np.ndarray, Forecast] | None:
        found, arms = {}, [arm for _, arm in self.history.keys]
        if not 2 < len(arms) <= MOST_REFITS:
            return None
        for observed, predicted in cross_validate(self.adapter, use_posterior_predictive=True):
            if metric in predicted.metric_signatures:
                at = predicted.metric_signatures.index(metric)
                found[observed.arm_name] = predicted.means[at], predicted.covariance[at, at]
        rows = np.flatnonzero([arm in found for arm in arms])
        means, variances = np.array([found[arms[row]] for row in rows]).reshape(-1, 2).T
        return rows, Forecast(*(means + DEVIATIONS * np.sqrt(variances)))
