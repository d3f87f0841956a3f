"""Any BoTorch acquisition class as a term of the log acquisition.

The class is given the models in their latent units. BoTorch's own input constructors draw their
helper points from a box, so the arguments are built here, by name, from points of the manifold.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import gpytorch
import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, MCAcquisitionFunction
from botorch.acquisition.acquisition import OneShotAcquisitionFunction
from botorch.acquisition.analytic import (
    AnalyticAcquisitionFunction,
    LogNoisyExpectedImprovement,
    NoisyExpectedImprovement,
)
from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY
from botorch.acquisition.multi_objective import (
    MultiObjectiveAnalyticAcquisitionFunction,
    MultiObjectiveMCAcquisitionFunction,
)
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.models import ModelList, ModelListGP, SingleTaskGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import Model
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from ax_manifold.acquisition.analytic import signed_log
from ax_manifold.acquisition.baseline import Baseline
from ax_manifold.acquisition.composite import ExpressionPosterior, LinearPosterior
from ax_manifold.manifolds import Manifold
from ax_manifold.models.query import Array, QueryPoints, as_array
from ax_manifold.optim.one_shot import OneShot

# Arguments that stand for the experiment, in units that users never see. They are no options.
SUPPLIED = (
    *("model", "best_f", "X_baseline", "X_observed", "X_pending", "ref_point", "partitioning"),
    *("objective", "posterior_transform", "maximize", "constraints", "objective_index"),
    *("candidate_set", "mc_points", "optimal_inputs", "optimal_outputs"),
)
DEFAULTS = {"beta": 0.2}  # of BoTorch's input constructors, for arguments that have none
NUM_CANDIDATES, NUM_OPTIMA = 256, 16


def arguments_of(kind: type) -> dict[str, bool]:
    """Whether a class requires each of its arguments, also those that it passes on to its base."""
    found: dict[str, bool] = {}
    for base in kind.__mro__:
        if "__init__" not in vars(base) or not issubclass(base, AcquisitionFunction):
            continue
        _, *parameters = inspect.signature(base.__init__).parameters.values()
        named = [each for each in parameters if each.kind < each.VAR_POSITIONAL]
        named += [each for each in parameters if each.kind == each.KEYWORD_ONLY]
        found = {each.name: each.default is each.empty for each in named} | found
        if not any(each.kind == each.VAR_KEYWORD for each in parameters):
            break
    return found


def takes_pending(kind: type) -> bool:
    return "X_pending" in arguments_of(kind) and not issubclass(kind, AnalyticAcquisitionFunction)


def is_multi_objective(kind: type) -> bool:
    bases = MultiObjectiveAnalyticAcquisitionFunction | MultiObjectiveMCAcquisitionFunction
    return issubclass(kind, bases) or "ref_point" in arguments_of(kind)


def users_constructor(kind: type[AcquisitionFunction]) -> Any:
    """The input constructor that a user has registered with BoTorch for a class of their own."""
    if kind.__module__.startswith("botorch."):
        return None
    return ACQF_INPUT_CONSTRUCTOR_REGISTRY.get(kind)


class _Inputs:
    """One attribute for each name in `SUPPLIED`, worked out if the class asks for it."""

    objective_index = 0

    def __init__(
        self,
        baseline: Baseline,
        xi: float,
        pending: Tensor,
        region: Manifold,
        generator: torch.Generator,
        with_constraints: bool,
    ) -> None:
        self.baseline, self.xi, self.pending = baseline, xi, pending
        self.region, self.generator = region, generator
        self.metrics = baseline.objective.objective_metrics
        if with_constraints:
            self.metrics = list(dict.fromkeys([*self.metrics, *baseline.objective.metrics]))
        self.surrogates = [baseline.surrogates[metric] for metric in self.metrics]
        self.features = self.surrogates[0].features
        self.weights = torch.stack([self._row(each) for each in baseline.objectives])

    def _row(self, posterior: ExpressionPosterior) -> Tensor:
        if not isinstance(posterior, LinearPosterior):
            raise ValueError("it cannot take a formula")
        return self.pending.new_tensor([posterior.slopes.get(name, 0.0) for name in self.metrics])

    def _latent(self, values: Array) -> Tensor:
        pairs = zip(self.baseline.objectives, values.T, strict=True)
        return self.pending.new_tensor(np.array([each.transform(v) for each, v in pairs]).T)

    @cached_property
    def model(self) -> Model:
        models: list[Any] = [surrogate.botorch_model() for surrogate in self.surrogates]
        if len(models) == 1:
            return models[0]
        are_gps = all(isinstance(model, GPyTorchModel) for model in models)
        return ModelListGP(*models) if are_gps else ModelList(*models)

    @property
    def best_f(self) -> Tensor:
        return self.pending.new_tensor(self.baseline.best_f + self.xi)

    @property
    def X_baseline(self) -> Tensor:
        return self.features(self.baseline.x[self.baseline.counted])

    X_observed = X_baseline

    @property
    def X_pending(self) -> Tensor | None:
        return self.features(self.pending) if len(self.pending) else None

    @property
    def ref_point(self) -> list[float]:
        return self._latent(self.baseline.front()[1][None])[0].tolist()

    @property
    def partitioning(self) -> FastNondominatedPartitioning:
        front = self.pending.new_tensor(self.baseline.latents[self.baseline.front()[0]])
        return FastNondominatedPartitioning(front.new_tensor(self.ref_point), front)

    @cached_property
    def samples(self) -> Tensor:
        """Points of the region, in the manifold's own coordinates."""
        drawn = self.region.snap(self.region.sample(NUM_CANDIDATES, self.generator))
        return torch.cat([self.baseline.anchors(), drawn.to(self.pending)])

    @property
    def candidate_set(self) -> Tensor:
        return self.features(self.samples)

    mc_points = candidate_set

    @cached_property
    @torch.no_grad()
    def _optima(self) -> tuple[Tensor, Tensor]:
        """The maximisers and the maxima of some posterior samples over the candidates."""
        draws = self.model.posterior(self.candidate_set).rsample(torch.Size([NUM_OPTIMA]))
        rows = (draws @ self.weights[0]).argmax(-1)
        return self.candidate_set[rows], draws[torch.arange(NUM_OPTIMA), rows]

    @property
    def optimal_inputs(self) -> Tensor:
        return self._optima[0]

    @property
    def optimal_outputs(self) -> Tensor:
        return self._optima[1]

    def constraints(self, analytic: bool) -> Any:
        """The outcome constraints, in the form that analytic or Monte Carlo classes take."""
        pairs = zip(map(self._row, self.baseline.constraints), self.baseline.levels, strict=True)
        if not analytic:
            return [partial(_shortfall, row, level) for row, level in pairs]
        bounds: dict[int, list[float | None]] = {}
        for row, level in pairs:
            (index,) = row.nonzero()[:, 0].tolist()
            bounds.setdefault(index, [None, None])[int(row[index] < 0)] = float(level / row[index])
        return {index: tuple(pair) for index, pair in bounds.items()}

    def scalarization(self, kind: type, accepted: Mapping[str, bool]) -> dict[str, Any]:
        """The arguments that turn the models' outputs into objectives to be maximised."""
        weights, is_monte_carlo = self.weights, issubclass(kind, MCAcquisitionFunction)
        if torch.equal(weights, torch.eye(len(self.metrics)).to(weights)):
            return {}
        if len(weights) > 1:
            if "objective" in accepted:
                return {"objective": GenericMCMultiOutputObjective(partial(_weighted, weights))}
        elif "objective_index" in accepted:
            return {"maximize": bool(weights[0, 0] > 0), "best_f": weights[0, 0] * self.best_f}
        elif _is_oriented_by_transform(kind, accepted):
            return {"posterior_transform": ScalarizedPosteriorTransform(weights[0])}
        elif "maximize" in accepted and weights.numel() == 1:
            return {"maximize": False} | ({"best_f": -self.best_f} if "best_f" in accepted else {})
        elif is_monte_carlo and "objective" in accepted and not _is_one_shot(kind):
            return {"objective": LinearMCObjective(weights[0])}
        elif "posterior_transform" in accepted:
            return {"posterior_transform": ScalarizedPosteriorTransform(weights[0])}
        raise ValueError(
            "it takes no objective or posterior_transform, so it can only maximise plain metrics"
        )

    def for_constructor(self) -> dict[str, Any]:
        """What Ax hands a registered input constructor."""
        names = [f"x{column}" for column in range(self.X_baseline.shape[-1])]
        datasets = {}
        for metric, each in zip(self.metrics, self.surrogates, strict=True):
            y = each.warp.transform(each.data.y)[:, None]
            datasets[metric] = SupervisedDataset(
                self.features(each.data.x), y, feature_names=names, outcome_names=[metric]
            )
        inputs = {name: getattr(self, name) for name in ("model", "X_baseline", "X_pending")}
        inputs["training_data"] = datasets if len(datasets) > 1 else datasets[self.metrics[0]]
        inputs["bounds"] = torch.stack(self.candidate_set.aminmax(dim=0)).T.tolist()
        if len(self.weights) > 1:
            inputs["ref_point"] = self.pending.new_tensor(self.ref_point)
        return {name: value for name, value in inputs.items() if value is not None}


