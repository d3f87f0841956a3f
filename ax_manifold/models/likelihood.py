"""The marginal likelihood of a Gaussian process, built to be evaluated often."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import fmin_l_bfgs_b
from torch import Tensor

from ax_manifold.kernels.base import ManifoldKernel, Tunable
from ax_manifold.models.warp import box_cox

FAILED = 1e10
# Noise to add until a matrix can be factorised, as shares of the signal's variance.
JITTERS = (0.0, *10.0 ** np.arange(-10, 4))

# The logs of the signal's variance and of the noise's share of it; the warp's power and log offset.
PRIOR_MEANS = np.array([0.0, -12.0, 1.0, -2.0])
PRIOR_DEVIATIONS = np.array([3.0, 8.0, 0.5, 2.0])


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


class Solution(NamedTuple):
    """What a Cholesky factorisation gives, in standardised and warped units."""

    scale: Tensor
    noise: Tensor
    targets: Tensor
    constant: Tensor
    factor: Tensor
    weights: Tensor


def standard_deviation(y: Tensor) -> Tensor:
    """The outcomes' spread, or one where they are constant."""
    deviation = y.std() if len(y) > 1 else y.new_zeros(())
    return torch.where(deviation > 1e-15 * y.abs().max(), deviation, 1.0)


class MarginalLikelihood:
    """The negative log posterior density of all hyperparameters, as a function of one vector.

    Features and distances are computed once. The constant mean is solved for, and the gradient
    through the Cholesky factor is in closed form, which makes a call several times cheaper than
    GPyTorch's. Calls write the vector's values into the kernel.
    """

    def __init__(self, kernel: ManifoldKernel, data: Observations) -> None:
        if kernel._batch_shape or kernel.active_dims is not None:
            raise ValueError("A kernel with batch_shape or active_dims needs a SingleTaskGP.")
        self.kernel, self.data = kernel.to(data.x.device), data
        self.features = kernel.features(data.x)
        self._comparison = kernel.compare(self.features, self.features)
        self._priors = [module for module in kernel.modules() if isinstance(module, Tunable)]
        self._eye = torch.eye(len(data.y)).to(data.y)

        y, deviation = data.y, standard_deviation(data.y)
        variances = torch.full_like(y, math.nan) if data.variances is None else data.variances
        self._known, self._unknown = variances.nan_to_num(0.0) / deviation**2, variances.isnan()
        self._plain = (y - y.mean()) / deviation
        self.warped = data.goal != 0 and not self._known.any() and self._plain.abs().max() > 0.1
        if self.warped:
            self._shortfall = ((data.goal * y).max() - data.goal * y) / (y.max() - y.min())
        # Monte Carlo acquisition functions, which unwarped outcomes go to, need more room.
        self.nugget = max(kernel.least_noise, 1e-8 * (data.goal == 0))

        named = list(kernel.named_parameters_and_constraints())
        self._parameters = [parameter for _, parameter, _ in named]
        self._sizes = [4] + [parameter.numel() for parameter in self._parameters]
        self.bounds = [
            (-4.0, 14.0),
            (math.log(self.nugget) - 2, 3.0),
            (1e-3, 2.0),
            (kernel.least_log_offset, 1.0),
        ]
        for _, parameter, limits in named:
            self.bounds += [
                (float(limits.lower_bound), float(limits.upper_bound))
            ] * parameter.numel()
        values = [parameter.detach().cpu().numpy().ravel() for parameter in self._parameters]
        self.initial = np.concatenate([PRIOR_MEANS, *values])

    def _terms(self, vector: np.ndarray) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Own parameters, the noise, the covariance, the targets and the warp's log slopes."""
        own, *parts = torch.tensor(vector).to(self._eye).split(self._sizes)
        for parameter, part in zip(self._parameters, parts, strict=True):
            parameter.data = part.view_as(parameter)
        log_scale, log_noise, power, log_offset = own.requires_grad_().unbind()
        scale = log_scale.exp()
        noise = self._known + scale * (self.nugget + log_noise.exp() * self._unknown)
        covariance = scale * self.kernel.correlate(self._comparison) + noise.diag()
        if not self.warped:
            return own, noise, covariance, self._plain, torch.zeros_like(noise)
        logs = torch.log1p(self._shortfall * (-log_offset).exp())
        bent = box_cox(self._shortfall, power, log_offset.exp())
        deviation, mean = torch.std_mean(bent)
        slopes = (power - 1) * logs - (log_offset + deviation.log())
        return own, noise, covariance, (mean - bent) * (self.data.goal / deviation), slopes

    def _solve(self, covariance: Tensor, targets: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
        factor, failed = torch.linalg.cholesky_ex(covariance)
        if failed:
            return None
        sides = torch.stack([targets, torch.ones_like(targets)], -1)
        for_targets, for_ones = torch.cholesky_solve(sides, factor).unbind(-1)
        constant = for_targets.sum() / for_ones.sum()
        return constant, factor, for_targets - constant * for_ones

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss and its gradient."""
        with torch.enable_grad():
            own, _, covariance, targets, slopes = self._terms(vector)
            reward = sum((module.log_prior() for module in self._priors), slopes.sum())
        with torch.no_grad():
            if (solved := self._solve(covariance, targets)) is None:
                return FAILED, np.zeros_like(vector)
            constant, factor, weights = solved
            loss = float(
                weights @ (targets - constant) / 2 + factor.diagonal().log().sum() - reward
            )
            pull = (torch.cholesky_inverse(factor) - torch.outer(weights, weights)) / 2
        with torch.enable_grad():
            proxy = (pull * covariance).sum() + weights @ targets - reward
            gradients = torch.autograd.grad(proxy, [own, *self._parameters])
        gradient = torch.cat([each.flatten() for each in gradients]).cpu().numpy()
        distance = (vector[:4] - PRIOR_MEANS) / PRIOR_DEVIATIONS
        gradient[:4] += distance / PRIOR_DEVIATIONS
        if not (math.isfinite(loss) and np.isfinite(gradient).all()):
            return FAILED, np.zeros_like(vector)
        return loss + float(distance @ distance) / 2, gradient

    def descend(self, start: np.ndarray, evaluations: int) -> tuple[np.ndarray, float]:
        """The best vector that L-BFGS-B meets from `start`, and its loss."""
        best = (start, FAILED)

        def tracked(vector: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            loss, gradient = self(vector)
            if loss < best[1]:
                best = (vector.copy(), loss)
            return loss, gradient

        limits = {"maxfun": evaluations, "maxiter": evaluations, "maxls": 8}
        fmin_l_bfgs_b(tracked, start, bounds=self.bounds, factr=1e11, pgtol=1e-2, **limits)
        return best

    @torch.no_grad()
    def solution(self, vector: np.ndarray) -> Solution:
        """The factorisation at `vector`, with more noise if it needs that."""
        own, noise, covariance, targets, _ = self._terms(vector)
        scale = own[0].detach().exp()
        for extra in JITTERS:
            if solved := self._solve(covariance + extra * scale * self._eye, targets):
                return Solution(scale, noise + extra * scale, targets, *solved)
        raise ArithmeticError("The kernel matrix is not positive definite at any noise level.")

    @torch.no_grad()
    def forecast_score(self, vector: np.ndarray, newest: int) -> float:
        """How well hyperparameters that never saw the `newest` outcomes predict them.

        It is a sum of log densities, each given all earlier outcomes. Student's tails keep one
        surprise from outweighing the rest.
        """
        _, _, covariance, targets, slopes = self._terms(vector)
        if (solved := self._solve(covariance, targets)) is None:
            return -20.0 * newest
        constant, factor, _ = solved
        errors = torch.linalg.solve_triangular(factor, (targets - constant)[:, None], upper=False)
        densities = slopes - factor.diagonal().log() - 3 * torch.log1p(errors[:, 0] ** 2 / 5)
        return float(densities[len(densities) - newest :].sum())
