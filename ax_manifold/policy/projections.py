"""Kernels that suppose only a few directions of a large space to matter. They join the contest."""

from __future__ import annotations

import math
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ax_manifold.embeddings.nested import NESTINGS
from ax_manifold.kernels import stretchings
from ax_manifold.manifolds import Product
from ax_manifold.models.fitting import Fit, Memory, is_restart_due
from ax_manifold.models.likelihood import MarginalLikelihood
from ax_manifold.models.nested import add_nested

PROJECTIONS = ("few", "nested")
LARGE = 15  # the dimension from which a sphere or a matrix gets a learned frame
MOST_RANGES = 8
PRICE = 0.5  # of picking one range, as a share of the log of the number to pick from
LEAST_TRIALS = 15


class _Attempt(NamedTuple):
    cost: float
    ranges: list[int]
    fit: Fit


_cost = attrgetter("cost")


def _nested_factor(manifold: Product, trials: int) -> int | None:
    dims = [factor.dim * (type(factor) in NESTINGS) for factor in manifold.factors]
    return int(np.argmax(dims)) if max(dims) >= LARGE and trials >= 2 * LEAST_TRIALS else None


def has_projections(manifold: Product, trials: int) -> bool:
    few = trials >= LEAST_TRIALS and stretchings.wide_boxes(manifold).any()
    return bool(few) or _nested_factor(manifold, trials) is not None


def add_projections(fit: Fit, manifold: Product, memory: Memory) -> None:
    if fit.count >= LEAST_TRIALS and stretchings.wide_boxes(manifold).any():
        _add_few_ranges(fit, manifold, memory)
    if (index := _nested_factor(manifold, fit.count)) is not None:
        add_nested(fit, manifold, index, None, "exact", memory)


def _add_few_ranges(fit: Fit, manifold: Product, memory: Memory) -> None:
    """Now and then try other sets of ranges. Each range in the set must pay for being picked."""
    data, factor = fit.belief().data, stretchings.factor_of_features(manifold)
    wide = np.flatnonzero(stretchings.wide_boxes(manifold)[factor])
    chosen = memory.get("ranges", [])
    chosen = chosen if np.isin(chosen, wide).all() else []

    def attempt(ranges: list[int], start: Memory) -> _Attempt:
        trial = Fit(fit.count, unseen=fit.unseen)
        loss = trial.add("few", stretchings.few_ranges(manifold, ranges), data, start)
        return _Attempt(loss + PRICE * len(ranges) * math.log(len(wide)), ranges, trial)

    best = attempt(chosen, memory) if chosen else None
    score = best.fit.scores["few"] if best else min(fit.scores.values())
    if (
        best is None
        or is_restart_due(memory, fit.count)
        or (fit.count < 4 * LEAST_TRIALS and fit.count % 4 == 0)
    ):
        ranked = wide[np.argsort(-fit.vectors["stretched"][-len(factor) :][wide])].tolist()
        options = [ranked[:count] for count in (1, 2, 4)]
        options += [[each for each in chosen if each != left] for left in chosen[-2:] if chosen[1:]]
        others = [attempt(each, {}) for each in options if set(each) != set(chosen)]
        best = min([best, *others] if best else others, key=_cost)
        while len(best.ranges) < MOST_RANGES:
            missed = _most_missed(manifold, best, wide)
            grown = min(
                (attempt([*best.ranges, each], {}) for each in missed), key=_cost, default=best
            )
            if grown.cost >= best.cost:
                break
            best = grown
    fit.adopt(best.fit, score)
    fit.notes["ranges"] = best.ranges


def _most_missed(manifold: Product, attempt: _Attempt, wide: np.ndarray) -> list[int]:
    """The two other ranges whose stretching would raise the likelihood fastest."""
    kernel = stretchings.few_ranges(manifold, attempt.ranges)
    probing = replace(kernel, blocks=(*kernel.blocks, stretchings.each_feature(manifold)))
    count, belief = len(kernel.log_base), attempt.fit.belief()
    slopes = MarginalLikelihood(probing, belief.data)(np.r_[belief.vector, np.zeros(count)])[1]
    ranked = wide[np.argsort(slopes[-count:][wide])].tolist()
    return [each for each in ranked if each not in attempt.ranges][:2]
