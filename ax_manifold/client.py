"""Ax's `Client`, speaking in whole arrays."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Self

import pandas as pd
from ax.analysis.analysis import Analysis, display_cards
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig, StorageConfig
from ax.api.utils.instantiation.from_struct import experiment_from_struct
from ax.api.utils.structs import ExperimentStruct
from ax.core import Arm, Experiment, ObservationFeatures, OptimizationConfig
from ax.core.analysis_card import AnalysisCardBase
from ax.core.map_metric import MapMetric
from ax.core.trial_status import TrialStatus
from ax.exceptions.core import AxError, DataRequiredError, UnsupportedError
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.storage.json_store.encoder import object_to_json

from ax_manifold import checks, record, storage
from ax_manifold.best import BestPoint, ranked_points
from ax_manifold.errors import ManifoldInputError, ManifoldWarning, refusing
from ax_manifold.expressions import checking_rows
from ax_manifold.generators.columns import Columns
from ax_manifold.generators.support import check_search_space
from ax_manifold.inputs import (
    add_constraints,
    check_metric_names,
    check_outcomes,
    check_rules,
    flat_parameters,
)
from ax_manifold.latent import LatentSpace, latent_space
from ax_manifold.manifolds.linalg import as_double
from ax_manifold.objectives import check_for_database, needs_own_encoding, read_config, storable
from ax_manifold.parameters import ManifoldParameterConfig
from ax_manifold.runner import Loop, TrialFunction
from ax_manifold.sheets import read_frame
from ax_manifold.space import AxConfig, ManifoldSpace
from ax_manifold.strategy import (
    check_strategy,
    is_left_to_ax,
    manifold_generation_strategy,
    space_of_strategy,
    specs_of,
)

Parameterization = dict[str, Any]

# The analysis package, which lies above the client, registers its default cards here.
CARD_SOURCES: list[Callable[[Experiment, GenerationStrategy], list[AnalysisCardBase]]] = []


class ManifoldClient(Client):
    """Every method that takes or returns a parameterization takes or returns whole arrays.

    The flat spelling is accepted as input too.

    Attributes:
        space: The array-valued parameters, for `flatten` and `unflatten`.
    """

    def __init__(
        self, storage_config: StorageConfig | None = None, random_seed: int | None = None
    ) -> None:
        self._storage_config = storage_config and storage.prepare_database(storage_config)
        random_seed = None if random_seed is None else int(random_seed)
        super().__init__(storage_config=self._storage_config, random_seed=random_seed)
        self.space = ManifoldSpace([])

    @property
    def db_settings(self) -> Any:
        if self._storage_config is not None:
            storage.select_database(self._storage_config)
        return super().db_settings

    # Configuration

    def configure_experiment(
        self,
        parameters: Sequence[ManifoldParameterConfig | AxConfig],
        parameter_constraints: Sequence[str] | None = None,
        name: str | None = None,
        description: str | None = None,
        experiment_type: str | None = None,
        owner: str | None = None,
    ) -> None:
        """As in Ax, with manifold configs too. Constraints may involve ranges and vectors."""
        if self._maybe_experiment is not None:
            raise UnsupportedError("Experiment already configured. Create a new client.")
        if self._storage_config is not None:
            storage.check_new_name(name, self.db_settings)
        space = ManifoldSpace(parameters)
        struct = ExperimentStruct(
            space.parameter_configs(), [], name, description, experiment_type, owner
        )
        with refusing():
            experiment = experiment_from_struct(struct)
        for config in space.parameters:
            if isinstance(config, RangeParameterConfig) and config.step_size is not None:
                experiment.parameters[config.name]._log_scale = False  # type: ignore[attr-defined]  # Ax guesses
        add_constraints(space, experiment.search_space, parameter_constraints or ())
        experiment._properties[record.KEY] = record.to_record(space) | {
            "random_seed": self._random_seed
        }
        self.space = space
        super().set_experiment(experiment)

    def set_experiment(self, experiment: Experiment) -> None:
        space = record.space_of(experiment) or ManifoldSpace([])
        check_search_space(space, experiment.search_space)
        storage.restore_small_outcomes(experiment)
        storage.warn_of_rewritten_ranges(experiment)
        if experiment.optimization_config is not None:
            experiment._optimization_config = storable(experiment.optimization_config)
        if self._random_seed is None:
            self._random_seed = experiment._properties.get(record.KEY, {}).get("random_seed")
        self.space = space
        super().set_experiment(experiment)

    def set_generation_strategy(self, generation_strategy: GenerationStrategy) -> None:
        """As in Ax. An experiment with no record of its manifolds takes the strategy's space."""
        space = space_of_strategy(generation_strategy)
        adopted = space is not None and record.KEY not in self._experiment._properties
        try:
            check_strategy(
                generation_strategy, space if space and adopted else self.space, self._experiment
            )
        except ManifoldInputError as error:
            if generation_strategy._experiment is not self._experiment:
                raise
            # It was stored with the experiment, which must open. The next suggestion will refuse.
            warnings.warn(str(error), ManifoldWarning, stacklevel=2)
        if space is not None and adopted:
            self.space, self._experiment._properties[record.KEY] = space, record.to_record(space)
            self._save_experiment_to_db_if_possible(self._experiment)
        super().set_generation_strategy(generation_strategy)

    def configure_optimization(
        self,
        objective: str,
        outcome_constraints: Sequence[str] | None = None,
        pruning_target_parameterization: Mapping[str, Any] | None = None,
    ) -> None:
        """As in Ax. A metric may also have a name that Python or SymPy reserves, like `yield`."""
        config = read_config(objective, outcome_constraints)
        if pruning_target_parameterization is not None:
            target = self._flat(pruning_target_parameterization)
            self._experiment.search_space.validate_membership(target)
            config.pruning_target_parameterization = Arm(target, "pruning_target")
        self._check_optimization(config)
        weights = dict(config.objective.metric_weights)
        for name in sorted(config.metric_names - self._experiment.metrics.keys()):
            lower_is_better = weights[name] < 0 if name in weights else None
            self._experiment.add_tracking_metric(MapMetric(name, lower_is_better))
        super().set_optimization_config(config)

    def set_optimization_config(self, optimization_config: OptimizationConfig) -> None:
        config = storable(optimization_config)
        self._check_optimization(config)
        super().set_optimization_config(config)

    def _check_optimization(self, config: OptimizationConfig) -> None:
        if self._storage_config is not None:
            check_for_database(config)

    def configure_generation_strategy(
        self,
        method: str = "auto",
        initialization_budget: int | None = None,
        initialization_random_seed: int | None = None,
        initialize_with_center: bool = True,
        use_existing_trials_for_initialization: bool = True,
        min_observed_initialization_trials: int | None = None,
        allow_exceeding_initialization_budget: bool = False,
        torch_device: str | None = None,
        simplify_parameter_changes: bool = False,
        **options: Any,
    ) -> None:
        """Choose a method. See `manifold_generation_strategy` for the methods and their options.

        `fast` and `quality` are Ax's own strategies on a plain box, and `auto` otherwise.
        """
        if initialization_random_seed is None and not is_left_to_ax(method, self.space):
            initialization_random_seed = self._random_seed
        strategy = manifold_generation_strategy(
            self.space,
            method,
            initialization_budget=initialization_budget,
            initialization_random_seed=initialization_random_seed,
            initialize_with_center=initialize_with_center,
            use_existing_trials_for_initialization=use_existing_trials_for_initialization,
            min_observed_initialization_trials=min_observed_initialization_trials,
            allow_exceeding_initialization_budget=allow_exceeding_initialization_budget,
            torch_device=torch_device,
            simplify_parameter_changes=simplify_parameter_changes,
            **options,
        )
        if record.KEY in self._experiment._properties:
            # Generators read the record, so the strategy needs no copy of it.
            for spec in specs_of(strategy):
                spec.generator_kwargs.pop("space", None)
        self.set_generation_strategy(strategy)

    # Trials

    def _flat(self, parameters: Mapping[str, Any], **options: bool) -> dict[str, Any]:
        return flat_parameters(self.space, self._experiment.search_space, parameters, **options)

    def get_next_trials(  # type: ignore[override]
        self, max_trials: int, fixed_parameters: Mapping[str, Any] | None = None
    ) -> dict[int, Parameterization]:
        with refusing():
            max_trials = checks.whole_number("max_trials", max_trials, 0, checks.MOST_AT_ONCE)
        fixed = None if fixed_parameters is None else self._flat(fixed_parameters, whole=False)
        if fixed:
            Columns(self.space, self._experiment.search_space).domain(fixed)
        if max_trials == 0:
            return {}
        if self._experiment.optimization_config is not None:
            # This leaves a finished design, whose budget Ax would apply to the batch.
            self._generation_strategy_or_choose().current_generator_run_limit()
        trials = super().get_next_trials(max_trials, fixed)
        return {index: self.space.unflatten(flat) for index, flat in trials.items()}

    def attach_trial(self, parameters: Mapping[str, Any], arm_name: str | None = None) -> int:
        """As in Ax. A valid point outside the domain is kept with a warning."""
        flat = self._flat(parameters)
        check_rules(self._experiment.search_space, flat)
        for name, config in self.space.manifolds.items():
            if config.components[0] in flat:
                point = as_double([flat[column] for column in config.components])
                if not config.manifold.contains(point):
                    message = f"Parameter {name!r} lies outside its domain. The trial is kept."
                    warnings.warn(message, ManifoldWarning, stacklevel=2)
        if (
            arm_name in self._experiment.arms_by_name
            and self._experiment.arms_by_name[arm_name].parameters != flat
        ):
            raise ManifoldInputError(f"Another arm is named {arm_name!r}. Choose a new name.")
        return super().attach_trial(flat, arm_name)

    def attach_data(
        self, trial_index: int, raw_data: Mapping[str, Any], progression: int | None = None
    ) -> None:
        """As in Ax. A NaN or infinite outcome is stored as NaN, and no model reads it."""
        outcomes = check_outcomes(raw_data)
        if trial_index not in self._experiment.trials:
            raise ManifoldInputError(
                f"There is no trial {trial_index!r}. Use an index that was returned."
            )
        check_metric_names(outcomes, self._experiment.metrics)
        super().attach_data(trial_index, outcomes, progression)
        trial = self._experiment.trials[trial_index]
        if storage.keep_small_outcomes(trial, self._experiment):
            self._save_or_update_trial_in_db_if_possible(self._experiment, trial)

    def complete_trial(
        self,
        trial_index: int,
        raw_data: Mapping[str, Any] | None = None,
        progression: int | None = None,
    ) -> TrialStatus:
        trial = self._experiment.trials.get(trial_index)
        if trial is not None and not trial.status.is_running:
            # Ax would overwrite the trial's data first, and only then refuse.
            raise ManifoldInputError(
                f"Trial {trial_index} is {trial.status.name}, not running. To change its "
                "data, use attach_data."
            )
        return super().complete_trial(trial_index, raw_data, progression)

    def attach_dataframe(self, frame: pd.DataFrame) -> list[int]:
        """Attach earlier results, all or nothing, and return their trial indices.

        Columns are matched by name: components, metrics, and `{metric}_sem` for standard errors.
        Other columns and empty rows are passed over. A row with no outcome stays running, unless
        a column `trial_status`, as in `summarize()`, says what became of it.
        """
        rows = read_frame(self.space, self._experiment, frame)
        indices = [self.attach_trial(row.parameters) for row in rows]
        for index, row in zip(indices, rows, strict=True):
            if row.outcomes:
                self.attach_data(index, row.outcomes)
            if row.status.is_completed:
                self.complete_trial(index)
            elif row.status.is_failed:
                self.mark_trial_failed(index)
            elif row.status.is_early_stopped and row.outcomes:
                self.mark_trial_early_stopped(index)
            elif row.status.is_terminal:
                self.mark_trial_abandoned(index)
        return indices

    def optimize(
        self,
        function: TrialFunction,
        max_trials: int,
        parallelism: int = 1,
        executor: Executor | None = None,
    ) -> None:
        """Run `max_trials` trials of `function`, with a progress bar.

        A trial that raises, or whose worker dies, is marked failed with its reason. After Ctrl-C
        or a kill, the next call first runs the trials that this one left unfinished.

        Args:
            function: Takes a parameterization and returns `raw_data`.
            max_trials: How many trials this call runs, failed ones included.
            parallelism: How many run at once.
            executor: Where they run. By default in this process, on threads if in parallel.
        """
        with refusing():
            checks.whole_number("max_trials", max_trials, 0, 10**9)
            checks.whole_number("parallelism", parallelism, 1, 10**5)
            if not callable(function):
                raise ValueError(f"function must be callable, not {function!r:.80}")
        if (
            self._maybe_generation_strategy is None and parallelism > 5
        ):  # no worker waits for a design
            self.configure_generation_strategy(
                initialization_budget=parallelism, allow_exceeding_initialization_budget=True
            )
        Loop(self, self.space, function, parallelism, executor).run(max_trials)

    def run_trials(
        self,
        max_trials: int,
        parallelism: int = 1,
        tolerated_trial_failure_rate: float = 0.5,
        initial_seconds_between_polls: int = 1,
    ) -> None:
        with refusing():
            checks.whole_number("max_trials", max_trials, 0, 10**9)
            checks.whole_number("parallelism", parallelism, 1, checks.MOST_AT_ONCE)
        super().run_trials(
            max_trials, parallelism, tolerated_trial_failure_rate, initial_seconds_between_polls
        )

    # Results

    def _refit(self) -> bool:
        """Bring the model up to date, since Ax's is as old as the last suggestion."""
        strategy = self._generation_strategy_or_choose()
        if self._experiment.data.empty:
            return False
        try:
            if strategy.optimization_complete:
                strategy.current_node._fit(self._experiment)
            else:
                strategy.fit(self._experiment)
        except DataRequiredError:
            return False
        return strategy.adapter is not None and strategy.adapter.can_predict

    def _best_points(self, several: bool, use_model_predictions: bool) -> list[BestPoint]:
        config = self._experiment.optimization_config
        if config is None or config.is_moo_problem != several or not self._experiment.trials:
            (super().get_pareto_frontier if several else super().get_best_parameterization)()
        modelled = use_model_predictions and self._refit()
        adapter = self._generation_strategy.adapter if modelled else None
        return ranked_points(self._experiment, self.space, adapter, only_best=True)

    def get_best_parameterization(self, use_model_predictions: bool = True) -> BestPoint:
        """As in Ax, among the completed trials that lie in the domain and meet the constraints.

        The results of a repeated point are averaged.
        """
        if not (points := self._best_points(False, use_model_predictions)):
            raise DataRequiredError("No completed trial is feasible and has finite outcomes yet.")
        return points[0]

    def get_pareto_frontier(self, use_model_predictions: bool = True) -> list[BestPoint]:  # type: ignore[override]
        """As in Ax, among the same trials as the best point. The first objective orders them."""
        return self._best_points(True, use_model_predictions)

    def predict(self, points: Sequence[Mapping[str, Any]]) -> list[dict[str, tuple[float, float]]]:
        """As in Ax, but also at valid points outside the domain, like those it can attach."""
        features = [ObservationFeatures(self._flat(point, drop_absent=True)) for point in points]
        if not self._refit() or (adapter := self._generation_strategy.adapter) is None:
            raise UnsupportedError("There is no model yet. Complete the initial design first.")
        means, covariances = adapter.predict(features) if features else ({}, {})
        return [
            {name: (means[name][row], covariances[name][name][row] ** 0.5) for name in means}
            for row in range(len(features))
        ]

    def get_latent_space(self, metric: str | None = None) -> LatentSpace:
        """The projection of `hd_gabo` or a fixed embedding, and the trials' latent coordinates."""
        self._refit()
        return latent_space(self._generation_strategy.adapter, metric)

    def compute_analyses(
        self, analyses: Sequence[Analysis] | None = None, display: bool = True
    ) -> list[AnalysisCardBase]:
        """As in Ax. By default, the cards that fit the space and never leave its manifolds."""
        self._refit()
        if analyses is not None:
            return super().compute_analyses(analyses, display)
        strategy = self._generation_strategy
        cards = [card for source in CARD_SOURCES for card in source(self._experiment, strategy)]
        if display:
            display_cards(cards)
        return cards

    # Storage

    def _to_json_snapshot(self) -> dict[str, Any]:
        snapshot, config = super()._to_json_snapshot(), self._experiment.optimization_config
        if config is not None and needs_own_encoding(config):
            snapshot["experiment"]["optimization_config"] = object_to_json(config)
        return snapshot

    def save_to_json_file(
        self, filepath: str | os.PathLike[str] = "ax_client_snapshot.json"
    ) -> None:
        """As in Ax, but atomically: a kill or an error leaves the earlier snapshot whole."""
        snapshot = self._to_json_snapshot()
        if snapshot["generation_strategy"] is not None:
            snapshot["generation_strategy"]["experiment"] = None  # a second copy, never read
        storage.write_atomically(filepath, json.dumps(snapshot, separators=(",", ":")))

    @classmethod
    def load_from_json_file(
        cls,
        filepath: str | os.PathLike[str] = "ax_client_snapshot.json",
        storage_config: StorageConfig | None = None,
    ) -> Self:
        try:
            return cls._from_json_snapshot(storage.read_snapshot(filepath), storage_config)
        except ManifoldInputError:
            raise
        except (
            AxError,
            ValueError,
            KeyError,
            TypeError,
            AttributeError,
            AssertionError,
            RecursionError,
        ) as error:
            raise ManifoldInputError(
                f"{os.fspath(filepath)!r} is damaged or is no snapshot ({error!r:.300}). "
                "Restore it from a copy."
            ) from error

    @classmethod
    def load_from_database(
        cls, experiment_name: str, storage_config: StorageConfig | None = None
    ) -> Self:
        config = storage.prepare_database(storage_config or StorageConfig())
        with checking_rows(), warnings.catch_warnings():
            # One of Ax's column types lacks a flag that only SQLAlchemy's query cache reads.
            warnings.filterwarnings("ignore", r"TypeDecorator JSONEncoded\w*\(\) will not produce")
            warnings.filterwarnings("ignore", "`sort_values` is not specified")  # nor stored
            return super().load_from_database(experiment_name, config)
