"""The space-filling design."""

from __future__ import annotations

from dataclasses import replace

import torch
from scipy.spatial.distance import cdist
from torch import Tensor
from torch.quasirandom import SobolEngine

from ax_manifold.engine.data import Data, Domain
from ax_manifold.engine.methods import method_of
from ax_manifold.engine.options import Options
from ax_manifold.engine.rigs import eligible_rigs
from ax_manifold.engine.state import State, random_stream
from ax_manifold.manifolds.described import described_columns
from ax_manifold.manifolds.linalg import uniform
from ax_manifold.optim.suggest import Search

ALTERNATIVES = 64  # to each point, in a space with descriptors
MOST_COMPARED = 256  # trials


def design(data: Data, domain: Domain, options: Options, state: State, n: int) -> Tensor:
    """The next `n x width` points of a scrambled Sobol sequence, without repeats."""
    domain = domain.on(eligible_rigs(data, domain)[0])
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
    described = list(described_columns(domain.manifold))
    for row in range(n):
        others = torch.cat([taken, points[:row]])
        is_usable = search.first_usable(points[row : row + 1], others, others[:0]) is not None
        if not is_usable or domain.candidates is not None:
            points[row] = search.random_new(others, others[:0])
        if described and len(others) > 0:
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
