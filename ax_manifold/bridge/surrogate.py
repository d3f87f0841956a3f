"""Our fitted models as an Ax `Surrogate`, for Ax's cross-validation and sensitivity analysis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from ax.generators.torch.botorch_modular.surrogate import Surrogate
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.datasets import SupervisedDataset
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ax_manifold.engine.outcomes import OutcomeModel
from ax_manifold.manifolds import Product
from ax_manifold.manifolds.categorical import Categorical
from ax_manifold.models.gp import ManifoldGP
from ax_manifold.models.normal import FineNormal
from ax_manifold.models.query import QueryPoints


def _onto(manifold: Product, x: Tensor) -> Tensor:
    """The nearest valid points to those of Ax's tools, which draw each column on its own."""
    parts = []
    for factor, part in zip(manifold.factors, manifold.split(x.double()), strict=True):
        if isinstance(factor, Categorical):
            values = factor.values.to(part)
            part = values[(part - values).abs().argmin(-1, keepdim=True)]
        parts.append(factor.projx(part))
    return manifold.join(parts)


def _marginals(model: OutcomeModel, x: Tensor) -> GPyTorchPosterior:
    """Independent normals at `n x width` points, about the medians, in the user's units."""
    to_outcome, means, stds = model.surrogate.warp.untransform, [], []
    for part in x.split(512):
        query = QueryPoints(_onto(model.manifold, part))
        mean, std, vjp = model.surrogate.posterior(query)
        if query.requires_grad:
            vjp(np.ones_like(mean), np.zeros_like(std))
        means.append(to_outcome(query.attach(mean)))
        stds.append((to_outcome(mean + std) - to_outcome(mean - std)) / 2)
    medians = torch.cat(means)
    variance = medians.new_tensor(np.concatenate(stds) ** 2)
    return GPyTorchPosterior(FineNormal(medians, DiagLinearOperator(variance)))


class MarginalModels(Model):
    """Models that give marginals only, one metric at a time, which is all that Ax's tools read."""

    def __init__(self, models: Sequence[OutcomeModel]) -> None:
        super().__init__()
        self.outcomes = models
        self.device_marker = torch.nn.Parameter(models[0].outcome.data.x.new_zeros(1))  # for Ax

    @property
    def num_outputs(self) -> int:
        return len(self.outcomes)

    def subset_output(self, idcs: list[int]) -> MarginalModels:
        return MarginalModels([self.outcomes[index] for index in idcs])

    def posterior(self, X: Tensor, *_: Any, **__: Any) -> GPyTorchPosterior:
        if len(self.outcomes) > 1 or X.ndim != 2:
            raise NotImplementedError("Ask subset_output([i]) about n x width points.")
        return _marginals(self.outcomes[0], X)


class MarginalGP(ManifoldGP):
    """The marginals of a lone GP. As a GPyTorch model, it gets Ax's quick leave-one-out."""

    def __init__(self, model: OutcomeModel) -> None:
        super().__init__(model.gp.likelihood, model.gp.vector)
        self.outcome = model

    def posterior(self, X: Tensor, *arguments: Any, **options: Any) -> Any:
        if X.ndim != 2 or arguments or options:
            return super().posterior(X, *arguments, **options)
        return _marginals(self.outcome, X)


class FittedSurrogate(Surrogate):
    """A fitted model of each metric, as the rest of Ax reads a `Surrogate`."""

    def __init__(self, models: Mapping[str, OutcomeModel], feature_names: list[str]) -> None:
        super().__init__()
        self.by_metric, self.feature_names = models, feature_names

    @cached_property
    def model(self) -> Model:
        first, *others = self.by_metric.values()
        is_lone_gp = first.fits and not (others or first.sources)
        return MarginalGP(first) if is_lone_gp else MarginalModels([first, *others])

    @property  # type: ignore[misc]
    def outcomes(self) -> list[str]:
        return list(self.by_metric)

    @property
    def training_data(self) -> list[SupervisedDataset]:
        data = {metric: model.surrogate.data for metric, model in self.by_metric.items()}
        names: Any = {"feature_names": self.feature_names}
        return [
            SupervisedDataset(each.x, each.y[:, None], outcome_names=[metric], **names)
            for metric, each in data.items()
        ]
