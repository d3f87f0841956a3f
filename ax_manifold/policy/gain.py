"""What a trial is worth: its expected gain, times the chance that it counts."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.multi_objective.pareto import is_non_dominated
from scipy.special import erfcx, log_ndtr
from torch import Tensor

from ax_manifold.models.belief import Belief, Normals
from ax_manifold.models.forms import Array, Probe
from ax_manifold.policy.goals import Goals

UCB_BETA = 2.0
REFERENCE_MARGIN = 0.3  # beyond the front, as a share of the results' range
# The cells of a front grow in number as a power of its points, so a large front is thinned.
FRONT_POINTS = {2: 200, 3: 40, 4: 16, 5: 10, 6: 7}

# Takes `n x k` means and deviations to `n` log values, and to their derivatives by the two.
Term = Callable[[Array, Array], tuple[Array, Array, Array]]


class Model(Protocol):
    def at(self, probe: Probe) -> Normals: ...


class Quantity:
    """A weighted sum of outcomes, in latent units that rise with it. Only a lone one is warped."""

    def __init__(self, beliefs: Sequence[Belief | None], weights: Array) -> None:
        self.terms = [(b, float(w)) for b, w in zip(beliefs, weights, strict=True) if b and w]

    def at(self, probe: Probe) -> Normals:
        if len(self.terms) == 1:
            belief, weight = self.terms[0]
            (mean, deviation, back), sign = belief.at(probe), math.copysign(1, weight)
            return sign * mean, deviation, lambda by_mean, by_dev: back(sign * by_mean, by_dev)
        parts = [
            (*b.at(probe), w * b.objective.deviation, w * b.outcome(0.0)) for b, w in self.terms
        ]
        total = np.sqrt(sum((slope * deviation) ** 2 for _, deviation, _, slope, _ in parts))

        def back_to_all(by_mean: Array, by_total: Array) -> None:
            for _, deviation, back, slope, _ in parts:
                back(slope * by_mean, slope**2 * deviation / total * by_total)

        return (
            np.sum([slope * mean + base for mean, _, _, slope, base in parts], 0),
            total,
            back_to_all,
        )

    def means(self, x: Tensor) -> Array:
        if len(self.terms) == 1:
            return math.copysign(1, self.terms[0][1]) * self.terms[0][0].means(x)
        return np.sum(
            [weight * belief.outcome(belief.means(x)) for belief, weight in self.terms], 0
        )

    def latent(self, value: Any) -> Any:
        (belief, weight), *others = self.terms
        return value if others else math.copysign(1, weight) * belief.latent(value / weight)

    def value(self, latent: Any) -> Any:
        (belief, weight), *others = self.terms
        return latent if others else weight * belief.outcome(math.copysign(1, weight) * latent)


def log_improvement(u: Array) -> tuple[Array, Array]:
    """log(pdf(u) + u cdf(u)) and its slope, accurate far into the tail (Ament et al. 2023)."""
    near = u.clip(-1e4, 7.0)
    mills = erfcx(near * -(0.5**0.5)) * (math.pi / 2) ** 0.5  # cdf / pdf
    value = np.log1p(near * mills) - u * u / 2 - math.log(2 * math.pi) / 2
    far = np.maximum(u, 7.0)
    slope = np.where(u == near, mills / (1 + near * mills), np.where(u > 0, 1 / far, -u))
    return np.where(u > 7, np.log(far), value), slope


def _log_excess(mean: Array, deviation: Array, level: Any) -> tuple[Array, Array, Array]:
    u = (mean - level) / deviation
    value, slope = log_improvement(u)
    return value + np.log(deviation), slope / deviation, (1 - slope * u) / deviation


def expected_improvement(level: float) -> Term:
    def term(mean: Array, deviation: Array) -> tuple[Array, Array, Array]:
        value, by_mean, by_deviation = _log_excess(mean, deviation, level)
        return value[:, 0], by_mean, by_deviation

    return term


def chance_above(levels: Any, sharpness: float = 1.0, shift: float = 0.0) -> Term:
    """The chance that every quantity exceeds its level."""

    def term(mean: Array, deviation: Array) -> tuple[Array, Array, Array]:
        z = sharpness * (mean - levels) / deviation
        slope = (2 / math.pi) ** 0.5 / erfcx((z + shift) * -(0.5**0.5)) / deviation
        return log_ndtr(z + shift).sum(1), sharpness * slope, -z * slope

    return term


def upper_bound(level: float) -> Term:
    """The bound's arcsinh has the same maxima, and rises like a logarithm as the others do."""

    def term(mean: Array, deviation: Array) -> tuple[Array, Array, Array]:
        gain = 1e6 * (mean + UCB_BETA**0.5 * deviation - level)
        slope = 1e6 / np.hypot(1, gain)
        return np.arcsinh(gain[:, 0]), slope, UCB_BETA**0.5 * slope

    return term


