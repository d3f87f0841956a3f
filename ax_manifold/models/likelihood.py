"""The marginal likelihood of a Gaussian process, built to be evaluated often."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import lapack
from scipy.optimize import fmin_l_bfgs_b
from torch import Tensor

from ax_manifold.kernels.base import ManifoldKernel
from ax_manifold.kernels.stretched import Stretching
from ax_manifold.models.forms import Array, Form, as_array, form_of

FAILED = 1e10
NOISE_WITHIN_BEND = 4.0  # standard deviations
# Noise to add until a matrix can be factorised, as shares of the signal's variance.
JITTERS = (0.0, *10.0 ** np.arange(-10, 4))


class Own(NamedTuple):
    """The hyperparameters that every model has. In a vector, its kernel's follow them.

    Attributes:
        log_scale: Of the signal's variance.
        log_noise: Of the noise's variance, as a share of the signal's.
        power: The warp's.
        log_offset: The warp's.
    """

    log_scale: float
    log_noise: float
    power: float
    log_offset: float


def split(vector: Array) -> tuple[Own, Array]:
    return Own(*vector[: len(Own._fields)].tolist()), vector[len(Own._fields) :]


PRIOR_MEANS = np.array(Own(log_scale=0.0, log_noise=-12.0, power=1.0, log_offset=-2.0))
PRIOR_DEVIATIONS = np.array(Own(log_scale=3.0, log_noise=8.0, power=0.5, log_offset=2.0))


class Observations(NamedTuple):
    """The data of one outcome.

    Attributes:
        x: `n x width` points.
        y: `n` outcomes.
        variances: `n` known noise variances, NaN where unknown, or None if all are.
        goal: 1 or -1 to let the model warp an outcome that is maximised or minimised, else 0.
    """

    x: Tensor
    y: Tensor
    variances: Tensor | None = None
    goal: int = 0

    def at(self, rows: Array | slice) -> Observations:
        variances = None if self.variances is None else self.variances[rows]
        return Observations(self.x[rows], self.y[rows], variances, self.goal)


class Solution(NamedTuple):
    """What a Cholesky factorisation gives, in standardised and warped units."""

    scale: Tensor
    noise: Tensor
    targets: Tensor
    constant: Tensor
    factor: Tensor
    weights: Tensor


class Factored(NamedTuple):
    """A `Solution` as arrays."""

    scale: float
    noise: Array
    targets: Array
    constant: float
    factor: Array
    weights: Array


def standard_deviation(y: Tensor) -> Tensor:
    """The outcomes' spread, or one where they are constant."""
    deviation = y.std() if len(y) > 1 else y.new_zeros(())
    return torch.where(deviation > 1e-15 * y.abs().max(), deviation, 1.0)


def cholesky(covariance: Array) -> Array | None:
    """The lower factor, or None if there is none."""
    factor, failed = lapack.dpotrf(covariance, lower=1, clean=1)
    return None if failed or not math.isfinite(factor[-1, -1]) else factor


