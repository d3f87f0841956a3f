"""The space-filling design, which also surveys the domain once a search has stalled."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.special import ndtr
from torch import Tensor
from torch.quasirandom import SobolEngine

from ax_manifold.engine.data import Data, Domain
from ax_manifold.engine.fidelity_budget import eligible_fidelities
from ax_manifold.engine.methods import method_of
from ax_manifold.engine.options import Options
from ax_manifold.engine.state import State, random_stream
from ax_manifold.manifolds.described import described_columns
from ax_manifold.manifolds.linalg import uniform
from ax_manifold.models.feasibility import FeasibilityModel, best_classifier
from ax_manifold.models.query import Array, QueryPoints
from ax_manifold.optim.multistart import Test
from ax_manifold.optim.suggest import Search

# From so many failures, and so many for each success, the design heeds them.
FAILURES, FAILURES_PER_SUCCESS = 4, 2
DRAWS, NEIGHBOURS = 8, 256  # to choose among, before and after the first success
LIKELY = 0.7  # the chance of success that it asks for
ALTERNATIVES = 64  # to each point, in a space with descriptors
MOST_COMPARED = 256  # trials


def design(
    data: Data,
    domain: Domain,
    options: Options,
    state: State,
    n: int,
    feasibility: FeasibilityModel | None = None,
) -> Tensor:
    """The next `n x width` points of a scrambled Sobol sequence, without repeats.

    Those that `feasibility` expects to fail are replaced. Without one, and where most trials fail,
    they spread out from the successes instead.
    """
    domain = domain.on(eligible_fidelities(data, domain)[0])
    region, generator = domain.region, random_stream(state.seed, 1, state.count)
    embedding = method_of(domain.modelled, options, state.seed).fixed_embedding(region)
    width = region.unit_width if embedding is None else embedding.latent.unit_width
    if width <= SobolEngine.MAXDIM:
        engine = SobolEngine(width, scramble=True, seed=state.seed).fast_forward(state.count)
        unit = engine.draw(n, dtype=torch.float64)
    else:
        unit = uniform(n, width, generator=generator)
    points = region.snap((embedding or region).design(unit, generator))
    middle = region.center() if options.center and state.count == 0 else None
    if middle is not None:
        points[0] = middle
    points, taken = region.canonical(points).to(data.x), torch.cat([data.x, data.pending])

    # A design may be as dense as it is asked to be, so only exact repeats are replaced.
    search = replace(domain.search(generator, options.optimizer), least_gap=1e-6)
    if feasibility is not None:
        likely = _likely_by(feasibility)
        search = replace(search, preferred=[*search.preferred, likely])
    mostly_fails = data.failed.sum() >= max(FAILURES, FAILURES_PER_SUCCESS * data.succeeded.sum())
    is_rare = mostly_fails and options.learn_failures and feasibility is None and embedding is None
    described = list(described_columns(domain.manifold))
    for row in range(n):
        others = torch.cat([taken, points[:row]])
        is_usable = search.first_usable(points[row : row + 1], others, others[:0]) is not None
        if is_rare:
            points[row] = _among_failures(search, data, others)
        elif not is_usable or domain.candidates is not None:
            points[row] = search.random_new(others, others[:0])
        if described and not is_rare and len(others) > 0:
            points[row] = _most_unlike(points[row], others, described, search)
    return points


def _most_unlike(point: Tensor, others: Tensor, described: list[int], search: Search) -> Tensor:
    """Of a `width` point and some alternatives, the usable one that is farthest from `others`.

    The order of a choice's values means nothing, so Sobol's sequence cannot spread them out by
    their descriptors. The alternatives have other values in the `described` columns, or are other
    members of the pool.
    """
    if search.candidates is None:
        drawn = search.domain.scatter(ALTERNATIVES, search.generator).to(point)
        alternatives = point.repeat(ALTERNATIVES, 1)
        alternatives[:, described] = drawn[:, described]
        alternatives = search.domain.canonical(alternatives)
    else:
        order = torch.randperm(len(search.candidates), generator=search.generator)
        alternatives = search.candidates[order[:ALTERNATIVES]]
    points = torch.cat([point[None], alternatives])
    places, taken = (search.manifold.balanced(x) for x in (points, others[-MOST_COMPARED:]))
    # Inverse powers make the nearest trial count most, and let the others break its many ties.
    crowding = ((cdist(places, taken, "sqeuclidean") + 1e-9) ** -2).sum(1)
    ranked = points[crowding.argsort(kind="stable")]
    row = search.first_usable(ranked, others, others[:0])
    return point if row is None else ranked[row]


@torch.no_grad()
def _chances(feasibility: FeasibilityModel, x: Tensor) -> Array:
    parts = [feasibility.posterior(QueryPoints(part))[:2] for part in x.split(4096)]
    mean, std = np.concatenate(parts, -1)
    return ndtr(mean / std)


def _likely_by(feasibility: FeasibilityModel) -> Test:
    return lambda x: torch.from_numpy(_chances(feasibility, x) >= 0.5)


def _among_failures(search: Search, data: Data, others: Tensor) -> Tensor:
    """Of some points that are as likely as any to give a result, the farthest from all others."""
    region, generator, successes = search.domain, search.generator, data.x[data.succeeded]
    if search.candidates is not None:
        order = torch.randperm(len(search.candidates), generator=generator)
        points = search.candidates[order[: 100 * NEIGHBOURS if len(successes) else DRAWS]]
    elif len(successes):
        starts = region.confine(successes)[torch.arange(NEIGHBOURS) % len(successes)]
        radii = 0.5 * 10 ** -uniform(NEIGHBOURS, 1, generator=generator).to(starts)
        points = region.canonical(region.snap(region.perturb(starts, radii, generator)))
    else:
        points = region.canonical(region.snap(region.sample(DRAWS, generator).to(others)))
    is_likely = np.ones(len(points), dtype=bool)
    if len(successes) and len(points):
        chances = _chances(best_classifier(search.manifold, successes, data.x[data.failed]), points)
        is_likely = chances >= min(LIKELY, 0.9 * chances.max())
    gaps = cdist(search.manifold.balanced(points), search.manifold.balanced(others)).min(1)
    points = points[np.lexsort((-gaps, ~is_likely))[:NEIGHBOURS]]
    row = search.first_usable(points, others, others[:0])
    return search.random_new(others, others[:0]) if row is None else points[row]
