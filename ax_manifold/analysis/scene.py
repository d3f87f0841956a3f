"""A campaign as seen through one metric, from its best trial."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from torch import Tensor

from ax_manifold.analysis.propagation import propagated
from ax_manifold.analysis.quantities import Quantity
from ax_manifold.analysis.text import as_text
from ax_manifold.analysis.view import CampaignView
from ax_manifold.campaign.forecasts import Forecast

T = TypeVar("T")
NEAR_ZERO = 1e-3  # of the advantage


class Scene:
    """One quantity of a campaign.

    Args:
        campaign: The campaign.
        quantity: What is shown.
        having: Leaves out the trials in which this parameter does not exist.

    Attributes:
        label: The quantity's name, safe in markup.
        values: Its measured value in each row of the history, or NaN. Only the target has any.
        undefined: Which rows have results, of which a formula makes no finite value.
        rows: Those with a value, best first.
        failed: The rows of failed trials.
        modelled: Whether there are predictions. A formula's are NaN where it has no finite value.
        is_known: Whether it follows from the settings alone, like a price.
    """

    def __init__(self, campaign: CampaignView, quantity: Quantity, having: str = "") -> None:
        self.campaign, self.quantity, self.space = campaign, quantity, campaign.space
        self.label, self.sign = as_text(quantity.name), quantity.sign
        self.x, values = campaign.history.x, campaign.values(quantity, campaign.history.means)
        self.values = np.where(campaign.has_results(quantity), values, np.nan)
        self.undefined = campaign.has_results(quantity) & np.isnan(values)
        present = campaign.has(having, self.x)
        rows = np.flatnonzero(~np.isnan(self.values) & present)
        self.rows = rows[np.argsort(-(self.sign or 1) * self.values[rows], kind="stable")]
        self.failed = np.flatnonzero(campaign.failed & present)
        self.modelled = campaign.is_modelled(quantity)
        self.is_known = not quantity.metrics
        self._kept: dict[Any, Any] = {}

    def kept(self, work: Callable[[Scene], T]) -> T:
        """What several cards need is worked out once."""
        if work not in self._kept:
            self._kept[work] = work(self)
        return self._kept[work]

    def about(self, name: str) -> Scene:
        """The same, among the trials that have a parameter."""
        everywhere = self.campaign.has(name, self.x).all()
        return self if everywhere else Scene(self.campaign, self.quantity, name)

    @cached_property
    def best(self) -> int:
        """The row of the best trial that may be recommended, or else of the best believed one."""
        campaign, ranked = self.campaign, self.campaign.ranked
        if self.sign and len(campaign.objectives) > 1:  # each has its own best
            gains = self.sign * campaign.values(self.quantity, ranked.means, ranked.x)
            ranked = ranked.at(np.argsort(-gains, kind="stable"))
        believed = self.rows[~campaign.doubted(self.quantity)[self.rows]]
        inside = (
            believed[campaign.domain.contains(self.x[believed]).numpy()]
            if len(believed)
            else believed
        )
        own = ranked.rows[np.isin(ranked.rows, self.rows)]
        return int(np.concatenate([own, inside, believed, self.rows, ranked.rows, self.failed])[0])

    @cached_property
    def anchor(self) -> Tensor:
        """The point that maps and curves pass through: the best trial, moved into the domain."""
        x, domain = self.campaign.placement.x[[self.best]], self.campaign.domain
        return x if domain.contains(x).all() else domain.snap(domain.confine(x))

    def start(self, name: str) -> np.ndarray:
        """A parameter's components at the anchor."""
        return self.anchor[0, self.campaign.parameters[name]].numpy()

    @property
    def through(self) -> str:
        """The best trial, in words that claim no more than is so."""
        campaign, trial = self.campaign, f"trial {self.campaign.trial(self.best)}"
        if not self.anchor.equal(campaign.placement.x[[self.best]]):
            return f"{trial} (moved into the domain)"
        if self.best not in campaign.ranked.rows:
            return f"{trial} (which cannot be recommended)"
        if len(campaign.objectives) > 1:
            return f"{trial} (the best in {self.label})" if self.sign else trial
        return f"{trial} (the best)" if self.best == campaign.ranked.rows[0] else trial

    def own(self, name: str, rows: Any) -> np.ndarray:
        """A parameter's components in some rows."""
        return self.x.numpy()[rows][..., self.campaign.parameters[name]]

    def varied(self, columns: list[int], values: np.ndarray) -> Tensor:
        """The anchor with `n x columns` other values."""
        return self.campaign.replaced(self.anchor, columns, values)

    def forecast(self, x: Tensor, noisy: bool = False) -> Forecast:
        return forecast(self.campaign, self.quantity, x, noisy)

    @cached_property
    def best_value(self) -> float:
        """By the model if there is one, since a best reading is partly luck."""
        predicted = self.forecast(self.anchor).middle[0] if self.modelled else np.nan
        return float(self.values[self.best] if np.isnan(predicted) else predicted)

    @cached_property
    def advantage(self) -> float:
        """How far the best lies from a typical setting: the scale of all differences."""
        values = self.values[self.rows]
        if self.modelled and len(self.campaign.samples):
            values = self.forecast(self.campaign.samples).middle
            values = values[~np.isnan(values)]
        if len(values) == 0:
            return 0.0
        return abs(self.best_value - float(np.median(values))) or float(np.ptp(values))

    @cached_property
    def is_near_zero(self) -> bool:
        """Whether the best value is as good as zero, so that a share of it means nothing."""
        _, low, high = self.forecast(self.anchor) if self.modelled else np.ones((3, 1))
        return bool(low[0] <= 0 <= high[0]) or abs(self.best_value) < NEAR_ZERO * self.advantage

    @property
    def stake(self) -> float:
        """What a gain is measured against. Halving a small cost matters, whatever others cost."""
        return self.advantage if self.is_near_zero else min(self.advantage, abs(self.best_value))

    @property
    def spans_decades(self) -> bool:
        """Whether it is a cost whose good values show only on a log scale."""
        y = self.values[self.rows]
        if self.sign >= 0 or len(y) < 2 or self.is_near_zero:
            return False
        return bool(0 < 100 * y.min() < y.max()) and self.best_value > 0

    def table(self, name: str) -> pd.DataFrame:
        names = [self.campaign.columns.names[c] for c in self.campaign.parameters[name]]
        frame = pd.DataFrame(self.own(name, self.rows), columns=names)
        trials = [self.campaign.trial(row) for row in self.rows]
        return frame.assign(trial_index=trials, outcome=self.values[self.rows])


def forecast(
    campaign: CampaignView, quantity: Quantity, x: Tensor, noisy: bool = False
) -> Forecast:
    """A quantity of the settings alone needs no model."""
    parts = {}
    for metric in quantity.metrics:
        assert campaign.model is not None
        parts[metric] = campaign.model.forecast(metric, x, noisy)
    return propagated(quantity.expression, parts, x)
