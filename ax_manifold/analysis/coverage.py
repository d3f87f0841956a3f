"""How much of the domain the trials have looked at."""

from __future__ import annotations

import torch

from ax_manifold.analysis.campaign import Campaign
from ax_manifold.domains.nearness import separation
from ax_manifold.manifolds.base import TOLERANCE

NEAR = 0.1  # of each range
SAMPLES = 2500  # for a standard error of one percentage point at most
MOST_NUMBERS = 2**22  # that one comparison of samples with trials holds


def coverage(campaign: Campaign) -> float:
    """The share of the domain that is `NEAR` one of the target's trials in every setting.

    A trial that failed has been looked at too.
    """
    manifold, samples = campaign.columns.layout.manifold, campaign.sample(SAMPLES)
    trials = campaign.history.x[(campaign.measured & campaign.on_target) | campaign.failed]
    far = samples
    for part in trials.split(max(1, MOST_NUMBERS // (SAMPLES * manifold.embedded_width))):
        gaps = separation(manifold, far[:, None], part).amax(-1)
        if len(far := far[torch.all(gaps > NEAR + TOLERANCE, -1)]) == 0:
            break
    return (len(samples) - len(far)) / max(len(samples), 1)
