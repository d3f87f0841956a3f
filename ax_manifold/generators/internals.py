"""Every private name of Ax's that the package reaches for, which is why it pins Ax 1.3.

Our subclasses of Ax's client, adapters, generator and goals also use the members that they inherit.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

from ax.adapter.base import Adapter
from ax.core import (
    Arm,
    Data,
    Experiment,
    GeneratorRun,
    OptimizationConfig,
    ParameterConstraint,
    Trial,
)
from ax.core.base_trial import BaseTrial
from ax.core.data import DataRow
from ax.generation_strategy.generation_strategy import GenerationStrategy

from ax_manifold.parameters.record import from_record
from ax_manifold.parameters.space import ManifoldSpace

KEY = "ax_manifold"
UPDATED = "updated"  # marks a record that is newer than any space in a strategy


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


def replace_config(experiment: Experiment, config: OptimizationConfig) -> None:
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
