"""Kernels that are functions of a distance: geodesic Gaussian and Laplace, and log-Euclidean."""

from __future__ import annotations

import math
import weakref

import torch
from torch import Tensor

from ax_manifold.kernels.base import Indices, ManifoldKernel, NormalPriors
from ax_manifold.manifolds import Manifold
from ax_manifold.manifolds.linalg import as_double, normal, safe_sqrt, squared_distances

_ESTIMATES: weakref.WeakKeyDictionary[Manifold, float] = weakref.WeakKeyDictionary()


def estimate_beta_min(
    manifold: Manifold, sets: int = 10, points: int = 500, seed: int = 0
) -> float:
    """The least beta at which sampled matrices of exp(-beta d^2) are all positive definite.

    This is the procedure of Jaquier et al. (2019, section 4.1): each set holds points from ten
    unit Gaussians on the manifold. Points are moved into the domain, so a small domain gives a
    small beta. The kernel is not positive definite in exact arithmetic at any beta; this bound
    only makes that rare.
    """
    generator = torch.Generator().manual_seed(seed)
    beta, jitter = 1e-3, 1e-10 * torch.eye(points, dtype=torch.float64)
    for _ in range(sets):
        means = manifold.sample(10, generator)[torch.arange(points) % 10]
        steps = manifold.proju(means, normal(*means.shape, generator=generator))
        x = manifold.confine(manifold.expmap(means, steps))
        squared = torch.zeros_like(jitter)
        for end in range(25, points + 25, 25):  # Cholesky reads the lower triangle only
            squared[end - 25 : end, :end] = manifold.geodesic_dist2(x[end - 25 : end], x[:end])
        while beta < 1e6 and torch.linalg.cholesky_ex((-beta * squared).exp() + jitter).info:
            beta *= 1.1
    return beta


def cached_beta_min(manifold: Manifold) -> float:
    """`estimate_beta_min` with the paper's settings, computed once for each manifold."""
    if manifold not in _ESTIMATES:
        _ESTIMATES[manifold] = estimate_beta_min(manifold)
    return _ESTIMATES[manifold]


class LengthscaleKernel(ManifoldKernel):
    """A kernel with one lengthscale, whose prior is centred on the size of the domain."""

    log_lengthscale: torch.nn.Parameter

    def __init__(
        self,
        manifold: Manifold,
        shortest: float = 0.0,
        longest: float = math.inf,
        *,
        batch_shape: Indices = None,
        active_dims: Indices = None,
    ) -> None:
        super().__init__()
        self.manifold, self.typical = manifold, math.log(manifold.spread)
        high = min(self.typical + 4, math.log(longest))
        low = min(max(self.typical - 5, math.log(shortest + 1e-300)), high - 1)
        self.add_hyperparameter("log_lengthscale", [self.typical], low, high)
        self._arrange(batch_shape, active_dims)

    @property
    def lengthscale(self) -> Tensor:
        return self.log_lengthscale.exp()

    @lengthscale.setter
    def lengthscale(self, value: float | Tensor) -> None:
        self._assign("log_lengthscale", as_double(value).log())

    def normal_priors(self) -> NormalPriors:
        return {"log_lengthscale": (self.typical, 1.0)}


class _Gaussian(LengthscaleKernel):
    @property
    def beta(self) -> Tensor:
        """1 / (2 lengthscale^2)."""
        return (-2 * self.log_lengthscale).exp() / 2

    def correlate(self, comparison: Tensor) -> Tensor:
        return (-self.beta * comparison).exp()


class GeodesicGaussianKernel(_Gaussian):
    """exp(-beta d^2) with beta >= `beta_min`, which is estimated unless it is given.

    The distance is the arc on spheres, half the angle between rotations, and the
    affine-invariant distance between positive definite matrices.
    """

    least_noise = 1e-6

    def __init__(
        self,
        manifold: Manifold,
        beta_min: float | None = None,
        *,
        batch_shape: Indices = None,
        active_dims: Indices = None,
    ) -> None:
        beta_min = cached_beta_min(manifold) if beta_min is None else beta_min
        longest = (2 * beta_min) ** -0.5
        super().__init__(
            manifold, longest=longest, batch_shape=batch_shape, active_dims=active_dims
        )
        self.beta_min = beta_min

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        return self.manifold.geodesic_dist2(a, b)


class GeodesicLaplaceKernel(LengthscaleKernel):
    """exp(-d / lengthscale), positive definite on spheres at every lengthscale."""

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        return safe_sqrt(self.manifold.geodesic_dist2(a, b))

    def correlate(self, comparison: Tensor) -> Tensor:
        return (-comparison / self.lengthscale).exp()


class LogEuclideanKernel(_Gaussian):
    """exp(-beta |log X - log Y|^2) on positive definite matrices, valid at every beta."""

    def features(self, x: Tensor) -> Tensor:
        return self.manifold.embed(x)

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        return squared_distances(a, b)
