"""The posterior, straight from a cached Cholesky factor."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ax_manifold.kernels.base import ManifoldKernel
from ax_manifold.models.likelihood import Solution


@dataclass(frozen=True)
class ClosedFormPosterior:
    """Marginal means and deviations in the model's standardised, warped units."""

    kernel: ManifoldKernel
    features: Tensor
    solution: Solution

    def _covariances(self, features: Tensor) -> Tensor:
        comparison = self.kernel.compare(features, self.features)
        return self.solution.scale * self.kernel.correlate(comparison)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`n x width` points -> `n` means and `n` standard deviations."""
        scale, _, _, constant, factor, weights = self.solution
        covariances = self._covariances(self.kernel.features(x))
        explained = torch.linalg.solve_triangular(factor, covariances.mT, upper=False)
        variance = (scale - explained.square().sum(0)).clamp_min(1e-15 * scale)
        return constant + covariances @ weights, variance.sqrt()

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`... x q x width` points -> `... x q` means and `... x q x q` covariances."""
        scale, _, _, constant, factor, weights = self.solution
        features = self.kernel.features(x)
        covariances = self._covariances(features.flatten(0, -2))
        explained = torch.linalg.solve_triangular(factor, covariances.mT, upper=False).mT
        explained = explained.unflatten(0, x.shape[:-1])
        prior = scale * self.kernel.correlate(self.kernel.compare(features, features))
        return constant + (covariances @ weights).view(
            x.shape[:-1]
        ), prior - explained @ explained.mT

    @property
    def fitted(self) -> Tensor:
        """The means at the observed points."""
        return self.solution.targets - self.solution.noise * self.solution.weights

    @torch.no_grad()
    def believing(self, x: Tensor) -> ClosedFormPosterior:
        """The posterior if the `width` point `x` turned out exactly as predicted."""
        scale, noise, targets, constant, factor, weights = self.solution
        features = self.kernel.features(x.unsqueeze(0))
        covariances = self._covariances(features)
        row = torch.linalg.solve_triangular(factor, covariances.mT, upper=False).mT
        rest = (scale - row.square().sum()).clamp_min(0) + 10 * self.kernel.least_noise * scale
        grown = torch.block_diag(factor, rest.sqrt())
        grown[-1:, :-1] = row
        zero = weights.new_zeros(1)
        solution = Solution(
            scale,
            torch.cat([noise, zero]),
            torch.cat([targets, constant + covariances @ weights]),
            constant,
            grown,
            torch.cat([weights, zero]),
        )
        return ClosedFormPosterior(self.kernel, torch.cat([self.features, features]), solution)
