"""Maximise a function over a domain from many starts."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ax_manifold.manifolds import Manifold
from ax_manifold.manifolds.linalg import uniform
from ax_manifold.optim.solvers import Loss, check_count, minimize


@dataclass(frozen=True)
class Effort:
    """How hard to search.

    Attributes:
        optimizer: The solver's name.
        num_restarts: How many of the raw samples the solver starts from.
        raw_samples: How many points are scored first, half of them around the anchors.
        iterations: The most steps of the solver.
    """

    optimizer: str = "adam"
    num_restarts: int = 8
    raw_samples: int = 384
    iterations: int = 8

    def __post_init__(self) -> None:
        check_count("num_restarts", self.num_restarts, 10_000)
        check_count("raw_samples", self.raw_samples, 10**6)


def ranked_maxima(
    score: Loss,
    domain: Manifold,
    anchors: Tensor,
    generator: torch.Generator,
    effort: Effort,
    chunk: int = 128,
) -> tuple[Tensor, Tensor]:
    """Local maxima of `score`, followed by the samples they came from, best first.

    Args:
        score: Takes `n x width` points to `n` values.
        domain: Where to search.
        anchors: `k x width` good points, the best first. Half the starts lie around them.
        generator: The source of randomness.
        effort: The solver and its budget.
        chunk: The most points to score at once.

    Returns:
        Points of the domain and their scores. There may be none, if discrete parameters and
        constraints leave little room.
    """
    half = max(effort.raw_samples // 2, 1)
    groups = [domain.scatter(half, generator).to(anchors)]
    if len(anchors) > 0:
        rows = (uniform(half, generator=generator) ** 3 * len(anchors)).long()
        radii = 10 ** (-3 * uniform(half, 1, generator=generator) ** 2 - 0.2)
        groups.append(domain.perturb(domain.confine(anchors)[rows], radii.to(anchors), generator))
    samples = domain.snap(torch.cat(groups))

    def scores(x: Tensor) -> Tensor:
        with torch.no_grad():
            return torch.cat([score(part) for part in x.split(chunk)]).nan_to_num(-torch.inf)

    values = scores(samples)
    # Each group gets its share of restarts, or the samples near the anchors would take them all.
    share = min(max(effort.num_restarts // len(groups), 1), half)
    best = [part.topk(share).indices + half * i for i, part in enumerate(values.split(half))]

    def climb(x: Tensor, within: Manifold) -> Tensor:
        return minimize(lambda z: -score(z), x, within, effort.optimizer, effort.iterations, 1e-3)[
            0
        ]

    peaks = climb(samples[torch.cat(best)], domain)
    if domain.discrete:
        peaks = domain.snap(peaks)
        peaks = climb(peaks, domain.pinned(peaks))
    points, values = torch.cat([peaks, samples]), torch.cat([scores(peaks), values])
    order = values.argsort(descending=True, stable=True)
    order = order[domain.contains(points[order])]
    return points[order], values[order]
