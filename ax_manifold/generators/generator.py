"""The one model-based generator behind every method."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from ax.core.search_space import SearchSpaceDigest
from ax.exceptions.core import DataRequiredError, SearchSpaceExhausted
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax.generators.torch_base import TorchOptConfig
from ax.utils.common.constants import Keys
from botorch.acquisition import (
    AcquisitionFunction,
)
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.sampling import manual_seed
from linear_operator.utils.errors import NanError, NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ax_manifold.errors import ManifoldInputError, ManifoldWarning, refusing
from ax_manifold.generators.columns import Columns
from ax_manifold.generators.design import STATE, Sequenced
from ax_manifold.generators.goals import Goals
from ax_manifold.generators.methods import check_several_objectives, random_stream
from ax_manifold.generators.surrogate import FittedSurrogate
from ax_manifold.models.belief import Belief
from ax_manifold.models.fitting import Fit, observations
from ax_manifold.models.forms import Probe, as_array
from ax_manifold.models.gp import ManifoldGP
from ax_manifold.models.likelihood import MarginalLikelihood, Observations
from ax_manifold.models.success import SuccessModel
from ax_manifold.models.threads import one_thread
from ax_manifold.optim.multistart import Effort
from ax_manifold.optim.suggest import (
    DomainExhausted,
    Search,
    suggest_with_botorch,
)
from ax_manifold.parameters.space import ManifoldSpace
from ax_manifold.policy.contest import Contest
from ax_manifold.policy.failures import apart_from, failure_model
from ax_manifold.policy.proposal import Plan, Request, Turn, acquisition_function

NUMERICAL_FAILURES = (ArithmeticError, torch.linalg.LinAlgError, NanError, NotPSDError)


class ManifoldGenerator(Sequenced, BoTorchGenerator):
    """Fits a method's models and maximises the acquisition function on the manifold.

    A BoTorch acquisition class goes through Ax's `Acquisition`. Everything else is in closed form.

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
        super().__init__(botorch_acqf_class=acquisition if isinstance(acquisition, type) else None)
        self.fits: dict[str, Fit] = {}

    @property
    def can_predict(self) -> bool:
        return bool(self.fits)

    def _get_state(self) -> dict[str, Any]:
        memory = {outcome: fit.memory() for outcome, fit in self.fits.items()}
        return {STATE: super()._get_state()[STATE] | {"memory": memory}}

    def fit(  # type: ignore[override]
        self,
        datasets: Sequence[SupervisedDataset],
        columns: Columns,
        goals: Goals | None,
        counts: Sequence[int] = (),
        readings: Sequence[Tensor] = (),
    ) -> None:
        """Fit each outcome. One of which more, or less, is always better may be warped.

        `counts` holds the number of all results of each, of which its dataset may be a part.
        `readings` holds each dataset's results in the user's units.
        """
        self.method, self.fits, self._surrogate = self._method(columns.layout), {}, None
        self.datasets, self._digest = datasets, columns.digest()
        if goals is None:
            return
        directions = goals.directions() * isinstance(self.acquisition, str)
        try:
            outcomes = zip(datasets, directions.tolist(), counts, readings, strict=True)
            for dataset, goal, count, values in outcomes:
                (outcome,) = dataset.outcome_names
                data = observations(dataset.X, dataset.Y, dataset.Yvar, goal)
                data = data._replace(goal=0) if replicates_disagree(data) else data
                # Always from the stored state, so that a fit for `predict` changes no suggestion.
                memory = self._state.get("memory", {}).get(outcome, {})
                assert dataset.group_indices is not None
                self.fits[outcome] = self.method.fit(
                    data, dataset.group_indices.tolist(), memory, count, values
                )
                self.fits[outcome].belief()
        except NUMERICAL_FAILURES as error:
            self.fits = {}
            _warn_of_fallback("fit", error)

    def wrong_readings(self) -> dict[str, list[int]]:
        """For each outcome, the `group_indices` of the readings that other trials contradict."""
        contests = {name: fit for name, fit in self.fits.items() if isinstance(fit, Contest)}
        return {name: ids for name, contest in contests.items() if (ids := contest.wrong)}

    @property
    def surrogate(self) -> FittedSurrogate:
        """The BoTorch models, which are built only when one of Ax's tools asks for them."""
        if self._surrogate is None:
            if not self.fits:
                raise DataRequiredError("There is no model yet. Complete some trials first.")
            models = [fit.model() for fit in self.fits.values()]
            self._surrogate = FittedSurrogate(models, self.datasets, self._digest)
        assert isinstance(self._surrogate, FittedSurrogate)
        return self._surrogate

    def predict(self, X: Tensor, use_posterior_predictive: bool = False) -> tuple[Tensor, Tensor]:
        return _predictions(
            [fit.belief() for fit in self.fits.values()], X, use_posterior_predictive
        )

    def gen(self, *arguments: Any, **options: Any) -> Any:
        raise NotImplementedError("Ax's search would leave the manifolds. Call the adapter's gen.")

    @one_thread()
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

    def _plan(self, request: Request, goals: Goals) -> tuple[Plan, Search, SuccessModel | None]:
        """The plan and the search for the next suggestion, and the model of where trials fail."""
        objectives = np.flatnonzero(goals.weights.any(0)).tolist()
        lead, manifold = objectives[self.count // 2 % len(objectives)], self.method.layout.manifold
        generator = random_stream(self.seed, 3, self.count)
        turn = Turn(self.count, lead, request.domain)
        plan = self.method.plan(list(self.fits.values()), goals, turn)
        with refusing("optimizer_kwargs"):
            effort = Effort(
                self.options.get("optimizer", Effort.optimizer), **_effort_options(request)
            )
        success = failure_model(manifold, request.succeeded, request.failed)
        # The best point lies on a narrow ridge at the edge of a limit, and under a projection.
        if success or len(goals.limits) or self.method.projects:
            effort = replace(effort, iterations=2 * effort.iterations)
        search = request.search(manifold, generator, effort)
        return plan, replace(search, embedding=plan.embedding), success

    def _maximize(self, request: Request, goals: Goals) -> tuple[Tensor, Tensor]:
        plan, search, success = self._plan(request, goals)
        avoided = torch.cat([request.pending, request.abandoned])
        if success is None:
            avoided = torch.cat([avoided, request.failed])
        else:  # the optimum may lie right at the edge of what fails
            search = replace(
                search, preferred=[*search.preferred, apart_from(search.manifold, request.failed)]
            )
        if isinstance(self.acquisition, str):
            score, anchors = acquisition_function(
                search.manifold, plan, goals, self.acquisition, request, success
            )
            point, value = search.best_new(score, anchors, request.tried, avoided)
            return point.unsqueeze(0), value
        if success is not None:
            likely = [lambda x: torch.from_numpy(success.at(Probe(x))[0] > 0)]
            search = replace(search, preferred=[*search.preferred, *likely])
        # BoTorch's samplers draw from the global generator; `manual_seed` puts it back after.
        with manual_seed(search.generator.initial_seed()), warnings.catch_warnings():
            warnings.simplefilter("ignore", NumericalWarning)
            function = self._botorch_function(plan.beliefs, goals, request.pending)
            return suggest_with_botorch(function, search, 1, request.tried, avoided)

    def _botorch_function(
        self, beliefs: Sequence[Belief], goals: Goals, pending: Tensor
    ) -> AcquisitionFunction:
        models = [ManifoldGP(belief.objective, belief.vector) for belief in beliefs]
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
        self._surrogate = FittedSurrogate(models, self.datasets, self._digest)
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
        plan, search, success = self._plan(request, goals)
        if not isinstance(name := self.acquisition, str):
            with manual_seed(search.generator.initial_seed()):
                function = self._botorch_function(plan.beliefs, goals, request.pending)
                return [float(function(batch.unsqueeze(0))) for batch in batches]

        def gain(point: Tensor, earlier: Tensor) -> Tensor:
            later = request._replace(pending=torch.cat([request.pending, earlier]))
            return acquisition_function(search.manifold, plan, goals, name, later, success)[0](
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
        beliefs = []
        for fit, dataset in zip(self.fits.values(), datasets, strict=True):
            belief = fit.belief()
            if len(dataset.X) > 0:  # or else the fold holds all of this metric's results
                data = observations(dataset.X, dataset.Y, dataset.Yvar, belief.data.goal)
                belief = Belief(MarginalLikelihood(belief.objective.form, data), belief.vector)
            beliefs.append(belief)
        return _predictions(beliefs, X_test, use_posterior_predictive)

    def feature_importances(self) -> np.ndarray:
        raise NotImplementedError("The components of a manifold have no importance of their own.")


@one_thread()
def _predictions(beliefs: Sequence[Belief], x: Tensor, with_noise: bool) -> tuple[Tensor, Tensor]:
    """`n x outcomes` means and `n x outcomes x outcomes` covariances."""
    means, variances = np.stack([belief.predict(x, with_noise) for belief in beliefs], -1)
    return torch.from_numpy(means), torch.from_numpy(variances).diag_embed()


def replicates_disagree(data: Observations) -> bool:
    """Whether repeated points show noise, which a warp would distort: it favours a lucky result."""
    first: dict[bytes, float] = {}
    pairs = zip(as_array(data.x), data.y.tolist(), strict=True)
    largest = max(abs(first.setdefault(x.tobytes(), y) - y) for x, y in pairs)
    return largest > 0.01 * float(data.y.max() - data.y.min())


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
