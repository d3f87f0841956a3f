"""Which fidelities the next trial may be run on, from what has been spent so far."""

from __future__ import annotations

import numpy as np
import torch

from ax_manifold.domains.sources import TARGET
from ax_manifold.engine.data import Data, Domain, Fidelity
from ax_manifold.models.query import Array

# Costs, as shares of the target's.
WORTHWHILE = 2 / 3  # a dearer stand-in is never suggested
OPENING = 1.0  # what the cheap fidelities get before the target's first trial
BETWEEN = 1.0  # the most that they get between two of the target's
OPENING_TRIALS = 5  # the least on each


def eligible_fidelities(data: Data, domain: Domain) -> list[Fidelity]:
    """The fidelity that the next trial is for, and any cheaper ones that may take its place."""
    fidelities = sorted(domain.fidelities, key=lambda fidelity: fidelity.cost) or [
        Fidelity(TARGET, 1.0, {}, domain.region)
    ]
    target = next((fidelity for fidelity in fidelities if fidelity.source == TARGET), None)
    if target is None:
        return fidelities[:1]
    cheap = [
        fidelity
        for fidelity in fidelities
        if fidelity is not target and fidelity.cost <= WORTHWHILE
    ]
    if not cheap:
        return [target]
    sources = sources_so_far(data, domain)
    for fidelity in cheap:
        affordable = min(OPENING / fidelity.cost / len(cheap), 10 + 5 * domain.modelled.dim)
        if (sources == fidelity.source).sum() < max(affordable, OPENING_TRIALS):
            return [fidelity]
    if (sources == TARGET).sum() < 2:  # the least that can show any agreement
        return [target]
    spent = spent_since_target(data, domain)
    return [target, *(fidelity for fidelity in cheap if spent + fidelity.cost <= BETWEEN + 1e-9)]


def sources_so_far(data: Data, domain: Domain) -> Array:
    """The source of each trial in order, and then of each pending point that is no trial yet."""
    pending = data.pending
    if len(data.x) and len(pending):
        pending = pending[torch.cdist(pending, data.x, p=torch.inf).amin(-1) > 0]
    return domain.sources.of(torch.cat([data.x, pending]))


def spent_since_target(data: Data, domain: Domain) -> float:
    """The cost of the trials after the target's last."""
    sources = sources_so_far(data, domain)
    since = sources[np.flatnonzero(sources == TARGET).max(initial=-1) + 1 :]
    return sum(
        fidelity.cost * int((since == fidelity.source).sum()) for fidelity in domain.fidelities
    )
