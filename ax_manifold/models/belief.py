"""A fitted model as the search reads it: arrays in, arrays and derivatives out."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from ax_manifold.models.forms import Array, Probe, as_array
from ax_manifold.models.likelihood import JITTERS, MarginalLikelihood, cholesky, inverse, split
from ax_manifold.models.normal import RESOLUTION

# Means, deviations, and a function that takes a score's derivatives by the two to the probe.
Normals = tuple[Array, Array, Callable[[Array, Array], None]]


class Belief:
    """The posterior of one outcome, in the latent units in which it is normal.

    `ManifoldGP` is the same posterior as a BoTorch model.

    Attributes:
        data: What it was fitted to.
        x: Those points, and then any that it has been told to fantasize.
        fitted: The latent means at `x`.
        noise: The latent noise variance of each outcome.
    """

    def __init__(self, objective: MarginalLikelihood, vector: Array) -> None:
        self.objective, self.vector, self.data, self.x = (
            objective,
            vector,
            objective.data,
            objective.data.x,
        )
        self.own, self._values = split(vector)
        solved = objective.factored(vector)
        self.scale, self.noise, self.targets, self.constant, self._factor, self._weights = solved
        self.fitted = self.targets - self.noise * self._weights
        self._cross = objective.form.cross(self._values)
        y, goal = as_array(self.data.y), self.data.goal
        if objective.warped:
            self._best, self._bend = (
                goal * (goal * y).max(),
                np.ptp(y) * math.exp(self.own.log_offset),
            )
        bent = self._bent(y)
        self._center, self._spread = (
            bent.mean(),
            bent.std(ddof=1) if objective.warped else objective.deviation,
        )

    def _bent(self, y: Any) -> Any:
        if not self.objective.warped:
            return y
        ratio, power = self.data.goal * (self._best - y) / self._bend, self.own.power
        bent = np.expm1(power * np.log1p(np.maximum(ratio, 0))) / power + np.minimum(ratio, 0)
        return -self.data.goal * bent

    def latent(self, y: Any) -> Any:
        """Outcomes in latent units."""
        return (self._bent(y) - self._center) / self._spread

    def outcome(self, latent: Any) -> Any:
        """The inverse of `latent`."""
        bent = latent * self._spread + self._center
        if not self.objective.warped:
            return bent
        bent, power = -self.data.goal * bent, self.own.power
        logs = np.minimum(np.log1p(power * np.maximum(bent, 0)) / power, 300.0)
        return self._best - self.data.goal * self._bend * (np.expm1(logs) + np.minimum(bent, 0))

    def at(self, probe: Probe) -> Normals:
        matrix, pullback = self._cross(probe)
        scale, factor, weights = self.scale, self._factor, self._weights
        explained = lapack.dtrtrs(factor, matrix.T, lower=1)[0]
        variance = scale - scale**2 * (explained * explained).sum(0)
        deviation = np.sqrt(np.maximum(variance, RESOLUTION * scale))

        def back(by_mean: Array, by_deviation: Array) -> None:
            solved = lapack.dtrtrs(factor, explained, lower=1, trans=1)[0].T
            by_variance = scale * by_deviation / deviation * (variance > RESOLUTION * scale)
            pullback(scale * (by_mean[:, None] * weights - by_variance[:, None] * solved))

        return self.constant + scale * (matrix @ weights), deviation, back

    @torch.no_grad()
    def normals(self, x: Tensor) -> tuple[Array, Array]:
        """`n x width` points -> `n` latent means and `n` deviations."""
        means, deviations = zip(*(self.at(Probe(part))[:2] for part in x.split(512)), strict=True)
        return np.concatenate(means), np.concatenate(deviations)

    @torch.no_grad()
    def means(self, x: Tensor) -> Array:
        """The same means alone, which for many points cost far less."""
        if x.shape == self.x.shape and torch.equal(x, self.x):
            return self.fitted
        return self.constant + self.scale * (self._cross(Probe(x))[0] @ self._weights)

    def interval(self, x: Tensor, noisy: bool, deviations: float) -> Array:
        """`3 x n` outcomes: the median, and the values so many deviations below and above it."""
        mean, deviation = self.normals(x)
        if noisy:
            noise = self.noise.mean()
            if self.objective.warped:  # a warp stretches noise that is even in the outcome's units
                order = self.targets.argsort()
                noise = np.interp(mean, self.targets[order], self.noise[order])
            deviation = np.sqrt(deviation**2 + noise)
        return self.outcome(mean + np.array([[0.0], [-deviations], [deviations]]) * deviation)

    def predict(self, x: Tensor, observation_noise: bool = False) -> tuple[Array, Array]:
        """As `ManifoldGP.predict`: the median, and the squared half-width of the central 68%."""
        median, low, high = self.interval(x, observation_noise, 1.0)
        return median, ((high - low) / 2) ** 2

    def precision(self) -> Array:
        """The inverse of the outcomes' covariance, from which leave-one-out forecasts follow."""
        return inverse(self._factor)

    def fantasize(self, x: Tensor, noisy: bool = False) -> Belief:
        """The belief if `n x width` points turned out as predicted, exactly or with noise."""
        if len(x) == 0:
            return self
        belief, count, scale = copy.copy(self), len(self.x), self.scale
        belief.x = torch.cat([self.x, x])
        belief._cross = self.objective.form.on(belief.x).cross(self._values)
        with torch.no_grad():
            prior = scale * belief._cross(Probe(x))[0]
        # The factor so far stays, and gains rows.
        rows = lapack.dtrtrs(self._factor, prior[:, :count].T, lower=1)[0].T
        left = prior[:, count:] - rows @ rows.T
        belief.fitted = np.concatenate(
            [self.fitted, self.constant + prior[:, :count] @ self._weights]
        )
        noise = np.median(self.noise) if noisy else 10 * self.objective.form.least_noise * scale
        for extra in JITTERS:
            if (corner := cholesky(left + (noise + extra * scale) * np.eye(len(x)))) is not None:
                belief._factor = factor = np.zeros((len(belief.x),) * 2, order="F")
                factor[:count, :count], factor[count:] = self._factor, np.hstack([rows, corner])
                belief._weights = np.concatenate([self._weights, np.zeros(len(x))])
                return belief
        raise ArithmeticError("The kernel matrix is not positive definite at any noise level.")