def _weighted(weights: Tensor, samples: Tensor, X: Tensor | None = None) -> Tensor:
    return samples @ weights.T


def _shortfall(weights: Tensor, level: float, samples: Tensor) -> Tensor:
    return level - samples @ weights


def _with_fixed_noise(model: Any) -> Model:
    """A model whose learned noise counts as known, which the analytic noisy improvements need."""
    if not isinstance(model, SingleTaskGP):
        return model
    noise = model.likelihood.noise.detach().expand_as(model.train_targets)
    twin = copy.deepcopy(model)
    with gpytorch.settings.min_fixed_noise(double_value=0.0):
        twin.likelihood = FixedNoiseGaussianLikelihood(noise)
    return twin.eval()


def _is_one_shot(kind: type) -> bool:
    return issubclass(kind, OneShotAcquisitionFunction)


def _is_oriented_by_transform(kind: type, accepted: Mapping[str, bool]) -> bool:
    """Whether a class minimises by a `posterior_transform`, as under Ax, rather than `maximize`.

    `maximize=False` negates the whole of some classes, such as `PosteriorStandardDeviation`. The
    noisy improvements take their incumbent from the model without the transform.
    """
    is_analytic = issubclass(kind, AnalyticAcquisitionFunction)
    return is_analytic and "posterior_transform" in accepted and "X_observed" not in accepted


