"""The one model-based generator behind every method."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from ax.core.search_space import SearchSpaceDigest
from ax.exceptions.core import SearchSpaceExhausted
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax.generators.torch_base import TorchOptConfig
from ax.utils.common.constants import Keys
from botorch.acquisition import (
    AcquisitionFunction,
    qProbabilityOfImprovement,
    qUpperConfidenceBound,
)
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.sampling import manual_seed
from linear_operator.utils.errors import NanError, NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ax_manifold.errors import ManifoldInputError, ManifoldWarning, refusing
from ax_manifold.generators.columns import Columns
from ax_manifold.generators.design import STATE, Request, Sequenced
from ax_manifold.generators.goals import Goals
from ax_manifold.generators.methods import check_several_objectives, random_stream
from ax_manifold.generators.surrogate import FittedSurrogate
from ax_manifold.manifolds import Manifold
from ax_manifold.models.fitting import Fit, observations
from ax_manifold.models.gp import ManifoldGP
from ax_manifold.models.likelihood import MarginalLikelihood, Observations
from ax_manifold.optim.analytic import UCB_BETA
from ax_manifold.optim.multistart import Effort
from ax_manifold.optim.suggest import (
    DomainExhausted,
    Search,
    closed_form_score,
    suggest_with_botorch,
)
from ax_manifold.parameters.space import ManifoldSpace

NUMERICAL_FAILURES = (ArithmeticError, torch.linalg.LinAlgError, NanError, NotPSDError)
MONTE_CARLO = {"ei": None, "pi": qProbabilityOfImprovement, "ucb": qUpperConfidenceBound}


class ManifoldGenerator(Sequenced, BoTorchGenerator):
    """Fits a method's models and maximises the acquisition function on the manifold.

    One objective without outcome constraints is handled in closed form. Everything else goes
    through Ax's `Acquisition`. Without a model, points come from the space-filling design.

    Args:
        space: The manifolds among the experiment's parameters.
        method: The method's name. Each member of `ManifoldGenerators` sets its own.
        seed: By default that of the experiment's earlier runs, or one drawn from torch.
        manifold_state: Passed by Ax.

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
    ) -> None:
        options = {"acquisition": acquisition, "optimizer": optimizer, "kernel": kernel}
        options |= {"latent_size": latent_size, "mapping": mapping, "distance": distance}  # type: ignore[dict-item]
        self._configure(space, method, seed, manifold_state, options)
        self.acquisition = acquisition or "ei"
        super().__init__(
            botorch_acqf_class=acquisition
            if isinstance(acquisition, type)
            else MONTE_CARLO.get(str(acquisition)),
            botorch_acqf_options={"beta": UCB_BETA} if acquisition == "ucb" else None,
        )
        self.fits: dict[str, Fit] = {}

    @property
    def can_predict(self) -> bool:
        return bool(self.fits)

    def _get_state(self) -> dict[str, Any]:
        memory = {outcome: fit.memory() for outcome, fit in self.fits.items()}
        return {STATE: super()._get_state()[STATE] | {"memory": memory}}

    def fit(  # type: ignore[override]
        self, datasets: Sequence[SupervisedDataset], columns: Columns, goals: Goals | None
    ) -> None:
        """Fit each outcome. A sole objective may be warped."""
        self.method, self.fits, self._surrogate = self._method(columns.layout), {}, None
        self._datasets, self._digest = datasets, columns.digest()
        try:
            for position, dataset in enumerate(datasets):
                (outcome,) = dataset.outcome_names
                assert goals is not None
                goal = int(goals.weights[0, position]) if self._is_closed_form(goals) else 0
                data = observations(dataset.X, dataset.Y, dataset.Yvar, goal)
                if replicates_disagree(columns.layout.manifold, data):
                    data = data._replace(goal=0)
                # Always from the stored state, so that a fit for `predict` changes no suggestion.
                self.fits[outcome] = self.method.fit(
                    data, self._state.get("memory", {}).get(outcome, {})
                )
            if datasets:
                models = [fit.model() for fit in self.fits.values()]
                self._surrogate = FittedSurrogate(models, datasets, self._digest)
        except NUMERICAL_FAILURES as error:
            self.fits = {}
            _warn_of_fallback("fit", error)

    def gen(self, *arguments: Any, **options: Any) -> Any:
        raise NotImplementedError("Ax's search would leave the manifolds. Call the adapter's gen.")

    def _is_closed_form(self, goals: Goals) -> bool:
        return isinstance(self.acquisition, str) and goals.used.sum() == 1 and not len(goals.limits)

    def suggest(self, n: int, request: Request, goals: Goals) -> tuple[Tensor, dict[str, Any]]:
        """`n x width` points, and their acquisition values as the metadata of a run."""
        if len(goals.weights) > 1:
            check_several_objectives(self.acquisition)
        values: list[float | None] = []
        for _ in range(n):
            try:
                point, value = self._maximize(request, goals)
                self.count += 1
                values.append(float(value) if value.isfinite() else None)
            except DomainExhausted as error:
                raise SearchSpaceExhausted(str(error)) from None
            except NUMERICAL_FAILURES as error:
                _warn_of_fallback("acquisition", error)
                point = self.design(self.method.layout, 1, request).to(request.pending)
                values.append(None)
            request = request._replace(pending=torch.cat([request.pending, point]))
        return request.pending[-n:].cpu(), {Keys.EXPECTED_ACQF_VAL.value: values}

    def _plan(self, request: Request, goals: Goals) -> tuple[list[ManifoldGP], Search, int]:
        """The models and the search for the next suggestion, and the objective that leads it."""
        objectives = np.flatnonzero(goals.weights.any(0)).tolist()
        lead = objectives[self.count // 2 % len(objectives)]
        fits, domain = list(self.fits.values()), request.domain
        models, embedding = self.method.plan(fits, lead, domain, self.count)
        generator = random_stream(self.seed, 3, self.count)
        with refusing("optimizer_kwargs"):
            effort = Effort(
                self.options.get("optimizer", "line_search"), **_effort_options(request)
            )
        return (
            models,
            Search(self.method.layout.manifold, domain, generator, effort, embedding),
            lead,
        )

    def _maximize(self, request: Request, goals: Goals) -> tuple[Tensor, Tensor]:
        models, search, lead = self._plan(request, goals)
        pending = torch.cat([request.pending, request.failed])
        if self._is_closed_form(goals):
            goal = int(goals.weights[0, lead])
            score, anchors = closed_form_score(
                models[lead], goal, str(self.acquisition), request.domain, pending
            )
            point, value = search.best_new(score, anchors, request.tried, pending)
            return point.unsqueeze(0), value
        # BoTorch's samplers draw from the global generator; `manual_seed` puts it back after.
        with manual_seed(search.generator.initial_seed()), warnings.catch_warnings():
            warnings.simplefilter("ignore", NumericalWarning)
            function = self._botorch_function(models, goals, pending)
            return suggest_with_botorch(function, search, 1, request.tried, pending)

    def _botorch_function(
        self, models: Sequence[ManifoldGP], goals: Goals, pending: Tensor
    ) -> AcquisitionFunction:
        weights, thresholds, matrix, limits = (torch.from_numpy(part).to(pending) for part in goals)
        config = TorchOptConfig(
            objective_weights=weights,
            outcome_constraints=(matrix, limits[:, None]) if len(limits) else None,
            objective_thresholds=thresholds.nan_to_num(neginf=torch.nan)
            if len(weights) > 1
            else None,
            pending_observations=[pending] * len(models) if len(pending) else None,
        )
        fitted = self._surrogate
        self._surrogate = FittedSurrogate(models, self._datasets, self._digest)
        try:
            options = self._botorch_acqf_options
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "To copy construct from a tensor")  # in Ax
                return self._instantiate_acquisition(self._digest, config, options, n=1).acqf
        finally:
            self._surrogate = fitted

    @torch.no_grad()
    def score(self, batches: Sequence[Tensor], request: Request, goals: Goals) -> list[float]:
        """The acquisition value of each `q x width` batch.

        In closed form a batch is worth the sum of its points' gains, each given those before it.
        """
        models, search, lead = self._plan(request, goals)
        pending = torch.cat([request.pending, request.failed])
        if not self._is_closed_form(goals):
            with manual_seed(search.generator.initial_seed()):
                function = self._botorch_function(models, goals, pending)
                return [float(function(batch.unsqueeze(0))) for batch in batches]

        def gain(point: Tensor, earlier: Tensor) -> Tensor:
            goal, known = int(goals.weights[0, lead]), torch.cat([pending, earlier])
            name = str(self.acquisition)
            return closed_form_score(models[lead], goal, name, request.domain, known)[0](
                point[None]
            )

        gains = (torch.cat([gain(x, b[:row]) for row, x in enumerate(b)]) for b in batches)
        return [float(each.logsumexp(0)) for each in gains]

    def cross_validate(
        self,
        datasets: Sequence[SupervisedDataset],
        X_test: Tensor,
        search_space_digest: SearchSpaceDigest,
        use_posterior_predictive: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """Predict from other data with the fitted hyperparameters, as Ax does by default."""
        models = []
        for fit, dataset in zip(self.fits.values(), datasets, strict=True):
            model = fit.model()
            if len(dataset.X) == 0:  # the fold holds all of this metric's results
                models.append(model)
                continue
            data = observations(dataset.X, dataset.Y, dataset.Yvar, model.observations.goal)
            objective = MarginalLikelihood(copy.deepcopy(model.kernel).requires_grad_(), data)
            models.append(ManifoldGP(objective, model.hyperparameters))
        surrogate = FittedSurrogate(models, datasets, search_space_digest)
        return surrogate.predict(X_test, use_posterior_predictive)

    def feature_importances(self) -> np.ndarray:
        raise NotImplementedError("The components of a manifold have no importance of their own.")


def replicates_disagree(manifold: Manifold, data: Observations) -> bool:
    """Whether repeated points show noise, which a warp would distort: it favours a lucky result."""
    group = manifold.embed(data.x).round(decimals=9).add(0.0).unique(dim=0, return_inverse=True)[1]
    least = data.y.scatter_reduce(0, group, data.y, "amin", include_self=False)[group]
    return bool((data.y - least).max() > 0.01 * (data.y.max() - data.y.min()))


def _effort_options(request: Request) -> dict[str, Any]:
    """The `optimizer_kwargs` that mean here what they mean to Ax."""
    given: Any = request.options.get(Keys.OPTIMIZER_KWARGS.value, {})
    if unknown := set(request.options) - {Keys.OPTIMIZER_KWARGS.value}:
        message = f"model_gen_options {sorted(unknown)} do not apply, and are ignored."
        warnings.warn(message, ManifoldWarning, stacklevel=2)
    if unknown := set(given) - {"num_restarts", "raw_samples"}:
        raise ManifoldInputError(
            f"optimizer_kwargs {sorted(unknown)} do not apply. Use num_restarts and raw_samples."
        )
    return dict(given)


def _warn_of_fallback(stage: str, error: Exception) -> None:
    message = f"The {stage} failed ({error}). This suggestion comes from the space-filling design."
    warnings.warn(message, ManifoldWarning, stacklevel=3)
