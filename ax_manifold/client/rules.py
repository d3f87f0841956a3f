"""Constraints as the client takes them, and trials that break them."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ax.core import GeneratorRun, ParameterConstraint, SearchSpace
from ax.exceptions.core import AxError

from ax_manifold.domains.rules import AnyRule
from ax_manifold.errors import ManifoldInputError, ManifoldWarning, listed
from ax_manifold.generators.reading import columns_of, projected
from ax_manifold.generators.support import check_contexts, check_dependents, check_search_space
from ax_manifold.parameters.breaches import breaches
from ax_manifold.parameters.constraints import checked_constraints
from ax_manifold.parameters.expressions import check_expression
from ax_manifold.parameters.rules import read_rules
from ax_manifold.parameters.space import ManifoldSpace

MOST_CAUSES = 5
CAUSES = {
    "domain": "Parameter {!r:.200} lies outside its domain",
    "steps": "Parameter {!r:.200} is far from its steps",
    "constraint": "The constraint {!r:.200} is broken",
}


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


def check_external_run(space: ManifoldSpace, search_space: SearchSpace, run: GeneratorRun) -> None:
    """Refuse the points of a user's own generation node if they leave a manifold or a rule."""
    points = [arm.parameters for arm in run.arms]
    _, off = projected(columns_of(space, search_space), points)
    if (off >= 0).any() or not obey_rules(space, search_space, points).all():
        raise ManifoldInputError(
            f"A node of the generation strategy suggested {points[0]!r:.200}, which lies off a "
            "manifold or breaks a rule. Correct that node, or use ManifoldGenerators."
        )


def warn_of_broken_rules(
    space: ManifoldSpace, search_space: SearchSpace, trials: Mapping[int, Mapping[str, Any]]
) -> None:
    """One warning for all of some new trials that lie outside the domain or break a constraint.

    Amounts are seldom weighed to the step, so those that are slightly off one get none.
    """
    columns = columns_of(space, search_space)
    x = columns.encode(list(trials.values()))
    readable = x.isfinite().all(-1)
    indices = [index for index, is_read in zip(trials, readable, strict=True) if is_read]
    causes = []
    for column, name in enumerate(columns.names if len(indices) < len(trials) else ()):
        # No model can read a value that a choice does not list, or zero on a log scale.
        p, pairs = search_space[name], zip(trials.items(), x[:, column].isnan(), strict=True)
        if own := [i for (i, flat), nan in pairs if nan and not p.validate(flat.get(name))]:
            causes.append(f"{CAUSES['domain'].format(name)} in trials {listed(own)}.")
    for kind, subject, where, slight, explain in breaches(columns, x[readable]) if indices else ():
        if own := [index for index, far in zip(indices, where & ~slight, strict=True) if far]:
            example = f"in trial {own[0]}, " * (len(own) > 1) + explain(trials[own[0]])
            causes.append(f"{CAUSES[kind].format(subject)} in trials {listed(own)}: {example}.")
    if causes:
        more = [f"So are {len(causes) - MOST_CAUSES} more rules."] * (len(causes) > MOST_CAUSES)
        fate = (
            "Such out-of-design trials are kept and learned from. They are never recommended as "
            "run, but the nearest settings that obey the rules may be, if they differ slightly."
        )
        warnings.warn(" ".join([*causes[:MOST_CAUSES], *more, fate]), ManifoldWarning, stacklevel=5)
