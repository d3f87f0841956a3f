"""The generator of the design, and the state that all our generators pass from run to run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from ax.exceptions.core import SearchSpaceExhausted
from ax.generators.base import Generator
from torch import Tensor

from ax_manifold.engine.data import Data, Domain
from ax_manifold.engine.design import design
from ax_manifold.engine.state import State
from ax_manifold.errors import ManifoldInputError, refusing
from ax_manifold.generators.options import check_options, engine_options
from ax_manifold.optim.suggest import DomainExhausted
from ax_manifold.parameters import checks
from ax_manifold.parameters.columns import Columns
from ax_manifold.parameters.space import ManifoldSpace

STATE = "manifold_state"


@contextmanager
def reporting_exhaustion() -> Iterator[None]:
    try:
        yield
    except DomainExhausted as error:
        raise SearchSpaceExhausted(str(error)) from None


class Sequenced:
    """A generator whose randomness is a function of a seed and the count of points so far.

    Ax hands each generator the state of its node's last run, which is all that resuming needs.
    """

    center, heed_failures = False, True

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

    def design(self, n: int, data: Data, domain: Domain, columns: Columns) -> Tensor:
        """The next `n x width` points of the space-filling design."""
        options = replace(
            engine_options(self.method_name, self.options, columns),
            center=self.center,
            learn_failures=self.heed_failures,
        )
        with reporting_exhaustion():
            points = design(data, domain, options, State(self.seed, self.count), n)
        self.count += n
        return points.cpu()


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
        heed_failures: Where most trials fail, search around those that did not.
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
        heed_failures: bool = False,
    ) -> None:
        options = {"latent_size": latent_size, "mapping": mapping}
        self._configure(space, method, seed, manifold_state, options)
        self.center, self.heed_failures = center, heed_failures
