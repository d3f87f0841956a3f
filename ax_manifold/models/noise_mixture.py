"""Averaging a Gaussian process over the noise that its results may have.

A search may take the most probable noise for the truth. A report may not: few results seldom rule
out that there is none, and the best of them is then believed to its last digit.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from ax_manifold.models.likelihood import GPHyperparameters, MarginalLikelihood
from ax_manifold.models.query import Array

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


class _Refit(NamedTuple):
    log_weight: float
    log_evidence: float
    likelihood: MarginalLikelihood
    vector: Array


def _log_evidence(likelihood: MarginalLikelihood, loss: float) -> float:
    """A fit's tempered log evidence, in the outcome's units so that all warps compare."""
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


def noise_mixture(
    likelihood: MarginalLikelihood, vector: Array, reach: Array
) -> tuple[Array, list[tuple[MarginalLikelihood, Array]]]:
    """The weights of refits at several noise levels, and their likelihoods and hyperparameters.

    They start from the fit `vector`, by which each result has the noise `reach` in its own units.
    A warped model is also refitted without its warp.
    """
    data, likelihoods = likelihood.data, [likelihood]
    if likelihood.warped:
        likelihoods.append(MarginalLikelihood(likelihood.evaluator, data._replace(goal=0)))
    # The results with the least noise, in their own units, are those at the warp's steep end.
    first = int(
        np.abs(NOISE_LEVELS - np.quantile(reach, 0.25) / likelihood.standardization.scale).argmin()
    )
    found = [each for own in likelihoods for each in _over_noise(own, vector, first)]
    if len(data.y) >= LEAST_FOR_NULL:
        found.append(_null_model(likelihoods[-1], found))
    weights = softmax([each.log_weight for each in found])
    kept = np.flatnonzero(weights > 1e-3)
    fits = [(found[i].likelihood, found[i].vector) for i in kept]
    return weights[kept] / weights[kept].sum(), fits
