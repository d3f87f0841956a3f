"""Refusing, by name, the experiments that our generators cannot honour."""

from __future__ import annotations

from typing import Any

from ax.core import SearchSpace
from ax.core.optimization_config import OptimizationConfig, PreferenceOptimizationConfig
from ax.core.parameter import ParameterType, RangeParameter

from ax_manifold.errors import ManifoldInputError
from ax_manifold.parameters.contexts import Role, contexts_of
from ax_manifold.parameters.hierarchy import conditions_of
from ax_manifold.parameters.space import ManifoldSpace


def check_search_space(space: ManifoldSpace, search_space: SearchSpace) -> None:
    """Refuse an experiment whose columns would push suggestions off a manifold."""
    for config in space.manifolds.values():
        needed = config.manifold.component_bounds().T.tolist()
        with config._naming_errors():
            for name, (low, high) in zip(config.components, needed, strict=True):
                _check_column(search_space.parameters.get(name), name, low, high)


def _check_column(column: Any, name: str, low: float, high: float) -> None:
    if column is None:
        raise ValueError(
            f"the experiment has no column {name!r}. Set component_names to its columns"
        )
    if not isinstance(column, RangeParameter) or column.parameter_type != ParameterType.FLOAT:
        raise ValueError(f"column {name!r} must be a float range")
    if column.log_scale or column.logit_scale or column.digits is not None:
        raise ValueError(f"column {name!r} must be linear and not rounded to digits")
    slack = 1e-12 * max(abs(low), abs(high))
    if column.lower > low + slack or column.upper < high - slack:
        raise ValueError(
            f"column {name!r} spans [{column.lower:g}, {column.upper:g}], but the domain reaches "
            f"[{low:g}, {high:g}], and Ax would clip suggestions. Widen it, or narrow the domain"
        )


def check_dependents(space: ManifoldSpace, search_space: SearchSpace) -> None:
    """Refuse whatever would need a parameter in a trial that lacks it."""
    if not (conditions := conditions_of(search_space)):
        return
    for name, config in space.arrays.items():
        first, *rest = (conditions.get(component, {}) for component in config.components)
        if any(other != first for other in rest):
            raise ManifoldInputError(
                f"Parameter {name!r} depends on a choice in part. List {name!r} itself in "
                "dependent_parameters."
            )
    for name, parameter in search_space.nontunable_parameters.items():
        for source in getattr(parameter, "parameter_names_to_weights", ()):
            if not conditions.get(source, {}).items() <= conditions.get(name, {}).items():
                raise ManifoldInputError(
                    f"Parameter {name!r} is derived from {source!r}, which some trials lack. "
                    "List both in the same dependent_parameters."
                )


def check_contexts(space: ManifoldSpace, search_space: SearchSpace) -> None:
    for name, config in space.choices.items():
        if not set(config._values) <= set(getattr(search_space.parameters.get(name), "values", ())):
            raise ManifoldInputError(
                f"Parameter {name!r} is no choice of the experiment with all those values. "
                "Configure the experiment with space.parameter_configs()."
            )
    contexts, conditions = contexts_of(space, search_space), conditions_of(search_space)
    for name in contexts:
        if conditions.get(name) or search_space[name].is_hierarchical:
            raise ManifoldInputError(
                f"Parameter {name!r} is a {contexts[name].role.value}, so it can neither have nor "
                "be one of dependent_parameters. Leave it out of those."
            )
    fidelities = [name for name, context in contexts.items() if context.role is Role.FIDELITY]
    if len(fidelities) > 1:
        raise ManifoldInputError(
            f"Parameters {fidelities} are all fidelities. Make them one, with a value for each "
            "combination."
        )


def check_supported(
    space: ManifoldSpace, search_space: SearchSpace, config: OptimizationConfig | None
) -> None:
    """Refuse a search space or a config that our generators cannot honour."""
    check_search_space(space, search_space)
    check_dependents(space, search_space)
    check_contexts(space, search_space)
    if isinstance(config, PreferenceOptimizationConfig):
        raise ManifoldInputError(
            f"The preference profile {config.preference_profile_name!r} cannot be honoured by "
            "these methods. Use one of Ax's own strategies."
        )
