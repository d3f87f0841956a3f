"""From a plan to the function that the next suggestion maximises."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ax_manifold.embeddings.base import Embedding
from ax_manifold.manifolds import Manifold, Product
from ax_manifold.models.belief import Belief
from ax_manifold.models.forms import as_array
from ax_manifold.models.success import SuccessModel
from ax_manifold.optim.multistart import Effort, Test
from ax_manifold.optim.solvers import Loss
from ax_manifold.optim.suggest import Search
from ax_manifold.policy.failures import success_terms
from ax_manifold.policy.gain import Score, gain
from ax_manifold.policy.goals import Goals


class Request(NamedTuple):
    """Where the next points may lie.

    Attributes:
        domain: The search space, with its constraints and any fixed values.
        tried: `n x width` points of all trials, whatever became of them.
        pending: Those that await a result, and those of the batch so far.
        succeeded: Those that gave one.
        failed: Those that were run and gave none.
        abandoned: Those that were given up, which says nothing about them.
        options: Ax's `model_gen_options`.
        allowed: A condition that every suggestion passes.
        exact: One that they pass as long as any new point does.
        candidates: `n x width` points to choose among.
    """

    domain: Product
    tried: Tensor
    pending: Tensor
    succeeded: Tensor
    failed: Tensor
    abandoned: Tensor
    options: Mapping[str, Any]
    allowed: Test | None = None
    exact: Test | None = None
    candidates: Tensor | None = None

    def search(self, manifold: Manifold, generator: torch.Generator, effort: Effort) -> Search:
        return Search(
            manifold,
            self.domain,
            generator,
            effort,
            # The members of a pool are different experiments, however close they lie.
            least_gap=1.0 if self.candidates is None else 1e-4,
            allowed=self.allowed,
            preferred=[self.exact] if self.exact and self.candidates is None else [],
            candidates=self.candidates,
        )


class Plan(NamedTuple):
    """How a method wants the next point chosen.

    Attributes:
        beliefs: A model of each outcome.
        embedding: If given, only its latent domain is searched.
        margin: The least latent gain that is worth anything.
        boldness: A factor on the deviations of the objectives.
        repeat: A `width` point to measure again, or as near to it as is a new point.
    """

    beliefs: Sequence[Belief]
    embedding: Embedding | None = None
    margin: float = 0.0
    boldness: float = 1.0
    repeat: Tensor | None = None


class Turn(NamedTuple):
    """One suggestion.

    Attributes:
        number: How many came before it.
        lead: The position of the objective's metric. Several objectives take turns.
        domain: Where it may lie.
    """

    number: int
    lead: int
    domain: Product


def acquisition_function(
    manifold: Manifold,
    plan: Plan,
    goals: Goals,
    acquisition: str,
    request: Request,
    success: SuccessModel | None,
) -> tuple[Loss, Tensor]:
    """The log of what a trial is worth, and good points to search around.

    Pending trials are taken to come out as predicted.
    """
    domain, pending = request.domain, request.pending
    if (point := plan.repeat) is not None and not len(pending):
        return lambda x: -(manifold.embed(x) - manifold.embed(point)).square().sum(-1), point[None]
    beliefs = [
        b.fantasize(pending) if used else None
        for b, used in zip(plan.beliefs, goals.used, strict=True)
    ]
    x = plan.beliefs[int(np.abs(goals.weights[0]).argmax())].x
    x = torch.cat([x, pending])
    inside = domain.admits(x)
    # A result outside the domain is no incumbent, but it tells where to look inside.
    if not inside.all():
        x[~inside] = domain.snap(domain.confine(x[~inside]))
    terms, rows = gain(beliefs, goals, acquisition, x, as_array(inside), plan.margin, plan.boldness)
    return Score([*terms, *success_terms(success)]), x[rows]
