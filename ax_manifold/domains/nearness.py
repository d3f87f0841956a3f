"""How far apart two settings are, and the nearest ones in a domain where that is slight."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ax_manifold.domains.constrained import ENOUGH, Constrained
from ax_manifold.domains.recipe import Recipe
from ax_manifold.manifolds import Box, Manifold, Product, Simplex, Torus
from ax_manifold.manifolds.base import TOLERANCE
from ax_manifold.manifolds.categorical import Categorical
from ax_manifold.manifolds.linalg import uniform

# Shares of a range by which a slight move may change a value
SLIGHT = 0.02
TO_A_STEP = 0.1  # if it lies between two steps, and goes to one of them
TRACE = 0.005  # if that adds an ingredient, or leaves it out
ROUNDINGS = 32  # tried where the nearest steps break a rule
MOST_NUMBERS = 2**22  # that one comparison of two batches of points holds


def _separation(factor: Manifold, x: Tensor, y: Tensor) -> Tensor:
    if isinstance(factor, Box):
        return factor.logmap(x, y).abs()
    if isinstance(factor, Torus):
        return factor.logmap(x, y).abs() / (2 * math.pi)
    if isinstance(factor, Categorical):
        return (x != y).to(x)
    if isinstance(factor, Simplex):
        low, high = factor.component_bounds().to(x)
        fixed = high - low <= TOLERANCE * factor.total
        return (x - y).abs() / torch.where(fixed, high.where(high > 0, factor.total), high - low)
    distance = (factor.embed(x) - factor.embed(y)).norm(dim=-1, keepdim=True)
    return (distance / (2 * factor.spread)).expand(*distance.shape[:-1], factor.width)


def separation(manifold: Product, x: Tensor, y: Tensor) -> Tensor:
    """The share of its range by which each value differs between two points: `... x width`.

    Two values of a choice are a whole range apart. The range of a fixed ingredient is its amount.
    The components of a curved parameter share one distance, and their range is twice the typical
    distance between two points of its domain: for a cap, its diameter.
    """
    parts = zip(manifold.factors, manifold.split(x), manifold.split(y), strict=True)
    return manifold.join([_separation(*each) for each in parts])


def is_near(manifold: Product, x: Tensor, others: Tensor, share: float) -> Tensor:
    """Which of `n x width` points have a `separation` of at most `share` from one of `others`."""
    parts = []
    for factor, a, b in zip(manifold.factors, *map(manifold.split, (x, others)), strict=True):
        # Each point is embedded once, which for a matrix is most of the cost.
        is_curved = not isinstance(factor, Box | Torus | Categorical | Simplex)
        a, b = (factor.embed(a), factor.embed(b)) if is_curved else (a, b)
        parts.append((factor, is_curved, a, b))
    far, step = torch.arange(len(x)), max(1, MOST_NUMBERS // max(x.numel(), 1))
    for start in range(0, len(others), step):
        gaps = []
        for factor, is_curved, a, b in parts:
            a, b = a[far], b[start : start + step]
            if is_curved:
                gaps.append(torch.cdist(a, b) / (2 * factor.spread))
            else:
                gaps.append(_separation(factor, a[:, None], b).amax(-1))
        far = far[(torch.stack(gaps).amax(0) > share + TOLERANCE).all(-1)]
    return ~torch.isin(torch.arange(len(x)), far)


def enclosing_steps(manifold: Product, x: Tensor) -> Tensor:
    """The steps below and above each of `n x width` values, or itself if it is between none."""
    steps = torch.stack([x, x])
    for factor, columns in zip(manifold.factors, manifold.columns, strict=True):
        own, found = x[:, columns], steps[..., columns]
        if isinstance(factor, Recipe) and (size := factor.step_size):
            found = size * torch.stack([(own / size + 1e-7).floor(), (own / size - 1e-7).ceil()])
        elif isinstance(factor, Box):
            found = torch.stack([own.floor(), own.ceil()]).where(factor.integer.to(x.device), own)
            for column, levels in factor.levels.items():
                levels, values = levels.to(x), own[:, column].contiguous()
                below = torch.searchsorted(levels, values, right=True) - 1
                above = torch.searchsorted(levels, values)
                found[..., column] = levels[torch.stack([below, above]).clamp(0, len(levels) - 1)]
        else:
            continue
        low, high = factor.component_bounds().to(x)
        steps[..., columns] = found.where((low <= own) & (own <= high), own)
    return steps


def is_slight(manifold: Product, x: Tensor, moved: Tensor) -> Tensor:
    """Which of `n x width` values change so little that a result at `x` speaks for `moved`."""
    to_a_step = torch.isclose(enclosing_steps(manifold, x), moved, rtol=1e-9, atol=0).any(0)
    allowed = torch.full_like(x, SLIGHT).masked_fill(to_a_step, TO_A_STEP)
    for factor, columns in zip(manifold.factors, manifold.columns, strict=True):
        if isinstance(factor, Simplex):
            before, after = (each[:, columns] > TOLERANCE * factor.total for each in (x, moved))
            allowed[:, columns] = allowed[:, columns].masked_fill(before != after, TRACE)
    return separation(manifold, x, moved) <= allowed + TOLERANCE


def nearest_in(domain: Product, manifold: Product, x: Tensor) -> tuple[Tensor, Tensor]:
    """The points of a domain next to `n x width` points of its manifold.

    Returns:
        The points, and whether each is in the domain after a slight move. The others are as given.
    """

    def settled(start: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
        # Among more points than this, `snap` mends only some.
        points = torch.cat([domain.snap(part) for part in start.split(2 * ENOUGH)])
        points = given.where(_is_kept(manifold, given, points), points)
        return points, domain.admits(points) & is_slight(manifold, given, points).all(-1)

    confined = domain.confine(x)
    within_reach = separation(manifold, x, confined).amax(-1) <= TO_A_STEP + TOLERANCE
    points, found = x.clone(), torch.zeros_like(within_reach)
    if within_reach.any():
        points[within_reach], found[within_reach] = settled(confined[within_reach], x[within_reach])

    steps = enclosing_steps(manifold, confined).where(_constrained_columns(domain), confined)
    has_hope = is_slight(manifold, x, confined).all(-1) & (steps[0] != steps[1]).any(-1)
    upwards = uniform(ROUNDINGS, domain.width, generator=torch.Generator().manual_seed(0)) < 0.5
    for row in (has_hope & ~found).nonzero()[:, 0]:
        starts = steps[1, row].where(upwards, steps[0, row]).unique(dim=0)
        others, fit = settled(starts, x[row].expand_as(starts))
        distances = separation(manifold, x[row], others).norm(dim=-1).where(fit, torch.inf)
        points[row], found[row] = others[distances.argmin()], fit.any()
    return points.where(found[:, None], x), found


def nearly_in(domain: Product, manifold: Product, x: Tensor) -> Tensor:
    """Which of `n x width` points are in a domain, or a slight move away from it."""
    found = domain.admits(x)
    if not found.all():
        found[~found] = nearest_in(domain, manifold, x[~found])[1]
    return found


def _is_kept(manifold: Product, x: Tensor, moved: Tensor) -> Tensor:
    """Which values a projection has only respelled, or changed in their last bits."""
    kept = separation(manifold, x, moved) < 1e-13
    for factor, columns in zip(manifold.factors, manifold.columns, strict=True):
        if isinstance(factor, Simplex):  # its weights must keep their sum
            kept[:, columns] = kept[:, columns].all(-1, keepdim=True)
    return kept


def _constrained_columns(domain: Product) -> Tensor:
    if isinstance(domain, Constrained):
        return torch.as_tensor(domain.rules.involved)
    read = torch.zeros(domain.width, dtype=torch.bool)
    for factor, columns in zip(domain.factors, domain.columns, strict=True):
        if isinstance(factor, Box) and factor.constraints is not None:
            read[columns] = (factor.constraints.matrix != 0).any(0)
    return read
