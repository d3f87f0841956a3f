"""Giving a parameter that joined late the levels that a design would have given it.

Its earlier trials share one value. From that and one more, a model sees a straight line, and the
search may stay at an end of the range for good.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ax_manifold.engine.data import Data, Domain
from ax_manifold.engine.state import random_stream
from ax_manifold.optim.multistart import Test

LEVELS = 3  # the fewest that show a curve
GAP = 0.15  # between two levels, as a share of the range that the region leaves
SAMPLES, LEAST_NEW = 64, 4


def new_level(data: Data, domain: Domain, groups: Sequence[Sequence[int]]) -> Test | None:
    """Whether points give a further level to any group of columns that has too few.

    None if all have enough, or if the region has next to no such point, as under a fixed value.
    """
    if not groups or domain.candidates is not None:
        return None
    tried = torch.cat([data.x, data.pending])
    samples = domain.region.snap(domain.region.sample(SAMPLES, random_stream(0))).to(tried)
    spans = samples.amax(0) - samples.amin(0)

    def is_apart(x: Tensor, level: Tensor, columns: list[int]) -> Tensor:
        return ((x - level)[:, columns].abs() > GAP * spans[columns]).any(-1)

    lacking = []
    for group in groups:
        columns = [column for column in group if spans[column] > 0]
        levels, rest = list[Tensor](), tried
        while len(rest) > 0 and len(levels) < LEVELS:
            levels.append(rest[0])
            rest = rest[is_apart(rest, rest[0], columns)]
        if columns and 0 < len(levels) < LEVELS:
            lacking.append((columns, levels))

    def is_new(x: Tensor) -> Tensor:
        apart = [[is_apart(x, level, columns) for level in levels] for columns, levels in lacking]
        return torch.stack([torch.stack(each).all(0) for each in apart]).any(0)

    if not lacking:
        return None
    new = samples[is_new(samples)]
    count = len(new) if domain.allowed is None else int(domain.allowed(new).sum())
    return is_new if count >= LEAST_NEW else None
