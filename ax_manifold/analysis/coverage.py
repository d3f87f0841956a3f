"""How much of the domain the trials have looked at."""

from __future__ import annotations

from ax_manifold.analysis.view import CampaignView
from ax_manifold.domains.nearness import is_near

NEAR = 0.1  # of each range
SAMPLES = 2500  # for a standard error of one percentage point at most


def coverage(campaign: CampaignView) -> float:
    """The share of the domain that is `NEAR` one of the target's trials in every setting.

    A trial that failed has been looked at too.
    """
    manifold, samples = campaign.columns.layout.manifold, campaign.sample(SAMPLES)
    trials = campaign.history.x[(campaign.measured & campaign.on_target) | campaign.failed]
    return int(is_near(manifold, samples, trials, NEAR).sum()) / max(len(samples), 1)
