"""What a recommendation must say: which settings were moved, and which better trials are out."""

from __future__ import annotations

import math

import numpy as np

from ax_manifold.acquisition.objective import Objective
from ax_manifold.errors import listed
from ax_manifold.generators.history import History
from ax_manifold.generators.placement import Placement, settings_at
from ax_manifold.generators.recommendation import Estimates, kept_out
from ax_manifold.parameters.breaches import breaches, shown, some

MOST_NAMED = 3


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
    """Says which of some recommended rows were run at other settings. Empty if none was."""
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
    objective: Objective,
    placement: Placement,
    recommended: Estimates,
    wrong: np.ndarray | None,
) -> str:
    """Names the rules that keep better trials than the `recommended` out. Empty if none does."""
    rows = kept_out(history, objective, placement, recommended, wrong)
    merit = "would add to the front" if objective.is_multi_objective else "measured better"
    merit = merit if len(recommended.rows) else "has its results"
    parts = [
        f"Trial {history.keys[row][0]} {merit}, but cannot be recommended: "
        f"{_causes(history, placement, row)}."
        for row in rows[:MOST_NAMED]
    ]
    if others := [history.keys[row][0] for row in rows[MOST_NAMED:]]:
        parts.append(f"Rules also keep out trials {listed(others)}.")
    return " ".join(parts)
