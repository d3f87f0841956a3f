"""An experiment's task and fidelity parameters, whether our configs or Ax's flags declare them."""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum
from typing import Any, NamedTuple

from ax.core import SearchSpace
from ax.core.parameter import ChoiceParameter, RangeParameter

from ax_manifold.errors import ManifoldInputError
from ax_manifold.parameters.fidelity import FidelityParameterConfig
from ax_manifold.parameters.space import ManifoldSpace
from ax_manifold.parameters.task import TaskParameterConfig


class Role(Enum):
    """What a column is for."""

    SEARCHED = "searched"
    TASK = "task"
    FIDELITY = "fidelity"
    PROGRESSION = "progression"  # the step of a learning curve, from 0 to 1. Suggestions are at 1.


class Context(NamedTuple):
    """A task or a fidelity.

    Attributes:
        values: The target, and then those that are modelled as sources. Of a range these are its
            far end and its middle, and a result counts for the nearer one.
        costs: For a fidelity of our own, each value's.
    """

    parameter: Any
    role: Role
    values: list[Any]
    costs: Mapping[Any, float] | None = None

    @property
    def target(self) -> Any:
        return self.values[0]

    def cost(self, value: Any) -> float:
        """The cost of a trial at a value. By default it rises linearly from 1, as in Ax."""
        parameter = self.parameter
        if self.costs is not None:
            return self.costs.get(value, max(self.costs.values()))
        if not parameter.is_numeric:
            return 1.0 + parameter.values.index(value) if value in parameter.values else 1.0
        least = parameter.lower if isinstance(parameter, RangeParameter) else min(parameter.values)
        return 1.0 + value - min(least, 0)


def contexts_of(space: ManifoldSpace, search_space: SearchSpace) -> dict[str, Context]:
    """The task and fidelity parameters of a search space, by name."""
    contexts = {}
    for name, parameter in search_space.tunable_parameters.items():
        config = space.choices.get(name)
        costs = config.costs if isinstance(config, FidelityParameterConfig) else None
        if isinstance(config, TaskParameterConfig | FidelityParameterConfig):
            role, target = Role(config.kind), config.target
        elif parameter.is_fidelity or getattr(parameter, "is_task", False):
            role, target = (
                Role.FIDELITY if parameter.is_fidelity else Role.TASK,
                parameter.target_value,
            )
        else:
            continue
        if not parameter.validate(target):
            raise ManifoldInputError(
                f"The target {target!r:.80} lies outside {parameter!r:.200}. Choose one inside."
            )
        values = list(dict.fromkeys([target, *_levels(parameter, target)]))
        contexts[name] = Context(parameter, role, values, costs)
    return contexts


def _levels(parameter: Any, target: Any) -> list[Any]:
    if isinstance(parameter, ChoiceParameter):
        return parameter.values
    far = max(parameter.lower, parameter.upper, key=lambda end: abs(end - target))
    middle = (far * target) ** 0.5 if parameter.log_scale else (far + target) / 2
    return [parameter.cast(round(middle) if parameter.python_type is int else middle), far]


def fidelity_of(contexts: Mapping[str, Context]) -> Context | None:
    return next((each for each in contexts.values() if each.role is Role.FIDELITY), None)


def task_targets(space: ManifoldSpace, search_space: SearchSpace) -> dict[str, Any]:
    """The values that a trial has where it names no task."""
    contexts = contexts_of(space, search_space).items()
    return {name: context.target for name, context in contexts if context.role is Role.TASK}
