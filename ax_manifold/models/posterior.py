"""The posterior of a `ManifoldGP`, straight from a cached Cholesky factor.

Unlike `FastGP` it gives joint covariances under autograd, which BoTorch's acquisition functions
need. `python -m ax_manifold.benchmark.measure fast_gp` times it against GPyTorch's own.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ax_manifold.kernels.base import ManifoldKernel
from ax_manifold.models.likelihood import Factorization
from ax_manifold.models.linalg import JITTERS, NOT_POSITIVE_DEFINITE
from ax_manifold.models.normal import RESOLUTION


@dataclass(frozen=True)
class ClosedFormPosterior:
    """Marginal means and deviations in the model's standardised, warped units."""

    kernel: ManifoldKernel
    features: Tensor
    solution: Factorization

    @classmethod
    @torch.no_grad()
    def given(
        cls,
        kernel: ManifoldKernel,
        x: Tensor,
        targets: Tensor,
        noise: Tensor,
        scale: Tensor,
        constant: Tensor,
    ) -> ClosedFormPosterior:
        """Factorise for `n x width` points, `n` targets and `n` noise variances."""
        features = kernel.features(x)
        prior = scale * kernel.correlate(kernel.compare(features, features))
        for extra in JITTERS:
            total = noise + extra * scale
            factor, failed = torch.linalg.cholesky_ex(prior + total.diag())
            if not failed:
                weights = torch.cholesky_solve((targets - constant)[:, None], factor)[:, 0]
                solution = Factorization(
                    scale.clone(), total, targets.clone(), constant.clone(), factor, weights
                )
                return cls(kernel, features, solution)
        raise ArithmeticError(NOT_POSITIVE_DEFINITE)

    def _covariances(self, features: Tensor) -> Tensor:
        comparison = self.kernel.compare(features, self.features)
        return self.solution.scale * self.kernel.correlate(comparison)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`n x width` points -> `n` means and `n` standard deviations."""
        scale, _, _, constant, factor, weights = self.solution
        covariances = self._covariances(self.kernel.features(x))
        explained = torch.linalg.solve_triangular(factor, covariances.mT, upper=False)
        variance = (scale - explained.square().sum(0)).clamp_min(RESOLUTION * scale)
        return constant + covariances @ weights, variance.sqrt()

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`... x q x width` points -> `... x q` means and `... x q x q` covariances."""
        scale, _, _, constant, factor, weights = self.solution
        features = self.kernel.features(x)
        covariances = self._covariances(features.flatten(0, -2))
        explained = torch.linalg.solve_triangular(factor, covariances.mT, upper=False).mT
        explained = explained.unflatten(0, x.shape[:-1])
        prior = scale * self.kernel.correlate(self.kernel.compare(features, features))
        variance = (scale - explained.square().sum(-1)).clamp_min(RESOLUTION * scale)
        # Rounding in each further row could otherwise make the matrix of close points indefinite.
        variance = variance + 10 * (x.shape[-2] - 1) * RESOLUTION * scale
        covariance = (prior - explained @ explained.mT).diagonal_scatter(variance, 0, -2, -1)
        return constant + (covariances @ weights).view(x.shape[:-1]), covariance

    @property
    def fitted(self) -> Tensor:
        """The means at the observed points."""
        return self.solution.targets - self.solution.noise * self.solution.weights
