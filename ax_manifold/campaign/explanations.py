"""Telling the user which rules trials break, and what that does to the recommendation."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ax_manifold.campaign.history import History
from ax_manifold.campaign.placement import Placement, settings_at
from ax_manifold.campaign.recommendation import Estimates, kept_out
from ax_manifold.errors import listed, warn
from ax_manifold.parameters.breaches import breaches, shown, some
from ax_manifold.parameters.columns import Columns

MOST_NAMED = 3
MOST_CAUSES = 5
CAUSES = {
    "domain": "Parameter {!r:.200} lies outside its domain",
    "steps": "Parameter {!r:.200} is far from its steps",
    "constraint": "The constraint {!r:.200} is broken",
}


def _changes(history: History, placement: Placement, row: int) -> str:
    run, new = history.parameters(row), settings_at(history, placement, row)
    names = [
        name
        for name, value in new.items()
        if run.get(name, value) != value and not math.isclose(run[name], value, rel_tol=1e-12)
    ]
    before = some([f"{name} = {shown(run[name], new[name])}" for name in names])
    after = some([f"{name} = {shown(new[name], run[name])}" for name in names])
    return f"Trial {history.keys[row][0]} was run at {before}, and is recommended at {after}."


def on_moved(history: History, placement: Placement, rows: np.ndarray, modelled: bool) -> str:
    """A message on the recommended rows that were run at other settings, or an empty one."""
    rows = rows[placement.moved[rows]]
    if len(rows) == 0:
        return ""
    parts = [_changes(history, placement, row) for row in rows[:MOST_NAMED]]
    if others := [history.keys[row][0] for row in rows[MOST_NAMED:]]:
        parts.append(f"Trials {listed(others)} differ slightly too.")
    parts.append("These are the nearest settings that obey all rules.")
    parts.append(
        "The model's estimates are for them."
        if modelled
        else "The results given are as measured, and may differ there."
    )
    return " ".join(parts)


def _causes(history: History, placement: Placement, row: int) -> str:
    found, run = breaches(history.columns, history.x[[row]]), history.parameters(row)
    found = [breach for breach in found if not breach.slight[0]] or found
    causes = [
        f"{subject!r:.200} does not hold at {explain(run)}"
        if kind == "constraint"
        else explain(run)
        for kind, subject, _, _, explain in found[:MOST_NAMED]
    ]
    if not causes:
        disabled = [p for p in history.columns.parameters if p.is_disabled]
        causes = [f"{p.name} is held at {shown(p.default_value)}" for p in disabled]
    if placement.inside[row]:
        causes.append("the nearest settings that obey the rules did worse, or miss a limit")
    return "; ".join(causes)


def on_kept_out(
    history: History,
    placement: Placement,
    recommended: Estimates,
    wrong: np.ndarray | None,
) -> str:
    """A message on the rules that exclude trials better than the `recommended`, or an empty one."""
    rows = kept_out(history, placement, recommended, wrong)
    merit = "would add to the front" if history.objective.is_multi_objective else "measured better"
    merit = merit if len(recommended.rows) else "has its results"
    parts = [
        f"Trial {history.keys[row][0]} {merit}, but cannot be recommended: "
        f"{_causes(history, placement, row)}."
        for row in rows[:MOST_NAMED]
    ]
    if others := [history.keys[row][0] for row in rows[MOST_NAMED:]]:
        parts.append(f"Rules also keep out trials {listed(others)}.")
    return " ".join(parts)


def warn_of_broken_rules(columns: Columns, trials: Mapping[int, Mapping[str, Any]]) -> None:
    """One warning for all of some new trials that lie outside the domain or break a constraint.

    Amounts are seldom weighed to the step, so those that are slightly off one get none.
    """
    x = columns.encode(list(trials.values()))
    readable = x.isfinite().all(-1)
    indices = [index for index, is_read in zip(trials, readable, strict=True) if is_read]
    causes = []
    for column, name in enumerate(columns.names if len(indices) < len(trials) else ()):
        # No model can read a value that a choice does not list, or zero on a log scale.
        p, pairs = (
            columns.search_space[name],
            zip(trials.items(), x[:, column].isnan(), strict=True),
        )
        if own := [i for (i, flat), nan in pairs if nan and not p.validate(flat.get(name))]:
            causes.append(f"{CAUSES['domain'].format(name)} in trials {listed(own)}.")
    for kind, subject, where, slight, explain in breaches(columns, x[readable]) if indices else ():
        if own := [index for index, far in zip(indices, where & ~slight, strict=True) if far]:
            example = f"in trial {own[0]}, " * (len(own) > 1) + explain(trials[own[0]])
            causes.append(f"{CAUSES[kind].format(subject)} in trials {listed(own)}: {example}.")
    if causes:
        more = [f"So are {len(causes) - MOST_CAUSES} more rules."] * (len(causes) > MOST_CAUSES)
        fate = (
            "Such out-of-design trials are kept and learned from. They are never recommended as "
            "run, but the nearest settings that obey the rules may be, if they differ slightly."
        )
        warn(" ".join([*causes[:MOST_CAUSES], *more, fate]))
