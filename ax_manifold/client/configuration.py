"""The part of the client that sets an experiment up and stores it."""

from __future__ import annotations

import json
import logging
import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from itertools import compress
from pathlib import Path
from typing import Any, Self

from ax.api.configs import RangeParameterConfig, StorageConfig
from ax.api.protocols.metric import IMetric
from ax.api.utils.instantiation.from_struct import experiment_from_struct
from ax.api.utils.structs import ExperimentStruct
from ax.core import Arm, Experiment, OptimizationConfig
from ax.core.map_metric import MapMetric
from ax.exceptions.core import UnsupportedError
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.storage.json_store.encoder import object_to_json
from ax.utils.common.constants import Keys

from ax_manifold.client.additions import Additions, on_free_ingredients
from ax_manifold.client.rules import obey_rules, warn_of_broken_rules, with_constraints
from ax_manifold.client.transactions import TransactionalClient, changes, reads
from ax_manifold.client.updates import updated
from ax_manifold.errors import ManifoldInputError, ManifoldWarning, listed, refusing
from ax_manifold.generators import formulas, internals
from ax_manifold.generators.goals import read_objective
from ax_manifold.generators.internals import KEY, forget_row, properties
from ax_manifold.generators.objectives import (
    check_for_database,
    needs_own_encoding,
    storable,
)
from ax_manifold.generators.reading import columns_of
from ax_manifold.generators.stock import guard
from ax_manifold.generators.strategy import (
    check_generators,
    check_strategy,
    is_left_to_ax,
    let_default_design_grow,
    manifold_generation_strategy,
    space_of_strategy,
    specs_of,
)
from ax_manifold.generators.support import check_search_space
from ax_manifold.generators.wording import LOGGED, declared_metrics, read_optimization
from ax_manifold.inputs import flat_parameters
from ax_manifold.parameters.record import to_record
from ax_manifold.parameters.space import Config, ManifoldSpace
from ax_manifold.progress import shown_if_slow
from ax_manifold.sheets.ledger import campaign_of
from ax_manifold.storage import migrations, overwrites, results, snapshots
from ax_manifold.storage import outcomes as small

logger = logging.getLogger("ax.api.client")


def _make_mutable(experiment: Experiment) -> None:
    """Ax's orchestrator and `AxClient` freeze the space and the goals, only to store less."""
    properties(experiment).pop(Keys.IMMUTABLE_SEARCH_SPACE_AND_OPT_CONF.value, None)


