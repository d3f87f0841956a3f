"""Which rigs the next trial may be run on, from what has been spent so far."""

from __future__ import annotations

import numpy as np
import torch

from ax_manifold.domains.sources import TARGET
from ax_manifold.engine.data import Data, Domain, Rig
from ax_manifold.models.data import Array

# Costs, as shares of the target's.
WORTHWHILE = 2 / 3  # a dearer stand-in is never suggested
OPENING = 1.0  # what the cheap rigs get before the target's first trial
BETWEEN = 1.0  # the most that they get between two of the target's
OPENING_TRIALS = 5  # the least on each


def eligible_rigs(data: Data, domain: Domain) -> list[Rig]:
    """The rig that the next trial is for, and then any cheaper ones that may take its place."""
    rigs = sorted(domain.rigs, key=lambda rig: rig.cost) or [Rig(TARGET, 1.0, {}, domain.region)]
    target = next((rig for rig in rigs if rig.source == TARGET), None)
    if target is None:
        return rigs[:1]
    cheap = [rig for rig in rigs if rig is not target and rig.cost <= WORTHWHILE]
    if not cheap:
        return [target]
    sources = sources_so_far(data, domain)
    for rig in cheap:
        affordable = min(OPENING / rig.cost / len(cheap), 10 + 5 * domain.modelled.dim)
        if (sources == rig.source).sum() < max(affordable, OPENING_TRIALS):
            return [rig]
    if (sources == TARGET).sum() < 2:  # the least that can show any agreement
        return [target]
    spent = spent_since_target(data, domain)
    return [target, *(rig for rig in cheap if spent + rig.cost <= BETWEEN + 1e-9)]


def sources_so_far(data: Data, domain: Domain) -> Array:
    """Of all trials in order, and then of the pending points that are no trials yet."""
    pending = data.pending
    if len(data.x) and len(pending):
        pending = pending[torch.cdist(pending, data.x, p=torch.inf).amin(-1) > 0]
    return domain.sources.of(torch.cat([data.x, pending]))


def spent_since_target(data: Data, domain: Domain) -> float:
    """The cost of the trials after the target's last."""
    sources = sources_so_far(data, domain)
    since = sources[np.flatnonzero(sources == TARGET).max(initial=-1) + 1 :]
    return sum(rig.cost * int((since == rig.source).sum()) for rig in domain.rigs)
