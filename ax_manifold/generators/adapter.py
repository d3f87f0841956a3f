"""Ax's adapters for the design and for the model-based methods."""

from __future__ import annotations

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
from ax.exceptions.core import DataRequiredError
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from ax_manifold.errors import ManifoldInputError
from ax_manifold.generators import internals
from ax_manifold.generators.asking import CURRENT
from ax_manifold.generators.direct import DirectAdapter, Pending, states_of
from ax_manifold.generators.generator import ManifoldGenerator
from ax_manifold.generators.goals import Goals, check_baseline, needed_metrics, read_goals
from ax_manifold.generators.objectives import constraint_on
from ax_manifold.generators.outcomes import StandardizeOutcomes
from ax_manifold.generators.recommendation import Estimates, recommendable, with_ties
from ax_manifold.models.forms import as_array
from ax_manifold.models.predictive import Prediction, Predictive
from ax_manifold.models.threads import one_thread
from ax_manifold.policy import subset
from ax_manifold.policy.proposal import Request


def _rows_of(dataset: Any) -> np.ndarray:
    return as_array(dataset.group_indices)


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
        datasets = self._datasets(history.readable)
        readings = [
            torch.from_numpy(self._scaling.readings[_rows_of(dataset), position])
            for position, dataset in enumerate(datasets)
        ]
        self.generator.fit(datasets, self.columns, self._scaled(goals), counts, readings)
        self._predictives: dict[str, Predictive] = {}

    @one_thread()
    def prediction(
        self, metric: str, x: Tensor, noisy: bool = False, deviations: float = 1.0
    ) -> Prediction:
        """What users are told of a metric at `n x width` points, in their own units."""
        position, scaling = self.outcomes.index(metric), self._scaling
        center, scale = scaling.center[position], scaling.scale[position]
        if metric not in self._predictives:
            fitted = self.generator.fits[metric].belief()
            rows = _rows_of(self.generator.datasets[position])
            readings = (scaling.readings[rows, position] - center) / scale
            readings[self.wrong()[rows, self._modelled[position]]] = np.nan
            self._predictives[metric] = Predictive(self.columns.layout.manifold, fitted, readings)
        mean, below, above = self._predictives[metric](x.to(self.device), noisy, deviations)
        return Prediction(center + scale * mean, scale * below, scale * above)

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
        outside = ~domain.admits(x).numpy()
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

    def estimate(self, x: Tensor, noisy: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """`n x metrics` means and variances in the user's units, NaN for a metric with no model."""
        means, variances = np.full((2, len(x), len(self.history.metrics)), np.nan)
        for column, metric in zip(self._modelled, self.outcomes, strict=True):
            prediction = self.prediction(metric, x, noisy)
            means[:, column], variances[:, column] = prediction.mean, prediction.half_width**2
        return means, variances

    def _searched_estimate(self, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The same by the models that the search uses, which are already fitted."""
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
            for run, s in states_of(self._experiment)
            if internals.generator_key(run) == self._generator_key
        )
        for age, state in enumerate(own):
            if age > 0 and state.pop("memory", None) is None:
                break
        return x, {
            "gen_metadata": metadata,
            "model_predictions": self._as_prediction(*self._searched_estimate(x)),
            "best_arm_predictions": None if CURRENT.get() else self._best_measured(goals),
        }

    def _best_measured(self, goals: Goals) -> tuple[Arm, TModelPredictArm] | None:
        """What Ax's own clients fall back on when they have no model. It claims no precision."""
        domain, wrong = self.columns.domain(), self.wrong()
        points = recommendable(self.history, goals, domain, self._searched_estimate, wrong)
        if len(goals.weights) != 1 or len(points.rows) == 0:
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
        if not self.can_predict or len(self.goals(optimization_config).weights) != 1:
            return None
        rows, means, variances, _ = self.recommendable(optimization_config, fixed_features)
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
        means, variances = self.estimate(x, use_posterior_predictive)
        # Ax finds its Pareto front among the predictions for trials.
        keys: list[Any] = [each.trial_index for each in observation_features]
        rows = {index: row for row, (index, _) in enumerate(self.history.keys)}
        if self.is_moo_problem and len(rows) == len(self.history.keys) and set(keys) <= set(rows):
            measured = self.history.means[[rows[key] for key in keys]]
            objectives = self.goals().weights.any(0)
            means[:, objectives] = with_ties(means[:, objectives], measured[:, objectives])
        center, scale = self._scaling.center, self._scaling.scale
        means, variances = means[:, self._modelled], variances[:, self._modelled] / scale**2
        covariances = variances[:, :, None] * np.eye(len(scale))
        return array_to_observation_data((means - center) / scale, covariances, self.outcomes)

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