def _constructed(
    kind: type, constructor: Any, options: Mapping[str, Any], inputs: _Inputs
) -> dict[str, Any]:
    """A class's arguments, by its own input constructor, which must pass the direction on."""
    given, weights = inputs.for_constructor(), inputs.weights
    if torch.equal(weights, torch.eye(len(inputs.metrics)).to(weights)):
        return constructor(**given, **options)
    ways: dict[str, Any] = {}
    if len(weights) > 1:
        ways["objective"] = GenericMCMultiOutputObjective(partial(_weighted, weights))
    else:
        ways["posterior_transform"] = ScalarizedPosteriorTransform(weights[0])
        ways["objective"] = LinearMCObjective(weights[0])
        ways |= {"maximize": False} if weights.numel() == 1 else {}
    for name, value in ways.items():
        with suppress(TypeError):  # BoTorch drops an argument that is not taken, or refuses it
            arguments = constructor(**given, **{name: value}, **options)
            if arguments.get(name) is value:
                return arguments
    constructor(**given, **options)  # which raises if it has a fault of its own
    raise ValueError(
        "its input constructor passes on no posterior_transform, objective or maximize, so it can "
        "only maximise plain metrics"
    )


def _build(
    kind: type[AcquisitionFunction], options: Mapping[str, Any], inputs: _Inputs
) -> AcquisitionFunction:
    accepted = arguments_of(kind)
    if (constructor := users_constructor(kind)) is not None:
        return kind(**_constructed(kind, constructor, options, inputs))
    given: dict[str, Any] = {name: value for name, value in DEFAULTS.items() if accepted.get(name)}
    for name in SUPPLIED:
        if name in accepted and name != "constraints" and hasattr(_Inputs, name):
            given[name] = getattr(inputs, name)
    if issubclass(kind, LogNoisyExpectedImprovement | NoisyExpectedImprovement):
        given["model"] = _with_fixed_noise(given["model"])
    if accepted.get("constraints"):
        given["constraints"] = inputs.constraints(issubclass(kind, AnalyticAcquisitionFunction))
    return kind(**given | inputs.scalarization(kind, accepted) | dict(options))


class BoTorchTerm:
    """An instance of `kind` for a baseline. Constraints and failures are terms of their own.

    A value that is no logarithm is measured from the most that repeating a trial would be worth.

    Attributes:
        function: The instance.
        one_shot: Holds the solutions of its fantasies, if it has any.
    """

    def __init__(
        self,
        kind: type[AcquisitionFunction],
        options: Mapping[str, Any],
        baseline: Baseline,
        xi: float,
        pending: Tensor,
        region: Manifold,
        generator: torch.Generator,
    ) -> None:
        with_constraints = arguments_of(kind).get("constraints", False)
        inputs = _Inputs(baseline, xi, pending, region, generator, with_constraints)
        self.function, self.features = _build(kind, options, inputs), inputs.features
        self.one_shot: OneShot | None = None
        if isinstance(self.function, OneShotAcquisitionFunction):
            count = self.function.get_augmented_q_batch_size(1) - 1
            self.one_shot = OneShot(self.joint, count, baseline.anchors()[:1], inputs.samples[-1])
        self._level: float | None = None
        if not getattr(self.function, "_log", False):
            with torch.no_grad():
                self._level = float(self._single(baseline.anchors()).nan_to_num(0.0).max())

    def joint(self, x: Tensor) -> Tensor:
        """The class's own `b` values of `b x q x width` points."""
        return self.function(self.features(x))

    def _single(self, x: Tensor) -> Tensor:
        return self.joint(x.unsqueeze(-2)) if self.one_shot is None else self.one_shot(x)

    def __call__(self, query: QueryPoints) -> Array:
        own = self._single(query.x)
        value, slope = as_array(own), np.ones(len(own))
        if self._level is not None:
            value, slope = signed_log(value - self._level)
        if query.requires_grad:
            query.add_gradient(own[:, None], slope[:, None])
        return value