class ConfiguredClient(TransactionalClient):
    """Configuration and storage. `TrialClient` adds trials and results."""

    def __init__(
        self, storage_config: StorageConfig | None = None, random_seed: int | None = None
    ) -> None:
        super().__init__(storage_config, random_seed)
        self.space = ManifoldSpace([])

    def _flat(self, parameters: Mapping[str, Any], **options: bool) -> dict[str, Any]:
        return flat_parameters(self.space, self._experiment.search_space, parameters, **options)

    @changes
    def configure_experiment(
        self,
        parameters: Sequence[Config],
        parameter_constraints: Sequence[str] | None = None,
        name: str | None = None,
        description: str | None = None,
        experiment_type: str | None = None,
        owner: str | None = None,
    ) -> None:
        """As in Ax, with manifold configs too.

        Constraints may be non-linear, name components, compare a choice with `==`, `!=` and `in`,
        and join conditions with `and`, `or` and `not`: `"solvent != 'water' or heat <= 95"`.
        """
        if self._maybe_experiment is not None:
            raise UnsupportedError("Experiment already configured. Create a new client.")
        space = ManifoldSpace(parameters)
        struct = ExperimentStruct(
            space.parameter_configs(), [], name, description, experiment_type, owner
        )
        with refusing():
            experiment = experiment_from_struct(struct)
        for config in space.parameters:
            if isinstance(config, RangeParameterConfig) and config.step_size is not None:
                internals.make_linear(experiment.parameters[config.name])
        internals.flag_contexts(experiment.search_space, space)
        space = with_constraints(space, experiment.search_space, parameter_constraints or ())
        properties(experiment)[KEY] = to_record(space) | {"random_seed": self._random_seed}
        campaign_of(experiment)
        self.space = space
        guard(experiment, space)
        super().set_experiment(experiment)

    @changes
    def update_parameters(
        self,
        configs: Sequence[Config],
        *,
        parameter_constraints: Sequence[str] | None = None,
        earlier_values: Mapping[str, Any] | None = None,
    ) -> None:
        """Change the plan of a running experiment, all or nothing.

        No trial is lost. Those now outside still teach the model, but are never recommended as
        they were run.

        Args:
            configs: Each replaces the parameter of its name and kind, or else is added. A mixture
                may gain ingredients, of which the earlier trials had none.
            parameter_constraints: They replace all the old ones. None keeps those.
            earlier_values: What all trials so far had of each new parameter, by its name.
        """
        experiment, strategy = self._experiment, self._maybe_generation_strategy
        space, search_space = updated(self.space, experiment, configs, parameter_constraints)
        additions = Additions(experiment, space, search_space, earlier_values)
        if strategy is not None:
            check_strategy(strategy, space, experiment, search_space)
        for message in on_free_ingredients(experiment, additions, configs, parameter_constraints):
            warnings.warn(message, ManifoldWarning, stacklevel=3)
        if additions.names or parameter_constraints is not None:
            self._warn_of_trials_left_outside(additions)
        _make_mutable(experiment)
        additions.apply(strategy)
        internals.replace_search_space(experiment, search_space)
        internals.forget_fits(specs_of(strategy))
        self.space = space
        guard(experiment, space)
        record = {"random_seed": self._random_seed, **to_record(space), internals.UPDATED: True}
        added = properties(experiment).get(KEY, {}).get(internals.ADDED, [])
        record[internals.ADDED] = added + (additions.groups if experiment.trials else [])
        properties(experiment)[KEY] = record
        self._save_experiment_to_db_if_possible(experiment)

    def _warn_of_trials_left_outside(self, additions: Additions) -> None:
        """Some of them may be on their way to the laboratory."""
        trials = [trial for trial in self._experiment.trials.values() if len(trial.arms) == 1]
        points = {trial.index: trial.arms[0].parameters for trial in trials}
        inside = obey_rules(self.space, self._experiment.search_space, list(points.values()))
        kept = {i: additions.completed(points[i]) for i in compress(points, inside)}
        if kept:
            warn_of_broken_rules(additions.space, additions.search_space, kept)

    @changes
    def set_experiment(self, experiment: Experiment) -> None:
        space = internals.space_of(experiment) or ManifoldSpace([])
        check_search_space(space, experiment.search_space)
        small.restore_small_outcomes(experiment)
        migrations.warn_of_rewritten_ranges(experiment)
        formulas.restore(experiment)
        if experiment.optimization_config is not None:
            internals.replace_config(experiment, storable(experiment.optimization_config))
        if self._random_seed is None:
            self._random_seed = properties(experiment).get(KEY, {}).get("random_seed")
        self.space = space
        guard(experiment, space)
        super().set_experiment(experiment)
        strategy = self._maybe_generation_strategy
        if strategy and strategy.db_id and not internals.is_bound_to(strategy, experiment):
            self.set_generation_strategy(strategy.clone_reset())  # its rows are another's

    @changes
    def set_generation_strategy(self, generation_strategy: GenerationStrategy) -> None:
        """As in Ax. An experiment with no record of its manifolds takes the strategy's space."""
        is_own = internals.is_bound_to(generation_strategy, self._experiment)
        if self._database is not None and generation_strategy.db_id is not None and not is_own:
            raise ManifoldInputError(
                "This strategy is stored with another experiment, or another copy of this one. "
                "Pass strategy.clone_reset()."
            )
        space = space_of_strategy(generation_strategy)
        adopted = space is not None and KEY not in properties(self._experiment)
        try:
            check_strategy(
                generation_strategy, space if space and adopted else self.space, self._experiment
            )
        except ManifoldInputError as error:
            if not is_own:
                raise
            # It was stored with the experiment, which must open. The next suggestion will refuse.
            warnings.warn(str(error), ManifoldWarning, stacklevel=3)
        if space is not None and adopted:
            self.space, properties(self._experiment)[KEY] = space, to_record(space)
            self._save_experiment_to_db_if_possible(self._experiment)
        if is_own:
            let_default_design_grow(generation_strategy)
        current = self._maybe_generation_strategy
        if self._database is not None and current and current is not generation_strategy:
            forget_row(generation_strategy)
        super().set_generation_strategy(generation_strategy)

    @changes
    def configure_optimization(
        self,
        objective: str,
        outcome_constraints: Sequence[str] | None = None,
        pruning_target_parameterization: Mapping[str, Any] | None = None,
    ) -> None:
        """As in Ax, but each may also be a formula of metrics and numeric parameters.

        A formula may use `+ - * / **`, `abs`, `min`, `max`, `sqrt`, `exp`, `log`, `sin` and `cos`.
        A limit may be a chain, and may use `baseline`. A metric may have a name that Python or
        SymPy reserves, like `yield`.
        """
        parameters = [*self._experiment.search_space.parameters, *self.space.arrays]
        metrics = declared_metrics(self._experiment)
        config = read_optimization(objective, outcome_constraints, metrics, parameters)
        if pruning_target_parameterization is not None:
            target = self._flat(pruning_target_parameterization)
            self._experiment.search_space.validate_membership(target)
            config.pruning_target_parameterization = Arm(target, "pruning_target")
        self._check_optimization(config)
        _make_mutable(self._experiment)
        weights = {} if formulas.formulas_of(config) else dict(config.objective.metric_weights)
        for name in sorted(config.metric_names - self._experiment.metrics.keys()):
            lower_is_better = weights[name] < 0 if name in weights else None
            self._experiment.add_tracking_metric(MapMetric(name, lower_is_better))
        self._declare(config.metric_names)
        super().set_optimization_config(config)

    @changes
    def configure_tracking_metrics(self, metric_names: Sequence[str]) -> None:
        """As in Ax. In an objective or a limit that is configured later, these mean metrics."""
        self._declare(metric_names)
        super().configure_tracking_metrics(metric_names)

    @changes
    def configure_metrics(self, metrics: Sequence[IMetric]) -> None:
        self._declare([metric.name for metric in metrics])
        super().configure_metrics(metrics)

    def _declare(self, names: Collection[str]) -> None:
        if logged := properties(self._experiment).get(LOGGED):
            logged[:] = [name for name in logged if name not in names]

    def _track(self, reported: Collection[str]) -> None:
        """Add the metrics that some results are the first to give."""
        experiment = self._experiment
        if not (new := [name for name in reported if name not in experiment.metrics]):
            return
        settings = {*experiment.search_space.parameters, *self.space.arrays}
        if logged := [name for name in new if name in settings]:
            logger.warning(
                f"The results {listed(logged)} are named like parameters. They are kept, but "
                "objectives and limits go on reading the parameters. To record what was really "
                "run, use amend_trial."
            )
            properties(experiment).setdefault(LOGGED, []).extend(logged)
        super().configure_tracking_metrics(new)

    @changes
    def set_optimization_config(self, optimization_config: OptimizationConfig) -> None:
        config = storable(optimization_config)
        self._check_optimization(config)
        _make_mutable(self._experiment)
        super().set_optimization_config(config)

    def _check_optimization(self, config: OptimizationConfig) -> None:
        if self._storage_config is not None:
            check_for_database(config)
        if formulas.formulas_of(config) is not None:
            read_objective(config, columns_of(self.space, self._experiment.search_space))
            if (strategy := self._maybe_generation_strategy) is not None:
                check_generators(strategy, self.space, config)

    @changes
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
        if KEY in properties(self._experiment):
            # Generators read the record, so the strategy needs no copy of it.
            for spec in specs_of(strategy):
                spec.generator_kwargs.pop("space", None)
        self.set_generation_strategy(strategy)

    def _to_json_snapshot(self) -> dict[str, Any]:
        experiment, strategy = self._experiment, self._maybe_generation_strategy
        snapshot: dict[str, Any] = {"_type": type(self).__name__}
        with formulas.as_stored(experiment):
            snapshot |= snapshots.encode(experiment, strategy, self._storage_config)
            config = experiment.optimization_config
        if config is not None and needs_own_encoding(config):
            snapshot["experiment"]["optimization_config"] = object_to_json(config)
        return snapshot

    @reads
    def save_to_json_file(
        self, filepath: str | os.PathLike[str] = "ax_client_snapshot.json"
    ) -> None:
        """As in Ax, but atomically: a kill or an error leaves the earlier snapshot whole.

        If the file holds trials or results that this client lacks, or is no snapshot, a copy of it
        is kept beside it, with a warning.
        """
        with shown_if_slow("Saving"):
            small.keep_small_outcomes(self._experiment, self._experiment.trials.values())
            snapshot = internals.without_results(self)._to_json_snapshot()
            snapshot["experiment"]["data_by_trial"] = results.by_trial(self._experiment.data)
            content = json.dumps(snapshot, separators=(",", ":")).encode()
            overwrites.save_snapshot(
                filepath, content, self._experiment, self._provenance, self._storage_config
            )

    @classmethod
    def load_from_json_file(
        cls,
        filepath: str | os.PathLike[str] = "ax_client_snapshot.json",
        storage_config: StorageConfig | None = None,
    ) -> Self:
        with snapshots.reporting_damage(filepath), shown_if_slow("Loading"):
            content = Path(filepath).read_bytes()
            snapshot = snapshots.parse_snapshot(content)
            experiment, strategy = snapshots.decode(snapshot, storage_config)
        client = cls(storage_config=storage_config)
        with client._changing(), snapshots.reporting_damage(filepath):
            client.set_experiment(experiment)
            if strategy is not None:
                client.set_generation_strategy(strategy)
        client._note_loaded(content)
        return client

    @classmethod
    def load_from_database(
        cls, experiment_name: str, storage_config: StorageConfig | None = None
    ) -> Self:
        client = cls(storage_config=storage_config or StorageConfig())
        client._load(experiment_name)
        return client
