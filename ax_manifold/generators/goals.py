"""An optimization config as matrices over the metrics."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from ax.core.optimization_config import OptimizationConfig
from ax.core.outcome_constraint import OutcomeConstraint
from ax.core.types import ComparisonOp
from ax.exceptions.core import DataRequiredError

from ax_manifold.errors import ManifoldWarning
from ax_manifold.generators import internals
from ax_manifold.generators.misreadings import check_as_written
from ax_manifold.policy.goals import Goals


def check_baseline(goals: Goals) -> None:
    if np.isnan(goals.limits).any() or np.isnan(goals.thresholds).any():
        raise DataRequiredError(
            "A constraint is relative to the baseline, which has no result for it yet. Call "
            "attach_baseline, and complete that trial."
        )


def needed_metrics(config: OptimizationConfig | None) -> set[str]:
    """The signatures of the metrics in the objective and the constraints."""
    parts: list[Any] = [config.objective, *config.all_constraints] if config else []
    return {signature for part in parts for signature in part.metric_signatures}


def read_goals(
    config: OptimizationConfig | None, metrics: Sequence[str], baseline: Callable[[str], float]
) -> Goals:
    """The goals over `metrics`, which must hold all that are needed."""

    def row(terms: Sequence[tuple[str, float]]) -> np.ndarray:
        weights = dict(terms)
        return np.array([weights.get(metric, 0.0) for metric in metrics], dtype=float)

    def upper_limit(constraint: OutcomeConstraint) -> tuple[np.ndarray, float]:
        bound, sign = constraint.bound, 1 if constraint.op == ComparisonOp.LEQ else -1
        if constraint.relative:
            base = sum(weight * baseline(metric) for metric, weight in constraint.metric_weights)
            bound = base + abs(base) * bound / 100
            if base < 0 and bound != base:
                warnings.warn(
                    f"The baseline of {constraint.expression!r:.200} is negative. As in Ax, the "
                    f"limit lies {constraint.bound:+g}% of its size away from it, at {bound:g}. "
                    "If you mean another, give it as a number.",
                    ManifoldWarning,
                    stacklevel=2,
                )
        return sign * row(constraint.metric_weights), sign * bound

    if config is None:
        return Goals(
            np.zeros((0, len(metrics))), np.zeros(0), np.zeros((0, len(metrics))), np.zeros(0)
        )
    check_as_written(config)
    signatures = config.objective.metric_name_to_signature
    weights = np.array(
        [
            row([(signatures[name], w) for name, w in terms])
            for terms in internals.parsed(config.objective)[1]
        ]
    )
    thresholds = np.full(len(weights), -np.inf)
    for terms, limit in map(upper_limit, getattr(config, "objective_thresholds", ())):
        position = np.abs(weights @ terms).argmax()
        thresholds[position] = limit * (weights[position] @ terms)
    pairs = [upper_limit(constraint) for constraint in config.outcome_constraints]
    matrix = np.array([terms for terms, _ in pairs]).reshape(len(pairs), len(metrics))
    return Goals(weights, thresholds, matrix, np.array([limit for _, limit in pairs]))
