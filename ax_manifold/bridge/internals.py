"""Every private name of Ax's that the package depends on, which is why it pins Ax 1.3.

Those of Ax's objects are reached for only by the functions here. Those that our subclasses inherit
or override are listed in `INHERITED`. A test counts both, and checks that Ax still has each.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

from ax.api.client import Client
from ax.core import Arm, Data, Experiment, GeneratorRun, ParameterConstraint, SearchSpace
from ax.core.base_trial import BaseTrial
from ax.core.data import DataRow
from ax.core.generator_run import ArmWeight
from ax.core.optimization_config import OptimizationConfig
from ax.generation_strategy.generation_strategy import GenerationStrategy

# By the class of Ax's that we subclass.
INHERITED = {
    "ax.adapter.torch.TorchAdapter": """
        _cross_validate _fit_if_implemented _predict _process_and_transform_data _set_kwargs_to_save
    """,
    "ax.orchestration.orchestrator.Orchestrator": "_get_next_trials",
    "ax.core.outcome_constraint.OutcomeConstraint": "_parsed",
}


def held_by(client: Client) -> tuple[Experiment | None, GenerationStrategy | None]:
    """A client's experiment and strategy, as far as it has them."""
    return client._maybe_experiment, client._maybe_generation_strategy


def hold(
    client: Client, experiment: Experiment | None, strategy: GenerationStrategy | None
) -> None:
    """Give a client an experiment and a strategy, without storing or checking them."""
    client._maybe_experiment, client._maybe_generation_strategy = experiment, strategy


def experiment_of(strategy: GenerationStrategy) -> Experiment | None:
    """The experiment that a strategy was loaded with, or has run on."""
    return strategy._experiment


def bind(strategy: GenerationStrategy, experiment: Experiment | None) -> None:
    """Give a strategy an experiment. Ax's own setter refuses one of another name."""
    strategy._experiment = experiment


def runs_of(strategy: GenerationStrategy | None) -> list[GeneratorRun]:
    """The list in which a strategy keeps its runs. After loading, they are not the trials' own."""
    return strategy._generator_runs if strategy else []


def properties(holder: Experiment | BaseTrial) -> dict[str, Any]:
    """The plain data that Ax stores with an experiment or a trial, in JSON and in SQL."""
    return holder._properties


def replace_search_space(experiment: Experiment, search_space: SearchSpace) -> None:
    """Give an experiment another search space. Ax's own setter takes no new parameter."""
    experiment._search_space = search_space


def replace_config(experiment: Experiment, config: OptimizationConfig | None) -> None:
    """Give an experiment an equal config or none, even where it is immutable."""
    experiment._optimization_config = config


def replace_status_quo(experiment: Experiment, arm: Arm | None) -> None:
    """Replace the status quo. Ax's setter refuses a second one, and one that lacks a parameter."""
    experiment._status_quo = arm


def rows_of(data: Data) -> list[DataRow]:
    """All results, without the pandas frame that costs more than a fit."""
    return data._data_rows


def values_of(arm: Arm) -> dict[str, Any]:
    """An arm's parameters, to read, without the copy that `Arm.parameters` makes."""
    return arm._parameters


def replace_values(arm: Arm, values: dict[str, Any]) -> None:
    """Give an arm other values under the same name, and so another signature."""
    arm._parameters = values


def replace_arms(run: GeneratorRun, arms: Sequence[Arm]) -> None:
    """Give a run as many other arms with the same weights, filed by their present signatures."""
    pairs = zip(arms, run.weights, strict=True)
    run._arm_weight_table = OrderedDict((arm.signature, ArmWeight(arm, w)) for arm, w in pairs)


def origin_of(run: GeneratorRun) -> tuple[str | None, str | None]:
    """The name of the node and the key of the generator that made a run."""
    return run._generation_node_name, run._generator_key


def state_of(run: GeneratorRun) -> dict[str, Any]:
    """What the generator of a run left for its successor."""
    return run._generator_state_after_gen or {}


def parsed(goal: Any) -> Any:
    """What SymPy made of an objective or a constraint. It alone shows an objective's sums."""
    return goal._parsed


def text_of(constraint: ParameterConstraint) -> str:
    """A parameter constraint as it was written."""
    return constraint._constraint_str
