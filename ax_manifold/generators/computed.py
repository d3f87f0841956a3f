"""Metrics with a name like `foam/price`, which a result may give whole or by its parts."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import numpy as np
from ax.core import Experiment
from ax.core.data import DataRow

from ax_manifold.domains.arithmetic import Rule
from ax_manifold.generators import internals
from ax_manifold.parameters.formulas import read_objectives


def formula_in(name: str, known: Collection[str]) -> Rule | None:
    """The arithmetic that a metric's name spells, if it spells any."""
    if name.isidentifier():
        return None
    try:
        (rule,) = read_objectives(name, set(known) - {name})
    except ValueError:
        return None
    return rule if len(rule.steps) > 1 else None


def computed_metrics(experiment: Experiment) -> dict[str, Rule]:
    """The formula of each metric of the optimization whose name is arithmetic of other metrics."""
    config, parameters = experiment.optimization_config, experiment.search_space.parameters
    rules = {n: formula_in(n, experiment.metrics) for n in (config.metric_names if config else ())}
    return {
        n: rule for n, rule in rules.items() if rule and parameters.keys().isdisjoint(rule.names)
    }


def computed_rows(experiment: Experiment, new: Sequence[DataRow]) -> list[DataRow]:
    """The results that follow from `new` ones, together with those that their trials have.

    A metric that the new results give themselves is left as given.
    """
    if not (rules := computed_metrics(experiment)):
        return []
    earlier = {_key(row): row for row in internals.rows_of(experiment.data)}
    given, rows = {_key(row): row for row in new}, []
    for name, rule in rules.items():
        places = {_key(row)[1:]: row for row in new if row.metric_name in rule.names}
        for place, row in places.items():
            keys = [(part, *place) for part in rule.names]
            parts = [
                given.get(key) or earlier[key] for key in keys if key in given or key in earlier
            ]
            if len(parts) < len(keys) or (name, *place) in given:
                continue
            means, sems = np.array([(part.mean, part.se) for part in parts], dtype=float).T
            mean, _, slopes = rule.excess(means, with_slopes=True)
            sem = math.hypot(*(slopes * sems))  # to first order, with independent errors
            signature = experiment.metrics[name].signature
            rows.append(
                DataRow(row.trial_index, row.arm_name, name, signature, float(mean), sem, row.step)
            )
    return rows


def _key(row: DataRow) -> tuple[str, int, float | None]:
    step = None if row.step is None or math.isnan(row.step) else row.step
    return row.metric_name, row.trial_index, step
