"""An optimisation with formulas, as Ax holds it and as it is stored."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from ax.core import Experiment
from ax.core.objective import Objective as AxObjective
from ax.core.optimization_config import MultiObjectiveOptimizationConfig, OptimizationConfig
from ax.exceptions.core import UnsupportedError
from torch import Tensor

from ax_manifold.acquisition.objective import Expression, Formula, Linear, Objective, Results
from ax_manifold.domains.arithmetic import Rule
from ax_manifold.errors import ManifoldInputError
from ax_manifold.generators import internals
from ax_manifold.parameters.columns import Columns
from ax_manifold.parameters.formulas import read_limits, read_objectives

RECORD = f"{internals.KEY}_formulas"


class NoMetricError(ManifoldInputError):
    """Formulas that name only parameters."""


class Formulas(AxObjective):
    """All objectives and limits of an optimisation, as they were written.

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
        known = {*metrics, *parameters}
        self.texts, self.objectives = tuple(limits), read_objectives(expression, known)
        self.limits = [each for text in limits for each in read_limits(text, known, parameters)]
        rules = [*self.objectives, *(limit.slack() for limit in self.limits)]
        names = list(dict.fromkeys(name for rule in rules for name in rule.names))
        self.parameters = [name for name in names if name in parameters]
        needed = [name for name in names if name not in parameters]
        if not needed:
            raise NoMetricError(
                f"The objective {expression!r:.200} is known without any experiment. Name a metric "
                "in it, or in a limit."
            )
        sums = [[(name, np.nan) for name in needed] for _ in self.objectives]
        signatures = {name: name for name in needed}
        super().__init__(expression, metric_name_to_signature=signatures, _parsed=(needed, sums))

    @property
    def minimize(self) -> bool:
        raise UnsupportedError(
            f"Ax's own tools cannot rank trials by the formulas of {self.expression!r:.200} and "
            "its limits. Use the cards of ax_manifold.analysis."
        )

    def record(self) -> dict[str, Any]:
        """The arguments that rebuild it."""
        names = {"metrics": self.metric_names, "parameters": list(self.parameters)}
        return {"expression": self.expression, "limits": list(self.texts), **names}

    def clone(self) -> Formulas:
        twin = Formulas(**self.record())
        twin.update_metric_name_to_signature_mapping(self.metric_name_to_signature)
        return twin

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formulas) and self.record() == other.record()

    def __hash__(self) -> int:
        return hash((self.expression, self.texts))

    def config(self) -> OptimizationConfig:
        kind = MultiObjectiveOptimizationConfig if self.is_multi_objective else OptimizationConfig
        return kind(self)

    def read(self, columns: Columns, baseline: tuple[Results, Tensor]) -> Objective:
        """For the engine. `baseline` is the status quo's results and its point, or NaN."""
        objectives = []
        for rule in self.objectives:
            expression, constant = self._expression(rule, columns)
            objectives.append(self.formula(rule, columns) if constant else expression)
        thresholds, constraints, levels = np.full(len(objectives), -np.inf), [], []
        for limit in self.limits:
            value = 0.0
            if limit.reference is not None:
                (value,) = self.formula(limit.reference, columns)(*baseline)
            expression, constant = self._expression(limit.slack(np.nan_to_num(value)), columns)
            level = np.nan if np.isnan(value) else -constant
            # As in Ax, a lower limit on one of several objectives is its threshold.
            factors = [_ratio(each, expression) for each in objectives]
            if len(objectives) > 1 and max(factors) > 0:
                position = np.argmax(factors)
                thresholds[position] = np.maximum(thresholds[position], factors[position] * level)
            else:
                constraints.append(expression)
                levels.append(level)
        return Objective(tuple(objectives), thresholds, tuple(constraints), np.array(levels))

    def formula(self, rule: Rule, columns: Columns) -> Formula:
        """A parsed rule, bound to the metrics' signatures and to the columns."""
        signatures = self.metric_name_to_signature
        own = replace(rule, names=tuple(name for name in rule.names if name in self.parameters))
        renamed = replace(rule, names=tuple(signatures.get(name, name) for name in rule.names))
        return Formula(renamed, columns.readings(own))

    def _expression(self, rule: Rule, columns: Columns) -> tuple[Expression, float]:
        """A weighted sum of metrics and a constant if possible: those need no samples."""
        formula = self.formula(rule, columns)
        if rule.is_linear and not formula.parameters.names:
            constant, _, slopes = rule.excess(np.zeros(len(rule.names)), with_slopes=True)
            if np.isfinite([constant, *slopes]).all() and slopes.all():
                return Linear(dict(zip(formula.metrics, slopes.tolist(), strict=True))), float(
                    constant
                )
        return formula, 0.0


def _ratio(objective: Expression, constraint: Expression) -> float:
    """The factor that turns a constraint's lone metric into an objective, or zero."""
    metric = constraint.lone_metric
    if not (isinstance(objective, Linear) and isinstance(constraint, Linear)):
        return 0.0
    is_same = metric is not None and objective.lone_metric == metric
    return objective.weights[metric] / constraint.weights[metric] if metric and is_same else 0.0


def formulas_of(config: OptimizationConfig | None) -> Formulas | None:
    return config.objective if config and isinstance(config.objective, Formulas) else None


@contextmanager
def as_stored(experiment: Experiment) -> Iterator[None]:
    """Move any formulas to the experiment's properties, where Ax neither parses nor loses them.

    A stock client then finds no optimisation config, and not a wrong one.
    """
    config, properties = experiment.optimization_config, internals.properties(experiment)
    formulas = formulas_of(config)
    if formulas is None:
        if config is not None:
            properties.pop(RECORD, None)
        yield
        return
    properties[RECORD] = formulas.record()
    internals.replace_config(experiment, None)
    try:
        yield
    finally:
        internals.replace_config(experiment, config)


def restore(experiment: Experiment) -> None:
    """Undo `as_stored` on a loaded experiment."""
    record: Mapping[str, Any] | None = internals.properties(experiment).get(RECORD)
    if record is None or experiment.optimization_config is not None:
        return
    try:
        experiment.optimization_config = Formulas(**record).config()
    except (TypeError, ValueError) as error:
        raise ManifoldInputError(
            f"The experiment's stored formulas are damaged ({error}). Restore it from a copy."
        ) from None
