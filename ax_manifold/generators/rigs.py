"""The ways of running a trial that one call may choose among."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import torch

from ax_manifold.engine.data import Rig
from ax_manifold.parameters.columns import Columns
from ax_manifold.parameters.contexts import fidelity_of
from ax_manifold.parameters.scales import to_numbers


def rigs_of(
    columns: Columns, fixed: Mapping[str, Any], affordable: Collection[Any] | None
) -> list[Rig]:
    """One for each `affordable` fidelity, by default all, unless one is `fixed`."""
    if not columns.contexts:
        return []
    fidelity = fidelity_of(columns.contexts)
    settings = {name: fixed.get(name, each.target) for name, each in columns.contexts.items()}
    if fidelity is None or fidelity.parameter.name in fixed:
        return [_rig(columns, fixed, settings, 1.0)]
    rigs = []
    for value in fidelity.values if affordable is None else affordable:
        own = settings | {fidelity.parameter.name: value}
        if not columns.is_empty({**fixed, **own}):
            cost = fidelity.cost(value) / fidelity.cost(fidelity.target)
            rigs.append(_rig(columns, fixed, own, cost))
    return rigs


def _rig(
    columns: Columns, fixed: Mapping[str, Any], settings: Mapping[str, Any], cost: float
) -> Rig:
    values, point = {}, torch.zeros(1, len(columns.bounds), dtype=torch.float64)
    for name, value in settings.items():
        column = columns.index[name]
        point[0, column] = values[column] = float(
            to_numbers(columns.parameters[column], [value])[0]
        )
    return Rig(
        int(columns.sources.of(point)[0]), cost, values, columns.domain({**fixed, **settings})
    )
