"""Any BoTorch model of one outcome as a `Surrogate`, on the manifold's equivariant embedding."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from ax_manifold.manifolds import Product
from ax_manifold.models.data import Observations
from ax_manifold.models.normal import RESOLUTION
from ax_manifold.models.query import Array, Posterior, QueryPoints, as_array
from ax_manifold.models.warp import Standardization, Warp

PENDING_REACH = 0.2  # in spreads of the space
MOST_REFITS = 100  # of a model that is conditioned anew for each result that is left out

# Takes BoTorch's `train_X`, `train_Y` and `train_Yvar` to a fitted model. Later calls are for
# cross-validation, and may keep the hyperparameters of the first.
FitModel = Callable[[Tensor, Tensor, Tensor | None], Model]


class UnitFeatures:
    """The embedding, moved to about the unit cube that BoTorch's priors assume.

    All coordinates of one factor are scaled alike, which keeps the embedding equivariant.
    """

    def __init__(self, manifold: Product) -> None:
        self.manifold = manifold
        generator, centers, scales = torch.Generator().manual_seed(0), [], []
        for factor in manifold.factors:
            low, high = factor.embed(factor.scatter(512, generator)).aminmax(dim=0)
            centers.append((low + high) / 2)
            scales.append((high - low).max().clamp_min(1e-9).expand_as(low))
        self.center, self.scale = torch.cat(centers), torch.cat(scales)

    def __call__(self, x: Tensor) -> Tensor:
        return 0.5 + (self.manifold.embed(x) - self.center.to(x)) / self.scale.to(x)


def moments(posterior: Any) -> tuple[Tensor, Tensor]:
    """The means and variances of a BoTorch posterior. A fully Bayesian one is averaged."""
    if hasattr(posterior, "mixture_mean"):
        return posterior.mixture_mean, posterior.mixture_variance
    return posterior.mean, posterior.variance


class BoTorchSurrogate:
    """A model that `fit` gives for the standardised outcomes. It runs on the points' device."""

    def __init__(self, features: UnitFeatures, data: Observations, fit: FitModel) -> None:
        self.features, self.data, self._fit = features, data, fit
        units = Standardization.of(data)
        self.warp: Warp = units
        variances = data.variances
        if variances is not None:
            # As in Ax, the noise is learned unless all of it is known.
            variances = None if variances.isnan().any() else variances[:, None] / units.scale**2
        self._has_known_noise = variances is not None
        self.model = fit(features(data.x), self.warp.transform(data.y)[:, None], variances)
        self._pending = data.x[:0]

    def on(self, data: Observations) -> BoTorchSurrogate:
        return BoTorchSurrogate(self.features, data, self._fit)

    def leave_one_out(self) -> tuple[Array, Array] | None:
        rows = np.arange(len(self.data.y))
        if not 2 < len(rows) <= MOST_REFITS:
            return None
        others = (self.on(self.data.at(rows != row)) for row in rows)
        ends = [
            each.interval(QueryPoints(x), True, 1.0)
            for each, x in zip(others, self.data.x.split(1), strict=True)
        ]
        mean, low, _ = as_array(self.warp.transform(torch.from_numpy(np.concatenate(ends, -1))))
        return mean, mean - low

    def over_noise(self, rows: Array) -> tuple[Array, list[BoTorchSurrogate]]:
        """A mixture of this model alone, since a user's model keeps its own uncertainty."""
        return np.ones(1), [self]

    def _marginals(self, x: Tensor, **options: Any) -> tuple[Tensor, Tensor]:
        """`n x 1` means and standard deviations."""
        mean, variance = moments(self.model.posterior(self.features(x).unsqueeze(-2), **options))
        mean, variance = mean.reshape(len(x), 1), variance.reshape(len(x), 1)
        if len(self._pending):
            embed, balance = self.features.manifold.embed, self.features.manifold.balance
            offsets = (embed(x)[:, None] - embed(self._pending)) * x.new_tensor(balance)
            shares = -torch.expm1(-offsets.square().sum(-1) / PENDING_REACH**2)
            variance = variance * shares.prod(-1, keepdim=True)
        return mean, variance.clamp_min(RESOLUTION).sqrt()

    def posterior(self, query: QueryPoints) -> Posterior:
        both = torch.cat(self._marginals(query.x), -1)

        def vjp(by_mean: Array, by_std: Array) -> None:
            query.add_gradient(both, np.stack([by_mean, by_std], -1))

        mean, std = as_array(both).T
        return Posterior(mean, std, vjp)

    @torch.no_grad()
    def mean(self, x: Tensor) -> Array:
        return as_array(self._marginals(x)[0][:, 0])

    @torch.no_grad()
    def interval(self, query: QueryPoints, noisy: bool, num_std: float) -> Array:
        options = {"observation_noise": True} if noisy else {}
        parts = [torch.cat(self._marginals(part, **options), -1) for part in query.x.split(256)]
        mean, std = as_array(torch.cat(parts)).T
        return self.warp.untransform(mean + np.array([[0.0], [-num_std], [num_std]]) * std)

    def condition_on_pending(self, x: Tensor) -> BoTorchSurrogate:
        """Condition on pending points, or else shrink the variance near them."""
        if len(x) == 0:
            return self
        surrogate = copy.copy(self)
        with torch.no_grad():
            means = self._marginals(x)[0]
            options = {"noise": torch.full_like(means, 1e-6)} if self._has_known_noise else {}
            try:
                surrogate.model = self.model.condition_on_observations(
                    self.features(x), means, **options
                )
            except NotImplementedError:
                surrogate._pending = torch.cat([self._pending, x])
        return surrogate

    def botorch_model(self) -> Model:
        return self.model
