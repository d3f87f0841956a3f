"""Whether an optimisation's text is Ax's weighted sum of metrics, or a formula.

To Ax, `a/b` and `log(v)` are the names of metrics, and `oil` may be a metric beside a parameter of
that name. So the reading follows what is reported: a name that has results is a metric.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

from ax.core import Experiment
from ax.core.optimization_config import OptimizationConfig

from ax_manifold.errors import ManifoldInputError
from ax_manifold.generators import internals
from ax_manifold.generators.formulas import Formulas, NoMetricError, formulas_of
from ax_manifold.generators.objectives import read_config
from ax_manifold.parameters.formulas import read_objectives


def read_optimization(
    objective: str,
    limits: Sequence[str] | None,
    metrics: Collection[str],
    parameters: Collection[str],
) -> OptimizationConfig:
    """`metrics` are the names that are known to be metrics."""
    settings = {name for name in parameters if name not in metrics}
    try:
        config = read_config(objective, limits)
    except ManifoldInputError:
        if isinstance(limits, str) or not all(
            isinstance(t, str) for t in (objective, *(limits or ()))
        ):
            raise
        return Formulas(objective, limits or (), metrics, settings).config()
    known = {*metrics, *settings}
    for name in config.metric_names - set(metrics):
        if name in settings or parts_of(name, known) <= known:
            with suppress(NoMetricError):  # then the names can only be those of metrics
                return Formulas(objective, limits or (), metrics, settings).config()
    return config


def parts_of(name: str, known: Collection[str]) -> set[str]:
    """The names in a metric's name, if that is a formula. Otherwise the name itself."""
    try:
        (rule,) = read_objectives(name, known)
        return set(rule.names) if len(rule.steps) > 1 else {name}
    except ValueError:
        return {name}


def texts_of(config: OptimizationConfig) -> tuple[str, list[str]]:
    """The objective and the limits, as they were written."""
    formulas = formulas_of(config)
    limits: list[Any] = config.all_constraints
    texts = formulas.texts if formulas else [each.expression for each in limits]
    return config.objective.expression, list(texts)


def is_open(config: OptimizationConfig, reported: Collection[str], new: Collection[str]) -> bool:
    """Whether results of some `new` metrics could change how a config is read."""
    objective, limits = texts_of(config)
    if formulas_of(config) is not None:
        return any(
            name in text for name in set(new) - config.metric_names for text in (objective, *limits)
        )
    waiting = config.metric_names - {*reported, *new}
    return any(not parts_of(name, new).isdisjoint(new) for name in waiting)


def possible_ratios(experiment: Experiment) -> dict[str, set[str]]:
    """For each needed metric without results whose name is a formula, the metrics in that."""
    config, parameters = experiment.optimization_config, set(experiment.search_space.parameters)
    known = {*parameters, *experiment.metrics}
    found = {}
    for name in config.metric_names if config else ():
        parts = parts_of(name, known - {name}) - parameters
        if parts != {name} and all(
            row.metric_name != name for row in internals.rows_of(experiment.data)
        ):
            found[name] = parts
    return found
