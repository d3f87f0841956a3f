"""GPyTorch kernels on manifolds. They take flat points, and have unit variance."""

from ax_manifold.kernels.embedded import LinearEmbeddingKernel, NestedKernel
from ax_manifold.kernels.extrinsic import ExtrinsicKernel
from ax_manifold.kernels.geodesic import (
    GeodesicGaussianKernel,
    GeodesicLaplaceKernel,
    LogEuclideanKernel,
    estimate_beta_min,
)
from ax_manifold.kernels.hyperbolic import HyperbolicKernel
from ax_manifold.kernels.product import ProductManifoldKernel, intrinsic_kernel
from ax_manifold.kernels.spectral import TorusMaternKernel, ZonalMaternKernel

__all__ = [
    "ExtrinsicKernel",
    "GeodesicGaussianKernel",
    "GeodesicLaplaceKernel",
    "HyperbolicKernel",
    "LinearEmbeddingKernel",
    "LogEuclideanKernel",
    "NestedKernel",
    "ProductManifoldKernel",
    "TorusMaternKernel",
    "ZonalMaternKernel",
    "estimate_beta_min",
    "intrinsic_kernel",
]
