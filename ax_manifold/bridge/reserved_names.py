"""Objectives and outcome constraints that Ax's own classes would misread or lose.

SymPy reads Ax's expressions, and stumbles on a metric named `yield`, `lambda` or `E`. And Ax
stores only the first metric of a constraint on a sum.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from ax.core.objective import Objective
from ax.core.optimization_config import MultiObjectiveOptimizationConfig, OptimizationConfig
from ax.core.outcome_constraint import OutcomeConstraint, ScalarizedOutcomeConstraint
from ax.exceptions.core import AxError

from ax_manifold.bridge import internals
from ax_manifold.bridge.ax_parsing import check_as_written
from ax_manifold.bridge.goals import has_formulas
from ax_manifold.errors import ManifoldInputError, refusing
from ax_manifold.expressions.sympy_guard import RESERVED, check_expression, escaped, unescaped


class AnyNameObjective(Objective):
    """An objective whose metrics may have reserved names."""

    def __init__(self, expression: str) -> None:
        plain = Objective(escaped(expression), metric_name_to_signature={})
        sums = [[(unescaped(name), w) for name, w in terms] for terms in internals.parsed(plain)[1]]
        names = [name for terms in sums for name, _ in terms]
        super().__init__(
            expression, metric_name_to_signature={n: n for n in names}, _parsed=(names, sums)
        )

    def clone(self) -> AnyNameObjective:
        return AnyNameObjective(self.expression)


class AnyNameConstraint(OutcomeConstraint):
    """A constraint on metrics with reserved names."""

    def __init__(self, expression: str) -> None:
        super().__init__(expression, metric_name_to_signature={})
        self.update_metric_name_to_signature_mapping({name: name for name in self.metric_names})

    @cached_property
    def _parsed(self) -> Any:
        plain = OutcomeConstraint(escaped(self.expression), metric_name_to_signature={})
        terms, *rest = internals.parsed(plain)
        return [(unescaped(name), weight) for name, weight in terms], *rest

    def clone(self) -> AnyNameConstraint:
        return AnyNameConstraint(self.expression)


def has_reserved_name(goal: Objective | OutcomeConstraint) -> bool:
    return not RESERVED.isdisjoint(goal.metric_names)


def constraint_on(name: str, signature: str, op: str, bound: float) -> OutcomeConstraint:
    """A bound on one metric."""
    text = f"{name} {op} {float(bound)!r}"
    if name in RESERVED:
        return AnyNameConstraint(text)
    return OutcomeConstraint(text, metric_name_to_signature={name: signature})


def _storable(goal: Any) -> Any:
    """The class that holds a goal without loss, and is Ax's own wherever one of those does."""
    if has_reserved_name(goal):
        kind = AnyNameObjective if isinstance(goal, Objective) else AnyNameConstraint
        return goal if isinstance(goal, kind) else kind(goal.expression)
    signatures = goal.metric_name_to_signature
    if isinstance(goal, AnyNameObjective):
        return Objective(goal.expression, metric_name_to_signature=signatures)
    if isinstance(goal, Objective | ScalarizedOutcomeConstraint):
        return goal
    if len(signatures) > 1:
        summed = ScalarizedOutcomeConstraint.__new__(ScalarizedOutcomeConstraint)
        OutcomeConstraint.__init__(summed, goal.expression, metric_name_to_signature=signatures)
        return summed
    if isinstance(goal, AnyNameConstraint):
        return OutcomeConstraint(goal.expression, metric_name_to_signature=signatures)
    return goal


def storable(config: OptimizationConfig) -> OptimizationConfig:
    """An optimization config that survives JSON: `config` itself, or an equal one."""
    if has_formulas(config):
        return config
    parts: dict[str, list[Any]] = {
        "objective": [config.objective],
        "outcome_constraints": config.outcome_constraints,
    }
    if isinstance(config, MultiObjectiveOptimizationConfig):
        parts["objective_thresholds"] = config.objective_thresholds
    changed: dict[str, Any] = {key: list(map(_storable, goals)) for key, goals in parts.items()}
    if all(a is b for key in parts for a, b in zip(parts[key], changed[key], strict=True)):
        return config
    return config.clone_with_args(**changed | {"objective": changed["objective"][0]})


def needs_own_encoding(config: OptimizationConfig) -> bool:
    """Whether Ax's encoder of experiments, which passes its own registry by, would lose a goal."""
    goals: list[Any] = [config.objective, *config.all_constraints]
    return any(has_reserved_name(g) or isinstance(g, ScalarizedOutcomeConstraint) for g in goals)


def _read(kind: type[Any], text: Any) -> Any:
    if not isinstance(text, str):
        raise ManifoldInputError(f"An objective or a constraint is a string, not {text!r:.80}.")
    with refusing():
        check_expression(text)
    try:
        return kind(text)
    except (AxError, ValueError, TypeError, AttributeError) as error:
        raise ManifoldInputError(
            f"The expression {text!r:.200} cannot be read ({unescaped(str(error)):.300})."
        ) from None


def read_config(objective: str, outcome_constraints: Sequence[str] | None) -> OptimizationConfig:
    """Ax's config for some texts. A constraint on one of several objectives is its threshold."""
    if isinstance(outcome_constraints, str):
        raise ManifoldInputError("outcome_constraints is a list of strings. Put it in brackets.")
    goal = _storable(_read(AnyNameObjective, objective))
    constraints = [_storable(_read(AnyNameConstraint, c)) for c in outcome_constraints or ()]
    config = OptimizationConfig if not goal.is_multi_objective else _with_thresholds
    with refusing(f"The optimization of {objective!r:.200}"):
        read = config(goal, constraints)
    check_as_written(read)
    return read


def _with_thresholds(
    goal: Objective, constraints: Sequence[OutcomeConstraint]
) -> MultiObjectiveOptimizationConfig:
    on_objectives = [[name] for name in goal.metric_names]
    return MultiObjectiveOptimizationConfig(
        goal,
        [each for each in constraints if each.metric_names not in on_objectives],
        [each for each in constraints if each.metric_names in on_objectives],
    )


def check_for_database(config: OptimizationConfig) -> None:
    """Refuse the sums that Ax's tables would return changed, or not at all."""
    if has_formulas(config):
        return
    several = config.objective.is_multi_objective
    goals: list[Any] = [config.objective, *config.outcome_constraints]
    for goal in goals:
        sums = internals.parsed(goal)[1] if isinstance(goal, Objective) else [goal.metric_weights]
        changed = has_reserved_name(goal) or (several and goal is config.objective)
        if changed and any(len(terms) > 1 for terms in sums):
            raise ManifoldInputError(
                f"A database cannot hold the sum in {goal.expression!r:.200}. Report the sum as "
                "a metric of its own, or store the experiment as JSON."
            )
