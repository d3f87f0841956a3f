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
from ax.generators.torch_base import TorchGenResults, TorchOptConfig
from ax.utils.common.constants import Keys
from botorch.acquisition import qProbabilityOfImprovement, qUpperConfidenceBound
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.sampling import manual_seed
from linear_operator.utils.errors import NanError, NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ax_manifold.errors import ManifoldInputError, ManifoldWarning
from ax_manifold.generators.design import STATE, Sequenced
from ax_manifold.generators.layout import check_not_empty
from ax_manifold.generators.methods import check_several_objectives, random_stream
from ax_manifold.generators.surrogate import FittedSurrogate
from ax_manifold.manifolds import Product
from ax_manifold.models.fitting import Fit, observations
from ax_manifold.models.gp import ManifoldGP
from ax_manifold.models.likelihood import MarginalLikelihood
from ax_manifold.optim.analytic import UCB_BETA
from ax_manifold.optim.multistart import Effort
from ax_manifold.optim.suggest import (
    DomainExhausted,
    Search,
    suggest_in_closed_form,
    suggest_with_botorch,
)
from ax_manifold.space import ManifoldSpace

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
        self,
        datasets: Sequence[SupervisedDataset],
        search_space_digest: SearchSpaceDigest,
        goals: Mapping[str, int] | None = None,
        **unused: Any,
    ) -> None:
        """Fit each outcome. `goals` gives the sign of a sole objective, which may be warped."""
        self.method, self.fits, self._surrogate = self._method(search_space_digest), {}, None
        self._datasets = datasets
        goals = goals if goals and isinstance(self.acquisition, str) else {}
        try:
            for dataset in datasets:
                (outcome,) = dataset.outcome_names
                data = observations(dataset.X, dataset.Y, dataset.Yvar, goals.get(outcome, 0))
                # Always from the stored state, so that a fit for `predict` changes no suggestion.
                self.fits[outcome] = self.method.fit(
                    data, self._state.get("memory", {}).get(outcome, {})
                )
            if datasets:
                models = [fit.model() for fit in self.fits.values()]
                self._surrogate = FittedSurrogate(models, datasets, search_space_digest)
        except NUMERICAL_FAILURES as error:
            self.fits = {}
            _warn_of_fallback("fit", error)

    def _domain(self, config: TorchOptConfig) -> Product:
        constraints = config.linear_constraints, config.equality_constraints
        return self.method.layout.domain(config.fixed_features, *constraints)

    def gen(
        self, n: int, search_space_digest: SearchSpaceDigest, torch_opt_config: TorchOptConfig
    ) -> TorchGenResults:
        config, domain = torch_opt_config, self._domain(torch_opt_config)
        check_not_empty(domain)
        if config.is_moo:
            check_several_objectives(self.acquisition)
        pending = self._pending(config)
        points, values = [], []
        for _ in range(n):
            point, value = self._suggest(search_space_digest, config, domain, pending)
            pending = torch.cat([pending, point])
            points.append(point.cpu())
            values.append(value)
        metadata: dict[str, Any] = {Keys.EXPECTED_ACQF_VAL.value: values}
        return TorchGenResults(torch.cat(points), torch.ones(n, dtype=torch.float64), metadata)

    def _pending(self, config: TorchOptConfig) -> Tensor:
        """Points that await an outcome which the optimisation reads."""
        used = _used_outcomes(config)
        lists = [
            x for x, needed in zip(config.pending_observations or (), used, strict=False) if needed
        ]
        none = config.objective_weights.new_zeros(0, self.method.layout.manifold.width)
        return torch.cat([none, *(x for x in lists if x.numel())]).unique(dim=0)

    def _suggest(
        self, digest: SearchSpaceDigest, config: TorchOptConfig, domain: Product, pending: Tensor
    ) -> tuple[Tensor, float | None]:
        """One `1 x width` point and its acquisition value."""
        if self.fits:
            try:
                point, value = self._maximize(digest, config, domain, pending)
                self.count += 1
                return point, float(value) if value.isfinite() else None
            except DomainExhausted as error:
                raise SearchSpaceExhausted(str(error)) from None
            except NUMERICAL_FAILURES as error:
                _warn_of_fallback("acquisition", error)
        taken = torch.cat([pending, *(dataset.X for dataset in self._datasets)])
        return self._design(self.method, domain, 1, taken, center=False).to(pending), None

    def _maximize(
        self, digest: SearchSpaceDigest, config: TorchOptConfig, domain: Product, pending: Tensor
    ) -> tuple[Tensor, Tensor]:
        objectives = config.objective_weights.any(0).nonzero().flatten().tolist()
        lead = objectives[self.count // 2 % len(objectives)]
        models, embedding = self.method.plan(list(self.fits.values()), lead, domain, self.count)
        generator = random_stream(self.seed, 3, self.count)
        effort = Effort(self.options.get("optimizer", "line_search"), **_effort_options(config))
        search = Search(self.method.layout.manifold, domain, generator, effort, embedding)
        if (
            isinstance(self.acquisition, str)
            and _used_outcomes(config).sum() == 1
            and not config.outcome_constraints
        ):
            goal = int(config.objective_weights[0, lead].sign())
            return suggest_in_closed_form(models[lead], goal, self.acquisition, search, pending)

        fitted, self._surrogate = self._surrogate, FittedSurrogate(models, self._datasets, digest)
        config = copy.copy(config)
        config.pending_observations = [pending] * len(models) if len(pending) else None
        try:
            # BoTorch's samplers draw from the global generator; `manual_seed` puts it back after.
            with manual_seed(generator.initial_seed()), warnings.catch_warnings():
                warnings.simplefilter("ignore", NumericalWarning)
                function = self._instantiate_acquisition(
                    digest, config, self._botorch_acqf_options, n=1
                ).acqf
                observed = torch.cat([dataset.X for dataset in self._datasets][::-1])
                return suggest_with_botorch(function, search, 1, observed, pending)
        finally:
            self._surrogate = fitted

    def best_point(
        self, search_space_digest: SearchSpaceDigest, torch_opt_config: TorchOptConfig
    ) -> Tensor | None:
        """Ax's rule, the best predicted gain times the chance of feasibility, within the domain."""
        if torch_opt_config.is_moo or not self.fits:
            return None
        weights = torch_opt_config.objective_weights[0].cpu()
        x = self._datasets[int(weights.abs().argmax())].X
        if len(x := x[self._domain(torch_opt_config).contains(x)]) == 0:
            return None
        means, covariances = self.predict(x)
        gains = means @ weights
        utility = gains - gains.min() + 1e-9 * gains.abs().max()
        if torch_opt_config.outcome_constraints is not None:
            matrix, limits = (part.cpu() for part in torch_opt_config.outcome_constraints)
            deviations = (covariances.diagonal(dim1=-2, dim2=-1) @ matrix.square().T).sqrt()
            margins = (limits.T - means @ matrix.T) / deviations.clamp_min(1e-12)
            utility = utility.clamp_min(1e-300).log() + torch.special.log_ndtr(margins).sum(-1)
        return x[utility.argmax()].cpu()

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
            data = observations(dataset.X, dataset.Y, dataset.Yvar, model.observations.goal)
            objective = MarginalLikelihood(copy.deepcopy(model.kernel).requires_grad_(), data)
            models.append(ManifoldGP(objective, model.hyperparameters))
        surrogate = FittedSurrogate(models, datasets, search_space_digest)
        return surrogate.predict(X_test, use_posterior_predictive)

    def feature_importances(self) -> np.ndarray:
        raise NotImplementedError("The components of a manifold have no importance of their own.")


def _used_outcomes(config: TorchOptConfig) -> Tensor:
    used = config.objective_weights.any(0)
    return (
        used if config.outcome_constraints is None else used | config.outcome_constraints[0].any(0)
    )


def _effort_options(config: TorchOptConfig) -> dict[str, Any]:
    """The `optimizer_kwargs` that mean here what they mean to Ax."""
    given: Any = (config.model_gen_options or {}).get(Keys.OPTIMIZER_KWARGS.value, {})
    if unknown := set(given) - {"num_restarts", "raw_samples"}:
        raise ManifoldInputError(
            f"optimizer_kwargs {sorted(unknown)} do not apply. Use num_restarts and raw_samples."
        )
    return dict(given)


def _warn_of_fallback(stage: str, error: Exception) -> None:
    message = f"The {stage} failed ({error}). This suggestion comes from the space-filling design."
    warnings.warn(message, ManifoldWarning, stacklevel=3)
