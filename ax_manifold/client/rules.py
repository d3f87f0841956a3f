"""Constraints as the client takes them, and trials that break them."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ax.core import ParameterConstraint, SearchSpace
from ax.core.parameter import Parameter
from ax.exceptions.core import AxError

from ax_manifold.domains.constrained import Constrained
from ax_manifold.domains.rules import AnyRule
from ax_manifold.errors import ManifoldWarning, listed
from ax_manifold.generators.reading import columns_of
from ax_manifold.generators.support import check_contexts, check_dependents, check_search_space
from ax_manifold.parameters.constraints import checked_constraints
from ax_manifold.parameters.expressions import check_expression
from ax_manifold.parameters.rules import read_rules
from ax_manifold.parameters.space import ManifoldSpace


def _as_ax_constraint(space: ManifoldSpace, rules: Sequence[AnyRule]) -> ParameterConstraint:
    """The constraint as Ax holds it, or an error if Ax would not honour it as written."""
    (rule,) = rules
    on_manifold = not {*space.manifolds, *space.choices}.isdisjoint(space.owners_of(rule.names))
    if on_manifold or not rule.is_linear or rule.relation == "<":
        raise ValueError
    check_expression(rule.text)
    parsed = ParameterConstraint(
        **{"equality" if rule.relation == "==" else "inequality": rule.text}
    )
    if parsed.constraint_dict.keys() != set(rule.names):
        raise ValueError
    return parsed


def with_constraints(space: ManifoldSpace, search_space: SearchSpace, texts: Any) -> ManifoldSpace:
    """Put constraints in a new search space if Ax can hold all, or else in the returned space."""
    check_search_space(space, search_space)
    check_dependents(space, search_space)
    check_contexts(space, search_space)
    if not (texts := checked_constraints(texts)):
        return space
    rules = [read_rules(space, search_space, [text]) for text in texts]
    try:
        search_space.set_parameter_constraints([_as_ax_constraint(space, each) for each in rules])
    except (AxError, ValueError, TypeError, AttributeError, SyntaxError):
        search_space.set_parameter_constraints([])
        space = copy.copy(space)
        space.parameter_constraints = texts
    columns_of(space, search_space).check_not_empty()
    return space


def obey_rules(
    space: ManifoldSpace, search_space: SearchSpace, points: Sequence[Mapping[str, Any]]
) -> np.ndarray:
    """Which flat parameterizations lie in the domain, on whichever task or fidelity."""
    columns = columns_of(space, search_space)
    x = columns.encode(points)
    obey = x.isfinite().all(-1)
    if obey.any():
        obey[obey.clone()] = columns.layout.domain({}).admits(x[obey])
    return obey.numpy()


def warn_of_broken_rules(
    space: ManifoldSpace, search_space: SearchSpace, trials: Mapping[int, Mapping[str, Any]]
) -> None:
    """One warning for all of some new trials that lie outside the domain or break a constraint."""
    columns, points = columns_of(space, search_space), list(trials.values())
    x, base, broken = columns.encode(points), columns.layout.narrowed({}), {}
    for index, (factor, part) in enumerate(zip(base.factors, base.split(x), strict=True)):
        outside = ~factor.admits(part).numpy()
        if index < len(columns.layout.names):
            broken[f"Parameter {columns.layout.names[index]!r} lies outside its domain"] = outside
        elif outside.any():
            for name in (columns.names[column] for column in base.columns[index]):
                valid = [_is_offered(space, search_space[name], p) for p in points]
                broken[f"Parameter {name!r} lies outside its domain"] = ~np.array(valid)
    if columns.rules:
        met = Constrained(base, columns.bound_rules).met(x.nan_to_num()).numpy()
        for rule, holds in zip(columns.rules, met.T, strict=True):
            cause = f"The constraint {rule.text!r:.200} is broken"
            broken[cause] = broken.get(cause, False) | ~holds
    indices = np.array(list(trials))
    causes = [f"{c} in trials {listed(indices[r].tolist())}." for c, r in broken.items() if r.any()]
    if causes:
        more = [f"So are {len(causes) - 5} more rules."] if len(causes) > 5 else []
        fate = "Such out-of-design trials are kept and learned from, but never recommended."
        warnings.warn(" ".join([*causes[:5], *more, fate]), ManifoldWarning, stacklevel=5)


def _is_offered(space: ManifoldSpace, parameter: Parameter, point: Mapping[str, Any]) -> bool:
    if (value := point.get(parameter.name)) is None:
        return True
    return parameter.validate(value) and value in space.offered.get(parameter.name, [value])