ACQUISITIONS: dict[str, Callable[[float], Term]] = {
    "ei": expected_improvement,
    "pi": chance_above,
    "ucb": upper_bound,
}


def hypervolume_improvement(objectives: Sequence[Quantity], front: Array, reference: Array) -> Term:
    """The expected growth of the volume between `reference` and a `k x m` front, in closed form.

    Objectives are independent, so each cell of the undominated region gives a product. A warp is
    taken to be linear across a cell.
    """
    lower, upper = (
        FastNondominatedPartitioning(torch.from_numpy(reference), torch.from_numpy(front))
        .get_hypercell_bounds()
        .numpy()
    )
    kept = (upper > lower).all(1)
    axes = []
    for objective, low, high in zip(objectives, lower[kept].T, upper[kept].T, strict=True):
        # Beyond the last level the cell goes on with the slope that the warp has there.
        bounded = np.isfinite(high)
        high = np.where(bounded, high, low + np.ptp(low) + 1e-3)
        levels, places = np.unique(objective.latent(np.r_[low, high]), return_inverse=True)
        first, last = places.reshape(2, -1)
        log_slope = np.log((high - low) / np.maximum(levels[last] - levels[first], 1e-300))
        axes.append((levels, first, last, bounded, log_slope))

    def term(mean: Array, deviation: Array) -> tuple[Array, Array, Array]:
        cells, slopes = np.zeros(()), []
        for axis, (levels, first, last, bounded, log_slope) in enumerate(axes):
            value, *by = _log_excess(mean[:, axis, None], deviation[:, axis, None], levels)
            beyond = bounded * np.exp(np.minimum(value[:, last] - value[:, first], -1e-13))
            cells = cells + value[:, first] + np.log1p(-beyond) + log_slope
            slopes.append([(each[:, first] - beyond * each[:, last]) / (1 - beyond) for each in by])
        top = cells.max(1, keepdims=True)
        shares = np.exp(cells - top)
        total = shares.sum(1, keepdims=True)
        by_mean, by_deviation = (np.array(slopes) * (shares / total)).sum(-1).transpose(1, 2, 0)
        return (top + np.log(total))[:, 0], by_mean, by_deviation

    return term


def _emboldened(term: Term, boldness: float) -> Term:
    def bolder(mean: Array, deviation: Array) -> tuple[Array, Array, Array]:
        value, by_mean, by_deviation = term(mean, boldness * deviation)
        return value, by_mean, boldness * by_deviation

    return term if boldness == 1 else bolder


@dataclass(frozen=True)
class Score:
    """A sum of log terms, each with the models that it reads."""

    terms: list[tuple[Sequence[Model], Term]]

    def __call__(self, x: Tensor) -> Tensor:
        """`n x width` points -> `n` values, differentiable by autograd."""
        probe, total = Probe(x), np.zeros(len(x))
        for models, term in self.terms:
            means, deviations, backs = zip(*(model.at(probe) for model in models), strict=True)
            value, by_mean, by_deviation = term(np.array(means).T, np.array(deviations).T)
            total += value
            for column, back in enumerate(backs if probe.tracked else ()):
                back(by_mean[:, column], by_deviation[:, column])
        return probe.attach(total)


