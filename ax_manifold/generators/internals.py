"""Every private name of Ax's that the package depends on, which is why it pins Ax 1.3.

Those of Ax's objects are reached for only by the functions here. Those that our subclasses inherit
or override are listed in `INHERITED`. A test checks both, and that Ax still has each.
"""

from __future__ import annotations

import copy
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

from ax.adapter.base import Adapter
from ax.api.client import Client
from ax.core import (
    Arm,
    Data,
    Experiment,
    GeneratorRun,
    OptimizationConfig,
    ParameterConstraint,
    SearchSpace,
    Trial,
)
from ax.core.base_trial import BaseTrial
from ax.core.data import DataRow
from ax.core.generator_run import ArmWeight
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec

from ax_manifold.parameters.record import from_record
from ax_manifold.parameters.space import ManifoldSpace

KEY = "ax_manifold"
NOTES = f"{KEY}_notes"  # in a trial's properties: what tables and amendments have replaced
UPDATED = "updated"  # marks a record that is newer than any space in a strategy
ADDED = "added"  # in a record: the columns of each parameter or ingredient that joined late

# By the class of Ax's that we subclass.
INHERITED = {
    "ax.api.client.Client": """
        _early_stopping_strategy_or_choose
        _experiment _generation_strategy _generation_strategy_or_choose _maybe_experiment
        _maybe_generation_strategy _random_seed _save_experiment_to_db_if_possible
        _save_generation_strategy_to_db_if_possible _save_or_update_trials_in_db_if_possible
        _storage_config _to_json_snapshot _update_runner_on_experiment_in_db_if_possible
    """,
    "ax.generation_strategy.generation_strategy.GenerationStrategy": "_experiment",
    "ax.orchestration.orchestrator.Orchestrator": """
        _get_next_trials _save_generation_strategy_to_db_if_possible
        _save_or_update_trials_in_db_if_possible
    """,
    "ax.adapter.torch.TorchAdapter": """
        _adapter_kwargs _cross_validate _data_loader_config _default_model_gen_options _experiment
        _fit _fit_if_implemented _fit_tracking_metrics _generator_key _generator_kwargs
        _get_serialized_model_state _metric_signatures _model_space _optimization_config _predict
        _process_and_transform_data _search_space _status_quo _training_data
        _transform_observation_features
    """,
    "ax.generators.torch.botorch_modular.generator.BoTorchGenerator": "_get_state _surrogate",
    "ax.generators.torch.botorch_modular.surrogate.Surrogate": """
        _last_search_space_digest _model _outcomes _training_data
    """,
    "ax.core.outcome_constraint.OutcomeConstraint": "_metric_name_to_signature _parsed",
}


def properties(holder: Experiment | BaseTrial) -> dict[str, Any]:
    """Plain data that Ax stores with an experiment or a trial, in JSON and in SQL."""
    return holder._properties


def space_of(experiment: Experiment) -> ManifoldSpace | None:
    """The space recorded on an experiment, if any."""
    record = properties(experiment).get(KEY)
    return None if record is None else from_record(record)


def values_of(arm: Arm) -> dict[str, Any]:
    """An arm's parameters, to read, without the copy that `Arm.parameters` makes."""
    return arm._parameters


def arm_of(trial: Trial) -> Arm | None:
    """`trial.arm`, at a tenth of the cost."""
    run = trial._generator_run
    return run and next((entry.arm for entry in run._arm_weight_table.values()), None)  # type: ignore[return-value]


def replace_arm(trial: Trial, arm: Arm, copies: Sequence[GeneratorRun], is_shared: bool) -> None:
    """Put another arm in the place of a trial's, and in its row of the database.

    Unless other trials have the old arm too, the experiment forgets it, also as its status quo.
    `copies` are those of the trial's run that a loaded strategy would write over the same row.
    """
    experiment, own, old = trial.experiment, trial.generator_runs[0], trial.arms[0]
    for run in [own, *(run for run in copies if run is not own)]:
        (entry,) = run._arm_weight_table.values()
        twin = arm.clone()
        twin._db_id = entry.arm.db_id
        run._arm_weight_table = OrderedDict({arm.signature: ArmWeight(twin, entry.weight)})
        run._model_predictions = run._candidate_metadata_by_arm_signature = None
    if not is_shared:
        experiment._arms_by_name.pop(old.name, None)
        experiment._arms_by_signature.pop(old.signature, None)
        if experiment.status_quo is not None and experiment.status_quo.name == old.name:
            experiment._status_quo = arm.clone()
    experiment._register_arm(trial.arms[0])


def stored_runs(strategy: GenerationStrategy | None) -> dict[int | None, list[GeneratorRun]]:
    """A strategy's runs that are in a database, by their row."""
    runs = strategy._generator_runs if strategy and strategy.db_id is not None else []
    return {run.db_id: [run] for run in runs if run.db_id is not None}


def reopen(trial: BaseTrial) -> None:
    """Make a trial that has ended run again."""
    trial.mark_running(no_runner_required=True, unsafe=True, started_time=trial.time_run_started)
    trial._status_reason = trial._time_completed = None


def node_of(run: GeneratorRun) -> str | None:
    return run._generation_node_name


def without_results(client: Any) -> Any:
    """A shallow copy to encode, with no data, nor the second experiment that no loader reads."""
    twin = copy.copy(client)
    twin._maybe_experiment = copy.copy(client._experiment)
    twin._maybe_experiment.data = Data()
    if client._maybe_generation_strategy is not None:
        twin._maybe_generation_strategy = copy.copy(client._maybe_generation_strategy)
        twin._maybe_generation_strategy._experiment = None
    return twin


