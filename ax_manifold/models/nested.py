"""Fitting HD-GaBO's projection, and its latent size, together with the Gaussian process."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ax_manifold.embeddings.nested import NESTINGS
from ax_manifold.kernels.embedded import NestedKernel
from ax_manifold.kernels.extrinsic import ExtrinsicKernel
from ax_manifold.manifolds import Manifold, Product
from ax_manifold.manifolds.linalg import normalize, orthonormalize
from ax_manifold.manifolds.product import as_product
from ax_manifold.models.data import Observations, observations
from ax_manifold.models.fast_gp import FastGP
from ax_manifold.models.fitting import KernelFit, WarmStart, fit_kernel
from ax_manifold.models.gp import ManifoldGP
from ax_manifold.models.likelihood import split
from ax_manifold.models.query import QueryPoints

# What a further column of the frame must gain in log likelihood, for each free number in it.
PENALTY = 0.5


def frame_of(fit: KernelFit) -> Tensor:
    """The `size x latent_size` projection of a fitted `NestedKernel`."""
    return fit.likelihood.evaluator.kernel(split(fit.vector)[1]).frame


@dataclass(frozen=True)
class NestedCandidate:
    """A `Candidate` that projects factor `index`. Its structure is its latent size.

    The frame starts from the last fit. At a restart it also starts afresh from the directions in
    which the best model so far varies most and, if `latent_size` is None, with a column more or
    less.
    """

    manifold: Product
    index: int
    latent_size: int | None = None
    distance: str = "exact"

    @property
    def size(self) -> int:
        return self.manifold.factors[self.index].shape[0]

    def __call__(
        self, data: Observations, start: WarmStart, others: Mapping[str, KernelFit]
    ) -> KernelFit:
        least = NESTINGS[type(self.manifold.factors[self.index])].least_size
        rank = self.latent_size or next(iter(start.structure), min(least + 1, self.size - 1))
        if not start.restart:  # the remembered frame replaces this one
            return self._fit(torch.eye(self.size, rank).to(data.x), data, start)
        basis = self._steepest_directions(next(iter(others.values())).gp)
        first = best = self._fit(basis[:, :rank], data, start)
        if self.latent_size is not None:
            return first

        while rank + 1 < self.size:
            frame = frame_of(best)
            unused = basis - frame @ (frame.mT @ basis)
            is_new = unused.norm(dim=0) > 0.5 / self.size**0.5
            column = unused[:, is_new.int().argmax(), None]
            grown = self._fit(orthonormalize(torch.cat([frame, column], -1)), data, WarmStart())
            if self._cost(grown) >= self._cost(best):
                break
            best, rank = grown, rank + 1
        if rank > least:
            frame = self._steepest_directions(best.gp)[:, : rank - 1]
            best = min(best, self._fit(frame, data, WarmStart()), key=self._cost)
        return replace(best, log_score=first.log_score)

    def _fit(self, frame: Tensor, data: Observations, start: WarmStart) -> KernelFit:
        kernel = NestedKernel(self.manifold, frame, self.index, self.distance)
        fit = fit_kernel(kernel, data, start)
        if start.restart:  # a frame needs more steps than lengthscales do
            fit = fit.refined(42 if start.vector is None else 12)
        return replace(fit, structure=(frame.shape[1],))

    def _cost(self, fit: KernelFit) -> float:
        (rank,) = fit.structure
        return fit.loss + PENALTY * rank * (self.size - rank)

    def _steepest_directions(self, gp: FastGP) -> Tensor:
        """A `size x size` basis, ordered by how much the model's mean varies along each column."""
        x = gp.x.clone().requires_grad_()
        with torch.enable_grad():
            query = QueryPoints(x)
            mean, _, vjp = gp.posterior(query)
            vjp(np.ones_like(mean), np.zeros_like(mean))
            (gradient,) = torch.autograd.grad(query.attach(mean).sum(), x)
        tangent = self.manifold.egrad2rgrad(x.detach(), gradient.nan_to_num(0.0))
        nesting = NESTINGS[type(self.manifold.factors[self.index])]
        directions = nesting.directions(normalize(self.manifold.split(tangent)[self.index]))
        columns = directions.transpose(0, 1).flatten(1)
        return torch.linalg.svd(columns, full_matrices=columns.shape[1] < len(columns)).U


def fit_nested_gp(
    train_X: Tensor,
    train_Y: Tensor,
    manifold: Manifold,
    latent_size: int | None = None,
    distance: str = "exact",
    train_Yvar: Tensor | None = None,
) -> ManifoldGP:
    """Fit HD-GaBO's model on a sphere or SPD manifold. `model.kernel.frame` is the projection.

    Args:
        train_X: `n x width` flat points.
        train_Y: `n x 1` outcomes.
        manifold: A sphere or SPD manifold, or a product whose first factor is one.
        latent_size: The `size` of the latent manifold, or None to choose it from the data.
        distance: For SPD, the `exact` or the `approximate` log-Euclidean distance.
        train_Yvar: `n x 1` noise variances. Without them the noise is learned.
    """
    data = observations(train_X, train_Y, train_Yvar)
    full = fit_kernel(ExtrinsicKernel(manifold), data)
    nested = NestedCandidate(as_product(manifold), 0, latent_size, distance)
    return nested(data, WarmStart(), {"full": full}).model()
