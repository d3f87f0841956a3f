"""Readings that look wrong: the other trials contradict them, and none bears them out."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist

from ax_manifold.manifolds import Product
from ax_manifold.manifolds.categorical import Categorical
from ax_manifold.models.belief import Belief
from ax_manifold.models.forms import Array, Form, as_array
from ax_manifold.models.likelihood import MarginalLikelihood, Observations

LEAST_TRIALS = 8
# A doubted reading misses its forecast by so many of the model's typical errors, and by so many
# spreads of the outcome. Once one reading has proved wrong, the next is likelier.
FIRST_SURPRISE, LATER_SURPRISE = 6.0, 3.0
FIRST_ERROR, LATER_ERROR = 0.75, 0.3
LEAST_TYPICAL = 0.4  # of its standard errors, which wrong readings inflate until they are found
KEPT_ERROR = 1.5  # the typical errors by which a doubted reading still moves the model
CLEAR = 0.15  # in spreads of the outcome: a forecast this narrow rests on close neighbours
NEIGHBOURS = 3  # a reading among the values of so many is never doubted, whatever the model says
NEAR = 0.1  # in spreads of the space


class Doubts(NamedTuple):
    """Rows of some observations.

    Attributes:
        rows: The doubted ones.
        values: What the model is told in their place.
        contradicted: Which of them lie among neighbours that say otherwise.
        wary: Whether one is so near to those that no model is needed to see it.
    """

    rows: Array
    values: Array
    contradicted: Array
    wary: bool

    def applied_to(self, data: Observations) -> Observations:
        y = data.y.clone()
        y[self.rows] = torch.from_numpy(self.values).to(y)
        return data._replace(y=y)


NONE = Doubts(np.zeros(0, int), np.zeros(0), np.zeros(0, bool), False)


def screen(
    manifold: Product,
    form: Form,
    vector: Array,
    data: Observations,
    unvetted: Collection[int],
    wary: bool,
) -> Doubts:
    """Find the readings that a model with known hyperparameters cannot believe.

    As in relevance pursuit (Ament et al. 2024), the worst leave-one-out miss is set aside, then
    the next. One that is set aside returns if the rest explain it, or its fellows do.

    Args:
        manifold: The whole space.
        form: The kernel.
        vector: Hyperparameters that were fitted without the `unvetted` readings.
        data: All readings as they were given.
        unvetted: The rows that are new, or were doubted before.
        wary: As the last doubts had it.
    """
    count, y = len(data.y), as_array(data.y)
    aside = np.isin(np.arange(count), list(unvetted))
    if count < LEAST_TRIALS or (~aside).sum() < 3:
        return NONE
    belief = Belief(MarginalLikelihood(form, data.at(~aside)), vector)
    order = np.argsort(np.r_[np.flatnonzero(~aside), np.flatnonzero(aside)])
    precision = belief.fantasize(data.at(aside).x, noisy=True).precision()[np.ix_(order, order)]
    targets = belief.latent(y) - belief.constant
    pulls, diagonal = precision @ targets, precision.diagonal()
    among_fellows = np.abs(pulls) / np.sqrt(diagonal)
    spread = np.ptp(np.quantile(y[~aside], [0.05, 0.9] if data.goal <= 0 else [0.1, 0.95]))
    surprise = LATER_SURPRISE if wary else FIRST_SURPRISE

    def misses(aside: Array) -> tuple[Array, Array]:
        """Each reading's latent error and its deviation, given the others that are not aside."""
        covariance = np.linalg.inv(precision[np.ix_(aside, aside)])
        own, across = covariance @ pulls[aside], precision[:, aside]
        left = np.maximum(diagonal - ((across @ covariance) * across).sum(1), 1e-12 * diagonal)
        errors, variances = (pulls - across @ own) / left, 1 / left
        errors[aside], variances[aside] = own, covariance.diagonal()
        return errors, np.sqrt(np.maximum(variances, 1e-30))

    def gaps(row: int) -> Array:
        places = as_array(manifold.embed(data.x)) * manifold.balance
        return np.where(np.arange(count) == row, np.inf, cdist(places[[row]], places)[0])

    for sweep in range(count // 4 + 2):
        errors, deviations = misses(aside)
        typical = np.clip(
            1.48 * np.median(np.abs(errors / deviations)[~aside]), LEAST_TYPICAL, None
        )
        forecasts = targets + belief.constant - errors
        large = (
            np.abs(y - belief.outcome(forecasts)) > (LATER_ERROR if wary else FIRST_ERROR) * spread
        )
        scores = large * np.minimum(np.abs(errors) / deviations, 2 * among_fellows) / typical
        for row in np.flatnonzero(scores > surprise):
            distances = gaps(row)
            nearest = y[np.argsort(np.where(aside, np.inf, distances))[:NEIGHBOURS]]
            apart = max(y[row] - nearest.max(), nearest.min() - y[row]) > LATER_ERROR * spread
            scores[row] *= apart and not _borne_out(
                y, distances, row, belief.outcome(forecasts[row])
            )
        worst = np.argmax(scores * ~aside)
        if (aside & (scores <= surprise)).any() and sweep < 3:
            aside &= scores > surprise
        elif not aside[worst] and scores[worst] > surprise and aside.sum() < count // 4:
            aside[worst] = True
        else:
            break
    rows = np.flatnonzero(aside & (scores > surprise))
    forecasts, reach = forecasts[rows], typical * deviations[rows]
    values = belief.outcome(forecasts + np.sign(errors[rows]) * KEPT_ERROR * reach)
    values = values.clip(y[~aside].min(), y[~aside].max())
    widths = np.abs(belief.outcome(forecasts + reach) - belief.outcome(forecasts - reach)) / 2
    # Another choice is another experiment, however alike the other settings are.
    choices = as_array(data.x)[:, _choice_columns(manifold)]
    nearest = np.array(
        [gaps(row)[~aside & (choices == choices[row]).all(1)].min(initial=np.inf) for row in rows]
    )
    near, clear = nearest < NEAR, np.isfinite(nearest) & (widths < CLEAR * spread)
    wary = bool((near & clear).any() or (wary and len(rows)))
    contradicted = near | clear | (wary & np.isfinite(nearest))
    # A surprise that may be good news is believed until something contradicts it.
    bad = data.goal * (y[rows] - values) < 0
    kept = contradicted | bad
    return Doubts(rows[kept], values[kept], contradicted[kept], wary)


def _choice_columns(manifold: Product) -> list[int]:
    pairs = zip(manifold.factors, manifold.columns, strict=True)
    return [columns[0] for factor, columns in pairs if isinstance(factor, Categorical)]


def _borne_out(y: Array, gaps: Array, row: int, forecast: float) -> bool:
    """Whether a reading's nearest neighbours side with it. Then the model is wrong, and not it."""
    votes = (gaps.min() + 1e-9) ** 4 / (gaps + 1e-9) ** 4
    return bool(votes @ ((y - forecast) / (y[row] - forecast) > 1 / 3) > votes.sum() / 2)
