"""Ax's adapters for the design and for the model-based methods."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np
import torch
from ax.adapter.adapter_utils import array_to_observation_data
from ax.adapter.data_utils import ExperimentData
from ax.adapter.random import RandomAdapter
from ax.adapter.torch import TorchAdapter
from ax.core import Arm, ObservationFeatures, SearchSpace
from ax.core.observation import ObservationData
from ax.core.optimization_config import OptimizationConfig
from ax.core.types import TModelPredictArm
from ax.exceptions.core import DataRequiredError, UnsupportedError
from torch import Tensor

from ax_manifold.acquisition.hypervolume import reference_point
from ax_manifold.acquisition.objective import Objective
from ax_manifold.domains.sources import TARGET
from ax_manifold.engine.data import Data, Domain
from ax_manifold.engine.fitting import models_of
from ax_manifold.engine.levels import new_level
from ax_manifold.engine.optimum import predicted_optimum
from ax_manifold.engine.outcomes import OutcomeModel
from ax_manifold.errors import ManifoldInputError, ManifoldWarning
from ax_manifold.generators import internals
from ax_manifold.generators.asking import CURRENT
from ax_manifold.generators.direct import DirectAdapter, Pending, states_of
from ax_manifold.generators.formulas import formulas_of
from ax_manifold.generators.generator import ManifoldGenerator
from ax_manifold.generators.goals import check_baseline, needed_metrics
from ax_manifold.generators.objectives import constraint_on
from ax_manifold.generators.placement import as_run
from ax_manifold.generators.recommendation import recommendable, with_ties
from ax_manifold.generators.remarks import on_kept_out
from ax_manifold.models.predictive import Prediction, predict_with
from ax_manifold.models.threads import one_thread

IMPORTANCE_SAMPLES = 256
Table = tuple[np.ndarray, np.ndarray]  # `n x metrics` means and variances


class DesignAdapter(DirectAdapter, RandomAdapter):
    """Adapts `DesignGenerator`."""

    @wraps(RandomAdapter.__init__)  # type: ignore[misc]  # Ax reads the signature
    def __init__(self, **kwargs: Any) -> None:
        kwargs["generator"].center &= not kwargs["experiment"].trials  # as in Ax
        self._open(**kwargs)

    def _fit(self, search_space: SearchSpace, experiment_data: Any) -> None:
        """A design reads no results."""


class ManifoldAdapter(DirectAdapter, TorchAdapter):
    """Adapts `ManifoldGenerator`. It also works before there are data."""

    generator: ManifoldGenerator

    @wraps(TorchAdapter.__init__)  # type: ignore[misc]  # Ax reads the signature
    def __init__(self, **kwargs: Any) -> None:
        self._open(**kwargs)

    def objective(self, config: OptimizationConfig | None = None) -> Objective:
        """What a config, by default the experiment's, asks of metrics that have results."""
        config = config or self._optimization_config
        if missing := needed_metrics(config) - set(self.history.metrics):
            raise DataRequiredError(f"Metrics {sorted(missing)} have no result yet.")
        return self.history.objective(config)

    def _modelled_objective(self, config: OptimizationConfig | None) -> Objective:
        objective = self.objective(config)
        if not set(objective.metrics) <= set(self.outcomes):
            raise DataRequiredError("The optimization reads a metric that has no model.")
        check_baseline(objective)
        return objective

    def _fit(self, search_space: SearchSpace, experiment_data: Any, **kwargs: Any) -> None:
        history, needed = self.history, needed_metrics(self._optimization_config)
        self.outcomes, objective = [], Objective()
        if needed <= set(history.metrics):
            # Ax cannot cross-validate a tracking metric that has a single result.
            tracked = (history.has(history.metrics).sum(0) > 1) & self._fit_tracking_metrics
            pairs = zip(history.metrics, tracked, strict=True)
            self.outcomes = [
                metric for metric, is_tracked in pairs if is_tracked or metric in needed
            ]
            objective = self.objective()
        self.generator.fit(
            history.data(self.outcomes, needed, self.device), self.columns, objective
        )
        self.outcomes = list(self.generator.models)

    @one_thread()
    def prediction(
        self, metric: str, x: Tensor, noisy: bool = False, deviations: float = 1.0
    ) -> Prediction:
        """What users are told of a metric at `n x width` points, in their own units."""
        return self._by_source(metric, x, lambda own, at: own.predictive(at, noisy, deviations))

    def _by_source(
        self, metric: str, x: Tensor, predict: Callable[[OutcomeModel, Tensor], Prediction]
    ) -> Prediction:
        """Each point by the model of its source. NaN where that has too few results for one."""
        model, numbers = self.generator.models[metric], self.columns.sources.of(x)
        table = np.full((3, len(x)), np.nan)
        for number, own in {TARGET: model, **model.sources}.items():
            if (numbers == number).any():
                table[:, numbers == number] = predict(own, x[numbers == number].to(self.device))
        return Prediction(*table)

    @one_thread()
    def _table(self, count: int, predict: Callable[[str], Prediction]) -> Table:
        means, variances = np.full((2, count, len(self.history.metrics)), np.nan)
        for metric in self.outcomes:
            column, prediction = self.history.metrics.index(metric), predict(metric)
            means[:, column], variances[:, column] = prediction.mean, prediction.half_width**2
        return means, variances

    def estimate(self, x: Tensor, noisy: bool = False) -> Table:
        """Means and variances in the user's units, NaN for a metric with no model."""
        return self._table(len(x), lambda metric: self.prediction(metric, x, noisy))

    def _searched_estimate(self, x: Tensor) -> Table:
        """The same by the models that the search uses, which are already fitted."""

        def predict(model: OutcomeModel, points: Tensor) -> Prediction:
            return predict_with(model.surrogate, points)

        return self._table(len(x), lambda metric: self._by_source(metric, x, predict))

    def feature_importances(self, metric_signature: str) -> dict[str, float]:
        """Each whole parameter's share of the predicted variation, as Sobol's total indices."""
        if metric_signature not in self.outcomes:
            raise NotImplementedError("There is no model yet.")
        columns, generator = self.columns, torch.Generator().manual_seed(0)
        a, b = columns.domain().sample(2 * IMPORTANCE_SAMPLES, generator).chunk(2)
        column = self.history.metrics.index(metric_signature)
        at_a, effects = self._searched_estimate(a)[0][:, column], {}
        for name in columns.space.owners_of(n for n in columns.names if n not in columns.contexts):
            own, mixed = [columns.index[part] for part in columns.space._columns(name)], a.clone()
            mixed[:, own] = b[:, own]
            effects[name] = np.mean((self._searched_estimate(mixed)[0][:, column] - at_a) ** 2)
        return {name: each / (sum(effects.values()) or 1.0) for name, each in effects.items()}

    def wrong(self) -> np.ndarray:
        """`rows x metrics`: which results of the history the other trials contradict."""
        wrong = np.zeros(self.history.means.shape, dtype=bool)
        for metric, model in self.generator.models.items():
            wrong[model.wrong_ids, self.history.metrics.index(metric)] = True
        return wrong

    def _as_prediction(self, means: Any, variances: Any) -> Any:
        pairs = [(metric, self.history.metrics.index(metric)) for metric in self.outcomes]
        zero = np.zeros_like(means[..., 0]).tolist()
        return {name: means[..., i].tolist() for name, i in pairs}, {
            name: {other: variances[..., i].tolist() if i == j else zero for other, j in pairs}
            for name, i in pairs
        }

    def _suggest(
        self,
        n: int,
        data: Data,
        domain: Domain,
        config: OptimizationConfig | None,
        gen_options: dict[str, Any],
    ) -> tuple[Tensor, dict[str, Any]]:
        if not self.can_predict:
            return super()._suggest(n, data, domain, config, gen_options)
        objective = self._modelled_objective(config)
        added = internals.properties(self._experiment).get(internals.KEY, {}).get(internals.ADDED)
        index = self.columns.index
        groups = [[index[name] for name in names if name in index] for names in added or ()]
        domain = replace(domain, novel=new_level(data, domain, groups))
        x, metadata = self.generator.suggest(n, data, domain, objective, gen_options)
        # Only the newest fit is ever started from.
        own = (
            s
            for run, s in states_of(self._experiment)
            if internals.generator_key(run) == self._generator_key
        )
        for age, state in enumerate(own):
            if age > 0 and state.pop("memory", None) is None:
                break
        return x, {
            "gen_metadata": metadata,
            "model_predictions": self._as_prediction(*self._searched_estimate(x)),
            "best_arm_predictions": None if CURRENT.get() else self._best_measured(objective),
        }

    def predicted_optimum(self, fixed: ObservationFeatures | None = None) -> dict[str, Any]:
        """The flat parameterization at which the models expect the best feasible result."""
        objective, domain = self._modelled_objective(None), self._engine_domain(None, fixed)
        sources = [rig.source for rig in domain.rigs] or [TARGET]
        models = models_of(self.generator.models, min(sources), objective)
        if models is None:
            raise DataRequiredError("The fixed task or fidelity has too few results for a model.")
        data, options = self._engine_data(None, None), self.generator.engine_options
        point = predicted_optimum(data, domain, objective, options, models)
        if point is None:
            raise DataRequiredError(
                "The model expects no point to meet all limits and to give a result. Loosen a "
                "limit, or run more trials."
            )
        return self.columns.decode(point.tolist())

    def _best_measured(self, objective: Objective) -> tuple[Arm, TModelPredictArm] | None:
        """What Ax's own clients fall back on when they have no model. It claims no precision."""
        placement, wrong = as_run(self.history, self.columns.domain()), self.wrong()
        points = recommendable(self.history, objective, placement, self._searched_estimate, wrong)
        if objective.is_multi_objective or len(points.rows) == 0:
            return None
        arm = self._experiment.arms_by_name[self.history.keys[points.rows[0]][1]]
        variances = self.history.sems[points.rows[0]] ** 2
        return arm.clone(), self._as_prediction(points.measured[0], variances)

    def model_best_point(
        self,
        search_space: SearchSpace | None = None,
        optimization_config: OptimizationConfig | None = None,
        pending_observations: Pending | None = None,
        fixed_features: ObservationFeatures | None = None,
        model_gen_options: Any = None,
    ) -> tuple[Arm, TModelPredictArm | None] | None:
        """As in Ax. It returns an arm, so only trials that were run within the rules count."""
        if not self.can_predict or len(self.objective(optimization_config).objectives) != 1:
            return None
        history, objective, wrong = self.history, self.objective(optimization_config), self.wrong()
        fixed = fixed_features.parameters if fixed_features else None
        placement = as_run(history, self.columns.domain(fixed))
        best = recommendable(history, objective, placement, self.estimate, wrong).at(np.s_[:1])
        remark = "" if fixed else on_kept_out(history, objective, placement, best, wrong)
        rows, _, means, variances, _ = best
        # Given no point, Ax would recommend another source's, or one that breaks a rule.
        if len(rows) == 0 and (self.columns.contexts or remark):
            whose = " of the target" if self.columns.contexts else ""
            raise DataRequiredError(f"No completed trial{whose} is feasible yet. {remark}".strip())
        if len(rows) == 0:
            return None
        if remark:
            warnings.warn(remark, ManifoldWarning, stacklevel=2)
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
        if self.objective(config) and formulas_of(config) is not None:
            raise UnsupportedError(
                "Ax's thresholds cannot hold formulas. Use ManifoldClient's front."
            )
        thresholds = []
        for name, (metric, weight) in zip(
            config.objective.metric_names, config.objective.metric_weights, strict=True
        ):
            gains = np.sign(weight) * self.history.means[:, self.history.metrics.index(metric)]
            gains = gains[~np.isnan(gains), None]
            bound = np.sign(weight) * reference_point(gains, gains)[0]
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
        means, variances = self.estimate(x, use_posterior_predictive)
        # Ax finds its Pareto front among the predictions for trials.
        keys: list[Any] = [each.trial_index for each in observation_features]
        rows = {index: row for row, (index, _) in enumerate(self.history.keys)}
        if self.is_moo_problem and len(rows) == len(self.history.keys) and set(keys) <= set(rows):
            measured = self.history.means[[rows[key] for key in keys]]
            objectives = np.isin(self.history.metrics, self.objective().objective_metrics)
            means[:, objectives] = with_ties(means[:, objectives], measured[:, objectives])
        return self._observation_data(means, variances)

    def _observation_data(self, means: np.ndarray, variances: np.ndarray) -> list[ObservationData]:
        columns = [self.history.metrics.index(metric) for metric in self.outcomes]
        covariances = variances[:, columns, None] * np.eye(len(columns))
        return array_to_observation_data(means[:, columns], covariances, self.outcomes)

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
        rows = np.flatnonzero([key in held_out for key in self.history.keys])
        x = self._transform_observation_features(cv_test_points)

        def predict(model: OutcomeModel, points: Tensor) -> Prediction:
            return predict_with(
                self.generator.without(model, rows), points, use_posterior_predictive
            )

        table = self._table(len(x), lambda metric: self._by_source(metric, x, predict))
        return self._observation_data(*table)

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
        domain = self._engine_domain(search_space, fixed_features)
        data = self._engine_data(optimization_config, pending_observations)
        groups = [each if isinstance(each, list) else [each] for each in observation_features]
        batches = [self._transform_observation_features(group) for group in groups]
        objective = self._modelled_objective(optimization_config)
        return self.generator.evaluate(batches, data, domain, objective)
