"""Normal distributions with variances below GPyTorch's floor."""

from __future__ import annotations

from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

RESOLUTION = 1e-15  # of a posterior variance, as a share of the prior's


class FineNormal(MultivariateNormal):
    """A normal distribution whose variances may be as small as they really are.

    GPyTorch takes any variance below 1e-10, in whatever units, for a negative one, and replaces it.
    Near the trials of a noiseless run the true ones are smaller.
    """

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return diagonal.expand(self.batch_shape + self.event_shape)

    @classmethod
    def of(cls, normal: MultivariateNormal) -> FineNormal:
        """A standardised distribution that others computed, without its variances' rounding."""
        covariance = normal.lazy_covariance_matrix
        missing = (RESOLUTION - covariance.diagonal(dim1=-2, dim2=-1)).clamp_min(0)
        return cls(normal.mean, covariance.add_diagonal(missing) if missing.any() else covariance)


def with_fine_variances(posterior: Posterior) -> Posterior:
    """A posterior without GPyTorch's floor on its variances, such as one of BoTorch's `loo_cv`."""
    if type(posterior) is GPyTorchPosterior and type(posterior.distribution) is MultivariateNormal:
        return GPyTorchPosterior(FineNormal.of(posterior.distribution))
    return posterior
