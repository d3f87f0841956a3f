"""Ax's optimization config as the engine's `Objective`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from ax.core.optimization_config import OptimizationConfig
from ax.core.outcome_constraint import OutcomeConstraint
from ax.core.types import ComparisonOp
from ax.exceptions.core import DataRequiredError
from torch import Tensor

from ax_manifold.acquisition.objective import Linear, Objective
from ax_manifold.errors import ManifoldWarning
from ax_manifold.generators import internals
from ax_manifold.generators.formulas import formulas_of
from ax_manifold.generators.misreadings import check_as_written
from ax_manifold.parameters.columns import Columns

StatusQuo = tuple[Mapping[str, float], Tensor]  # its mean results, and its `1 x width` point


def check_baseline(objective: Objective) -> None:
    if objective.awaits_baseline:
        raise DataRequiredError(
            "A constraint is relative to the baseline, which has no result for it yet. Call "
            "attach_baseline, and complete that trial."
        )


def needed_metrics(config: OptimizationConfig | None) -> set[str]:
    """The signatures of the metrics in the objective and the constraints."""
    parts: list[Any] = [config.objective, *config.all_constraints] if config else []
    return {signature for part in parts for signature in part.metric_signatures}


def read_objective(
    config: OptimizationConfig | None, columns: Columns, status_quo: StatusQuo | None = None
) -> Objective:
    """Over the metrics' signatures. Without a status quo, limits that need one are NaN."""
    if config is None:
        return Objective()
    results, point = status_quo or ({}, torch.full((1, len(columns.bounds)), math.nan).double())
    baseline = {metric: results.get(metric, math.nan) for metric in needed_metrics(config)}
    if (formulas := formulas_of(config)) is not None:
        return formulas.read(columns, ({m: np.array([v]) for m, v in baseline.items()}, point))
    check_as_written(config)
    signatures = config.objective.metric_name_to_signature
    objectives = tuple(
        Linear({signatures[name]: float(weight) for name, weight in terms if weight})
        for terms in internals.parsed(config.objective)[1]
    )
    thresholds = np.full(len(objectives), -np.inf)
    for threshold in getattr(config, "objective_thresholds", ()):
        expression, level = _at_least(threshold, baseline)
        (metric,) = expression.metrics
        position = np.argmax([abs(each.weights.get(metric, 0.0)) for each in objectives])
        thresholds[position] = objectives[position].weights[metric] * expression.solved_for(level)
    pairs = [_at_least(constraint, baseline) for constraint in config.outcome_constraints]
    constraints = tuple(expression for expression, _ in pairs)
    return Objective(objectives, thresholds, constraints, np.array([level for _, level in pairs]))


def _at_least(constraint: OutcomeConstraint, baseline: Mapping[str, float]) -> tuple[Linear, float]:
    """A constraint as an expression, and the level that it must reach."""
    bound, sign = constraint.bound, 1 if constraint.op == ComparisonOp.GEQ else -1
    if constraint.relative:
        base = sum(weight * baseline[metric] for metric, weight in constraint.metric_weights)
        bound = base + abs(base) * bound / 100
        if base < 0 and bound != base:
            warnings.warn(
                f"The baseline of {constraint.expression!r:.200} is negative. As in Ax, the "
                f"limit lies {constraint.bound:+g}% of its size away from it, at {bound:g}. "
                "If you mean another, give it as a number.",
                ManifoldWarning,
                stacklevel=2,
            )
    weights = {
        metric: sign * float(weight) for metric, weight in constraint.metric_weights if weight
    }
    return Linear(weights), sign * bound
