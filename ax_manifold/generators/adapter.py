"""Ax adapters that check the experiment against the space, and keep bad data from the models."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import wraps
from typing import Any

import numpy as np
import torch
from ax.adapter.adapter_utils import extract_search_space_digest
from ax.adapter.base import GenResults
from ax.adapter.data_utils import ExperimentData
from ax.adapter.random import RandomAdapter
from ax.adapter.torch import TorchAdapter
from ax.adapter.transforms.base import Transform
from ax.adapter.transforms.derelativize import Derelativize
from ax.adapter.transforms.map_key_to_float import MapKeyToFloat
from ax.core import Data, Experiment, GeneratorRun, ObservationFeatures, SearchSpace
from ax.core.data import MAP_KEY
from ax.core.optimization_config import OptimizationConfig

from ax_manifold.errors import ManifoldInputError, ManifoldWarning
from ax_manifold.generators.design import STATE
from ax_manifold.generators.generator import ManifoldGenerator
from ax_manifold.generators.layout import (
    DESIGN_TRANSFORMS,
    check_search_space,
    column_order,
    has_effect,
    usable_rows,
)
from ax_manifold.generators.methods import method_named
from ax_manifold.generators.outcomes import StandardizeOutcomes
from ax_manifold.record import space_of
from ax_manifold.space import ManifoldSpace

MODEL_TRANSFORMS: list[type[Transform]] = [
    MapKeyToFloat,
    *DESIGN_TRANSFORMS,
    Derelativize,
    StandardizeOutcomes,
]
NEED_DATA = (MapKeyToFloat, Derelativize, StandardizeOutcomes)
RECENT_FAILURES = 16


def _states(experiment: Experiment) -> Iterator[tuple[GeneratorRun, dict[str, Any]]]:
    """The runs of our generators with their states, newest first."""
    for index in sorted(experiment.trials, reverse=True):
        for run in reversed(experiment.trials[index].generator_runs):
            if state := (run._generator_state_after_gen or {}).get(STATE):
                yield run, state


def _join(experiment: Experiment, generator: Any) -> None:
    space = generator.space or space_of(experiment)
    if space is None and method_named(generator.method_name).needs_space:
        raise ManifoldInputError(
            f"{generator.method_name} must know the manifolds. Pass "
            'generator_kwargs={"space": ManifoldSpace([...])}.'
        )
    space = space or ManifoldSpace([])
    check_search_space(space, experiment.search_space)
    latest = next((state for _, state in _states(experiment)), {})
    generator.join(space, latest, None if MAP_KEY in experiment.parameters else MAP_KEY)


def _slimmed(run: GeneratorRun) -> GeneratorRun:
    """Ax copies the search space into each run, which would be most of a snapshot."""
    run._search_space = None
    return run


class DesignAdapter(RandomAdapter):
    """Adapts `DesignGenerator`."""

    @wraps(RandomAdapter.__init__)  # type: ignore[misc]  # Ax reads the signature
    def __init__(self, **kwargs: Any) -> None:
        _join(kwargs["experiment"], kwargs["generator"])
        kwargs["generator"].center &= not kwargs["experiment"].trials  # as in Ax
        super().__init__(**kwargs)

    def _compute_in_design(
        self, search_space: SearchSpace, experiment_data: ExperimentData
    ) -> list[bool]:
        return [False] * len(experiment_data.arm_data)  # a design reads no data

    def _gen(self, n: int, search_space: SearchSpace, *args: Any, **kwargs: Any) -> GenResults:
        # Collecting all earlier arms is slow, and a continuous design never repeats itself.
        ranges = search_space.range_parameters.values()
        fixed = kwargs["fixed_features"].parameters if kwargs.get("fixed_features") else {}
        self.generator.deduplicate = all(
            p.cardinality() < np.inf or p.name in fixed for p in ranges
        )
        return super()._gen(n, search_space, *args, **kwargs)

    @wraps(RandomAdapter.gen)
    def gen(self, *args: Any, **kwargs: Any) -> GeneratorRun:
        return _slimmed(super().gen(*args, **kwargs))


class ManifoldAdapter(TorchAdapter):
    """Adapts `ManifoldGenerator`. It also works before there are data."""

    generator: ManifoldGenerator

    @wraps(TorchAdapter.__init__)  # type: ignore[misc]  # Ax reads the signature
    def __init__(self, **kwargs: Any) -> None:
        _join(kwargs["experiment"], kwargs["generator"])
        self._space: ManifoldSpace = kwargs["generator"].space
        # Ax would stretch the ranges over any trial outside them, and an embedding with them.
        kwargs["expand_model_space"] = False
        self._own_goal = kwargs.get("optimization_config") is not None
        super().__init__(**kwargs)

    def _process_and_transform_data(
        self, experiment: Experiment, data: Data | None = None
    ) -> tuple[ExperimentData, SearchSpace]:
        # Ax reuses an adapter between a prediction and the next suggestion, goal and all.
        if not self._own_goal and self._optimization_config is not experiment.optimization_config:
            self._optimization_config, self._last_experiment_data = (
                experiment.optimization_config,
                None,
            )
            self.is_moo_problem = experiment.is_moo_problem
        return super()._process_and_transform_data(experiment, data)

    def goals(self) -> dict[str, int]:
        """1 for each metric that is maximised, and -1 for each that is minimised."""
        config = self._optimization_config
        weights = config.objective.metric_weights if config else ()
        return {metric: 1 if weight > 0 else -1 for metric, weight in weights}

    def limits(self) -> dict[str, list[float]]:
        """The absolute bounds that constraints put on each metric."""
        limits: dict[str, list[float]] = {}
        for each in self._optimization_config.all_constraints if self._optimization_config else ():
            for metric in each.metric_signatures:
                limits.setdefault(metric, []).append(np.inf if each.relative else each.bound)
        return limits

    def _set_and_filter_training_data(
        self, experiment_data: ExperimentData, search_space: SearchSpace
    ) -> ExperimentData:
        arms, table = experiment_data.arm_data, experiment_data.observation_data
        arms, table = arms.sort_index(), table.sort_index()  # the newest last, whatever the store
        if not table.empty and not np.isfinite(table["mean"].to_numpy(float)).all():
            table = table.replace([np.inf, -np.inf], np.nan)
            empty = table["mean"].columns[table["mean"].isna().all()]
            table = table.drop(columns=[(kind, name) for kind in ("mean", "sem") for name in empty])
            table = table[table["mean"].notna().any(axis=1)] if "mean" in table else table.iloc[:0]
            kept = arms.index.get_level_values(0).isin(table.index.get_level_values(0))
            arms = arms[kept]
        return super()._set_and_filter_training_data(ExperimentData(arms, table), search_space)

    def _compute_in_design(
        self, search_space: SearchSpace, experiment_data: ExperimentData
    ) -> list[bool]:
        arms = experiment_data.arm_data
        backfilled = any(p.backfill_value is not None for p in search_space.parameters.values())
        if search_space.is_hierarchical or backfilled:
            usable = np.array(super()._compute_in_design(search_space, experiment_data), dtype=bool)
        else:
            usable = usable_rows(search_space, arms).to_numpy(dtype=bool, copy=True)
        for name, config in self._space.manifolds.items():
            x = torch.tensor(
                arms.reindex(columns=list(config.components)).to_numpy(float).copy()
            ).nan_to_num()
            off = usable & (config.manifold.defect(x) > config.manifold.rounding_error(x)).numpy()
            if off.any():
                warnings.warn(
                    f"Trials {arms.index[off].get_level_values(0).tolist()} lie off the manifold "
                    f"of parameter {name!r}, so the model sets them aside. To use their results, "
                    "attach them again with the values that were really run.",
                    ManifoldWarning,
                    stacklevel=2,
                )
            usable &= ~off
        return usable.tolist()

    def _has_data(self, experiment_data: ExperimentData) -> bool:
        """Whether every metric that the optimisation reads has been observed."""
        if experiment_data.observation_data.empty:
            return False
        observed = experiment_data.observation_data["mean"].notna().any()
        return all(observed.get(metric, False) for metric in (*self.goals(), *self.limits()))

    def _transform_data(
        self,
        experiment_data: ExperimentData,
        search_space: SearchSpace,
        transforms: Sequence[type[Transform]] | None,
        transform_configs: Mapping[str, Any],
        assign_transforms: bool = True,
    ) -> tuple[ExperimentData, SearchSpace]:
        if assign_transforms:
            self.transforms.clear()
            transforms = [each for each in transforms or () if has_effect(each, search_space)]
            if not self._has_data(experiment_data):
                transforms = [each for each in transforms if not issubclass(each, NEED_DATA)]
        return super()._transform_data(
            experiment_data, search_space, transforms, transform_configs, assign_transforms
        )

    def _fit(
        self, search_space: SearchSpace, experiment_data: ExperimentData, **kwargs: Any
    ) -> None:
        # Databases return parameters in any order, and sums depend on it in their last digits.
        columns = search_space.parameters
        columns.update({name: columns.pop(name) for name in column_order(self._space, columns)})
        if not self._has_data(experiment_data):
            self.parameters, self._last_experiment_data = list(search_space.parameters), None
            self.generator.fit([], extract_search_space_digest(search_space, self.parameters))
            return
        goals = self.goals()
        super()._fit(
            search_space,
            experiment_data,
            goals=goals if len(goals) == 1 and not self.limits() else {},
        )

    def _gen(  # type: ignore[override]
        self,
        n: int,
        search_space: SearchSpace,
        pending_observations: dict[str, list[ObservationFeatures]],
        fixed_features: ObservationFeatures | None,
        model_gen_options: Any = None,
        optimization_config: OptimizationConfig | None = None,
    ) -> GenResults:
        if not self.generator.fits and optimization_config is not None:
            self.outcomes = sorted({*self.goals(), *self.limits()})
            # A design needs no constraints on outcomes, and relative ones have no value yet.
            optimization_config = optimization_config.clone_with_args(outcome_constraints=[])
        pending = {name: pending_observations.get(name, []) for name in self.outcomes}
        results = super()._gen(
            n, search_space, pending, fixed_features, model_gen_options, optimization_config
        )
        for features in filter(
            None, [*results.observation_features, results.best_observation_features]
        ):
            features.parameters = {
                name: features.parameters[name] for name in search_space.parameters
            }
        return results

    def _fruitless(self) -> list[ObservationFeatures]:
        """Recent trials that failed or gave NaN. Ax would suggest such a point again and again."""
        table, fitted = self._training_data.observation_data, set()
        if not table.empty:
            complete = table["mean"].reindex(columns=list(self.goals())).notna().all(axis=1)
            fitted = set(table.index[complete].get_level_values(0))
        ended = [
            trial
            for index, trial in sorted(self._experiment.trials.items())
            if index not in fitted and (trial.status.is_failed or trial.status.is_completed)
        ]
        arms = [arm for trial in ended[-RECENT_FAILURES:] for arm in trial.arms]
        continuous = any(
            p.cardinality() == np.inf for p in self._search_space.range_parameters.values()
        )
        return [
            ObservationFeatures.from_arm(arm)
            for arm in arms
            if continuous and self._search_space.check_membership(arm.parameters)
        ]

    def gen(
        self,
        n: int,
        search_space: SearchSpace | None = None,
        optimization_config: OptimizationConfig | None = None,
        pending_observations: dict[str, list[ObservationFeatures]] | None = None,
        fixed_features: ObservationFeatures | None = None,
        model_gen_options: Any = None,
    ) -> GeneratorRun:
        if search_space is not None and search_space != self._search_space:
            raise ManifoldInputError(
                "gen cannot narrow the search space. Use fixed_features, or narrow the configs."
            )
        pending, fruitless = dict(pending_observations or {}), self._fruitless()
        for metric in self.goals():
            pending[metric] = [*pending.get(metric, []), *fruitless]
        run = super().gen(n, None, optimization_config, pending, fixed_features, model_gen_options)
        # Only the newest fit is ever started from.
        own = (
            state
            for old, state in _states(self._experiment)
            if old._generator_key == run._generator_key
        )
        for age, state in enumerate(own):
            if age > 0:
                state.pop("memory", None)
        return _slimmed(run)
