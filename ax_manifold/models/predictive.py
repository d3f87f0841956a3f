"""The predictions that users are given, which allow for not knowing the noise.

A search may take the most probable noise for the truth. A report may not: few results seldom rule
out that there is none, and the best of them is then believed to its last digit.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax
from torch import Tensor

from ax_manifold.manifolds import Manifold
from ax_manifold.models.data import Array, as_array
from ax_manifold.models.fast_gp import FastGP
from ax_manifold.models.likelihood import GPHyperparameters, MarginalLikelihood
from ax_manifold.models.surrogate import Surrogate

# Standard deviations of the noise, as shares of that of the results.
NOISE_LEVELS = np.array(
    [0, 1e-4, 1e-3, 3e-3, 0.01, 0.02, 0.04, 0.08, 0.14, 0.22, 0.35, 0.5, 0.7, 0.9, 1.1]
)
# The data must show that the noise is below a tenth, since a range that is too wide does less harm.
LOG_PRIOR = np.log(NOISE_LEVELS.clip(3e-4, 0.1))
# The other hyperparameters are maximised and not integrated out, which overstates the evidence.
TEMPERATURE = 1.8
NEGLIGIBLE = 7.0  # a fall in the log weight
REFIT_EVALUATIONS = 12
# That the settings have no effect, against the best kernel, which finds some pattern in any noise.
NULL_ODDS = 2.0
LEAST_FOR_NULL = 8  # fewer results cannot refute it, so it would flatten every prediction


class Prediction(NamedTuple):
    """Estimates in the outcome's units, and how far an interval reaches to either side."""

    mean: Array
    below: Array
    above: Array

    @property
    def half_width(self) -> Array:
        return (self.below + self.above) / 2


def predict_with(surrogate: Surrogate, x: Tensor, noisy: bool = False) -> Prediction:
    """By one model as it is, to one standard deviation."""
    median, low, high = surrogate.interval(x, noisy, 1.0)
    return Prediction(median, median - low, high - median)


class _Refit(NamedTuple):
    log_weight: float
    log_evidence: float
    likelihood: MarginalLikelihood
    vector: Array


def _log_evidence(likelihood: MarginalLikelihood, loss: float) -> float:
    """Tempered, and in the outcome's own units, so that warped and plain fits compare."""
    return -(loss + len(likelihood.data.y) * math.log(likelihood.unit)) / TEMPERATURE


def _over_noise(likelihood: MarginalLikelihood, start: Array, first: int) -> Iterator[_Refit]:
    """Refit at each noise level, up and down from the `first`, until the weights are negligible."""
    best = -math.inf
    for levels in (range(first, len(NOISE_LEVELS)), range(first - 1, -1, -1)):
        vector = start
        for level in levels:
            fixed = likelihood.with_noise(NOISE_LEVELS[level] * likelihood.standardization.scale)
            vector, loss = fixed.minimize(vector, REFIT_EVALUATIONS)
            log_evidence = _log_evidence(fixed, loss)
            log_weight = LOG_PRIOR[level] + log_evidence
            best = max(best, log_weight)
            if log_weight < best - NEGLIGIBLE:
                break
            yield _Refit(log_weight, log_evidence, fixed, vector)


def _null_model(unwarped: MarginalLikelihood, rivals: list[_Refit]) -> _Refit:
    """The results as a constant and noise, with the least signal that a model can have."""
    fixed, vector = unwarped.with_noise(unwarped.standardization.scale), unwarped.initial.copy()
    vector[GPHyperparameters._fields.index("log_scale")] = unwarped.lower.log_scale
    log_evidence = _log_evidence(fixed, fixed(vector)[0])
    log_odds = math.log(NULL_ODDS) + log_evidence - max(each.log_evidence for each in rivals)
    log_weight = log_odds + logsumexp([each.log_weight for each in rivals])
    return _Refit(log_weight, log_evidence, fixed, vector)


def average_over_noise(fitted: FastGP) -> tuple[Array, list[FastGP]]:
    """The weights and the posteriors of a mixture over noise levels, with and without the warp."""
    likelihood, data = fitted.likelihood, fitted.data
    if not likelihood.learns_noise or len(data.y) < 3 or np.ptp(as_array(data.y)) == 0:
        return np.ones(1), [fitted]
    likelihoods = [likelihood]
    if likelihood.warped:
        likelihoods.append(MarginalLikelihood(likelihood.evaluator, data._replace(goal=0)))
    # The results with the least noise, in their own units, are those at the warp's steep end.
    noise = np.sqrt(fitted.noise)
    reach = np.abs(
        fitted.warp.untransform(fitted.targets + noise) - fitted.warp.untransform(fitted.targets)
    )
    first = int(
        np.abs(NOISE_LEVELS - np.quantile(reach, 0.25) / likelihood.standardization.scale).argmin()
    )
    found = [each for own in likelihoods for each in _over_noise(own, fitted.vector, first)]
    if len(data.y) >= LEAST_FOR_NULL:
        found.append(_null_model(likelihoods[-1], found))
    weights = softmax([each.log_weight for each in found])
    kept = np.flatnonzero(weights > 1e-3)
    posteriors = [FastGP(found[i].likelihood, found[i].vector) for i in kept]
    return weights[kept] / weights[kept].sum(), posteriors


class Predictive:
    """The posterior of one outcome, averaged over its noise unless it is a user's own model.

    Args:
        manifold: The whole space.
        fitted: The posterior that the search uses.
        readings: The results as they were measured, and NaN for those that are wrong. Where the
            model was spared a dreadful result that may well be true, predictions near it show it.
    """

    def __init__(self, manifold: Manifold, fitted: Surrogate, readings: Array) -> None:
        data, believed = fitted.data, ~np.isnan(readings)
        self.manifold, self._x = manifold, data.x[believed]
        as_told = readings == as_array(data.y)
        self.components: Sequence[Surrogate] = [fitted]
        self.weights = np.ones(1)
        if isinstance(fitted, FastGP):
            fitted = fitted if as_told.all() else fitted.on(data.at(as_told))
            self.weights, self.components = average_over_noise(fitted)
        self._excess = np.zeros(0)
        spared = believed & ~as_told
        if spared.any():
            self._excess = (spared * (readings - self(data.x).mean))[believed]

    def __call__(self, x: Tensor, noisy: bool = False, deviations: float = 1.0) -> Prediction:
        """Of the mean result at `n x width` points or, if `noisy`, of one measurement."""
        parts = np.array([each.interval(x, noisy, deviations) for each in self.components])
        middles, reaches = parts[:, 0], np.abs(parts[:, 1:] - parts[:, :1])
        mean = self.weights @ middles
        shift, unsure = self._near_spared_results(x)
        between = deviations**2 * (self.weights @ (middles - mean) ** 2 + unsure)
        below, above = np.sqrt(np.tensordot(self.weights, reaches**2, 1) + between)
        return Prediction(mean + shift, below, above)

    def _near_spared_results(self, x: Tensor) -> tuple[Array, Array]:
        """The mean and the variance of the excess, were each point like a trial near it."""
        if not self._excess.any():
            return np.zeros(len(x)), np.zeros(len(x))
        points, trials = self.manifold.balanced(x), self.manifold.balanced(self._x)
        chances = softmax(-8 * np.log(cdist(points, trials) + 1e-12), axis=1)
        mean = chances @ self._excess
        return mean, (chances @ self._excess**2 - mean**2).clip(0)
