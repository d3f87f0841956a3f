"""How much the prediction varies with each parameter, and with each move within one."""

from __future__ import annotations

from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from ax_manifold.analysis.moves import Move, component, moves_of
from ax_manifold.analysis.obstacles import FAILING, obstacles
from ax_manifold.analysis.scene import Scene
from ax_manifold.analysis.view import CampaignView

MOST_MOVES = 1_000  # of one parameter
CLOSELY = 24  # among more moves than this, a rough look picks those that get a close one
ROUGH_POINTS, ATTEMPTS, LEAST_PAIRS = 8, 4, 4
BATCH = 512  # points in one forecast


class Effect(NamedTuple):
    """The standard deviation of the prediction as one thing varies. NaN if it cannot vary alone."""

    parameter: str
    move: Move | None  # None for a whole array
    size: float

    @property
    def label(self) -> str:
        if self.move is None:
            return f"{self.parameter}, as a whole"
        plain = self.move.label == self.parameter or self.move.label.startswith(
            f"{self.parameter}_"
        )
        return self.move.label if plain else f"{self.parameter}: {self.move.label}"


def _plain_move(campaign: CampaignView, name: str) -> Move:
    columns, (column,) = campaign.columns, campaign.parameters[name]
    parameter, more = columns.parameters[column], dict[str, Any]()
    levels = columns.layout.offered.get(column, columns.levels.get(column))
    if levels is not None and len(levels) <= 20_000:
        more["levels"] = np.sort(np.array(levels, dtype=float))
    if not parameter.is_numeric:
        more["names"] = {float(at): str(value) for at, value in enumerate(parameter.values)}
    elif parameter.log_scale:
        more |= {"to_user": partial(np.power, 10.0), "log": True}
    elif getattr(parameter, "logit_scale", False):
        more["to_user"] = expit
    return component(
        name, 0, columns.bounds[column], ordered=column not in columns.unordered, **more
    )


def moves_at(scene: Scene, name: str) -> list[Move]:
    """A parameter's moves, labelled as they are at the best trial."""
    if name not in scene.space.arrays:
        return [_plain_move(scene.campaign, name)]
    return list(islice(moves_of(scene.space.arrays[name], scene.start(name)), MOST_MOVES))


def _changed(
    campaign: CampaignView, effect: Effect, x: Tensor, others: Tensor, seed: int
) -> Tensor:
    """`x` with one thing drawn anew. `others` are points of the domain too."""
    columns, move = campaign.parameters[effect.parameter], effect.move
    values = others[:, columns].numpy()
    if move is not None:
        spread = np.random.default_rng(seed).uniform(*move.limits, len(x))
        values = move.apply(x[:, columns].numpy(), move.read(values) if move.read else spread)
        config, valid = campaign.space.arrays.get(effect.parameter), np.isfinite(values).all(1)
        if config and config.manifold.discrete and valid.any():
            values[valid] = config.manifold.snap(torch.from_numpy(values[valid])).numpy()
    return campaign.replaced(x, columns, values)


def _usable(campaign: CampaignView, x: Tensor) -> np.ndarray:
    """Where trials fail there are no results, and a prediction is no evidence."""
    usable = x.isfinite().all(-1).numpy()
    if usable.any():
        usable[usable] = campaign.domain.contains(x[usable]).numpy()
    for obstacle in obstacles(campaign, x[usable]) if campaign.failures else ():
        if obstacle.text == FAILING:
            usable[usable] = ~obstacle.where
    return usable


def _changes(
    scene: Scene, group: list[Effect], pool: Tensor, before: np.ndarray
) -> list[list[float]]:
    """How each effect changes the forecasts `before` of the pool's first points, in one batch."""
    campaign, count = scene.campaign, len(before)
    changes: list[list[float]] = [[] for _ in group]
    for attempt in range(1, ATTEMPTS + 1):
        if not (lacking := [i for i, found in enumerate(changes) if len(found) < 0.7 * count]):
            break
        x, others = pool[:count], pool.roll(attempt, 0)[:count]
        moved = torch.cat([_changed(campaign, group[i], x, others, attempt) for i in lacking])
        usable, after = _usable(campaign, moved), np.full(len(moved), np.nan)
        after[usable] = scene.forecast(moved[usable]).middle
        for i, differences in zip(lacking, after.reshape(-1, count) - before, strict=True):
            changes[i] += differences[~np.isnan(differences)].tolist()
    return changes


def _measured(scene: Scene, effects: list[Effect], pool: Tensor, count: int) -> list[Effect]:
    """Jansen's estimate of total effects: half the mean squared change, from `count` points."""
    before, result = scene.forecast(pool[:count]).middle, []
    step = max(BATCH // len(before), 1)
    for group in (effects[start : start + step] for start in range(0, len(effects), step)):
        for effect, changes in zip(group, _changes(scene, group, pool, before), strict=True):
            is_known = len(changes) >= LEAST_PAIRS
            size = np.sqrt(np.mean(np.square(changes)) / 2) if is_known else np.nan
            result.append(effect._replace(size=float(size)))
    return sorted(result, key=lambda effect: -np.nan_to_num(effect.size, nan=-1))


def effects(scene: Scene) -> list[Effect]:
    """Of each whole array and each move, over the domain, the largest first."""
    campaign, found = scene.campaign, []
    for name in campaign.parameters:
        moves = moves_at(scene, name)
        if len(moves) > 1:
            found.append(Effect(name, None, np.nan))
        found += [Effect(name, move, np.nan) for move in moves]
    pool = campaign.samples
    if (usable := _usable(campaign, pool)).sum() >= 4 * ROUGH_POINTS:
        pool = pool[usable]
    if not scene.modelled or len(pool) == 0:
        return found
    if len(found) > CLOSELY:
        found = _measured(scene, found, pool, max(ROUGH_POINTS, 4_000 // len(found)))
    return _measured(scene, found[:CLOSELY], pool, len(pool)) + found[CLOSELY:]


def leading_moves(scene: Scene, names: list[str], most: int) -> list[Effect]:
    """The moves of some parameters that matter most, among those that the best trial has."""
    at = scene.anchor
    present = {name for name in names if scene.campaign.has(name, at)[0]}
    return [e for e in scene.kept(effects) if e.move and e.parameter in present][:most]
