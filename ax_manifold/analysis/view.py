"""What all cards read of a campaign, worked out once: its quantities, trials and domain."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch
from ax.core.trial_status import TrialStatus
from torch import Tensor

from ax_manifold.analysis.quantities import (
    Quantity,
    limit_of,
    limited_by,
    metric_quantity,
    objectives_of,
)
from ax_manifold.campaign.campaign import Campaign
from ax_manifold.campaign.placement import Placement, settings_at
from ax_manifold.campaign.recommendation import Estimates
from ax_manifold.domains.branched import Branched
from ax_manifold.domains.sources import TARGET
from ax_manifold.errors import ManifoldInputError, listed
from ax_manifold.models.feasibility import FeasibilityModel, fit_feasibility

SAMPLES = 256


class CampaignView:
    """A campaign in the terms that cards show.

    Attributes:
        source: The campaign.
        history: Its trials, as rows.
        model: None before there is one.
        objective: None until each metric that it reads has a result.
        objectives: What is optimised.
        formulas: The optimisation as it was written, if it is more than weighted sums.
        limits: The outcome constraints.
        wrong: `rows x metrics`: the readings that other trials contradict.
        sources: The number of each row's task and fidelity.
        on_target: Which rows are the target's. Cards show no others as trials.
        measured: Which rows gave results, on any source.
        all_failed: Which were run and gave none, on any source.
        failed: Which of those are the target's.
        completed: Which of the target's rows are completed.
    """

    def __init__(self, campaign: Campaign) -> None:
        self.source, self.space, self.columns = campaign, campaign.space, campaign.columns
        self.history = history = campaign.history
        self.domain, self.names = history.columns.domain(), history.names
        self.model, self.wrong = campaign.forecaster, campaign.wrong
        self._stated = stated = history.objective
        self.formulas = history.goals if history.goals.is_formula else None
        self.objectives = objectives_of(stated.objectives, self.formulas, self.names)
        pairs = zip(stated.constraints, stated.levels, strict=True)
        self.limits = [limit_of(expression, level, self.names) for expression, level in pairs]
        self.objective = stated if campaign.can_rank else None
        self.sources = self.columns.sources.of(history.x)
        self.measured, self.all_failed = history.successes_and_failures
        self.on_target = self.sources == TARGET
        self.failed = self.all_failed & self.on_target
        self.completed = history.having(TrialStatus.COMPLETED) & self.on_target

    @cached_property
    def metrics(self) -> list[Quantity]:
        """Those that the optimisation reads, the objectives' first. Without one, all."""
        read = dict.fromkeys([*self._stated.objective_metrics, *self._stated.metrics])
        return [metric_quantity(signature, self.names) for signature in read or self.names]

    @cached_property
    def further(self) -> list[Quantity]:
        """What the optimisation reads besides: what it limits, and the metrics in formulas."""
        if self.formulas is None:
            found = [limit.quantity._replace(sign=0) for limit in self.limits]
        else:
            found = [*limited_by(self.formulas, self.columns), *self.metrics]
        shown = {quantity.name for quantity in self.objectives}
        return list({each.name: each for each in found if each.name not in shown}.values())

    def quantity(self, name: str | None) -> Quantity | None:
        """A metric or an objective by its name. By default the first objective, if any."""
        known = {name: metric_quantity(s, self.names) for s, name in self.names.items()}
        known |= {quantity.name: quantity for quantity in self.objectives}
        if name is None:
            return next(iter(self.objectives), None)
        if not isinstance(name, str) or name not in known:
            raise ManifoldInputError(
                f"There is no metric {name!r:.80}. Choose from {listed(list(known), 40)}."
            )
        return known[name]

    def values(self, quantity: Quantity, table: np.ndarray, x: Tensor | None = None) -> np.ndarray:
        """A quantity from `n x metrics` results, by default of all rows. NaN where it has none."""
        x = self.history.x if x is None else x
        return quantity.expression(self.history.by_metric(table), x)

    def has_results(self, quantity: Quantity) -> np.ndarray:
        """Which of the target's rows have all that a quantity reads, and were really run."""
        has = self.history.has(quantity.metrics).all(1) if quantity.metrics else self.measured
        return has & self.on_target

    def is_modelled(self, quantity: Quantity) -> bool:
        return self.model is not None and {*quantity.metrics} <= self.model.metrics

    def doubted(self, quantity: Quantity) -> np.ndarray:
        return self.wrong[:, [m in quantity.metrics for m in self.history.metrics]].sum(1) > 0

    # Trials

    @property
    def placement(self) -> Placement:
        return self.source.placement

    @property
    def ranked(self) -> Estimates:
        return self.source.ranked

    @property
    def front(self) -> Estimates:
        return self.source.recommended

    @cached_property
    def counting(self) -> np.ndarray:
        """Which rows stand for a point of the domain, with believed results within the limits."""
        believed = self.history.by_metric(np.where(self.wrong, np.nan, self.history.means))
        return self.placement.inside & self._stated.is_feasible(believed, self.placement.x)

    def trial(self, row: int) -> int:
        return self.history.keys[row][0]

    def flat(self, row: int) -> dict[str, Any]:
        """A row's settings as they would be recommended. Those of the `history` were run."""
        return settings_at(self.history, self.placement, row)

    # The domain

    @cached_property
    def parameters(self) -> dict[str, list[int]]:
        """The columns of each parameter that is searched. A task or a fidelity is not."""
        index, arrays = self.columns.index, self.space.arrays
        return {
            name: [index[c] for c in (arrays[name].components if name in arrays else [name])]
            for name in self.space.owners_of(self.columns.search_space.tunable_parameters)
            if name not in self.columns.contexts
        }

    def has(self, name: str, x: Tensor) -> np.ndarray:
        """At which points a parameter exists."""
        manifold = self.columns.layout.manifold
        if isinstance(manifold, Branched) and name in self.parameters:
            return manifold.present(x)[:, self.parameters[name][0]].numpy()
        return np.ones(len(x), dtype=bool)

    def replaced(self, x: Tensor, columns: list[int], values: np.ndarray) -> Tensor:
        """One point, or `n`, with `n x columns` other values."""
        x, manifold = x.expand(len(values), -1).clone(), self.columns.layout.manifold
        x[:, columns] = torch.from_numpy(np.ascontiguousarray(values))
        return manifold.rested(x) if isinstance(manifold, Branched) else x

    def sample(self, count: int) -> Tensor:
        """Up to `count` points spread evenly over the domain, the same ones each time."""
        x = self.domain.snap(self.domain.sample(count, torch.Generator().manual_seed(0)))
        return x[self.domain.contains(x)]

    @cached_property
    def samples(self) -> Tensor:
        return self.sample(SAMPLES)

    @cached_property
    def _outline(self) -> Tensor:
        x = self.domain.scatter(2 * SAMPLES, torch.Generator().manual_seed(0))
        x = torch.cat([x, self.samples, self.history.x[self.history.readable]])
        return x[self.domain.contains(x)]

    def outline(self, name: str) -> np.ndarray:
        """Values of a parameter that show how far its domain reaches."""
        return self._outline[:, self.parameters[name]].numpy()

    @cached_property
    def failures(self) -> FeasibilityModel | None:
        """The model of where trials fail. None if nothing suggests that their settings matter."""
        x = self.history.x
        return fit_feasibility(self.columns.layout.manifold, x[self.measured], x[self.all_failed])
