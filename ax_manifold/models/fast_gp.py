"""The exact posterior of a Gaussian process in NumPy. `likelihood.py` gives the notation."""

from __future__ import annotations

import copy

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from ax_manifold.models import linalg
from ax_manifold.models.data import Array, Observations
from ax_manifold.models.gp import ManifoldGP
from ax_manifold.models.likelihood import MarginalLikelihood, split
from ax_manifold.models.normal import RESOLUTION
from ax_manifold.models.surrogate import Posterior, QueryPoints
from ax_manifold.models.transforms import FixedStandardize


class FastGP:
    """The `Surrogate` of every method but `botorch`. `ManifoldGP` is the same model in BoTorch.

    Args:
        likelihood: The kernel and the data.
        vector: The hyperparameters.

    Attributes:
        x: The training points, and then any that it has been conditioned on.
        fitted: The posterior means at `x`.
        targets: The latent outcomes.
        noise: The latent noise variance of each.
    """

    def __init__(self, likelihood: MarginalLikelihood, vector: Array) -> None:
        self.likelihood, self.vector = likelihood, vector
        self.data, self.x = likelihood.data, likelihood.data.x
        self.warp = likelihood.warp(vector)
        solved = likelihood.factorization(vector)
        self.scale, self.noise, self.targets, self.constant, self._factor, self._weights = solved
        self.fitted = self.targets - self.noise * self._weights
        self._cross = likelihood.evaluator.cross(split(vector)[1])

    def on(self, data: Observations) -> FastGP:
        """The same kernel and hyperparameters with other data."""
        return FastGP(MarginalLikelihood(self.likelihood.evaluator, data), self.vector)

    def posterior(self, query: QueryPoints) -> Posterior:
        matrix, cross_vjp = self._cross(query)  # m x n
        scale, factor, weights = self.scale, self._factor, self._weights
        whitened = linalg.solve_lower(factor, matrix.T)
        variance = scale - scale**2 * (whitened * whitened).sum(0)
        std = np.sqrt(np.maximum(variance, RESOLUTION * scale))

        def vjp(by_mean: Array, by_std: Array) -> None:
            solved = linalg.solve_upper(factor, whitened).T
            by_explained = scale * by_std / std * (variance > RESOLUTION * scale)
            cross_vjp(scale * (by_mean[:, None] * weights - by_explained[:, None] * solved))

        return Posterior(self.constant + scale * (matrix @ weights), std, vjp)

    @torch.no_grad()
    def mean(self, x: Tensor) -> Array:
        if x.shape == self.x.shape and torch.equal(x, self.x):
            return self.fitted
        matrix, _ = self._cross(QueryPoints(x))
        return self.constant + self.scale * (matrix @ self._weights)

    @torch.no_grad()
    def interval(self, x: Tensor, noisy: bool, num_std: float) -> Array:
        parts = [self.posterior(QueryPoints(part))[:2] for part in x.split(512)]
        mean, std = np.concatenate(parts, -1)
        if noisy:
            noise = self.noise.mean()
            if self.likelihood.warped:  # a warp stretches noise that is even in the outcome's units
                order = self.targets.argsort()
                noise = np.interp(mean, self.targets[order], self.noise[order])
            std = np.sqrt(std**2 + noise)
        return self.warp.untransform(mean + np.array([[0.0], [-num_std], [num_std]]) * std)

    def precision(self) -> Array:
        """The inverse of the targets' covariance."""
        return linalg.cholesky_inverse(self._factor)

    def leave_one_out(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of each target, given all the others."""
        diagonal = self.precision().diagonal()
        return self.targets - self._weights / diagonal, diagonal**-0.5

    def condition_on_pending(self, x: Tensor, noisy: bool = False) -> FastGP:
        if len(x) == 0:
            return self
        model, count = copy.copy(self), len(self.x)
        model.x = torch.cat([self.x, x])
        model._cross = self.likelihood.evaluator.on(model.x).cross(split(self.vector)[1])
        with torch.no_grad():
            prior = self.scale * model._cross(QueryPoints(x))[0]
        with_old, among_new = prior[:, :count], prior[:, count:]
        model.fitted = np.concatenate([self.fitted, self.constant + with_old @ self._weights])
        model._weights = np.concatenate([self._weights, np.zeros(len(x))])

        # The factor so far stays, and gains rows.
        rows = linalg.solve_lower(self._factor, with_old.T).T
        remainder = among_new - rows @ rows.T
        noise = np.median(self.noise) if noisy else self._least_noise
        for jitter in linalg.JITTERS:
            corner = linalg.cholesky(remainder + (noise + jitter * self.scale) * np.eye(len(x)))
            if corner is not None:
                model._factor = np.zeros((len(model.x),) * 2, order="F")
                model._factor[:count, :count] = self._factor
                model._factor[count:] = np.hstack([rows, corner])
                return model
        raise ArithmeticError(linalg.NOT_POSITIVE_DEFINITE)

    @property
    def _least_noise(self) -> float:
        return 10 * self.likelihood.evaluator.least_noise * self.scale

    def botorch_model(self) -> Model:
        likelihood = copy.copy(self.likelihood)
        likelihood.nugget = max(likelihood.nugget, 1e-8)  # joint samples need more room
        model = ManifoldGP(likelihood, self.vector)
        model.outcome_transform = FixedStandardize(*self.x.new_tensor([0.0, 1.0]))
        count = len(self.data.x)
        if len(self.x) == count:
            return model
        means = torch.from_numpy(self.fitted[count:, None]).to(self.x)
        noise = torch.full_like(means, likelihood.nugget * self.scale)
        return model.condition_on_observations(self.x[count:], means, noise=noise)

    def features(self, x: Tensor) -> Tensor:
        return x