class MarginalLikelihood:
    """The negative log posterior density of all hyperparameters, as a function of one vector.

    Features are computed once. The constant mean is solved for, and the gradient through the
    Cholesky factor and the warp is in closed form.
    """

    def __init__(self, kernel: Form | Stretching | ManifoldKernel, data: Observations) -> None:
        self.form, self.data = form_of(kernel).on(data.x), data
        y, self.deviation = as_array(data.y), float(standard_deviation(data.y))
        variances = np.full_like(y, np.nan) if data.variances is None else as_array(data.variances)
        self._unknown = np.isnan(variances)
        self._known = np.where(self._unknown, 0.0, variances) / self.deviation**2
        self._plain = (y - y.mean()) / self.deviation
        self.warped = bool(data.goal and not self._known.any() and np.abs(self._plain).max() > 0.1)
        if self.warped:
            self._shortfall = ((data.goal * y).max() - data.goal * y) / np.ptp(y)
        self.unit = float(np.ptp(y)) if self.warped else self.deviation  # of the density's outcomes
        self.learns_noise = bool(self._unknown.any())
        # Monte Carlo acquisition functions, which unwarped outcomes go to, need more room.
        self.nugget = max(self.form.least_noise, 1e-8 * (data.goal == 0))
        self.least = Own(-4.0, math.log(self.nugget) - 2, 1e-3, self.form.least_log_offset)
        self.bounds = [*zip(self.least, Own(14.0, 3.0, 2.0, 1.0), strict=True), *self.form.bounds]
        self.initial = np.concatenate([PRIOR_MEANS, self.form.initial])

    def with_noise(self, deviation: float) -> MarginalLikelihood:
        """The same with this standard deviation for all unknown noise, in the outcome's units.

        Under a warp, each outcome's noise is carried through the warp's slope there. That holds
        only while the warp bends little within the noise.
        """
        fixed = copy.copy(self)
        fixed._known = np.where(self._unknown, (deviation / self.unit) ** 2, self._known)
        fixed._unknown = np.zeros_like(self._unknown)
        least = math.log(NOISE_WITHIN_BEND * deviation / self.unit + 1e-300)
        place = Own._fields.index("log_offset")
        low, high = self.bounds[place]
        fixed.bounds = [*self.bounds[:place], (min(max(low, least), high), high)]
        fixed.bounds += self.bounds[place + 1 :]
        return fixed

    def _targets(self, own: Own) -> tuple[Array, Array, Callable[..., Any] | None]:
        """The warped outcomes, the logs of the warp's slopes, and its pullback."""
        if not self.warped:
            return self._plain, np.zeros_like(self._plain), None
        count, power, goal = len(self._plain), own.power, self.data.goal
        ratio = self._shortfall * math.exp(-own.log_offset)
        logs = np.log1p(ratio)
        bent = np.expm1(power * logs) / power
        centred = bent - bent.sum() / count
        deviation = math.sqrt(centred @ centred / (count - 1))
        unit = centred / deviation

        def pullback(by_targets: Array, by_slopes: Array) -> tuple[float, float]:
            by_unit, grown, share = -goal * by_targets, power * bent + 1, ratio / (1 + ratio)
            total = by_slopes.sum()
            by_bent = (
                by_unit - by_unit.sum() / count - unit * ((total + by_unit @ unit) / (count - 1))
            )
            by_power = by_bent @ (logs * grown - bent) / (power * deviation) + by_slopes @ logs
            by_offset = -total - (power - 1) * (by_slopes @ share)
            return by_power, by_offset - by_bent @ (grown * share) / deviation

        return -goal * unit, (power - 1) * logs - (own.log_offset + math.log(deviation)), pullback

    def _factored(
        self, own: Own, matrix: Array, targets: Array, slopes: Array, extra: float = 0.0
    ) -> Factored | None:
        scale = math.exp(own.log_scale)
        noise = self._known * np.exp(2 * slopes) + scale * (
            self.nugget + extra + math.exp(own.log_noise) * self._unknown
        )
        covariance = scale * matrix
        covariance.flat[:: len(noise) + 1] += noise
        if (factor := cholesky(covariance)) is None:
            return None
        sides = np.ones((len(noise), 2), order="F")
        sides[:, 0] = targets
        for_targets, for_ones = lapack.dpotrs(factor, sides, lower=1)[0].T
        constant = for_targets.sum() / for_ones.sum()
        return Factored(scale, noise, targets, constant, factor, for_targets - constant * for_ones)

    def __call__(self, vector: Array) -> tuple[float, Array]:
        """The loss and its gradient."""
        own, values = split(vector)
        matrix, to_kernel = self.form.gram(values)
        targets, slopes, to_warp = self._targets(own)
        if (solved := self._factored(own, matrix, targets, slopes)) is None:
            return FAILED, np.zeros_like(vector)
        scale, noise, _, constant, factor, weights = solved
        pull = (inverse(factor) - weights[:, None] * weights) / 2
        log_prior, by_kernel = to_kernel(scale * pull)
        by_noise, known = pull.diagonal(), self._known * np.exp(2 * slopes)
        by_own = Own(
            scale * np.vdot(pull, matrix) + by_noise @ (noise - known),
            scale * math.exp(own.log_noise) * (by_noise @ self._unknown),
            *(to_warp(weights, 2 * by_noise * known - 1) if to_warp else (0.0, 0.0)),
        )
        distance = (own - PRIOR_MEANS) / PRIOR_DEVIATIONS
        gradient = np.concatenate([by_own + distance / PRIOR_DEVIATIONS, by_kernel])
        misfit = weights @ (targets - constant) + distance @ distance
        loss = misfit / 2 + np.log(factor.diagonal()).sum() - slopes.sum() - log_prior
        if not math.isfinite(loss + gradient.sum()):
            return FAILED, np.zeros_like(vector)
        return float(loss), gradient

    def descend(self, start: Array, evaluations: int) -> tuple[Array, float]:
        """The best vector that L-BFGS-B meets from `start`, and its loss."""
        best = (start, FAILED)

        def tracked(vector: Array) -> tuple[float, Array]:
            nonlocal best
            loss, gradient = self(vector)
            if loss < best[1]:
                best = (vector.copy(), loss)
            return loss, gradient

        limits = {"maxfun": evaluations, "maxiter": evaluations, "maxls": 8}
        fmin_l_bfgs_b(tracked, start, bounds=self.bounds, factr=1e11, pgtol=1e-2, **limits)
        return best

    def factored(self, vector: Array) -> Factored:
        """The factorisation at `vector`, with more noise if it needs that."""
        own, values = split(vector)
        matrix, (targets, slopes, _) = self.form.gram(values)[0], self._targets(own)
        for extra in JITTERS:
            if solved := self._factored(own, matrix, targets, slopes, extra):
                return solved
        raise ArithmeticError("The kernel matrix is not positive definite at any noise level.")

    def solution(self, vector: Array) -> Solution:
        """`factored`, as tensors."""
        parts = (
            np.ascontiguousarray(part).reshape(np.shape(part)) for part in self.factored(vector)
        )
        return Solution(*(torch.tensor(part).to(self.data.y) for part in parts))

    def forecast_score(self, vector: Array, unseen: Array) -> float:
        """How well hyperparameters predict the outcomes that are `unseen` by them.

        It is a sum of log densities, each given all earlier outcomes. Student's tails keep one
        surprise from outweighing the rest.
        """
        own, values = split(vector)
        targets, slopes, _ = self._targets(own)
        matrix, order = self.form.gram(values)[0], np.argsort(unseen, kind="stable")
        ordered = copy.copy(self)
        ordered._known, ordered._unknown = self._known[order], self._unknown[order]
        matrix, targets, slopes = matrix[np.ix_(order, order)], targets[order], slopes[order]
        if (solved := ordered._factored(own, matrix, targets, slopes)) is None:
            return -20.0 * unseen.sum()
        errors = lapack.dtrtrs(solved.factor, targets - solved.constant, lower=1)[0]
        densities = slopes - np.log(solved.factor.diagonal()) - 3 * np.log1p(errors**2 / 5)
        return float(densities[unseen[order]].sum())


def inverse(factor: Array) -> Array:
    """The inverse of the matrix whose lower Cholesky factor this is."""
    lower = lapack.dpotri(factor, lower=1)[0]
    whole = lower + lower.T
    whole.flat[:: len(whole) + 1] /= 2
    return whole
