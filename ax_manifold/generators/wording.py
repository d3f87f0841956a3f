"""What the names in an objective or a limit stand for. It is settled once, at configuration."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

from ax.core import Experiment
from ax.core.optimization_config import OptimizationConfig

from ax_manifold.errors import ManifoldInputError, loosely
from ax_manifold.generators import internals
from ax_manifold.generators.computed import formula_in
from ax_manifold.generators.formulas import Formulas, NoMetricError, formulas_of
from ax_manifold.generators.objectives import read_config

# In an experiment's properties: the metrics that are named like a parameter and were only logged.
LOGGED = f"{internals.KEY}_logged"


def declared_metrics(experiment: Experiment) -> set[str]:
    """The metrics that an expression can name. Logging a result takes no parameter's name away."""
    return experiment.metrics.keys() - set(internals.properties(experiment).get(LOGGED, ()))


def read_optimization(
    objective: str,
    limits: Sequence[str] | None,
    metrics: Collection[str],
    parameters: Collection[str],
) -> OptimizationConfig:
    """Ax's own config if the texts are weighted sums of metrics, and otherwise one of `Formulas`.

    A name is one of the declared `metrics`, or else one of the `parameters`, or else a new metric.
    """
    settings = {name for name in parameters if name not in metrics}
    config = _read(objective, limits, metrics, settings)
    known = {loosely(name): name for name in (*metrics, *settings)}
    for name in sorted(config.metric_names - {*metrics, *settings}):
        if meant := known.get(loosely(name)):
            kind = "parameter" if meant in settings else "metric"
            raise ManifoldInputError(
                f"There is no {name!r}. For the {kind}, write {meant!r}. For a further metric, "
                f"first call configure_tracking_metrics([{name!r}])."
            )
    return config


def _read(
    objective: str, limits: Sequence[str] | None, metrics: Collection[str], settings: set[str]
) -> OptimizationConfig:
    try:
        config = read_config(objective, limits)
    except ManifoldInputError:
        if isinstance(limits, str) or not all(
            isinstance(t, str) for t in (objective, *(limits or ()))
        ):
            raise
        return Formulas(objective, limits or (), metrics, settings).config()
    for name in config.metric_names - set(metrics):
        if name in settings or _is_formula(name, metrics, settings):
            with suppress(NoMetricError):  # then the names can only be those of metrics
                return Formulas(objective, limits or (), metrics, settings).config()
    return config


def _is_formula(name: str, metrics: Collection[str], settings: set[str]) -> bool:
    """Whether text that Ax takes for one name, such as `a/b`, is to be modelled by its parts."""
    rule = formula_in(name, {*metrics, *settings})
    if rule is None:
        return False
    # An absolute value has a kink at its optimum, which a model of the whole would smooth away.
    has_kink = any(step.operation == "abs" for step in rule.steps)
    return has_kink or not settings.isdisjoint(rule.names) or set(rule.names) <= set(metrics)


def texts_of(config: OptimizationConfig) -> tuple[str, list[str]]:
    """The objective and the limits, as they were written."""
    formulas = formulas_of(config)
    limits: list[Any] = config.all_constraints
    texts = formulas.texts if formulas else [each.expression for each in limits]
    return config.objective.expression, list(texts)


def check_not_a_term(given: Collection[str], config: OptimizationConfig | None) -> None:
    """Refuse a result that is named after a term of a formula, in place of the term's metrics."""
    formulas = formulas_of(config)
    if config is None or formulas is None:
        return
    for name in set(given) - config.metric_names:
        is_term = any(name in text for text in (formulas.expression, *formulas.texts))
        rule = formula_in(name, {*config.metric_names, *formulas.parameters}) if is_term else None
        if rule and (missing := sorted(config.metric_names.intersection(rule.names) - set(given))):
            raise ManifoldInputError(
                f"The optimization works {name!r} out by itself, so give {missing} instead. If it "
                f"is one metric, call configure_tracking_metrics([{name!r}]), and then "
                "configure_optimization again."
            )
