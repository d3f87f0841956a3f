"""An intrinsic kernel on hyperbolic space."""

from __future__ import annotations

from torch import Tensor

from ax_manifold.kernels.base import Indices, matern52
from ax_manifold.kernels.geodesic import LengthscaleKernel
from ax_manifold.manifolds import Manifold
from ax_manifold.manifolds.linalg import dot, norm


class HyperbolicKernel(LengthscaleKernel):
    """Matérn 5/2 with 2 log cosh(d) in place of the squared distance d^2, at curvature -1.

    The two agree for near points. In Klein's coordinates, cosh(d) is 1 - <a, b> times a factor for
    each point, and -log(1 - <a, b>) is a power series with positive coefficients. So log cosh(d)
    is a squared distance in a Hilbert space, and the kernel is positive definite at every
    lengthscale and in every dimension, which a Gaussian of d is not.

    Args:
        manifold: One with a negative `curvature`, whose `embed` is a logarithmic map.
    """

    def __init__(
        self, manifold: Manifold, *, batch_shape: Indices = None, active_dims: Indices = None
    ) -> None:
        if "hyperbolic" not in manifold.kernels:
            raise ValueError(f"{manifold} is not a hyperbolic space. Use ExtrinsicKernel.")
        super().__init__(manifold, batch_shape=batch_shape, active_dims=active_dims)
        self.bend = -float(manifold.curvature)

    def features(self, x: Tensor) -> Tensor:
        """Points of the unit Poincaré ball, with the middle of the domain at its origin."""
        tangent = self.manifold.embed(x)
        length = norm(tangent)
        return tangent * ((length * self.bend**0.5 / 2).tanh() / length)

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        # Differences, as the expanded square loses the digits that matter near the rim.
        gaps = (a.unsqueeze(-2) - b.unsqueeze(-3)).square().sum(-1)
        room = ((1 - dot(a, a)) * (1 - dot(b, b)).mT).clamp_min(1e-30)
        return (2 * gaps / room).log1p() * (2 / self.bend)

    def correlate(self, comparison: Tensor) -> Tensor:
        return matern52(comparison / self.lengthscale.square())
