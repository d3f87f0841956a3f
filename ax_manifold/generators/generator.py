"""The one model-based generator behind every method. The engine does its work."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from ax.exceptions.core import DataRequiredError
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.utils.common.constants import Keys
from botorch.exceptions.errors import ModelFittingError
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ax_manifold.acquisition.objective import Objective
from ax_manifold.engine.data import Data, Domain
from ax_manifold.engine.fitting import fit_models, states_of
from ax_manifold.engine.methods import Method, method_of
from ax_manifold.engine.options import Options
from ax_manifold.engine.outcomes import OutcomeModel
from ax_manifold.engine.state import State, fit_from_record, fit_to_record
from ax_manifold.engine.suggest import evaluate, suggest
from ax_manifold.errors import ManifoldInputError, ManifoldWarning, refusing
from ax_manifold.generators.botorch_models import AxModels
from ax_manifold.generators.design import STATE, Sequenced, reporting_exhaustion
from ax_manifold.generators.options import engine_options
from ax_manifold.generators.rehearsal import check_objective_count
from ax_manifold.generators.surrogate import FittedSurrogate
from ax_manifold.models.botorch_surrogate import BoTorchSurrogate
from ax_manifold.models.data import Array
from ax_manifold.models.fast_gp import FastGP
from ax_manifold.models.surrogate import Surrogate
from ax_manifold.parameters.columns import Columns
from ax_manifold.parameters.space import ManifoldSpace

NUMERICAL_FAILURES = (
    *(ArithmeticError, torch.linalg.LinAlgError),
    *(NanError, NotPSDError, ModelFittingError),
)


class ManifoldGenerator(Sequenced, BoTorchGenerator):
    """Holds a method's options and its fitted models.

    It is a `BoTorchGenerator` because Ax's cross-validation and sensitivity analysis ask for one.

    Args:
        space: The manifolds among the experiment's parameters.
        method: The method's name. Each member of `ManifoldGenerators` sets its own.
        seed: By default that of the experiment's earlier runs, or one drawn from torch.
        manifold_state: Passed by Ax.
        ablation: Fields of the engine's `Options` to replace. It is for the benchmark.
        survey: In many dimensions, go on with the design until it has up to 15 points.

    The other arguments are the methods' options.
    """

    def __init__(
        self,
        space: ManifoldSpace | None = None,
        method: str = "auto",
        seed: int | None = None,
        acquisition: str | type | None = None,
        optimizer: str | None = None,
        kernel: str | None = None,
        latent_size: int | str | None = None,
        mapping: str | None = None,
        distance: str | None = None,
        manifold_state: Mapping[str, Any] | None = None,
        acquisition_options: Mapping[str, Any] | None = None,
        surrogate_spec: SurrogateSpec | None = None,
        ablation: Mapping[str, Any] | None = None,
        survey: bool = False,
    ) -> None:
        options = {
            "acquisition": acquisition,
            "acquisition_options": acquisition_options,
            "optimizer": optimizer,
            "kernel": kernel,
            "latent_size": latent_size,
            "mapping": mapping,
            "distance": distance,
            "surrogate_spec": surrogate_spec,
        }
        self._configure(space, method, seed, manifold_state, options)
        super().__init__()
        self.ablation, self.survey = ablation or {}, survey
        self.models: dict[str, OutcomeModel] = {}

    @property
    def can_predict(self) -> bool:
        return bool(self.models)

    @property
    def method(self) -> Method:
        return method_of(self.columns.model_manifold, self.engine_options, self.seed)

    @property
    def state(self) -> State:
        """Always with the stored fits, so that a fit for `predict` changes no suggestion."""
        records = self._state.get("memory", {})
        fits = {metric: fit_from_record(record) for metric, record in records.items()}
        return State(self.seed, self.count, fits)

    def _get_state(self) -> dict[str, Any]:
        memory = {key: fit_to_record(state) for key, state in states_of(self.models).items()}
        return {STATE: super()._get_state()[STATE] | {"memory": memory}}

    def fit(self, data: Data, columns: Columns, objective: Objective) -> None:  # type: ignore[override]
        """Fit a model of each metric of the data."""
        options = engine_options(self.method_name, self.options, columns)
        self.engine_options = replace(options, survey=self.survey).ablated(**self.ablation)
        self.columns, self.models, self._surrogate = columns, {}, None
        manifold, blind = columns.layout.manifold, columns.model_manifold
        domain = Domain(manifold, columns.domain(), sources=columns.sources, blind=blind)
        try:
            self.models = fit_models(data, domain, objective, self.engine_options, self.state)
        except NUMERICAL_FAILURES as error:
            _warn_of_fallback("fit", error)
        if not self.models.keys() >= set(objective.metrics):
            self.models = {}

    def suggest(
        self,
        n: int,
        data: Data,
        domain: Domain,
        objective: Objective,
        gen_options: Mapping[str, Any],
    ) -> tuple[Tensor, dict[str, Any]]:
        """`n x width` points, and their log acquisition values as the metadata of a run."""
        options = _with_optimizer_kwargs(self.engine_options, gen_options)
        check_objective_count(options.acquisition, objective)
        try:
            with reporting_exhaustion():
                points, state, values = suggest(
                    data, domain, objective, options, State(self.seed, self.count), n, self.models
                )
            self.count = state.count
        except NUMERICAL_FAILURES as error:
            _warn_of_fallback("acquisition", error)
            points, values = self.design(n, data, domain, self.columns), [math.nan] * n
        finite = [value if math.isfinite(value) else None for value in values]
        return points.cpu(), {Keys.EXPECTED_ACQF_VAL.value: finite}

    def evaluate(
        self, batches: Sequence[Tensor], data: Data, domain: Domain, objective: Objective
    ) -> list[float]:
        options, state = self.engine_options, self.state
        return evaluate(batches, data, domain, objective, options, state, self.models)

    def without(self, model: OutcomeModel, ids: Array) -> Surrogate:
        """One of the models with its fitted hyperparameters, but without some results."""
        metric = model.outcome.metric
        surrogate, kept = model.surrogate, ~np.isin(model.outcome.ids, ids)
        if kept.all() or not kept.any():
            return surrogate
        data = surrogate.data.at(kept)
        if isinstance(surrogate, FastGP):
            return surrogate.on(data)
        fitted = self.engine_options.fit_botorch
        assert isinstance(surrogate, BoTorchSurrogate) and isinstance(fitted, AxModels)
        return BoTorchSurrogate(
            surrogate.features, data, fitted.with_fitted_hyperparameters(metric)
        )

    @property
    def surrogate(self) -> FittedSurrogate:
        """The models in BoTorch, which are built only when one of Ax's tools asks for them."""
        if not self.models:
            raise DataRequiredError("There is no model yet. Complete some trials first.")
        if not isinstance(self._surrogate, FittedSurrogate):
            self._surrogate = FittedSurrogate(self.models, self.columns.digest())
        return self._surrogate

    def predict(self, X: Tensor, use_posterior_predictive: bool = False) -> tuple[Tensor, Tensor]:
        """`n x metrics` means and `n x metrics x metrics` covariances, as users are told them."""
        told = [model.predictive(X, use_posterior_predictive) for model in self.models.values()]
        means = torch.from_numpy(np.stack([each.mean for each in told], -1))
        variances = torch.from_numpy(np.stack([each.half_width**2 for each in told], -1))
        return means, variances.diag_embed()

    def gen(self, *arguments: Any, **options: Any) -> Any:
        raise NotImplementedError("Ax's search would leave the manifolds. Call the adapter's gen.")

    def cross_validate(self, *arguments: Any, **options: Any) -> Any:
        raise NotImplementedError("Pass the adapter to Ax's cross_validate.")


def _with_optimizer_kwargs(options: Options, gen_options: Mapping[str, Any]) -> Options:
    """Takes the `optimizer_kwargs` that mean here what they mean to Ax."""
    given = gen_options.get(Keys.OPTIMIZER_KWARGS.value, {})
    if unknown := set(gen_options) - {Keys.OPTIMIZER_KWARGS.value}:
        message = f"model_gen_options {sorted(unknown)} do not apply, and are ignored."
        warnings.warn(message, ManifoldWarning, stacklevel=2)
    if unknown := set(given) - {"num_restarts", "raw_samples"}:
        raise ManifoldInputError(
            f"optimizer_kwargs {sorted(unknown)} do not apply. Use num_restarts and raw_samples."
        )
    with refusing("optimizer_kwargs"):
        return replace(options, optimizer=replace(options.optimizer, **given))


def _warn_of_fallback(stage: str, error: Exception) -> None:
    message = f"The {stage} failed ({error}). This suggestion comes from the space-filling design."
    warnings.warn(message, ManifoldWarning, stacklevel=3)
