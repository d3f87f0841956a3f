"""Kernels that the papers or their comparators use, and the package does not."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ax_manifold.kernels.base import ManifoldKernel, matern52
from ax_manifold.kernels.embedded import NestedKernel
from ax_manifold.kernels.extrinsic import MetricKernel
from ax_manifold.manifolds import Manifold
from ax_manifold.manifolds.linalg import squared_distances


class GaussianKernel(MetricKernel):
    """The squared exponential in the sum of some learned squared distances."""

    least_noise = 1e-8

    def profile(self, squared: Tensor) -> Tensor:
        return (-squared / 2).exp()


class LatentGaussianKernel(GaussianKernel):
    """HD-GaBO's own kernel, which sees nothing but the distance after the projection."""

    def __init__(self, manifold: Manifold, frame: Tensor, index: int, distance: str) -> None:
        super().__init__([NestedKernel(manifold, frame, index, distance).metrics[-1]])  # type: ignore[list-item]

    frame = NestedKernel.frame


class AdditiveKernel(ManifoldKernel):
    """The mean of a Matérn 5/2 on each group of the variables of a box, with one lengthscale."""

    log_lengthscale: torch.nn.Parameter

    def __init__(self, box: Manifold, groups: Sequence[Tensor]) -> None:
        super().__init__()
        self.box, self.groups = box, groups
        self.add_hyperparameter("log_lengthscale", [0.0], -5.0, 6.0)

    def normal_priors(self) -> dict[str, tuple[float, float]]:
        return {"log_lengthscale": (0.0, 1.0)}

    def features(self, x: Tensor) -> Tensor:
        return self.box.embed(x)

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        # Two uniform draws from a range of length one are 1/6 apart in the mean square.
        return torch.stack(
            [squared_distances(a[..., g], b[..., g]) * 6 / len(g) for g in self.groups]
        )

    def correlate(self, comparison: Tensor) -> Tensor:
        return matern52(comparison * (-2 * self.log_lengthscale).exp()).mean(0)
