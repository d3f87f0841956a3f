"""Euclidean kernels on equivariant embeddings (Fang et al. 2022), valid on every manifold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal

import torch
from torch import Tensor

from ax_manifold.kernels.base import Indices, ManifoldKernel, matern52
from ax_manifold.kernels.metrics import Isotropic, Metric, PerDirection, View
from ax_manifold.manifolds import Box, Manifold, Product
from ax_manifold.manifolds.product import as_product


@dataclass(frozen=True)
class FactorView:
    """A function of one factor's components, applied to points of the whole product."""

    product: Product
    index: int
    function: View

    def __call__(self, x: Tensor) -> Tensor:
        return self.function(self.product.split(x)[self.index])


def factor_metrics(
    manifold: Manifold, per_direction: Literal["none", "boxes", "all"] = "boxes"
) -> list[Metric]:
    """A metric on the embedding of each factor.

    Their priors put two random points one lengthscale apart in all, and share that distance
    among the factors by dimension.
    """
    product, metrics = as_product(manifold), list[Metric]()
    total = sum(factor.effective_dim for factor in product.factors)
    for index, factor in enumerate(product.factors):
        view = FactorView(product, index, factor.embed)
        spread = factor.spread * (total / factor.effective_dim) ** 0.5
        if per_direction == "all" or (per_direction == "boxes" and isinstance(factor, Box)):
            size = factor.embed(factor.from_unit(torch.full((factor.unit_width,), 0.3).double()))
            metrics.append(PerDirection(view, spread, len(size)))
        else:
            metrics.append(Isotropic(view, spread))
    return metrics


class MetricKernel(ManifoldKernel):
    """Matérn 5/2 in the sum of several learned squared distances. Every extrinsic kernel is one."""

    def __init__(
        self, metrics: Sequence[Metric], *, batch_shape: Indices = None, active_dims: Indices = None
    ) -> None:
        super().__init__()
        self.metrics = torch.nn.ModuleList(metrics)
        self._metrics = tuple(metrics)
        self._widths: list[int] = []
        self._arrange(batch_shape, active_dims)

    def features(self, x: Tensor) -> Tensor:
        parts = [metric.features(x) for metric in self._metrics]
        self._widths = [part.shape[-1] for part in parts]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def compare(self, a: Tensor, b: Tensor) -> list[Any]:
        if len(self._metrics) == 1:
            return [self._metrics[0].compare(a, b)]
        left = a.split(self._widths, -1)
        parts = zip(self._metrics, left, left if b is a else b.split(self._widths, -1), strict=True)
        return [metric.compare(first, second) for metric, first, second in parts]

    def correlate(self, comparison: list[Any]) -> Tensor:
        parts = zip(self._metrics, comparison, strict=True)
        return self.profile(reduce(torch.add, (metric.squared(part) for metric, part in parts)))

    def profile(self, squared: Tensor) -> Tensor:
        """The correlation at a squared distance."""
        return matern52(squared)


class ExtrinsicKernel(MetricKernel):
    """eBO's kernel: Matérn 5/2 on the embedding, with a lengthscale for each parameter."""

    def __init__(
        self, manifold: Manifold, *, batch_shape: Indices = None, active_dims: Indices = None
    ) -> None:
        super().__init__(factor_metrics(manifold), batch_shape=batch_shape, active_dims=active_dims)
