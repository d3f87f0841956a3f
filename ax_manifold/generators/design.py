"""The space-filling design, and the state that all our generators pass from run to run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from ax.exceptions.core import SearchSpaceExhausted
from ax.generators.base import Generator
from torch import Tensor
from torch.quasirandom import SobolEngine

from ax_manifold.errors import ManifoldInputError, refusing
from ax_manifold.generators.layout import Layout
from ax_manifold.generators.methods import METHODS, Method, check_options, random_stream
from ax_manifold.manifolds.linalg import uniform
from ax_manifold.optim.multistart import Effort
from ax_manifold.optim.suggest import DomainExhausted
from ax_manifold.parameters import checks
from ax_manifold.parameters.space import ManifoldSpace
from ax_manifold.policy.proposal import Request

STATE = "manifold_state"


class Sequenced:
    """A generator whose randomness is a function of a seed and the count of points so far.

    Ax hands each generator the state of its node's last run, which is all that resuming needs.
    """

    center = False

    def _configure(
        self,
        space: ManifoldSpace | None,
        method: str,
        seed: int | None,
        state: Mapping[str, Any] | None,
        options: Mapping[str, Any],
    ) -> None:
        if space is not None and not isinstance(space, ManifoldSpace):
            raise ManifoldInputError(f"space must be a ManifoldSpace, not {space!r:.80}.")
        self.space, self.method_name, self._options = space, method, options
        self._seed, self._state = seed, dict(state or {})
        self.count: int = self._state.get("count", 0)

    def join(self, space: ManifoldSpace, latest: Mapping[str, Any]) -> None:
        """Take the experiment's space, and carry on from its `latest` state, of whichever node."""
        self.space = space
        self.options = check_options(self.method_name, space, self._options)
        with refusing():
            count = max(self.count, latest.get("count", 0))
            self.count = checks.whole_number("The stored count of points", count, 0, 10**7)
        seeds = (self._seed, self._state.get("seed"), latest.get("seed"))
        seed = next((each for each in seeds if each is not None), None)
        # As for Ax's Sobol, a client's random_seed reaches us through torch's global generator.
        self.seed = int(torch.randint(2**31, ())) if seed is None else int(seed) % 2**63

    def _get_state(self) -> dict[str, Any]:
        return {STATE: {"seed": self.seed, "count": self.count}}

    def _method(self, layout: Layout) -> Method:
        return METHODS[self.method_name](layout, self.options, self.seed)

    def design(self, layout: Layout, n: int, request: Request) -> Tensor:
        """The next `n x width` points of a scrambled Sobol sequence, without repeats."""
        method, domain = self._method(layout), request.domain
        generator = random_stream(self.seed, 1, self.count)
        embedding = method.fixed_embedding(domain)
        width = domain.unit_width if embedding is None else embedding.latent.unit_width
        if width <= SobolEngine.MAXDIM:
            engine = SobolEngine(width, scramble=True, seed=self.seed).fast_forward(self.count)
            unit = engine.draw(n, dtype=torch.float64)
        else:
            unit = uniform(n, width, generator=generator)
        points = domain.snap((embedding or domain).design(unit, generator))
        if self.center and self.count == 0 and (middle := domain.center()) is not None:
            points[0] = middle
        points, taken = domain.canonical(points), torch.cat([request.tried, request.pending]).cpu()
        # A design may be as dense as it is asked to be, so only exact repeats are replaced.
        search = replace(request.search(layout.manifold, generator, Effort()), least_gap=1e-6)
        for row in range(n):
            others = torch.cat([taken, points[:row]])
            found = search.first_usable(points[row : row + 1], others, others[:0])
            if found is None or request.candidates is not None:
                try:
                    points[row] = search.random_new(others, others[:0])
                except DomainExhausted as error:
                    raise SearchSpaceExhausted(str(error)) from None
        self.count += n
        return points


class DesignGenerator(Sequenced, Generator):
    """A seeded design that is uniform on each domain.

    Args:
        space: The manifolds among the experiment's parameters.
        seed: By default that of the experiment's earlier runs, or one drawn from torch.
        center: Start with the middle of the domain, where every parameter has one.
        method: The method that follows. The design lies on its embedding, if it has a fixed one.
        latent_size: As for that method.
        mapping: As for that method.
        manifold_state: Passed by Ax.
    """

    can_predict = can_model_in_sample = False

    def __init__(
        self,
        space: ManifoldSpace | None = None,
        seed: int | None = None,
        center: bool = False,
        method: str = "random_search",
        latent_size: int | None = None,
        mapping: str | None = None,
        manifold_state: Mapping[str, Any] | None = None,
    ) -> None:
        options = {"latent_size": latent_size, "mapping": mapping}
        self._configure(space, method, seed, manifold_state, options)
        self.center = center
