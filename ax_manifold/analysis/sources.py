"""A campaign's tasks and fidelities: what they are called, and what their trials cost."""

from __future__ import annotations

from itertools import product

import numpy as np
from ax.core.parameter import RangeParameter
from ax.core.trial_status import TrialStatus

from ax_manifold.analysis.text import counted, number
from ax_manifold.analysis.view import CampaignView
from ax_manifold.parameters.contexts import Role, fidelity_of

PAID_FOR = TrialStatus.RUNNING, TrialStatus.COMPLETED, TrialStatus.FAILED, TrialStatus.EARLY_STOPPED


def source_names(view: CampaignView) -> list[str]:
    """The name of each source, by its number. On a range, a source stands for nearby values too."""
    spellings = []
    for name, context in view.columns.contexts.items():
        is_range = isinstance(context.parameter, RangeParameter)
        others = [f"{name} {'≈' if is_range else '='} {value}" for value in context.values[1:]]
        spellings.append([f"{name} = {context.target}", *others])
    return [", ".join(parts) for parts in product(*spellings)]


def costs_of(view: CampaignView) -> np.ndarray | None:
    """The cost of each row, or None without a fidelity. Trials of other tasks cost nothing."""
    columns, history = view.columns, view.history
    if (fidelity := fidelity_of(columns.contexts)) is None:
        return None
    tasks = {name: each.target for name, each in columns.contexts.items() if each.role is Role.TASK}
    costs = np.zeros(len(history.keys))
    for row in np.flatnonzero(history.having(*PAID_FOR)):
        flat = history.parameters(row)
        if all(flat.get(name) in (None, target) for name, target in tasks.items()):
            costs[row] = fidelity.cost(flat.get(fidelity.parameter.name))
    return costs


def spending(view: CampaignView) -> str:
    """A sentence on what the trials cost, which is empty without a fidelity."""
    if (costs := costs_of(view)) is None:
        return ""
    paid = view.on_target & (costs > 0)
    return (
        f"The trials cost {number(costs.sum())}, of which {number(costs[paid].sum())} went on "
        f"{counted(int(paid.sum()), 'trial')} of the target."
    )
