"""The posterior of a formula, by samples of its metrics (Astudillo and Frazier 2019)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from botorch.utils.sampling import draw_sobol_normal_samples
from scipy.special import logsumexp
from torch import Tensor

from ax_manifold.acquisition.objective import Formula
from ax_manifold.models.query import Array, Posterior, QueryPoints
from ax_manifold.models.surrogate import Surrogate
from ax_manifold.models.warp import Standardization

NUM_SAMPLES = 64
REACH = 10.0  # in latent units beyond the trials' values: a pole of a formula counts no more
TAU = 1e-6  # the scale on which improvement is smoothed
LEAST_STD = 1e-4  # of a value that is known, such as a price


@cache
def _base_samples(count: int) -> Array:
    """`metrics x NUM_SAMPLES x 1` standard normal values, in opposite pairs."""
    half = draw_sobol_normal_samples(count, NUM_SAMPLES // 2, dtype=torch.float64, seed=0)
    return torch.cat([half, -half]).T.numpy()[..., None]


class FormulaPosterior:
    """A formula of independent, unwarped outcomes, in units that are standardised over the trials.

    A sample for which the formula has no finite value counts as far worse than any trial.

    Args:
        formula: The formula.
        surrogates: A model of each of its metrics.
        x: `n x width` trials.

    Attributes:
        scale: The standard deviation of the formula over the trials, in the user's units.
    """

    def __init__(self, formula: Formula, surrogates: Mapping[str, Surrogate], x: Tensor) -> None:
        self.formula = formula
        self.surrogates = {metric: surrogates[metric] for metric in formula.metrics}
        medians = {
            name: each.warp.untransform(each.mean(x)) for name, each in self.surrogates.items()
        }
        values = formula(medians, x)
        values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        self.scale = float(values.std()) or float(np.abs(values).max()) or 1.0
        self._units = Standardization(float(values.mean()), self.scale)
        self._lowest = self.transform(values.min()) - REACH
        self._highest = self.transform(values.max()) + REACH

    def transform(self, value: Any) -> Any:
        return self._units.transform(value)

    def untransform(self, latent: Any) -> Any:
        return self._units.untransform(latent)

    def samples(
        self, query: QueryPoints, std_multiplier: float = 1.0
    ) -> tuple[Array, Callable[[Array], None]]:
        """`samples x n` latent values, and their vjp."""
        normals = std_multiplier * _base_samples(max(len(self.surrogates), 1))
        posteriors = {name: each.posterior(query) for name, each in self.surrogates.items()}
        y = {
            name: self.surrogates[name].warp.untransform(own.mean + own.std * z)
            for (name, own), z in zip(posteriors.items(), normals, strict=False)
        }
        if query.requires_grad:
            values, by_metric, by_x = self.formula.with_gradients(y, query.x)
        else:
            values = self.formula(y, query.x)
        latent = np.atleast_2d(self.transform(values))
        clipped = np.nan_to_num(latent, nan=self._lowest).clip(self._lowest, self._highest)

        def vjp(by_samples: Array) -> None:
            by_values = by_samples * (clipped == latent) / self.scale
            for (name, own), z in zip(posteriors.items(), normals, strict=False):
                by_latent = by_values * by_metric[name] / self.surrogates[name].warp.slope(y[name])
                own.vjp(by_latent.sum(0), (by_latent * z).sum(0))
            if self.formula.parameters.names:
                query.add_gradient(query.x, (by_values[..., None] * by_x).sum(0))

        return clipped, vjp

    def posterior(self, query: QueryPoints) -> Posterior:
        """The normal distribution with the samples' mean and variance."""
        samples, samples_vjp = self.samples(query)
        mean = samples.mean(0)
        std = np.sqrt(samples.var(0) + LEAST_STD**2)

        def vjp(by_mean: Array, by_std: Array) -> None:
            samples_vjp((by_mean + by_std * (samples - mean) / std) / len(samples))

        return Posterior(mean, std, vjp)

    @torch.no_grad()
    def mean(self, x: Tensor) -> Array:
        return self.samples(QueryPoints(x))[0].mean(0)


@dataclass(frozen=True)
class CompositeLogEI:
    """The log of the samples' mean improvement on `best_f`.

    As in qLogEI (Ament et al. 2023), improvement is smoothed with a fat tail, so that it has a
    gradient where no sample improves.
    """

    model: FormulaPosterior
    best_f: float
    std_multiplier: float = 1.0

    def __call__(self, query: QueryPoints) -> Array:
        samples, vjp = self.model.samples(query, self.std_multiplier)
        excess = (samples - self.best_f) / TAU
        # The improvement is TAU * exp(arcsinh(excess)) / 2.
        logs = np.arcsinh(excess)
        total = logsumexp(logs, axis=0)
        if query.requires_grad:
            vjp(np.exp(logs - total) / (TAU * np.hypot(1, excess)))
        return total + np.log(TAU / (2 * len(samples)))
