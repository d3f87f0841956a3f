"""Ax's optimization config as `Goals`, and formulas as a config that Ax can carry."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ax.core import Arm, Experiment, Objective, OutcomeConstraint
from ax.core.optimization_config import MultiObjectiveOptimizationConfig, OptimizationConfig
from ax.core.types import ComparisonOp
from ax.exceptions.core import UnsupportedError

from ax_manifold.bridge import internals, keys
from ax_manifold.bridge.ax_parsing import check_as_written
from ax_manifold.errors import ManifoldInputError
from ax_manifold.expressions.goals import BASELINE, Goals, Limit, read_formulas
from ax_manifold.expressions.parser import weighted_sum


class Formulas(Objective):
    """All objectives and limits of an optimization, as they were written.

    Ax has no class for a formula, and refuses a limit on an objective's metric. So this one
    objective holds everything. It tells Ax which metrics are needed. Its weights are NaN, so
    that a tool of Ax's which reads them cannot rank trials the wrong way round.

    Args:
        expression: The objectives.
        limits: The outcome constraints.
        metrics: Known names of metrics. Any other name that is no parameter's is a metric too.
        parameters: The names that stand for parameters.
    """

    def __init__(
        self,
        expression: str,
        limits: Sequence[str],
        metrics: Collection[str],
        parameters: Collection[str],
    ) -> None:
        self.goals = read_formulas(expression, limits, metrics, parameters)
        names = dict(self.goals.signatures)
        sums = [[(name, math.nan) for name in names] for _ in self.goals.objectives]
        super().__init__(expression, metric_name_to_signature=names, _parsed=(list(names), sums))

    @property
    def minimize(self) -> bool:
        raise UnsupportedError(
            f"Ax's own tools cannot rank trials by the formulas of {self.expression!r:.200} and "
            "its limits. Use the cards of ax_manifold.analysis."
        )

    def record(self) -> dict[str, Any]:
        """The arguments that rebuild these formulas, as plain data."""
        names = {"metrics": self.metric_names, "parameters": list(self.goals.parameters)}
        return {"expression": self.expression, "limits": list(self.goals.texts), **names}

    def clone(self) -> Formulas:
        twin = Formulas(**self.record())
        twin.update_metric_name_to_signature_mapping(self.metric_name_to_signature)
        return twin

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formulas) and self.record() == other.record()

    def __hash__(self) -> int:
        return hash((self.expression, self.goals.texts))

    def config(self) -> OptimizationConfig:
        kind = MultiObjectiveOptimizationConfig if self.is_multi_objective else OptimizationConfig
        return kind(self)


def has_formulas(config: OptimizationConfig | None) -> bool:
    return config is not None and isinstance(config.objective, Formulas)


def goals_of(config: OptimizationConfig | None) -> Goals:
    """What a config asks for. One of which Ax's parser has made something else is refused."""
    if config is None:
        return Goals()
    objective, limits = config.objective, list[Any](config.all_constraints)
    signatures = dict(objective.metric_name_to_signature)
    if isinstance(objective, Formulas):
        return replace(objective.goals, signatures=signatures)
    check_as_written(config)
    for limit in limits:
        signatures |= limit.metric_name_to_signature
    sums = [{name: w for name, w in terms if w} for terms in internals.parsed(objective)[1]]
    return Goals(
        objective.expression,
        tuple(limit.expression for limit in limits),
        tuple(weighted_sum(objective.expression, weights) for weights in sums),
        tuple(map(_limit, limits)),
        signatures,
    )


def _limit(constraint: OutcomeConstraint) -> Limit:
    text, bound, is_relative = constraint.expression, constraint.bound, constraint.relative
    metrics = weighted_sum(text, {name: w for name, w in internals.parsed(constraint)[0] if w})
    level = weighted_sum(text, {BASELINE: 1.0}) if is_relative else weighted_sum(text, {}, bound)
    sides = (level, metrics) if constraint.op == ComparisonOp.GEQ else (metrics, level)
    return Limit(*sides, metrics, bound) if is_relative else Limit(*sides, None)


@contextmanager
def as_stored(experiment: Experiment) -> Iterator[None]:
    """Move what Ax would misread or refuse to load into the experiment's properties.

    That is any formulas, and a status quo that lacks dependent parameters. A stock client then
    finds no optimization config or no status quo, and not a wrong one.
    """
    config, properties = experiment.optimization_config, internals.properties(experiment)
    if config is not None and isinstance(config.objective, Formulas):
        properties[keys.FORMULAS] = config.objective.record()
        internals.replace_config(experiment, None)
    elif config is not None:
        properties.pop(keys.FORMULAS, None)
    if (arm := experiment.status_quo) is not None:
        properties.pop(keys.BASELINE, None)
        if not experiment.search_space.check_all_parameters_present(arm.parameters):
            properties[keys.BASELINE] = {"name": arm.name, "parameters": arm.parameters}
            internals.replace_status_quo(experiment, None)
    try:
        yield
    finally:
        internals.replace_status_quo(experiment, arm)
        internals.replace_config(experiment, config)


def restore_goals(experiment: Experiment) -> None:
    """Undo `as_stored` on a loaded experiment."""
    properties = internals.properties(experiment)
    if keys.BASELINE in properties and experiment.status_quo is None:
        internals.replace_status_quo(experiment, Arm(**properties[keys.BASELINE]))
    record = properties.get(keys.FORMULAS)
    if record is None or experiment.optimization_config is not None:
        return
    try:
        experiment.optimization_config = Formulas(**record).config()
    except (TypeError, ValueError) as error:
        raise ManifoldInputError(
            f"The experiment's stored formulas are damaged ({error}). Restore it from a copy."
        ) from None
