"""Our fitted models as an Ax `Surrogate`."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.surrogate import Surrogate
from botorch.models import ModelListGP
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from ax_manifold.models.gp import ManifoldGP


class FittedSurrogate(Surrogate):
    """Presents one fitted model for each dataset to the rest of Ax."""

    def __init__(
        self,
        models: Sequence[ManifoldGP],
        datasets: Sequence[SupervisedDataset],
        digest: SearchSpaceDigest,
    ) -> None:
        super().__init__()
        self.models = list(models)
        self._model = models[0] if len(models) == 1 else ModelListGP(*models)
        self._training_data, self._last_search_space_digest = list(datasets), digest
        self._outcomes = [dataset.outcome_names[0] for dataset in datasets]

    def predict(self, X: Tensor, use_posterior_predictive: bool = False) -> tuple[Tensor, Tensor]:
        pairs = [model.predict(X, use_posterior_predictive) for model in self.models]
        means, variances = (torch.stack(part, -1).cpu() for part in zip(*pairs, strict=True))
        return means, variances.diag_embed()
