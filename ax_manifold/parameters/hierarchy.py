"""Parameters that exist only for some value of a choice."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ax.core import SearchSpace
from ax.core.parameter import ChoiceParameter

from ax_manifold.expressions.logic import Conditions


def conditions_of(search_space: SearchSpace) -> Conditions:
    """For each dependent parameter, the value that every choice above it must have."""
    parents = {
        child: (parameter, value)
        for parameter in search_space.parameters.values()
        if parameter.is_hierarchical
        for value, children in parameter.dependents.items()
        for child in children
    }
    conditions: dict[str, dict[str, Any]] = {name: {} for name in parents}
    for name, needed in conditions.items():
        for _ in parents:  # Ax lets a cycle pass if no top-level parameter leads to it
            if name not in parents:
                break
            parent, value = parents[name]
            name = parent.name
            if isinstance(parent, ChoiceParameter):
                needed[name] = value
    return conditions


def is_present(conditions: Conditions, name: str, values: Mapping[str, Any]) -> bool:
    """Whether parameter `name` exists beside the choices among `values`."""
    return all(values.get(choice) == value for choice, value in conditions.get(name, {}).items())
