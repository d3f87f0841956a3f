"""Ax adapters that read an experiment straight into tensors.

Ax's own pipeline passes all data through pandas and copies the search space for each transform,
which costs more than a fit. It also fills dependent parameters in at random.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property, wraps
from typing import Any

import numpy as np
import torch
from ax.adapter.adapter_utils import array_to_observation_data
from ax.adapter.base import Adapter, gen_arms
from ax.adapter.data_utils import DataLoaderConfig, ExperimentData, extract_experiment_data
from ax.adapter.random import RandomAdapter
from ax.adapter.torch import TorchAdapter
from ax.core import Arm, Data, Experiment, GeneratorRun, ObservationFeatures, SearchSpace
from ax.core.observation import ObservationData
from ax.core.optimization_config import OptimizationConfig
from ax.core.trial_status import TrialStatus
from ax.core.types import TModelPredictArm
from ax.exceptions.core import DataRequiredError
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from ax_manifold.errors import ManifoldInputError, ManifoldWarning, refusing
from ax_manifold.generators import internals
from ax_manifold.generators.asking import CURRENT, Ask
from ax_manifold.generators.design import STATE
from ax_manifold.generators.generator import ManifoldGenerator
from ax_manifold.generators.goals import Goals, check_baseline, needed_metrics, read_goals
from ax_manifold.generators.history import History
from ax_manifold.generators.internals import KEY, UPDATED
from ax_manifold.generators.methods import method_named
from ax_manifold.generators.objectives import constraint_on
from ax_manifold.generators.outcomes import StandardizeOutcomes
from ax_manifold.generators.reading import recorded_space
from ax_manifold.generators.recommendation import Estimates, in_domain, recommendable
from ax_manifold.generators.support import check_supported
from ax_manifold.models.threads import one_thread
from ax_manifold.parameters import checks
from ax_manifold.parameters.space import ManifoldSpace
from ax_manifold.policy import subset
from ax_manifold.policy.proposal import Request

NO_MANIFOLDS = ManifoldSpace([])
Pending = dict[str, list[ObservationFeatures]]


def _states(experiment: Experiment) -> Iterator[tuple[GeneratorRun, dict[str, Any]]]:
    """The runs of our generators with their states, newest first."""
    for index in sorted(experiment.trials, reverse=True):
        for run in reversed(experiment.trials[index].generator_runs):
            if state := internals.state_of(run).get(STATE):
                yield run, state


class _Direct(Adapter):
    """What both adapters share. Ax's tables are built only when one of its own tools asks.

    Attributes:
        history: The trials as they were at the last fit.
    """

    generator: Any
    parameters: list[str]

    def _open(
        self,
        experiment: Experiment,
        generator: Any,
        search_space: SearchSpace | None = None,
        data: Data | None = None,
        optimization_config: OptimizationConfig | None = None,
        data_loader_config: DataLoaderConfig | None = None,
        torch_device: torch.device | None = None,
        default_model_gen_options: Any = None,
        fit_tracking_metrics: bool = True,
        **others: Any,
    ) -> None:
        self._data_loader_config = data_loader_config or DataLoaderConfig()
        ignored = [name for name in ("transforms", "transform_configs") if others.get(name)]
        ignored += ["latest_rows_per_group"] * (self._data_loader_config.latest_rows_per_group != 1)
        if ignored:
            message = f"{ignored} do not apply to these generators, and are ignored."
            warnings.warn(message, ManifoldWarning, stacklevel=2)
        self._own_manifolds, self.generator = generator.space, generator
        space = self._space_of(experiment)
        if space is None and method_named(generator.method_name).needs_space:
            raise ManifoldInputError(
                f"{generator.method_name} must know the manifolds. Pass "
                'generator_kwargs={"space": ManifoldSpace([...])}.'
            )
        generator.join(space or NO_MANIFOLDS, next((state for _, state in _states(experiment)), {}))
        self.device, self._experiment = torch_device, experiment
        self._own_goal, self._fit_tracking_metrics = optimization_config, fit_tracking_metrics
        self._own_space = None if search_space is experiment.search_space else search_space
        self._default_model_gen_options = default_model_gen_options or {}
        self._generator_key = self._generator_kwargs = self._adapter_kwargs = None
        self.transforms, self.outcomes = {}, []
        self.fit_time = self.fit_time_since_gen = 0.0
        start = time.monotonic()
        history, search_space = self._process_and_transform_data(experiment, data)
        self._fit_if_implemented(search_space, history, time.monotonic() - start)

    def _space_of(self, experiment: Experiment) -> ManifoldSpace | None:
        if self._own_manifolds is None or internals.properties(experiment).get(KEY, {}).get(
            UPDATED
        ):
            return recorded_space(experiment)
        return self._own_manifolds

    def _process_and_transform_data(
        self, experiment: Experiment, data: Data | None = None
    ) -> tuple[Any, SearchSpace]:
        """Read the experiment anew. Ax reuses an adapter between a prediction and a suggestion."""
        self._space = self._space_of(experiment) or NO_MANIFOLDS
        self._search_space = self._model_space = self._own_space or experiment.search_space
        self._optimization_config = self._own_goal or experiment.optimization_config
        self.is_moo_problem = bool(
            self._optimization_config and self._optimization_config.is_moo_problem
        )
        check_supported(self._space, self._search_space, self._optimization_config)
        statuses = self._data_loader_config.statuses_to_fit_map_metric
        self._data = experiment.data if data is None else data
        self.history = History(experiment, self._space, self._search_space, self._data, statuses)
        self.columns = self.history.columns
        self.parameters = self.columns.names
        for name in ("_training_data", "_status_quo"):
            vars(self).pop(name, None)
        return self.history, self._search_space

    @cached_property
    def _training_data(self) -> ExperimentData:  # type: ignore[override]
        table = extract_experiment_data(self._experiment, self._data_loader_config, self._data)
        results = table.observation_data.sort_index().replace([np.inf, -np.inf], np.nan)
        if not results.empty:
            names = results.columns.get_level_values(1)
            results = results.loc[:, names.isin(self.outcomes) | ~names.isin(results["mean"])]
            results = results[results["mean"].notna().any(axis=1)] if self.outcomes else results[:0]
        kept = {key[:2] for key in results.index}.intersection(self.history.keys)
        arms = table.arm_data.sort_index()
        return ExperimentData(arms[[key in kept for key in arms.index]], results)

    @property
    def training_in_design(self) -> list[bool]:
        """Ax recommends from these trials. The model learns from the others too."""
        history = self.history
        inside = in_domain(history, self.columns.domain()) & history.having(TrialStatus.COMPLETED)
        keys = {key for key, good in zip(history.keys, inside, strict=True) if good}
        return [key in keys for key in self._training_data.arm_data.index]

    def get_training_data(self, filter_in_design: bool = False) -> ExperimentData:
        arms, results = self._training_data.arm_data, self._training_data.observation_data
        arms = arms[self.training_in_design] if filter_in_design and len(arms) else arms
        kept = set(arms.index)
        return ExperimentData(arms.copy(), results.loc[[key[:2] in kept for key in results.index]])

    @cached_property
    def _status_quo(self) -> Any:  # type: ignore[override]
        internals.set_status_quo(self, self._experiment)
        return vars(self)["_status_quo"]

    @property
    def status_quo_name(self) -> str | None:
        return self._experiment.status_quo and self._experiment.status_quo.name  # type: ignore[return-value]

    @property
    def metric_signatures(self) -> set[str]:
        return set(self.outcomes)

    _metric_signatures = metric_signatures

    def _transform_observation_features(self, features: Sequence[ObservationFeatures]) -> Tensor:
        x = self.columns.encode([each.parameters for each in features])
        for each, row in zip(features, x, strict=True):
            if bad := [n for n, v in zip(self.parameters, row.tolist(), strict=False) if v != v]:
                raise ManifoldInputError(
                    f"Parameter {bad[0]!r} is missing or not valid in {each.parameters!r:.200}."
                )
            step = (each.metadata or {}).get("step", np.nan)
            if self.columns.progression and step == step:
                row[-1] = step
        return x.to(self.device)

    def _request(
        self,
        search_space: SearchSpace | None,
        config: OptimizationConfig | None,
        pending: Pending | None,
        fixed: ObservationFeatures | None,
        options: Any = None,
    ) -> Request:
        if search_space is not None and search_space != self._search_space:
            raise ManifoldInputError(
                "gen cannot narrow the search space. Use fixed_features, or narrow the configs."
            )
        history, needed = self.history, needed_metrics(config or self._optimization_config)
        domain = self.columns.domain(fixed.parameters if fixed else None)
        self.columns.check_not_empty(fixed.parameters if fixed else None)
        objectives = [metric in needed for metric in history.metrics]
        missing = np.isnan(history.means[:, objectives])
        without_result = missing.all(1)
        failed = history.having(TrialStatus.FAILED, TrialStatus.COMPLETED) & without_result
        abandoned = history.having(TrialStatus.ABANDONED)
        if (ask := CURRENT.get()) is not None:
            running = history.having(TrialStatus.CANDIDATE, TrialStatus.STAGED, TrialStatus.RUNNING)
            waiting = torch.cat(
                [history.x[running & (without_result | missing.any(1))], *ask.batch]
            )
        else:
            lists = [each for name, each in (pending or {}).items() if name in needed or not needed]
            waiting = self.columns.encode([each.parameters for group in lists for each in group])
            waiting = waiting[waiting.isfinite().all(-1)]
            # Ax takes abandoned trials, and those without a result, to be pending for ever.
            if len(waiting) and len(given_up := history.x[abandoned | failed]):
                waiting = waiting[torch.cdist(waiting, given_up, p=torch.inf).amin(-1) > 0]
        rows = (history.readable, ~without_result, failed, abandoned)
        tried, *ends = (torch.from_numpy(history.x.numpy()[each]).to(self.device) for each in rows)
        waiting = (waiting.unique(dim=0) if len(waiting) > 1 else waiting).to(self.device)
        options = self._default_model_gen_options | (options or {})
        request = Request(domain, tried, waiting, *ends, options)  # type: ignore[arg-type, call-arg]
        exact = self.columns.obey_exactly if self.columns.rules else None
        return self._narrowed_by(ask or Ask(), request._replace(exact=exact))

    def _narrowed_by(self, ask: Ask, request: Request) -> Request:
        if ask.pool is not None:
            last_step = self.columns.bounds[-1][1]
            padding = (0, len(self.columns.bounds) - ask.pool.x.shape[1])
            candidates = torch.nn.functional.pad(ask.pool.x, padding, value=last_step)
            request = request._replace(candidates=candidates.to(self.device))
        if (feasible := ask.feasible) is None:
            return request

        def allowed(x: Tensor) -> Tensor:
            passed = [feasible(ask.spelled(self.columns, point)) for point in x]
            return torch.tensor(passed, dtype=torch.bool, device=x.device)

        return request._replace(allowed=allowed)

    def gen(
        self,
        n: int,
        search_space: SearchSpace | None = None,
        optimization_config: OptimizationConfig | None = None,
        pending_observations: Pending | None = None,
        fixed_features: ObservationFeatures | None = None,
        model_gen_options: Any = None,
    ) -> GeneratorRun:
        with refusing():
            n = checks.whole_number("n", n, 1, checks.MOST_AT_ONCE)
        start = time.monotonic()
        request = self._request(
            search_space,
            optimization_config,
            pending_observations,
            fixed_features,
            model_gen_options,
        )
        x, details = self._suggest(n, request, optimization_config)
        (ask := CURRENT.get() or Ask()).batch.append(x)
        features = [ObservationFeatures(ask.spelled(self.columns, point)) for point in x]
        run = GeneratorRun(
            gen_arms(features, self._experiment.arms_by_signature)[0],
            fit_time=self.fit_time_since_gen,
            gen_time=time.monotonic() - start,
            generator_key=self._generator_key,
            generator_kwargs=self._generator_kwargs,
            adapter_kwargs=self._adapter_kwargs,
            generator_state_after_gen=self._get_serialized_model_state(),
            **details,
        )
        self.fit_time_since_gen = 0.0
        return run

    def _suggest(
        self, n: int, request: Request, config: OptimizationConfig | None
    ) -> tuple[Tensor, dict[str, Any]]:
        """`n x width` points, and further arguments of their `GeneratorRun`."""
        return self.generator.design(self.columns.layout, n, request), {}


class DesignAdapter(_Direct, RandomAdapter):
    """Adapts `DesignGenerator`."""

    @wraps(RandomAdapter.__init__)  # type: ignore[misc]  # Ax reads the signature
    def __init__(self, **kwargs: Any) -> None:
        kwargs["generator"].center &= not kwargs["experiment"].trials  # as in Ax
        self._open(**kwargs)

    def _fit(self, search_space: SearchSpace, experiment_data: Any) -> None:
        """A design reads no results."""


class ManifoldAdapter(_Direct, TorchAdapter):
    """Adapts `ManifoldGenerator`. It also works before there are data."""

    generator: ManifoldGenerator

    @wraps(TorchAdapter.__init__)  # type: ignore[misc]  # Ax reads the signature
    def __init__(self, **kwargs: Any) -> None:
        self._open(**kwargs)

    def goals(self, config: OptimizationConfig | None = None) -> Goals:
        """The goals over the history's metrics, in the user's units."""
        config = config or self._optimization_config
        if missing := needed_metrics(config) - set(self.history.metrics):
            raise DataRequiredError(f"Metrics {sorted(missing)} have no result yet.")
        return read_goals(config, self.history.metrics, self.history.baseline)

    @one_thread()
    def _fit(self, search_space: SearchSpace, experiment_data: Any, **kwargs: Any) -> None:
        history, needed = self.history, needed_metrics(self._optimization_config)
        if not history.metrics or not needed <= set(history.metrics):
            self.outcomes, self.transforms = [], {}
            self.generator.fit([], self.columns, None)
            return
        goals = self.goals()
        # Ax cannot cross-validate a tracking metric that has a single result.
        tracked = ((~np.isnan(history.means)).sum(0) > 1) & self._fit_tracking_metrics
        self._modelled = np.flatnonzero(goals.used | tracked)
        self.outcomes = [history.metrics[column] for column in self._modelled]
        means, sems = history.means[:, self._modelled], history.sems[:, self._modelled]
        self._scaling = StandardizeOutcomes(self.outcomes, means, sems, self._narrowed(goals))
        self.transforms = {"StandardizeOutcomes": self._scaling}
        counts = (~np.isnan(means)).sum(0).tolist()
        self.generator.fit(
            self._datasets(history.readable), self.columns, self._scaled(goals), counts
        )

    @property
    def lead(self) -> int:
        """The position in `outcomes` of the first objective's metric."""
        weights = self._narrowed(self.goals()).weights
        return int(np.abs(weights[0]).argmax()) if len(weights) else 0

    def _narrowed(self, goals: Goals) -> Goals:
        weights, matrix = goals.weights[:, self._modelled], goals.matrix[:, self._modelled]
        if goals.used.sum() > goals.used[self._modelled].sum():
            raise DataRequiredError("The optimization reads a metric that has no model.")
        return goals._replace(weights=weights, matrix=matrix)

    def _scaled(self, goals: Goals) -> Goals:
        """The goals as the generator's models see them."""
        return self._narrowed(goals).standardized(self._scaling.center, self._scaling.scale)

    def _at_most_a_subset(self, rows: np.ndarray) -> np.ndarray:
        if rows.sum() <= subset.MOST_RESULTS:
            return rows
        goals, x = self._scaled(self.goals()), self.history.x[rows]
        order = subset.ranking(self._scaling.means[rows], goals)
        domain = self.columns.domain()
        outside = ~(domain.contains(x) & domain.is_snapped(x)).numpy()
        order = order[np.argsort(outside[order], kind="stable")]
        kept = rows.copy()
        kept[rows] = subset.shown(self.columns.layout.manifold, x, order, len(goals.weights) ** 4)
        return kept

    def _datasets(self, chosen: np.ndarray) -> list[SupervisedDataset]:
        datasets, names = [], self.columns.digest().feature_names
        for position, column in enumerate(self._modelled):
            y, sems = self._scaling.means[:, position], self._scaling.sems[:, position]
            rows = self._at_most_a_subset(chosen & ~np.isnan(y))
            y, variances = (torch.from_numpy(v[rows, None]).to(self.device) for v in (y, sems**2))
            datasets.append(
                SupervisedDataset(
                    self.history.inputs(column)[rows].to(self.device),
                    y,
                    feature_names=names,
                    outcome_names=[self.outcomes[position]],
                    Yvar=None if variances.isnan().all() else variances,
                    group_indices=torch.from_numpy(np.flatnonzero(rows)),
                )
            )
        return datasets

    def estimate(self, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """`n x metrics` means and variances in the user's units, NaN for a metric with no model."""
        means, variances = np.full((2, len(x), len(self.history.metrics)), np.nan)
        mean, covariance = self.generator.predict(x.to(self.device))
        center, scale = self._scaling.center, self._scaling.scale
        means[:, self._modelled] = center + scale * mean.numpy()
        variances[:, self._modelled] = scale**2 * covariance.diagonal(dim1=-2, dim2=-1).numpy()
        return means, variances

    def recommendable(
        self, config: OptimizationConfig | None = None, fixed: ObservationFeatures | None = None
    ) -> Estimates:
        """The trials that may be recommended, ranked by the model if there is one."""
        domain = self.columns.domain(fixed.parameters if fixed else None)
        predict = self.estimate if self.can_predict else None
        return recommendable(self.history, self.goals(config), domain, predict, self.wrong())

    def wrong(self) -> np.ndarray:
        """`rows x metrics`: which results of the history the other trials contradict."""
        wrong = np.zeros(self.history.means.shape, dtype=bool)
        for metric, rows in self.generator.wrong_readings().items():
            wrong[rows, self.history.metrics.index(metric)] = True
        return wrong

    def _as_prediction(self, means: Any, variances: Any) -> Any:
        pairs = [(self.history.metrics[column], column) for column in self._modelled]
        zero = np.zeros_like(means[..., 0]).tolist()
        return {name: means[..., i].tolist() for name, i in pairs}, {
            name: {other: variances[..., i].tolist() if i == j else zero for other, j in pairs}
            for name, i in pairs
        }

    def _suggest(
        self, n: int, request: Request, config: OptimizationConfig | None
    ) -> tuple[Tensor, dict[str, Any]]:
        if not self.can_predict:
            return super()._suggest(n, request, config)
        goals = self.goals(config)
        check_baseline(goals)
        x, metadata = self.generator.suggest(n, request, self._scaled(goals))
        # Only the newest fit is ever started from.
        own = (
            s
            for run, s in _states(self._experiment)
            if internals.generator_key(run) == self._generator_key
        )
        for age, state in enumerate(own):
            if age > 0 and state.pop("memory", None) is None:
                break
        return x, {
            "gen_metadata": metadata,
            "model_predictions": self._as_prediction(*self.estimate(x)),
            # Only Ax's own clients fall back on this.
            "best_arm_predictions": None
            if CURRENT.get()
            else self.model_best_point(optimization_config=config),
        }

    def model_best_point(
        self,
        search_space: SearchSpace | None = None,
        optimization_config: OptimizationConfig | None = None,
        pending_observations: Pending | None = None,
        fixed_features: ObservationFeatures | None = None,
        model_gen_options: Any = None,
    ) -> tuple[Arm, TModelPredictArm | None] | None:
        if not self.can_predict or len(self.goals(optimization_config).weights) != 1:
            return None
        rows, means, variances = self.recommendable(optimization_config, fixed_features)
        if len(rows) == 0:
            return None
        arm = self._experiment.arms_by_name[self.history.keys[rows[0]][1]]
        return arm.clone(), self._as_prediction(means[0], variances[0])

    def infer_objective_thresholds(
        self,
        search_space: SearchSpace | None = None,
        optimization_config: OptimizationConfig | None = None,
        fixed_features: ObservationFeatures | None = None,
    ) -> list[Any]:
        """Thresholds beyond every result, so that they hide no part of a front."""
        config = optimization_config or self._optimization_config
        assert config is not None
        self.goals(config)
        thresholds = []
        for name, (metric, weight) in zip(
            config.objective.metric_names, config.objective.metric_weights, strict=True
        ):
            gains = np.sign(weight) * self.history.means[:, self.history.metrics.index(metric)]
            worst, extent = np.nanmin(gains), np.nanmax(gains) - np.nanmin(gains)
            bound = np.sign(weight) * (worst - 0.1 * (extent or abs(worst) or 1.0))
            thresholds.append(constraint_on(name, metric, ">=" if weight > 0 else "<=", bound))
        return thresholds

    def _predict(
        self,
        observation_features: list[ObservationFeatures],
        use_posterior_predictive: bool = False,
    ) -> list[ObservationData]:
        if not self.can_predict:
            raise NotImplementedError("There is no model yet.")
        x = self._transform_observation_features(observation_features)
        means, covariances = self.generator.predict(x, use_posterior_predictive)
        return array_to_observation_data(means.numpy(), covariances.numpy(), self.outcomes)

    def _cross_validate(
        self,
        search_space: SearchSpace,
        cv_training_data: ExperimentData,
        cv_test_points: list[ObservationFeatures],
        use_posterior_predictive: bool = False,
    ) -> list[ObservationData]:
        held_out = set(self.get_training_data(True).arm_data.index) - set(
            cv_training_data.arm_data.index
        )
        kept = self.history.readable & [key not in held_out for key in self.history.keys]
        x = self._transform_observation_features(cv_test_points)
        means, covariances = self.generator.cross_validate(
            self._datasets(kept), x, self.columns.digest(), use_posterior_predictive
        )
        return array_to_observation_data(means.numpy(), covariances.numpy(), self.outcomes)

    def evaluate_acquisition_function(
        self,
        observation_features: list[ObservationFeatures] | list[list[ObservationFeatures]],
        search_space: SearchSpace | None = None,
        optimization_config: OptimizationConfig | None = None,
        pending_observations: Pending | None = None,
        fixed_features: ObservationFeatures | None = None,
        acq_options: dict[str, Any] | None = None,
    ) -> list[float]:
        """The function that the next suggestion maximises, at points or at batches of them."""
        if not self.can_predict:
            raise DataRequiredError("There is no model yet. Complete some trials first.")
        if acq_options:
            raise ManifoldInputError(
                f"acq_options {list(acq_options)} do not apply. Leave them out."
            )
        request = self._request(
            search_space, optimization_config, pending_observations, fixed_features
        )
        batches = [each if isinstance(each, list) else [each] for each in observation_features]
        goals = self._scaled(self.goals(optimization_config))
        return self.generator.score(
            [self._transform_observation_features(batch) for batch in batches], request, goals
        )
