"""A kernel for wide boxes, in which most of an outcome is a sum over single variables."""

from __future__ import annotations

import math
from typing import Any, cast

import torch
from torch import Tensor

from ax_manifold.kernels.base import Indices, NormalPriors
from ax_manifold.kernels.extrinsic import MetricKernel, factor_metrics
from ax_manifold.kernels.metrics import PerDirection
from ax_manifold.manifolds import Product

OCTAVES = 3


class MainEffectsKernel(MetricKernel):
    """A mix of the per-direction Matérn and a sum of one kernel for each variable of a box.

    Every trial tells about every term of the sum, however far it lies from the others. A term is
    a mean of cos(f (x - x')) over f = pi, 2 pi and 4 pi, in a range of length one, so the whole
    sum is one product of feature matrices. The Matérn's lengthscales weigh the variables.

    Args:
        manifold: The whole space.
        index: The box's place among its factors.
    """

    least_noise, least_log_offset = 1e-6, -2.0  # it is there for the trend, not the detail
    additive_share: torch.nn.Parameter
    octave_decay: torch.nn.Parameter

    def __init__(
        self,
        manifold: Product,
        index: int,
        *,
        batch_shape: Indices = None,
        active_dims: Indices = None,
    ) -> None:
        super().__init__(
            factor_metrics(manifold, "all"), batch_shape=batch_shape, active_dims=active_dims
        )
        self.index, self._wave_count = index, 2 * OCTAVES * manifold.widths[index]
        self.add_hyperparameter("additive_share", [0.0], -8.0, 5.0)
        self.add_hyperparameter("octave_decay", [1.0], 0.0, 5.0)

    def features(self, x: Tensor) -> Tensor:
        frequencies = math.pi * 2 ** torch.arange(OCTAVES).to(x)
        ranges = self._metrics[self.index].view(x)
        phases = (frequencies[:, None] * ranges.unsqueeze(-2)).flatten(-2)
        return torch.cat([super().features(x), phases.cos(), phases.sin()], -1)

    def compare(self, a: Tensor, b: Tensor) -> list[Any]:
        sizes = [a.shape[-1] - self._wave_count, self._wave_count]
        left, left_waves = a.split(sizes, -1)
        right, right_waves = (left, left_waves) if b is a else b.split(sizes, -1)
        return [super().compare(left, right), left_waves, right_waves]

    def correlate(self, comparison: list[Any]) -> Tensor:
        distances, left_waves, right_waves = comparison
        variables = (2 * cast(PerDirection, self._metrics[self.index]).log_stretch).softmax(0)
        octaves = (-2 * self.octave_decay * torch.arange(OCTAVES).to(variables)).softmax(0)
        weights = torch.outer(octaves.repeat(2), variables).flatten()
        additive = (left_waves * weights) @ right_waves.mT
        return torch.lerp(super().correlate(distances), additive, self.additive_share.sigmoid())

    def normal_priors(self) -> NormalPriors:
        return {"additive_share": (0.0, 2.0), "octave_decay": (1.0, 1.0)}