def rows_of(data: Data) -> list[DataRow]:
    return data._data_rows


def replace_rows(experiment: Experiment, rows: Sequence[DataRow]) -> None:
    """Give an experiment other results under the same row of its database."""
    data = Data(data_rows=rows)
    data._db_id = experiment.data.db_id
    experiment.data = data


def state_of(run: GeneratorRun) -> dict[str, Any]:
    """What a generator left for its successor."""
    return run._generator_state_after_gen or {}


def generator_key(run: GeneratorRun) -> str | None:
    return run._generator_key


def parsed(goal: Any) -> Any:
    """What SymPy made of an objective or a constraint. It alone shows an objective's sums."""
    return goal._parsed


def text_of(constraint: ParameterConstraint) -> str:
    return constraint._constraint_str


def replace_config(experiment: Experiment, config: OptimizationConfig | None) -> None:
    """Swap in an equal config, even where the experiment is immutable."""
    experiment._optimization_config = config


def make_linear(choice: Any) -> None:
    """Ax puts a choice of numbers on a log scale if they span two decades."""
    choice._log_scale = False


def is_bound_to(strategy: GenerationStrategy, experiment: Experiment) -> bool:
    """Whether a strategy was loaded with the experiment, or has run on it."""
    return strategy._experiment is experiment


def refit(strategy: GenerationStrategy, experiment: Experiment) -> None:
    """Fit the current node, also when the strategy has no trial left to give."""
    if strategy.optimization_complete:
        strategy.current_node._fit(experiment)
    else:
        strategy.fit(experiment)


def next_run(
    strategy: GenerationStrategy, experiment: Experiment, fixed: Any, first: bool
) -> GeneratorRun:
    """`strategy.gen` for one trial, without its search of all data for pending trials."""
    (run,) = strategy._gen_with_multiple_nodes(experiment, 1, None, None, fixed, first)
    return run


def set_status_quo(adapter: Adapter, experiment: Experiment) -> None:
    Adapter._set_status_quo(adapter, experiment)


def is_stored(name: str, db_settings: Any) -> bool:
    """Whether the database holds an experiment of this name."""
    from ax.storage.sqa_store.load import _get_experiment_id

    return _get_experiment_id(name, db_settings.decoder.config) is not None


def experiment_of(client: Client) -> Experiment:
    return client._experiment


def strategy_of(client: Client) -> GenerationStrategy:
    """The client's strategy, which it chooses now if it has none."""
    return client._generation_strategy_or_choose()


def forget_row(strategy: GenerationStrategy) -> None:
    """Have the next save put a strategy in a new row, since Ax loads the newest."""
    strategy._db_id = None


def flag_contexts(search_space: SearchSpace, space: ManifoldSpace) -> None:
    """Set Ax's `is_task` and `is_fidelity`, for which its own configs have no field."""
    for name in space.choices:
        flags = space._flags(name)
        choice: Any = search_space.parameters[name]
        choice._is_task, choice._is_fidelity = "is_task" in flags, "is_fidelity" in flags
        choice._target_value = flags.get("target_value")
        make_linear(choice)


def replace_search_space(experiment: Experiment, search_space: SearchSpace) -> None:
    """Ax's own setter takes no new parameter."""
    experiment._search_space = search_space


def forget_fits(specs: Sequence[GeneratorSpec]) -> None:
    """Have the next fit build a new adapter. Ax's would keep the search space that it had."""
    for spec in specs:
        spec._fitted_adapter = None


def all_runs(experiment: Experiment, strategy: GenerationStrategy | None) -> list[GeneratorRun]:
    """Those of the trials and of the strategy, which after loading has copies of its own."""
    runs = [run for trial in experiment.trials.values() for run in trial.generator_runs]
    return runs + (strategy._generator_runs if strategy else [])


def all_arms(experiment: Experiment, strategy: GenerationStrategy | None) -> list[Arm]:
    """Every object that holds a parameterization, each once."""
    config, runs = experiment.optimization_config, all_runs(experiment, strategy)
    arms = [*experiment.arms_by_name.values(), *experiment.arms_by_signature.values()]
    arms += [arm for trial in experiment.trials.values() for arm in trial.arms]
    arms += [arm for run in runs for arm in run.arms]
    arms += [run.best_arm_predictions[0] for run in runs if run.best_arm_predictions]
    single = [experiment.status_quo, config.pruning_target_parameterization if config else None]
    single += [getattr(trial, "status_quo", None) for trial in experiment.trials.values()]
    return list({id(arm): arm for arm in [*arms, *single] if arm is not None}.values())


def rewrite_arms(
    experiment: Experiment,
    strategy: GenerationStrategy | None,
    change: Callable[[dict[str, Any]], dict[str, Any]],
) -> None:
    """Give all arms other values under the same names and rows, and file them by those."""
    signatures = {}
    for arm in all_arms(experiment, strategy):
        before, arm._parameters = arm.signature, change(arm.parameters)
        signatures[before] = arm.signature
    tables: list[Any] = [experiment._arms_by_signature]
    for run in all_runs(experiment, strategy):
        tables += [run._arm_weight_table, run._candidate_metadata_by_arm_signature or {}]
    for table in tables:
        entries = {signatures.get(key, key): entry for key, entry in table.items()}
        table.clear()
        table.update(entries)
