"""Unit vectors whose components are bounded: the domain of spheres and simplices."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ax_manifold.manifolds.linalg import TINY, dot, uniform

MOST_BRANCHES = 5_000


def innermost(low: Tensor, high: Tensor) -> Tensor:
    """The shortest vector of a box."""
    return torch.zeros_like(low).clamp(low, high)


def outermost(low: Tensor, high: Tensor) -> Tensor:
    """A longest vector of a box."""
    return torch.where(low.abs() > high.abs(), low, high)


def nearest_unit_vector(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """A unit vector of the box, the nearest to `x` whenever clip(t x) reaches length one.

    The squared length of clip(t x) is piecewise linear in t^2, so a binary search over its
    knots finds t exactly.
    """
    x = torch.where(x.abs() < 1e-100, 0.0, x)
    divisor = torch.where(x == 0, math.inf, x)
    knots = torch.cat([torch.zeros_like(x[..., :1]), low / divisor, high / divisor], -1)
    knots = knots.clamp_min(0).sort(-1).values

    def squared_length(t: Tensor) -> Tensor:
        clipped = (t * x).clamp(low, high)
        return dot(clipped, clipped)

    left = torch.zeros_like(x[..., :1], dtype=torch.long)
    right = left + knots.shape[-1] - 1
    for _ in range(knots.shape[-1].bit_length()):
        middle = (left + right) // 2
        short = squared_length(knots.gather(-1, middle)) < 1
        left, right = torch.where(short, middle, left), torch.where(short, right, middle)
    before, after = knots.gather(-1, left), knots.gather(-1, right)
    start, end = squared_length(before), squared_length(after)
    share = ((1 - start) / (end - start).clamp_min(TINY)).clamp(0, 1)
    y = (torch.lerp(before**2, after**2, share).sqrt() * x).clamp(low, high)

    missing = 1 - dot(y, y)
    if (missing <= 1e-13).all():
        return y
    # If x points away from the box, no t is enough. Components then go to their far bounds, in
    # the order of what that costs for the length it adds.
    far = outermost(low, high)
    gains = (far**2 - y**2).clamp_min(0)
    order = (x * (y - far) / gains.clamp_min(TINY)).argsort(dim=-1, stable=True)
    ranked = gains.gather(-1, order)
    taken = (missing - ranked.cumsum(-1) + ranked).clamp_min(0).minimum(ranked)
    added = torch.zeros_like(y).scatter(-1, order, taken)
    grown = (far.sign() * (y**2 + added).sqrt()).clamp(low, high)
    return torch.where((added > 0) & (missing > 1e-13), grown, y)


def nearest_facing_away(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The unit vector of the box that is nearest to one `x`, also if `x` points away from the box.

    The corner that `x` points to is then too short, and the cost of the squared length that each
    component adds is concave. That is a knapsack problem, solved by branch and bound (Falk and
    Soland 1969).
    """
    corner = torch.where(x > 0, high, torch.where(x < 0, low, innermost(low, high))).numpy()
    if (missing := 1 - corner @ corner) <= 0:
        return nearest_unit_vector(x, low, high)
    far = outermost(low, high).numpy()

    def grown(added: np.ndarray) -> np.ndarray:
        return np.where(added > 0, np.sign(far) * np.sqrt(corner**2 + added), corner)

    def costs(added: np.ndarray) -> np.ndarray:
        return x.numpy() * (corner - grown(added))

    best, least_cost = nearest_unit_vector(x, low, high), math.inf
    waiting = [(0.0, 0, np.zeros_like(far), (far**2 - corner**2).clip(min=0))]
    for number in range(1, MOST_BRANCHES):
        if not waiting or waiting[0][0] >= least_cost - 1e-12:
            break
        _, _, least, most = heapq.heappop(waiting)
        room, needed = most - least, missing - least.sum()
        if not -1e-13 <= needed <= room.sum() + 1e-13:
            continue
        # Chords lie below the costs, and the cheapest are filled first.
        slopes = (costs(most) - costs(least)) / np.maximum(room, TINY)
        order, added = slopes.argsort(kind="stable"), least.copy()
        left = needed - room[order].cumsum() + room[order]
        added[order] += np.where(left > 1e-13, left.clip(max=room[order]), 0.0)
        chords, true = costs(least) + slopes * (added - least), costs(added)
        if true.sum() < least_cost:
            best, least_cost = torch.from_numpy(grown(added)).clamp(low, high), true.sum()
        split = np.arange(len(far)) == (true - chords).argmax()
        heapq.heappush(waiting, (chords.sum(), -number, least, np.where(split, added, most)))
        heapq.heappush(waiting, (chords.sum(), number, np.where(split, added, least), most))
    return best


def pairwise_walk(
    x: Tensor,
    low: Tensor,
    high: Tensor,
    shift: Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]],
    allowed: Callable[[Tensor], Tensor],
    generator: torch.Generator,
) -> Tensor:
    """A Metropolis walk that moves disjoint pairs of components at once.

    Args:
        x: `n x width` starting points.
        low: The lower bound of each component.
        high: The upper bound of each component.
        shift: Takes both halves of the pairs and a signed step to new halves. It must keep the
            manifold's measure, and the opposite step must undo it.
        allowed: Any further condition on whole points.
        generator: The source of randomness.
    """
    count, width = x.shape
    for _ in range(300):
        order = torch.randperm(width, generator=generator).to(x.device)
        first, second = order[: width // 2], order[width // 2 : 2 * (width // 2)]
        room = torch.minimum((high - low)[first], (high - low)[second])
        size = 100.0 ** -(uniform(count, 1, generator=generator).to(x) ** 2)
        step = room * size * (2 * uniform(count, len(first), generator=generator).to(x) - 1)
        a, b = shift(x[:, first], x[:, second], step)
        fits = (a >= low[first]) & (a <= high[first]) & (b >= low[second]) & (b <= high[second])
        proposal = x.clone()
        proposal[:, first] = torch.where(fits, a, x[:, first])
        proposal[:, second] = torch.where(fits, b, x[:, second])
        x = torch.where(allowed(proposal).unsqueeze(-1), proposal, x)
    return x
