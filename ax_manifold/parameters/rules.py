"""An experiment's constraints as rules on its columns, and which of them are in conflict."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ax.core import ParameterConstraint, SearchSpace
from ax.core.parameter import DerivedParameter, FixedParameter

from ax_manifold.domains.constrained import Constrained
from ax_manifold.domains.rules import Rule, Rules, Source
from ax_manifold.errors import refusing
from ax_manifold.manifolds import Product, Simplex
from ax_manifold.parameters.constraints import read_constraint
from ax_manifold.parameters.hierarchy import conditions_of
from ax_manifold.parameters.space import ManifoldSpace


def rule_of(constraint: ParameterConstraint, text: str) -> Rule:
    """One of Ax's linear constraints."""
    weights, relation = constraint.constraint_dict, "==" if constraint.is_equality else "<="
    terms = " + ".join(f"{float(weight)!r} * {name}" for name, weight in weights.items())
    (rule,) = read_constraint(f"{terms} {relation} {float(constraint.bound)!r}", weights)
    return replace(rule, text=text)


def read_rules(space: ManifoldSpace, search_space: SearchSpace, texts: Sequence[str]) -> list[Rule]:
    """The rules that some constraints state, or an error that names the first bad one."""
    rules = []
    names = [*search_space.parameters, *space.arrays.keys() - search_space.parameters.keys()]
    for text in texts:
        with refusing(f"Constraint {text!r:.200}"):
            rules += read_constraint(text, names)
    check_rules(space, search_space, rules)
    return rules


def check_rules(space: ManifoldSpace, search_space: SearchSpace, rules: Sequence[Rule]) -> None:
    conditions = conditions_of(search_space)
    for rule in rules:
        with refusing(f"Constraint {rule.text!r:.200}"):
            for name in rule.names:
                _check_name(space, search_space.parameters.get(name), name)
                if conditions.get(name):
                    raise ValueError(
                        f"it involves {name!r}, which some trials lack. Narrow its bounds instead"
                    )


def _check_name(space: ManifoldSpace, parameter: Any, name: str) -> None:
    (owner,) = space.owners_of([name])
    if owner in space.arrays and not space.arrays[owner].has_own_components:
        raise ValueError(
            f"the components of {owner!r} mean nothing, since every basis of a subspace has other "
            "ones. Use an outcome constraint, or feasible="
        )
    if parameter is None:
        example = space.arrays[name].components[0]
        raise ValueError(f"it involves the array {name!r}. Name its components, like {example!r}")
    if not parameter.is_numeric or getattr(parameter, "logit_scale", False):
        raise ValueError(f"{name!r} is no plain number. Use feasible= for such a limit")


def source_of(parameter: Any, index: Mapping[str, int]) -> Source:
    """How a parameter follows from the columns that `index` numbers."""
    if isinstance(parameter, FixedParameter):
        return Source({}, float(parameter.value))  # type: ignore[arg-type]
    if isinstance(parameter, DerivedParameter):
        weights = parameter.parameter_names_to_weights
        return Source({index[name]: w for name, w in weights.items()}, parameter.intercept)
    return Source({index[parameter.name]: 1.0})


def logarithms_of(search_space: SearchSpace, index: Mapping[str, int]) -> list[int]:
    return [i for name, i in index.items() if getattr(search_space[name], "log_scale", False)]


def bind(
    rules: Sequence[Rule],
    space: ManifoldSpace,
    search_space: SearchSpace,
    index: Mapping[str, int],
    width: int,
) -> Rules:
    """`rules` as functions of the columns that `index` numbers."""
    names = [name for rule in rules for name in rule.names]
    sources = {name: source_of(search_space[name], index) for name in names}
    logarithms = logarithms_of(search_space, index)
    sums = [
        ([index[name] for name in config.components], config.manifold.total)
        for config in space.manifolds.values()
        if isinstance(config.manifold, Simplex)
    ]
    return Rules(rules, sources, width, logarithms, sums)


def in_conflict(base: Product, rules: Rules) -> list[Rule]:
    """Of rules that no point of `base` meets, a set from which none can be left out."""
    needed, size = list(rules.rules), len(rules.rules)
    while size := size // 2:
        for start in reversed(range(0, len(needed), size)):
            rest = needed[:start] + needed[start + size :]
            if rest and len(Constrained(base, rules.only(rest)).seeds) == 0:
                needed = rest
    return needed
