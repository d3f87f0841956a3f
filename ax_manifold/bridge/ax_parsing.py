"""Refusing an objective or a limit of which Ax's parser has made something else.

It keeps the coefficient of any term in one metric, so `-(v - 50)**2` becomes `-v`. And it deletes
the word `baseline`, so `z >= baseline - 4` becomes 400% below the baseline.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from ax.core.objective import Objective
from ax.core.optimization_config import OptimizationConfig
from ax.core.outcome_constraint import OutcomeConstraint
from ax.core.types import ComparisonOp

from ax_manifold.bridge import internals
from ax_manifold.domains.arithmetic import Rule
from ax_manifold.errors import ManifoldInputError
from ax_manifold.expressions.goals import BASELINE
from ax_manifold.expressions.parser import read_constraint, read_terms

Terms = tuple[tuple[str, float], ...]


def check_as_written(config: OptimizationConfig) -> None:
    """Raise unless Ax's weights and bounds say what the expressions say."""
    objective: Objective = config.objective
    sums = tuple(map(tuple, internals.parsed(objective)[1]))
    if not _is_objective(objective.expression, sums):
        raise ManifoldInputError(
            f"The objective {objective.expression!r:.200} is no weighted sum of metrics, and Ax "
            "would read it as one. ManifoldClient.configure_optimization takes formulas."
        )
    limit: OutcomeConstraint
    for limit in config.all_constraints:
        sign = 1 if limit.op == ComparisonOp.LEQ else -1
        terms = tuple(internals.parsed(limit)[0])
        if not _is_limit(limit.expression, terms, sign, limit.bound, limit.relative):
            raise ManifoldInputError(
                f"Ax would read the constraint {limit.expression!r:.200} as another. Compare a "
                "weighted sum of metrics with a number, or one metric with a multiple of "
                "'baseline'. No metric's name may hold that word."
            )


def _coefficients(rule: Rule, names: Sequence[str]) -> np.ndarray:
    """The slope in each name, and then the constant. NaN unless the rule is linear."""
    if not rule.is_linear:
        return np.full(len(names) + 1, np.nan)
    constant, _, slopes = rule.excess(np.zeros(len(rule.names)), with_slopes=True)
    by_name = dict(zip(rule.names, slopes, strict=True))
    return np.array([*(by_name.get(name, 0.0) for name in names), constant])


def _with_single_spaces(text: str, names: Sequence[str]) -> str:
    return text if all(name in text for name in names) else " ".join(text.split())


@lru_cache(maxsize=256)
def _is_objective(text: str, sums: tuple[Terms, ...]) -> bool:
    names = [name for terms in sums for name, _ in terms]
    try:
        written = read_terms(_with_single_spaces(text, names), names)
    except ValueError:
        return False
    read = [[*(dict(terms).get(name, 0.0) for name in names), 0.0] for terms in sums]
    return len(written) == len(read) and np.allclose(
        [_coefficients(rule, names) for rule in written], read, rtol=1e-9, atol=0
    )


@lru_cache(maxsize=256)
def _is_limit(text: str, terms: Terms, sign: int, bound: float, relative: bool) -> bool:
    names, weights = [name for name, _ in terms], [weight for _, weight in terms]
    try:
        (rule,) = read_constraint(_with_single_spaces(text, names), [*names, BASELINE])
    except ValueError:
        return False
    written = _coefficients(rule, [*names, BASELINE])
    limit = [1 + bound / 100, 0.0] if relative else [0.0, bound]
    read = sign * np.r_[weights, np.negative(limit)]
    # Both sides may have been divided by a lone metric's weight. In a sum that would change what
    # the baseline stands for.
    factor = abs(written[0] / read[0]) if len(terms) == 1 or not relative else 1.0
    if relative and len(terms) > 1 and not _has_metrics_first(text, sign):
        return False
    return bool(np.allclose(written, factor * read, rtol=1e-9, atol=1e-11 * relative))


def _has_metrics_first(text: str, sign: int) -> bool:
    """Whether the sum that Ax holds is the one that is compared, and not its negative."""
    before, _, _ = text.partition(BASELINE)
    if "<" in before or ">" in before:
        return ("<" in text) == (sign > 0)
    return (">" in text) == (sign > 0)
