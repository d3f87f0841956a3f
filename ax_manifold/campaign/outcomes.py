"""Checking the results that users hand in, before anything changes."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any

from ax_manifold.errors import ManifoldInputError, loosely
from ax_manifold.expressions.goals import Goals, formula_in


def check_metric_names(given: Collection[str], known: Collection[str], goals: Goals) -> None:
    """Refuse a name that Ax would track as a new metric, leaving the trial without its result.

    That is a misspelt metric, or a term of a formula that is given in place of its metrics.
    """
    absent = {loosely(name): name for name in known if name not in given}
    for name in given:
        if name not in known and loosely(name) in absent:
            raise ManifoldInputError(
                f"There is no metric {name!r}. Write {absent[loosely(name)]!r}, or add it with "
                "configure_tracking_metrics."
            )
    for name in set(given) - set(goals.signatures) if goals.is_formula else ():
        is_term = any(name in text for text in (goals.expression, *goals.texts))
        rule = formula_in(name, {*goals.signatures, *goals.parameters}) if is_term else None
        if rule and (missing := sorted(goals.signatures.keys() & set(rule.names) - set(given))):
            raise ManifoldInputError(
                f"The optimization works {name!r} out by itself, so give {missing} instead. If it "
                f"is one metric, call configure_tracking_metrics([{name!r}]), and then "
                "configure_optimization again."
            )


def check_outcomes(raw_data: Any) -> dict[str, Any]:
    """`raw_data` with plain floats, and NaN for infinities, which Ax can neither rank nor store."""
    if not isinstance(raw_data, Mapping) or not raw_data:
        raise ManifoldInputError(
            f"raw_data must map metric names to outcomes, not {raw_data!r:.80}."
        )
    checked = {}
    for metric, outcome in raw_data.items():
        mean, sem = (
            outcome if isinstance(outcome, tuple | list) and len(outcome) == 2 else (outcome, None)
        )
        try:
            if (
                isinstance(mean, str)
                or not isinstance(metric, str)
                or (sem is not None and sem < 0)
            ):
                raise TypeError
            mean, sem = (math.nan if v is None or math.isinf(v) else float(v) for v in (mean, sem))
        except (TypeError, ValueError):
            raise ManifoldInputError(
                f"The outcome {outcome!r:.80} of metric {metric!r} is not valid. Give a number, or "
                "a pair of a mean and a non-negative standard error."
            ) from None
        checked[metric] = mean if math.isnan(sem) else (mean, sem)
    return checked
