"""What the next trial is for: to check a result, to improve on the best, or to look elsewhere."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ax_manifold.acquisition.composite import Surrogates, predicted_results
from ax_manifold.acquisition.function import AcquisitionSpec
from ax_manifold.acquisition.objective import Objective, undominated
from ax_manifold.embeddings.base import Embedding
from ax_manifold.engine.data import Domain
from ax_manifold.engine.options import Options
from ax_manifold.engine.outcomes import OutcomeModel
from ax_manifold.models.data import Array, as_array
from ax_manifold.models.fast_gp import FastGP

Models = Mapping[str, OutcomeModel]

SCHEDULE_FROM, STALL_FROM = 8, 12  # results
NOISY = 3e-3  # the noise's share of the outcomes' variance
NOISE_XI = 2.0  # in its standard deviations: smaller gains could not be told from luck
# Gains, as shares of how far the best result lies ahead of those that are FAR spreads away.
PROGRESS, POLISH, FAR = 0.05, 0.001, 0.3
# A stalled model has proved too sure that nothing better exists. Its deviations are multiplied,
# and only gains of some standard deviations of the outcome count.
STALL_STD_MULTIPLIER, STALL_XI = 1.5, 0.5


class Step(NamedTuple):
    """How the next point is chosen.

    Attributes:
        surrogates: A model of each metric.
        acquisition: What to maximise with them.
        embedding: If given, only its latent domain is searched.
        repeat: Or else a `width` point to measure again, or as near to it as is a new point.
    """

    surrogates: Surrogates
    acquisition: AcquisitionSpec
    embedding: Embedding | None = None
    repeat: Tensor | None = None


def focus(objective: Objective, number: int) -> str:
    """The metric that a suggestion attends to. Those of the objectives take turns."""
    metrics = sorted(objective.objective_metrics)
    return metrics[number // 2 % len(metrics)]


def default_step(
    models: Models, domain: Domain, objective: Objective, options: Options, number: int
) -> Step:
    """The default's step for the suggestion that follows `number` others."""
    acquisition = options.acquisition
    improve = Step({metric: model.surrogate for metric, model in models.items()}, acquisition)
    model = models[focus(objective, number)]
    x = model.surrogate.data.x
    if model.is_provisional:  # go to the sources' best
        return improve._replace(acquisition=acquisition.scaled(0.3, xi=0.0))
    if len(x) < SCHEDULE_FROM:
        return improve
    values = _feasible_values(improve.surrogates, objective, domain, x)
    if not np.isfinite(values).any():
        return improve

    # A projection cannot see what it leaves out, so it has no say in where else to look.
    unprojected = {metric: each.unprojected for metric, each in models.items()}
    patience = max(4, domain.manifold.dim // 2)  # progress is slower in more dimensions
    if objective.is_multi_objective:
        stalled = not undominated(values.clip(-1e300))[-2 * patience :].any()
        if options.escape_stalls and stalled and number % 2:
            return Step(unprojected, acquisition.scaled(STALL_STD_MULTIPLIER, xi=0.0))
        return improve

    places = domain.manifold.balanced(x)
    row = _unchecked_record(model, places)
    if row is not None:
        return improve._replace(repeat=x[row])
    assert isinstance(model.surrogate, FastGP)
    noise = float(np.median(model.surrogate.noise))
    if options.allow_for_noise and noise > NOISY:
        if number % 3 == 0:  # measure where the best is thought to be, to make sure of it
            return improve._replace(acquisition=acquisition.scaled(0.01, xi=-1.0))
        if not objective.has_formula:  # whose units are not those of the noise
            improve = improve._replace(acquisition=replace(acquisition, xi=NOISE_XI * noise**0.5))

    since_progress, since_polish = trials_since(places, values[:, 0], (PROGRESS, POLISH))
    if not options.escape_stalls or len(x) < STALL_FROM or since_progress < patience:
        return improve
    # The best result is polished for as long as that pays, and ever less often once it does not.
    period = 1 if since_polish < 2 else 2 if since_polish < 8 else 6
    if number % period == 0:
        return improve
    return Step(unprojected, acquisition.scaled(STALL_STD_MULTIPLIER, STALL_XI))


def _feasible_values(
    surrogates: Surrogates, objective: Objective, domain: Domain, x: Tensor
) -> Array:
    """`n x objectives` predicted values, and minus infinity where a point is not feasible."""
    y = predicted_results(surrogates, objective.metrics, x)
    feasible = as_array(domain.region.admits(x)) & objective.is_feasible(y, x)
    return np.where(feasible[:, None], objective.values(y, x), -np.inf)


def trials_since(places: Array, values: Array, shares: Sequence[float]) -> list[int]:
    """How many trials ago the record last rose by each share of its advantage."""
    best, counted = values.argmax(), np.isfinite(values)
    far = counted & (np.linalg.norm(places - places[best], axis=1) > FAR)
    advantage = values[best] - np.median(values[far if far.any() else counted])
    firsts = [int(np.argmax(values >= values[best] - share * advantage)) for share in shares]
    return [len(values) - 1 - first for first in firsts]


def _unchecked_record(model: OutcomeModel, places: Array) -> int | None:
    """An outlier that would be the best, unless a later trial is its nearest neighbour."""
    believed, goal = model.surrogate.data.y, model.surrogate.data.goal
    for row in model.outliers.rows.tolist():
        gaps = np.linalg.norm(places - places[row], axis=1)
        gaps[row] = np.inf
        if goal * model.outcome.measured[row] > (goal * believed).max() and gaps.argmin() < row:
            return row
    return None
