"""What the next trial is for: to check a reading, to improve on the best, or to look elsewhere."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ax_manifold.manifolds import Product
from ax_manifold.models.belief import Belief
from ax_manifold.models.forms import Array, as_array
from ax_manifold.policy.contest import Contest
from ax_manifold.policy.gain import Quantity, undominated
from ax_manifold.policy.goals import Goals
from ax_manifold.policy.proposal import Plan, Turn

NOISY = 3e-3  # the noise's share of the outcomes' variance
NOISE_MARGIN = 2.0  # in its standard deviations: smaller gains could not be told from luck
LEAST_TRIALS = 12  # before a search can be said to have stalled
# Gains, as shares of how far the best result lies ahead of those that are FAR spreads away.
PROGRESS, POLISH, FAR = 0.05, 0.001, 0.3
# A stalled model has proved too sure that nothing better exists. Its deviations are multiplied,
# and only gains of some standard deviations of the outcome count.
BOLDNESS, BOLD_MARGIN = 1.5, 0.5


def take_turn(manifold: Product, contests: Sequence[Contest], goals: Goals, turn: Turn) -> Plan:
    """The default's plan for a suggestion."""
    plan, lead = Plan([contest.belief() for contest in contests]), contests[turn.lead]
    x, patience = (
        lead.belief().x,
        max(4, manifold.dim // 2),
    )  # progress is slower in more dimensions
    if len(x) < 8 or not np.isfinite(gains := _gains(plan.beliefs, goals, turn.domain, x)).any():
        return plan
    # A projection cannot see what it leaves out, so it has no say in where else to look.
    whole = [contest.belief(contest.best_of_whole_space) for contest in contests]
    if len(goals.weights) > 1:
        stalled = not undominated(gains.clip(-1e300))[-2 * patience :].any()
        return Plan(whole, boldness=BOLDNESS) if stalled and turn.number % 2 else plan
    places = as_array(manifold.embed(x)) * manifold.balance
    if (row := _unchecked_record(lead, places)) is not None:
        return plan._replace(repeat=x[row])
    if (noise := float(np.median(lead.belief().noise))) > NOISY:
        if turn.number % 3 == 0:  # measure where the best is thought to be, to make sure of it
            return plan._replace(margin=-1.0, boldness=0.01)
        plan = plan._replace(margin=NOISE_MARGIN * noise**0.5)
    since_progress, since_polish = _trials_since(places, gains[:, 0], (PROGRESS, POLISH))
    if len(x) < LEAST_TRIALS or since_progress < patience:
        return plan
    # The best result is polished for as long as that pays, and ever less often once it does not.
    period = 1 if since_polish < 2 else 2 if since_polish < 8 else 6
    return Plan(whole, margin=BOLD_MARGIN, boldness=BOLDNESS) if turn.number % period else plan


def _gains(beliefs: Sequence[Belief], goals: Goals, domain: Product, x: Tensor) -> Array:
    """`n x objectives` modelled results, and minus infinity where a point is not feasible."""
    counts = as_array(domain.admits(x))
    for row, limit in zip(goals.matrix, goals.limits, strict=True):
        quantity = Quantity(beliefs, row)
        counts = counts & (quantity.means(x) <= quantity.latent(limit))
    objectives = [Quantity(beliefs, row) for row in goals.weights]
    values = np.array([each.value(each.means(x)) for each in objectives]).T
    return np.where(counts[:, None], values, -np.inf)


def _trials_since(places: Array, merits: Array, shares: Sequence[float]) -> list[int]:
    """How many trials ago the record last rose by each share of its lead."""
    best, counted = merits.argmax(), np.isfinite(merits)
    far = counted & (np.linalg.norm(places - places[best], axis=1) > FAR)
    lead = merits[best] - np.median(merits[far if far.any() else counted])
    return [len(merits) - 1 - int(np.argmax(merits >= merits[best] - s * lead)) for s in shares]


def _unchecked_record(contest: Contest, places: Array) -> int | None:
    """A doubted reading that would be the best, unless a later trial is its nearest neighbour."""
    for row in contest.records:
        gaps = np.linalg.norm(places - places[row], axis=1)
        gaps[row] = np.inf
        if gaps.argmin() < row:
            return row
    return None
