"""`method="botorch"`: the models of a `SurrogateSpec`, built and fitted by Ax's own `Surrogate`."""

from __future__ import annotations

import copy
import importlib.util
import inspect
from typing import Any

import torch
from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.surrogate import Surrogate, SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from botorch.fit import fit_fully_bayesian_model_nuts
from botorch.models import SingleTaskGP
from botorch.models.fully_bayesian import AbstractFullyBayesianSingleTaskGP
from botorch.models.model import Model
from botorch.settings import validate_input_scaling
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from ax_manifold.errors import ManifoldInputError
from ax_manifold.kernels.base import ManifoldKernel


def model_configs(spec: SurrogateSpec) -> list[ModelConfig]:
    by_metric = [each for configs in spec.metric_to_model_configs.values() for each in configs]
    return [*spec.model_configs, *by_metric]


def check_surrogate_spec(spec: SurrogateSpec) -> None:
    if not spec.model_configs:
        raise ManifoldInputError("surrogate_spec has no model_configs. Give it a ModelConfig.")
    for config in model_configs(spec):
        model, kernel = config.botorch_model_class, config.covar_module_class
        if model is not None and not (isinstance(model, type) and issubclass(model, Model)):
            raise ManifoldInputError(
                f"botorch_model_class must be a class of BoTorch models, not {model!r:.80}."
            )
        needs_jax = model is not None and issubclass(model, AbstractFullyBayesianSingleTaskGP)
        if needs_jax and importlib.util.find_spec("numpyro") is None:
            raise ManifoldInputError(
                'A fully Bayesian model needs JAX and NumPyro. Run: pip install "jax<0.10" numpyro'
            )
        if kernel is not None and not isinstance(kernel, type):
            raise ManifoldInputError(
                f"covar_module_class must be a class, not {kernel!r:.80}. Give its arguments in "
                "covar_module_options."
            )
        if kernel is not None and issubclass(kernel, ManifoldKernel):
            raise ManifoldInputError(
                f"{kernel.__name__} reads a manifold's own points, and method='botorch' fits on "
                "their embedding. Use a Euclidean kernel, or method='gabo'."
            )


class AxModel:
    """The `FitModel` of one metric. Its later calls keep the hyperparameters of the first."""

    def __init__(self, spec: SurrogateSpec | None, metric: str) -> None:
        self.spec, self.metric = spec or SurrogateSpec(), metric
        self._fitted: Surrogate | None = None

    def __call__(self, *data: Any) -> Model:
        if self._fitted is not None:
            options = {
                "state_dict": self._fitted.model.state_dict(),
                "refit": False,
                "repeat_model_selection_if_dataset_changed": False,
            }
            return _fit(self._fitted.clone_reset(), self.metric, options, *data)
        spec = copy.deepcopy(self.spec)  # a mean or a prior is an instance, which a fit alters
        for config in model_configs(spec):
            _pass_mean_on(config)
        model = _fit(surrogate := Surrogate(spec), self.metric, {}, *data)
        self._fitted = surrogate
        return model


def try_model(config: ModelConfig, train_X: Tensor, train_Y: Tensor) -> None:
    """Fit a model and ask it once, or raise. It may need the noise known, or unknown."""
    kind: Any = config.botorch_model_class
    if kind is not None and issubclass(kind, AbstractFullyBayesianSingleTaskGP):
        # Sampling would take minutes, so the arguments are only checked.
        inspect.signature(fit_fully_bayesian_model_nuts).bind(None, **config.mll_options)
        inputs: Any = kind.construct_inputs(
            _dataset("y", train_X, train_Y, None), **config.model_options
        )
        kind(**inputs)
        return
    fit = AxModel(SurrogateSpec([config]), "y")
    try:
        model = fit(train_X, train_Y, None)
    except (TypeError, ValueError):
        model = fit(train_X, train_Y, torch.full_like(train_Y, 0.01))
    model.posterior(train_X[:2].unsqueeze(-2))


def _dataset(
    metric: str, train_X: Tensor, train_Y: Tensor, train_Yvar: Tensor | None
) -> SupervisedDataset:
    names = [f"feature_{column}" for column in range(train_X.shape[-1])]
    return SupervisedDataset(
        train_X, train_Y, feature_names=names, outcome_names=[metric], Yvar=train_Yvar
    )


def _pass_mean_on(config: ModelConfig) -> None:
    """Let `model_options` hold a `mean_module`, which BoTorch's `construct_inputs` would refuse."""
    base: Any = config.botorch_model_class or SingleTaskGP
    is_taken = "mean_module" in inspect.signature(base.construct_inputs).parameters
    if is_taken or "mean_module" not in config.model_options:
        return

    def construct_inputs(mean_module: Any, **others: Any) -> dict[str, Any]:
        mean = copy.deepcopy(mean_module).to(others["training_data"].X)
        return base.construct_inputs(**others) | {"mean_module": mean}

    members = {"construct_inputs": staticmethod(construct_inputs)}
    config.botorch_model_class = type(base.__name__, (base,), members)


def _fit(
    surrogate: Surrogate,
    metric: str,
    options: dict[str, Any],
    train_X: Tensor,
    train_Y: Tensor,
    train_Yvar: Tensor | None,
) -> Model:
    dataset = _dataset(metric, train_X, train_Y, train_Yvar)
    digest = SearchSpaceDigest(dataset.feature_names, [(0.0, 1.0)] * train_X.shape[-1])
    with validate_input_scaling(False):  # the features only come near the unit cube
        surrogate.fit([dataset], digest, **options)
    model: Any = surrogate.model
    return getattr(model, "models", [model])[0].eval()  # Ax wraps some kinds in a list of one
