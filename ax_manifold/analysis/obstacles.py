"""Why a point is no option: bounds, constraints, dosing rules, failures and predicted misses."""

from __future__ import annotations

from itertools import cycle
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ax_manifold.analysis.scene import forecast
from ax_manifold.analysis.view import CampaignView
from ax_manifold.domains.constrained import Constrained
from ax_manifold.domains.recipe import Recipe
from ax_manifold.manifolds.correlation import Correlation
from ax_manifold.models.query import QueryPoints

OUTSIDE, FAILING, NO_VALUE = "outside the domain", "likely to fail", "no finite value"
GREY, RED, ORANGE = "120,120,120", "214,39,40", "255,127,14"
RULE_COLORS = "106,61,154", "140,86,75", "0,128,128", "110,110,20", "40,40,40"


class Obstacle(NamedTuple):
    """A reason as plain text, the points that it holds for, and its red, green and blue."""

    text: str
    where: np.ndarray
    color: str

    @property
    def is_certain(self) -> bool:
        """Whether the user ruled the points out, and not a model."""
        return self.color not in (RED, ORANGE)


def obstacles(campaign: CampaignView, x: Tensor) -> list[Obstacle]:
    """All that hold at some of `n x width` points of the manifold, the hardest first.

    Steps are no obstacle: a picture runs on between the amounts that can be dosed.
    """
    if len(x) == 0:
        return []
    columns, found = campaign.columns, []
    if columns.rules:
        met = Constrained(columns.layout.manifold, columns.bound_rules).met(x).numpy()
        texts = np.array([rule.text for rule in columns.rules])
        for text, color in zip(dict.fromkeys(texts.tolist()), cycle(RULE_COLORS)):
            found.append(Obstacle(f"breaks {text}", (~met[:, texts == text]).sum(1) > 0, color))
    outside = ~campaign.domain.contains(x).numpy() & ~blocked(found, len(x))
    if campaign.domain is not columns.layout.manifold:
        outside |= ~columns.layout.manifold.contains(x).numpy()
    found.insert(0, Obstacle(OUTSIDE, outside, GREY))
    for name, config in campaign.space.arrays.items():
        if isinstance(recipe := config.manifold, Recipe) and recipe.sparse:
            many, traces = recipe.breaches(x[:, campaign.parameters[name]].numpy())
            there = campaign.has(name, x)
            least = "one step" if recipe.min_if_used is None else "min_if_used"
            found += [
                Obstacle(f"over {recipe.max_nonzero} ingredients in {name}", many & there, GREY),
                Obstacle(f"below {least} of {name}", traces & there, GREY),
            ]
    if campaign.failures is not None:
        chances = [campaign.failures.posterior(QueryPoints(part)).mean for part in x.split(2048)]
        found.append(Obstacle(FAILING, np.concatenate(chances) < 0, RED))
    found += _missed_limits(campaign, x)
    return [obstacle for obstacle in found if obstacle.where.any()]


def _missed_limits(campaign: CampaignView, x: Tensor) -> list[Obstacle]:
    """One for each outcome constraint. Both ends of a chain of formulas count as one."""
    missed: dict[tuple[str, str], np.ndarray] = {}
    for text, quantity, bound in campaign.limits:
        if np.isnan(bound) or (quantity.metrics and not campaign.is_modelled(quantity)):
            continue
        key = (f"likely to miss {text}", ORANGE) if quantity.metrics else (f"breaks {text}", GREY)
        room = quantity.sign * (forecast(campaign, quantity, x).middle - bound)
        missed[key] = missed.get(key, False) | (room < 0) | np.isnan(room)
    return [Obstacle(text, where, color) for (text, color), where in missed.items()]


def blocked(found: list[Obstacle], count: int) -> np.ndarray:
    """Which of `count` points meet any of the obstacles."""
    return np.any([np.zeros(count, dtype=bool), *(obstacle.where for obstacle in found)], axis=0)


def on_manifold(campaign: CampaignView, x: Tensor) -> np.ndarray:
    """Which points mean anything. No model is asked about the others."""
    manifold, valid = campaign.columns.layout.manifold, x.isfinite().all(-1)
    doubtful = valid.clone()
    doubtful[valid] = ~manifold.contains(x[valid]) if valid.any() else False
    for factor, own in zip(manifold.factors, manifold.split(x), strict=True):
        if isinstance(factor, Correlation) and doubtful.any():  # whose defect takes a long search
            valid[doubtful] = factor.least_eigenvalue(own[doubtful]) > -1e-6
            doubtful &= valid
    if doubtful.any():
        valid[doubtful] = manifold.defect(x[doubtful]) <= 1e-9 * (1 + x[doubtful].norm(dim=-1))
    return valid.numpy()
