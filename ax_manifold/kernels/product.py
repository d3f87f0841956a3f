"""Kernels on products of manifolds, and the choice of an intrinsic kernel for each factor."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ax_manifold.kernels.base import Indices, ManifoldKernel
from ax_manifold.kernels.extrinsic import ExtrinsicKernel
from ax_manifold.kernels.geodesic import (
    GeodesicGaussianKernel,
    GeodesicLaplaceKernel,
    LogEuclideanKernel,
)
from ax_manifold.kernels.hyperbolic import HyperbolicKernel
from ax_manifold.kernels.spectral import riemannian_matern_kernel
from ax_manifold.manifolds.base import Manifold
from ax_manifold.manifolds.product import Product, as_product

INTRINSIC_KERNELS: dict[str, Callable[[Manifold], ManifoldKernel]] = {
    "matern": riemannian_matern_kernel,
    "heat": lambda manifold: riemannian_matern_kernel(manifold, math.inf),
    "geodesic": GeodesicGaussianKernel,
    "laplace": GeodesicLaplaceKernel,
    "log_euclidean": LogEuclideanKernel,
    "hyperbolic": HyperbolicKernel,
}


class ProductManifoldKernel(ManifoldKernel):
    """The product of one kernel for each factor, each with its own lengthscale.

    The factors' kernels are broadcast, in place, to one batch shape.
    """

    def __init__(
        self,
        manifold: Product,
        kernels: Sequence[ManifoldKernel],
        *,
        batch_shape: Indices = None,
        active_dims: Indices = None,
    ) -> None:
        super().__init__()
        if any(kernel.active_dims is not None for kernel in kernels):
            raise ValueError(
                "The manifold picks each factor's columns. Give the product active_dims."
            )
        self.manifold, self.kernels = manifold, torch.nn.ModuleList(kernels)
        self.least_noise = max(kernel.least_noise for kernel in kernels)
        self._factors = tuple(kernels)
        self._widths: list[int] = []
        if shapes := [kernel._batch_shape for kernel in kernels if kernel._batch_shape]:
            batch_shape = torch.broadcast_shapes(tuple(batch_shape or ()), *shapes)
        self._arrange(batch_shape, active_dims)

    def features(self, x: Tensor) -> Tensor:
        parts = zip(self._factors, self.manifold.split(x), strict=True)
        features = [kernel.features(part) for kernel, part in parts]
        self._widths = [part.shape[-1] for part in features]
        return torch.cat(features, -1)

    def compare(self, a: Tensor, b: Tensor) -> list[Any]:
        parts = zip(
            self._factors, a.split(self._widths, -1), b.split(self._widths, -1), strict=True
        )
        return [kernel.compare(left, right) for kernel, left, right in parts]

    def correlate(self, comparison: list[Any]) -> Tensor:
        parts = zip(self._factors, comparison, strict=True)
        return reduce(torch.mul, (kernel.correlate(part) for kernel, part in parts))


def product_kernel(
    manifold: Manifold, build: Callable[[Manifold], ManifoldKernel]
) -> ManifoldKernel:
    """The product of `build(factor)` over the factors of a manifold."""
    product = as_product(manifold)
    kernels = [build(factor) for factor in product.factors]
    if len(kernels) == 1 and product.columns[0] == sorted(product.columns[0]):
        return kernels[0]
    return ProductManifoldKernel(product, kernels)


def intrinsic_kernel(
    manifold: Manifold,
    kernel: str | None = None,
    *,
    batch_shape: Indices = None,
    active_dims: Indices = None,
) -> ManifoldKernel:
    """GaBO's kernel: `kernel` on each factor that has it, and each other factor's default.

    A factor with no intrinsic kernel (a frame, a subspace, a box) gets the extrinsic one.
    """
    if kernel is not None and kernel not in INTRINSIC_KERNELS:
        raise ValueError(f"Unknown kernel {kernel!r}. Choose from {list(INTRINSIC_KERNELS)}.")

    def build(factor: Manifold) -> ManifoldKernel:
        if not factor.kernels:
            return ExtrinsicKernel(factor)
        name = kernel if kernel is not None and kernel in factor.kernels else factor.kernels[0]
        return INTRINSIC_KERNELS[name](factor)

    built = product_kernel(manifold, build)
    built._arrange(batch_shape, active_dims)
    return built
