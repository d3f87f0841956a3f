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
from ax_manifold.domains.nearness import nearly_in
from ax_manifold.embeddings.base import Embedding
from ax_manifold.engine.data import Data, Domain
from ax_manifold.engine.options import Options
from ax_manifold.engine.outcomes import OutcomeModel
from ax_manifold.manifolds import Box
from ax_manifold.models.query import Array, as_array

Models = Mapping[str, OutcomeModel]

SCHEDULE_FROM, STALL_FROM = 8, 12  # results
NOISY = 3e-3  # the noise's share of the outcomes' variance
NOISE_XI = 2.0  # in its standard deviations: smaller gains could not be told from luck
# Gains, as shares of how far the best result lies ahead of those that are FAR spreads away.
PROGRESS, POLISH, FAR = 0.05, 0.001, 0.3
# A stalled model has proved too sure that nothing better exists. Its deviations are multiplied,
# and only gains of some standard deviations of the outcome count.
STALL_STD_MULTIPLIER, STALL_XI = 1.5, 0.5
# Above so many dimensions, results never cover the space, and progress comes in smaller gains.
FEW_DIMENSIONS, SLOW_PROGRESS = 8, 0.02
SURVEY_PER_DIMENSION, LONGEST_SURVEY = 0.4, 15  # trials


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
    models: Models, data: Data, domain: Domain, objective: Objective, options: Options, number: int
) -> Step | None:
    """The default's step for the suggestion that follows `number` others. None is the design's."""
    acquisition = options.acquisition
    improve = Step({metric: model.surrogate for metric, model in models.items()}, acquisition)
    model = models[focus(objective, number)]
    x = model.surrogate.data.x
    if model.is_provisional:  # go to the sources' best
        return improve._replace(acquisition=acquisition.scaled(0.3, xi=0.0))
    values = feasible_values(models, objective, domain, number)
    if len(x) >= SCHEDULE_FROM and np.isfinite(values).any() and not objective.is_multi_objective:
        row = _unchecked_record(model, domain.manifold.balanced(x))
        if row is not None:
            return improve._replace(repeat=x[row])
        noise = float(np.median(model.gp.noise))
        if options.allow_for_noise and noise > NOISY:
            if number % 3 == 0:  # measure where the best is thought to be, to make sure of it
                return improve._replace(acquisition=acquisition.scaled(0.01, xi=-1.0))
            if not objective.has_formula:  # whose units are not those of the noise
                xi = NOISE_XI * noise**0.5
                improve = improve._replace(acquisition=replace(acquisition, xi=xi))
    return unless_stalled(improve, models, values, data, domain, objective, options, number)


def unless_stalled(
    improve: Step,
    models: Models,
    values: Array,
    data: Data,
    domain: Domain,
    objective: Objective,
    options: Options,
    number: int,
) -> Step | None:
    """A step that is to improve on the best, or else one that looks elsewhere.

    A model that has led the search into one basin is sure that nowhere else is good. In few
    dimensions it is asked with wider deviations. In many that does not help, and the design looks
    elsewhere, which is to return None. The `values` are those of `feasible_values`.
    """
    model, dim = models[focus(objective, number)], domain.modelled.dim
    x = model.surrogate.data.x
    if not options.escape_stalls:
        return improve
    survey = min(SURVEY_PER_DIMENSION * dim, LONGEST_SURVEY) if options.survey else 0
    if len(x) + len(data.pending) < survey and not model.sources:
        return None
    if len(x) < STALL_FROM or not np.isfinite(values).any():
        return improve
    if not _is_time_to_explore(values, x, domain, number):
        return improve
    if dim > FEW_DIMENSIONS:
        return None
    # A projection cannot see what it leaves out, so it has no say in where else to look.
    unprojected = {metric: each.unprojected for metric, each in models.items()}
    if objective.is_multi_objective:
        return Step(unprojected, options.acquisition.scaled(STALL_STD_MULTIPLIER, xi=0.0))
    # The deviations are widest on a box's edges, so there the design takes turns with the model.
    if number % 2 and any(isinstance(factor, Box) for factor in domain.modelled.factors):
        return None
    return Step(unprojected, options.acquisition.scaled(STALL_STD_MULTIPLIER, STALL_XI))


def _is_time_to_explore(values: Array, x: Tensor, domain: Domain, number: int) -> bool:
    """Whether the `n x objectives` values have stalled, and it is not the turn of polishing."""
    dim = domain.modelled.dim
    patience = min(max(4, dim // 2), 10)  # progress is slower in more dimensions
    if values.shape[1] > 1:
        return number % 2 == 1 and not undominated(values.clip(-1e300))[-2 * patience :].any()
    shares = PROGRESS if dim <= FEW_DIMENSIONS else SLOW_PROGRESS, POLISH
    since_progress, since_polish = trials_since(domain.manifold.balanced(x), values[:, 0], shares)
    # The best result is polished for as long as that pays, and less often once it does not.
    grace, longest_period = (2, 6) if dim <= FEW_DIMENSIONS else (4, 3)
    period = 1 if since_polish < grace else 2 if since_polish < 8 else longest_period
    return since_progress >= patience and number % period != 0


def feasible_values(models: Models, objective: Objective, domain: Domain, number: int) -> Array:
    """`n x objectives` predicted values of the results, and minus infinity where not feasible."""
    x = models[focus(objective, number)].surrogate.data.x
    surrogates = {metric: model.surrogate for metric, model in models.items()}
    y = predicted_results(surrogates, objective.metrics, x)
    feasible = as_array(nearly_in(domain.region, domain.manifold, x)) & objective.is_feasible(y, x)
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
