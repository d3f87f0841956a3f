"""From an acquisition function to new points of the domain."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions.errors import UnsupportedError
from torch import Tensor

from ax_manifold.embeddings.base import Embedding
from ax_manifold.manifolds import Manifold
from ax_manifold.optim.multistart import Effort, ranked_maxima
from ax_manifold.optim.solvers import Loss, check_count

PENDING_GAP = 20  # how much farther a suggestion stays from a trial that has no result


class DomainExhausted(RuntimeError):
    """Every point that the search met has been tried."""


@dataclass(frozen=True)
class Search:
    """Where and how to look for the next points.

    Attributes:
        manifold: The whole space, in which points are told apart.
        domain: The part of it that may be suggested.
        generator: The source of randomness.
        effort: The solver and its budget.
        embedding: If given, only its latent domain is searched.
        least_gap: How far a new point lies from any other, in the manifold's resolution.
        allowed: Takes `n x width` points to whether each may be chosen, unless none may.
        candidates: `n x width` points to score, in place of a search.
    """

    manifold: Manifold
    domain: Manifold
    generator: torch.Generator
    effort: Effort
    embedding: Embedding | None = None
    least_gap: float = 1.0
    allowed: Callable[[Tensor], Any] | None = None
    candidates: Tensor | None = None

    def best_new(
        self, score: Loss, anchors: Tensor, observed: Tensor, pending: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The `width` point of highest score that repeats no other, and that score."""
        chunk = max(1, min(128, 2**21 // self.domain.width))
        embedding = self.embedding if self.candidates is None else None
        if self.candidates is not None:
            with torch.no_grad():
                values = torch.cat([score(part) for part in self.candidates.split(8 * chunk)])
            values, order = values.nan_to_num(-torch.inf).sort(descending=True, stable=True)
            found = self.candidates[order], values
        elif embedding is None:
            found = ranked_maxima(score, self.domain, anchors, self.generator, self.effort, chunk)
        else:
            found = ranked_maxima(
                lambda z: score(embedding.modelled(z)),
                embedding.latent,
                embedding.project(anchors),
                self.generator,
                self.effort,
                chunk,
            )
        for points, values in zip(*(part.split(16) for part in found), strict=True):
            if embedding is not None:
                points = self.domain.snap(embedding.lift(points))
            points = self.domain.canonical(points)
            usable = self.usable(points, observed, pending)
            if self.allowed is not None:
                usable &= torch.as_tensor(self.allowed(points), device=usable.device)
            if len(rows := usable.nonzero()) > 0:
                return points[rows[0, 0]], values[rows[0, 0]]
        point = self.random_new(observed, pending)
        return point, score(point.unsqueeze(0))[0].detach()

    def random_new(self, observed: Tensor, pending: Tensor) -> Tensor:
        """Any point of the domain that repeats no other."""
        for count in (8, 64, 2048, *[2048] * ((len(observed) + len(pending)) // 100)):
            points = self.domain.sample(count, self.generator).to(observed)
            if len(points := points[self.usable(points, observed, pending)]) > 0:
                return self.domain.canonical(points[0])
        raise DomainExhausted("Every point of the search space has been suggested already.")

    def usable(self, points: Tensor, observed: Tensor, pending: Tensor) -> Tensor:
        """Whether each of `n x width` points lies in the domain and is new."""
        usable, features = self.domain.contains(points), self.manifold.resolved(points)
        for others, gap in ((observed, self.least_gap), (pending, PENDING_GAP * self.least_gap)):
            if len(others) > 0:
                gaps = torch.cdist(features, self.manifold.resolved(others), p=torch.inf)
                usable &= gaps.amin(-1) > gap
        return usable


def suggest_with_botorch(
    function: AcquisitionFunction, search: Search, count: int, observed: Tensor, pending: Tensor
) -> tuple[Tensor, Tensor]:
    """`count x width` points, chosen one after another, and their acquisition values."""

    def score(x: Tensor) -> Tensor:
        return function(x.unsqueeze(-2))

    anchors = observed[-64:]
    if len(anchors) > 0:
        with torch.no_grad():
            anchors = anchors[
                score(anchors).nan_to_num(-torch.inf).topk(min(5, len(anchors))).indices
            ]
    values, earlier = [], getattr(function, "X_pending", None)
    for number in range(count):
        if number > 0:
            with suppress(UnsupportedError):  # analytic functions are kept apart by distance alone
                function.set_X_pending(pending)
        point, value = search.best_new(score, anchors, observed, pending)
        pending = torch.cat([pending, point.unsqueeze(0)])
        values.append(value)
    if count > 1:
        with suppress(UnsupportedError):
            function.set_X_pending(earlier)
    return pending[-count:], torch.stack(values)


def optimize_acqf_manifold(
    acq_function: AcquisitionFunction,
    manifold: Manifold,
    q: int = 1,
    *,
    generator: torch.Generator,
    optimizer: str = "line_search",
    num_restarts: int = 8,
    raw_samples: int = 384,
    embedding: Embedding | None = None,
    X_observed: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Maximise a BoTorch acquisition function over a manifold's domain.

    Args:
        acq_function: Takes `b x 1 x width` points to `b` values.
        manifold: The domain.
        q: How many points to choose, one after another.
        generator: The source of randomness, on the CPU.
        optimizer: `line_search`, `adam`, `conjugate_gradient` or `trust_region`.
        num_restarts: How many starts the solver advances in one batch.
        raw_samples: How many points those are picked from.
        embedding: If given, the search runs on its latent domain.
        X_observed: `n x width` points to start around and not to repeat. They set the device.

    Returns:
        `q x width` points and their `q` acquisition values.
    """
    check_count("q", q, 10_000)
    none = torch.zeros(0, manifold.width, dtype=torch.float64)
    observed = (
        none.to(next(acq_function.buffers(), none).device) if X_observed is None else X_observed
    )
    pending = getattr(acq_function, "X_pending", None)
    search = Search(
        manifold, manifold, generator, Effort(optimizer, num_restarts, raw_samples, 30), embedding
    )
    return suggest_with_botorch(
        acq_function, search, q, observed, observed[:0] if pending is None else pending
    )
