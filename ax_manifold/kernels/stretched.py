"""Kernels of one distance between features of the embedding, each stretched by learned factors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ax_manifold.kernels.base import ManifoldKernel, NormalPriors, matern52
from ax_manifold.manifolds import Product
from ax_manifold.manifolds.linalg import as_double, squared_distances

OVERTONES = (2.0, 3.0)


class Block(NamedTuple):
    """Hyperparameters that share a meaning, with their bounds and their normal prior.

    Attributes:
        features: For each feature, which of the block's values adds to the logarithm of its
            stretch, or -1 for none. None if the block stretches nothing.
        sign: -1 for the logarithms of lengthscales.
    """

    name: str
    size: int
    mean: float
    deviation: float
    low: float | np.ndarray
    high: float
    features: np.ndarray | None = None
    sign: float = 1.0


class Angles(NamedTuple):
    """Where the embedding holds the cosines and the sines of some angles."""

    cosines: np.ndarray
    sines: np.ndarray


@dataclass(frozen=True)
class Stretching:
    """All that defines a stretched kernel.

    With the blocks `detail_share` and `log_detail_ratio` first, it mixes a broad Gaussian kernel
    with a finer Matérn 5/2, so that the detail near an optimum does not cost the model its view of
    the trend. Without them it is the Matérn alone.

    Attributes:
        log_base: The logarithm of each feature's stretch when all hyperparameters are zero.
        angles: Their overtones' cosines, and then sines, follow the embedding as features.
        squares: Or else the squares of these coordinates follow it.
    """

    manifold: Product
    log_base: np.ndarray
    blocks: tuple[Block, ...]
    angles: Angles | None = None
    squares: np.ndarray | None = None
    least_noise: float = ManifoldKernel.least_noise
    least_log_offset: float = ManifoldKernel.least_log_offset

    @property
    def two_scales(self) -> bool:
        return self.blocks[0].name == "detail_share"


class StretchedKernel(ManifoldKernel):
    """A `Stretching` as a GPyTorch kernel."""

    detail_share: torch.nn.Parameter
    log_detail_ratio: torch.nn.Parameter

    def __init__(self, stretching: Stretching) -> None:
        super().__init__()
        self.stretching = stretching
        self.least_noise, self.least_log_offset = (
            stretching.least_noise,
            stretching.least_log_offset,
        )
        for block in stretching.blocks:
            low = float(np.min(block.low))
            self.add_hyperparameter(block.name, [block.mean] * block.size, low, block.high)

    def normal_priors(self) -> NormalPriors:
        return {block.name: (block.mean, block.deviation) for block in self.stretching.blocks}

    def features(self, x: Tensor) -> Tensor:
        z = self.stretching.manifold.embed(x)
        if (squares := self.stretching.squares) is not None:
            return torch.cat([z, z[..., squares].square()], -1)
        if (angles := self.stretching.angles) is None:
            return z
        phases = torch.atan2(z[..., angles.sines], z[..., angles.cosines])
        phases = (phases.unsqueeze(-1) * z.new_tensor(OVERTONES)).flatten(-2)
        return torch.cat([z, phases.cos(), phases.sin()], -1)

    def correlate(self, comparison: tuple[Tensor, Tensor]) -> Tensor:
        a, b = comparison
        logs = as_double(self.stretching.log_base).to(a)
        for block in self.stretching.blocks:
            if block.features is not None:
                padded = torch.nn.functional.pad(getattr(self, block.name), (0, 1))
                logs = logs + block.sign * padded[block.features]
        squared = squared_distances(a * logs.exp(), b * logs.exp())
        if not self.stretching.two_scales:
            return matern52(squared)
        detail = matern52(squared * (2 * self.log_detail_ratio).exp())
        return torch.lerp((-0.5 * squared).exp(), detail, self.detail_share.sigmoid())
