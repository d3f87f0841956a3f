"""The trials as the models see them: which are feasible, and which are there to be beaten."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ax_manifold.acquisition.composite import Surrogates, posterior_of
from ax_manifold.acquisition.hypervolume import REFERENCE_MARGIN, front_and_reference
from ax_manifold.acquisition.objective import Objective
from ax_manifold.domains.nearness import is_slight
from ax_manifold.manifolds import Manifold
from ax_manifold.manifolds.product import as_product
from ax_manifold.models.query import Array, as_array

ANCHORS = 5


class Baseline:
    """BoTorch's `X_baseline`, and what acquisition functions derive from it.

    Args:
        surrogates: A model of each metric that the objective reads.
        objective: What is asked of them.
        pending: `p x width` points that await a result. They count as predicted.
        region: Where suggestions may lie.
        reference_margin: As for `reference_point`.

    Attributes:
        x: `n x width` points with a result, and then the pending ones.
        objectives: The posterior of each.
        constraints: The posterior of each.
        levels: Their latent levels.
        latents: `n x objectives` posterior means.
        counted: The feasible rows that are there to be beaten. There may be none.
    """

    def __init__(
        self,
        surrogates: Surrogates,
        objective: Objective,
        pending: Tensor,
        region: Manifold,
        reference_margin: float = REFERENCE_MARGIN,
    ) -> None:
        self.objective, self.reference_margin = objective, reference_margin
        self.surrogates = {
            metric: surrogates[metric].condition_on_pending(pending) for metric in objective.metrics
        }
        self.x = torch.cat([surrogates[objective.objective_metrics[0]].data.x, pending])
        self.objectives = [posterior_of(e, self.surrogates, self.x) for e in objective.objectives]
        self.constraints = [posterior_of(e, self.surrogates, self.x) for e in objective.constraints]
        pairs = zip(self.constraints, objective.levels, strict=True)
        self.levels = np.array([constraint.transform(level) for constraint, level in pairs])

        inside = region.admits(self.x)
        # A result outside the region tells where to look inside. As in a recommendation, the point
        # there is an incumbent only if it is slightly different.
        if (outside := ~inside).any():
            run, product = self.x[outside], as_product(region)
            self.x[outside] = moved = region.snap(region.confine(run))
            inside[outside] = region.admits(moved) & is_slight(product, run, moved).all(-1)
        self.latents = np.array([each.mean(self.x) for each in self.objectives]).T
        self._violation = np.zeros(len(self.x))
        for constraint, level in zip(self.constraints, self.levels, strict=True):
            self._violation += np.maximum(level - constraint.mean(self.x), 0)
        feasible = self._violation == 0
        feasible_inside = feasible & as_array(inside)
        self.counted = np.flatnonzero(feasible_inside if feasible_inside.any() else feasible)

    @property
    def best_f(self) -> float:
        """The incumbent's latent value, for a single objective."""
        return float(self.latents[self.counted, 0].max())

    @property
    def values(self) -> Array:
        """`n x objectives` posterior medians in the user's units."""
        pairs = zip(self.objectives, self.latents.T, strict=True)
        return np.array([objective.untransform(latent) for objective, latent in pairs]).T

    def front(self) -> tuple[Array, Array]:
        """The rows of the Pareto front, and its reference point in the user's units."""
        thresholds = self.objective.thresholds
        return front_and_reference(self.values, self.counted, thresholds, self.reference_margin)

    def anchors(self) -> Tensor:
        """Good points to search around, the best first."""
        if len(self.counted) == 0:
            return self.x[np.argsort(self._violation)[:ANCHORS]]
        if self.objective.is_multi_objective:
            rows, _ = self.front()
            return self.x[rows if len(rows) else self.counted[-ANCHORS:]]
        feasible = np.flatnonzero(self._violation == 0)
        return self.x[feasible[np.argsort(-self.latents[feasible, 0])[:ANCHORS]]]