def undominated(values: Array) -> Array:
    """Which of `n x m` values no other beats in every column. Of equal ones, the first."""
    return is_non_dominated(torch.from_numpy(values)).numpy()


def _front(values: Array, thresholds: Array, spreads: Array) -> tuple[Array, Array]:
    """The rows of `n x m` values that make the front, and the point that its volume starts from.

    That point is the user's thresholds, and elsewhere lies beyond the front's worst. A tenth of
    the front's own extent would not do: a short front would then never be paid for growing.
    """
    rows = np.flatnonzero(undominated(values))
    beyond = rows[(values[rows] > thresholds).all(1)]
    front = values[beyond if len(beyond) else rows]
    margin = REFERENCE_MARGIN * np.maximum(np.ptp(front, axis=0), spreads)
    reference = np.where(np.isfinite(thresholds), thresholds, front.min(0) - margin)
    if len(beyond) > (most := FRONT_POINTS.get(values.shape[1], 4)):
        beyond = beyond[
            values[beyond, 0].argsort()[np.linspace(0, len(beyond) - 1, most, dtype=int)]
        ]
    return beyond, reference


def gain(
    beliefs: Sequence[Belief | None],
    goals: Goals,
    acquisition: str,
    x: Tensor,
    counts: Array,
    margin: float = 0.0,
    boldness: float = 1.0,
) -> tuple[list[tuple[Sequence[Model], Term]], Array]:
    """The log of what a trial is expected to gain, and the rows of `x` to search around.

    Args:
        beliefs: For each metric that the goals read, its model.
        goals: The objectives and the constraints on outcomes.
        acquisition: `ei`, `pi` or `ucb`. Several objectives need `ei`.
        x: `n x width` points that have a result or await one.
        counts: Which of them are there to be beaten.
        margin: The least latent gain in a sole objective that is worth anything.
        boldness: A factor on the deviations of the objectives.
    """
    objectives = [Quantity(beliefs, row) for row in goals.weights]
    latents = np.array([objective.means(x) for objective in objectives]).T
    terms: list[tuple[Sequence[Model], Term]] = []
    slack = np.zeros(len(x))
    if limits := [Quantity(beliefs, -row) for row in goals.matrix]:
        levels = np.array([q.latent(-limit) for q, limit in zip(limits, goals.limits, strict=True)])
        terms.append((limits, chance_above(levels)))
        slack = np.minimum(np.array([each.means(x) for each in limits]).T - levels, 0).sum(1)
    if not (slack == 0).any():  # first find a feasible point
        return terms, np.argsort(-slack)[:5]
    rows = np.flatnonzero((slack == 0) & counts if ((slack == 0) & counts).any() else slack == 0)
    if len(objectives) > 1:
        values = np.array([q.value(each) for q, each in zip(objectives, latents.T, strict=True)]).T
        spreads = values.max(0) - np.quantile(values, 0.05, axis=0) + 1e-9
        front, reference = _front(values[rows], goals.thresholds, spreads)
        terms.append(
            (
                objectives,
                _emboldened(
                    hypervolume_improvement(objectives, values[rows[front]], reference), boldness
                ),
            )
        )
        return terms, rows[front] if len(front) else rows[-5:]
    best = latents[rows, 0].max()
    # Without a margin, the best chance of improving is always next to the incumbent.
    step = 0.1 * max(best - np.quantile(latents, 0.75), 1e-6)
    term = ACQUISITIONS[acquisition]
    terms.append(
        (objectives, _emboldened(term(best + margin + step * (acquisition == "pi")), boldness))
    )
    return terms, np.flatnonzero(slack == 0)[np.argsort(-latents[slack == 0, 0])[:5]]
