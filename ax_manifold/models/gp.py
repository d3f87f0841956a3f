"""The BoTorch model that every method fits."""

from __future__ import annotations

from typing import Any, Self

import gpytorch
import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from gpytorch.constraints import GreaterThan
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from ax_manifold.models.likelihood import MarginalLikelihood, standard_deviation
from ax_manifold.models.posterior import ClosedFormPosterior
from ax_manifold.models.warp import PowerWarp


class ManifoldGP(SingleTaskGP):
    """A fitted Gaussian process for one outcome. `fit_manifold_gp` and its kin build it.

    Attributes:
        kernel: The correlation function, without the `ScaleKernel` around it.
        closed_form: The same posterior as `posterior`, for single points, and much cheaper.
        hyperparameters: All fitted values as one vector, which can start the next fit.
        least_gain: The improvement below which a closed-form acquisition function counts none,
            in standard deviations of the outcome.
    """

    least_gain = 0.0
    outcome_transform: Any
    _factored: Tensor | None = None

    def __init__(self, objective: MarginalLikelihood, hyperparameters: np.ndarray) -> None:
        x, y, variances, goal = objective.data
        solution = objective.solution(hyperparameters)
        transform: OutcomeTransform
        if objective.warped:
            power, log_offset = torch.tensor(hyperparameters[2:4]).to(y)
            transform = PowerWarp(y, goal, power, log_offset.exp())
        else:
            transform = Standardize(m=1).to(y)
            transform(y.unsqueeze(-1))
            transform.stdvs = standard_deviation(y).view(1, 1)  # BoTorch's floor has units
            transform._stdvs_sq = transform.stdvs**2

        unbounded = {"lower_bound": 0.0, "transform": None}
        likelihood: gpytorch.likelihoods.Likelihood
        if variances is None:
            likelihood = GaussianLikelihood(noise_constraint=GreaterThan(**unbounded)).to(y)
            likelihood.noise_covar.raw_noise.data = solution.noise[:1].clone()
        else:
            with gpytorch.settings.min_fixed_noise(double_value=0.0):
                likelihood = FixedNoiseGaussianLikelihood(solution.noise)
        covariance = ScaleKernel(objective.kernel, outputscale_constraint=GreaterThan(**unbounded))
        super().__init__(
            x,
            solution.targets.unsqueeze(-1),
            likelihood=likelihood,
            covar_module=covariance,
            outcome_transform=None,
        )
        covariance.raw_outputscale.data = solution.scale.clone()
        self.mean_module.raw_constant.data = solution.constant.clone()
        self.outcome_transform = transform
        self.observations, self.hyperparameters = objective.data, hyperparameters
        self.closed_form = ClosedFormPosterior(objective.kernel, objective.features, solution)
        self.requires_grad_(False).eval()
        self._factored = self.train_inputs[0]

    def train(self, mode: bool = True) -> Self:
        if mode:  # hyperparameters may change, and the factor with them
            self._factored = None
        return super().train(mode)

    def __call__(self, x: Tensor, **options: Any) -> MultivariateNormal:
        # GPyTorch would recompute the trials' features for every candidate of every batch.
        if self.training or self.train_inputs[0] is not self._factored:
            return super().__call__(x, **options)
        mean, covariance = self.closed_form.joint(x)
        return MultivariateNormal(mean, DenseLinearOperator(covariance))

    def get_fantasy_model(self, *arguments: Any, **options: Any) -> Any:
        super().__call__(self.train_inputs[0][..., :1, :])  # builds the caches that it updates
        return super().get_fantasy_model(*arguments, **options)

    @property
    def kernel(self) -> gpytorch.kernels.Kernel:
        return self.closed_form.kernel

    @torch.no_grad()
    def predict(self, x: Tensor, observation_noise: bool = False) -> tuple[Tensor, Tensor]:
        """`n x width` points -> `n` means and `n` variances, in the outcome's own units."""
        means, deviations = zip(*map(self.closed_form, x.split(256)), strict=True)
        variance = torch.cat(deviations) ** 2
        if observation_noise:
            variance = variance + self.closed_form.solution.noise.mean()
        mean, variance = self.outcome_transform.untransform(
            torch.cat(means)[:, None], variance[:, None]
        )
        return mean[:, 0], variance[:, 0]
