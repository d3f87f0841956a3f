"""One suggestion, from the data to the next points. `docs/architecture.md` walks through it."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from botorch.utils.sampling import manual_seed
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from ax_manifold.acquisition.function import LogAcquisition, build_acquisition
from ax_manifold.acquisition.objective import Objective
from ax_manifold.engine.data import Data, Domain
from ax_manifold.engine.maximize import maximize, nearest_new
from ax_manifold.engine.methods import method_of
from ax_manifold.engine.options import Options
from ax_manifold.engine.outcomes import Outcome, OutcomeModel
from ax_manifold.engine.schedule import Models
from ax_manifold.engine.state import State, random_stream
from ax_manifold.engine.subset import training_rows
from ax_manifold.models.feasibility import FeasibilityModel, fit_feasibility
from ax_manifold.models.selection import FitState
from ax_manifold.models.threads import one_thread


class Suggestion(NamedTuple):
    """`n x width` points, the state for the next call, and `n` log acquisition values."""

    points: Tensor
    state: State
    values: list[float]


@one_thread()
def suggest(
    data: Data,
    domain: Domain,
    objective: Objective,
    options: Options,
    state: State,
    n: int = 1,
    models: Models | None = None,
) -> Suggestion:
    """Choose `n` points, one after another. `models` from `fit_models` save fitting again."""
    method = method_of(domain.manifold, options, state.seed)

    # For each metric, set outliers aside and select a model. Learn where trials fail.
    models = models or fit_models(data, domain, objective, options, state)
    feasibility = _fit_feasibility(data, domain, options)

    values = []
    for number in range(state.count, state.count + n):
        # The method's schedule says what this trial is for.
        step = method.step(models, domain, objective, number)
        generator = random_stream(state.seed, 3, number)
        with _seeded(generator, options):
            # Build the acquisition function, with the batch so far as pending points.
            acquisition = build_acquisition(
                step.acquisition,
                step.surrogates,
                objective,
                data.pending,
                domain.region,
                feasibility,
                generator,
            )
            if step.repeat is not None and len(data.pending) == 0:
                acquisition = nearest_new(domain.manifold, step.repeat)

            # Maximise it on the manifold, from many starts, with geoopt's optimiser.
            is_narrow = bool(feasibility or objective.constraints or method.projects)
            search = domain.search(generator, options.optimizer.doubled(is_narrow))
            search = replace(search, embedding=step.embedding)
            point, value = maximize(acquisition, search, data, avoid_failures=feasibility is None)
        data = replace(data, pending=torch.cat([data.pending, point[None]]))
        values.append(value)

    fits = {metric: model.state for metric, model in models.items()}
    return Suggestion(data.pending[-n:], State(state.seed, state.count + n, fits), values)


@one_thread()
def fit_models(
    data: Data, domain: Domain, objective: Objective, options: Options, state: State
) -> dict[str, OutcomeModel]:
    """A model of each metric. It depends on the arguments alone, so it changes no later one."""
    method, models = method_of(domain.manifold, options, state.seed), {}
    for metric, y in data.y.items():
        rows = np.flatnonzero(~np.isnan(y))
        shown = training_rows(data, rows, domain, objective, options.max_results)
        observations = data.observations(metric, shown)
        outcome = Outcome.of(metric, observations, data.ids[shown], len(rows), objective)
        with _seeded(random_stream(state.seed, 4, len(rows)), options):
            models[metric] = method.fit(outcome, state.fits.get(metric, FitState()))
    return models


@torch.no_grad()
def evaluate(
    batches: Sequence[Tensor],
    data: Data,
    domain: Domain,
    objective: Objective,
    options: Options,
    state: State,
    models: Models,
) -> list[float]:
    """The acquisition value of each `q x width` batch, as the next suggestion would see it.

    A BoTorch class gives its own. Otherwise a batch is worth the sum of its points' values, each
    given those before it.
    """
    step = method_of(domain.manifold, options, state.seed).step(
        models, domain, objective, state.count
    )
    feasibility = _fit_feasibility(data, domain, options)
    generator = random_stream(state.seed, 3, state.count)

    def given(earlier: Tensor) -> LogAcquisition:
        pending, region = torch.cat([data.pending, earlier]), domain.region
        return build_acquisition(
            step.acquisition, step.surrogates, objective, pending, region, feasibility, generator
        )

    with _seeded(generator, options):
        term = given(data.pending[:0]).botorch_term
        if term is not None and term.one_shot is None:
            return [float(term.joint(batch[None])) for batch in batches]
        values = [[given(batch[:row])(x[None]) for row, x in enumerate(batch)] for batch in batches]
    return [float(torch.cat(each).logsumexp(0)) for each in values]


def _fit_feasibility(data: Data, domain: Domain, options: Options) -> FeasibilityModel | None:
    if not options.learn_failures:
        return None
    return fit_feasibility(domain.manifold, data.x[data.succeeded], data.x[data.failed])


@contextmanager
def _seeded(generator: torch.Generator, options: Options) -> Iterator[None]:
    """BoTorch's models and samplers draw from the global generator. It is put back afterwards."""
    if options.fit_botorch is None and isinstance(options.acquisition.function, str):
        yield
        return
    with manual_seed(generator.initial_seed()), warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)
        yield
