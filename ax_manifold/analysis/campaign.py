"""What all cards read of an experiment, worked out once: its trials, domain, goals and model."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from ax.adapter.base import Adapter
from ax.core import Experiment
from ax.core.trial_status import TrialStatus
from ax.generation_strategy.generation_strategy import GenerationStrategy
from torch import Tensor

from ax_manifold.acquisition.objective import Linear, Objective
from ax_manifold.analysis.model import forecaster_of
from ax_manifold.analysis.text import number, settings
from ax_manifold.domains.branched import Branched
from ax_manifold.errors import ManifoldInputError, listed
from ax_manifold.generators.goals import needed_metrics
from ax_manifold.generators.history import History
from ax_manifold.generators.reading import recorded_space
from ax_manifold.generators.recommendation import Estimates, in_domain, pareto_front, recommendable
from ax_manifold.generators.strategy import space_of_strategy
from ax_manifold.models.feasibility import FeasibilityModel, fit_feasibility
from ax_manifold.parameters.space import ManifoldSpace

SAMPLES = 256


class Quantity(NamedTuple):
    """A metric, or an objective that is a sum of metrics.

    Attributes:
        name: As plain text.
        terms: The weight of each metric, by signature.
        sign: 1 if more is better, -1 if less is, and 0 if the goals do not say.
    """

    name: str
    terms: dict[str, float]
    sign: int


class Campaign:
    """An experiment, which is only read.

    Attributes:
        history: Its trials, as rows.
        model: None before there is one.
        objective: None until each metric that it reads has a result.
        objectives: What is optimised.
        limits: Each outcome constraint as a quantity, with its bound.
        wrong: `rows x metrics`: the readings that other trials contradict.
        completed: Which rows are completed.
        failed: Which rows were run and gave no result.
    """

    def __init__(
        self,
        experiment: Experiment,
        strategy: GenerationStrategy | None = None,
        adapter: Adapter | None = None,
    ) -> None:
        self.experiment = experiment
        self.space = recorded_space(experiment) or space_of_strategy(strategy) or ManifoldSpace([])
        self.history = history = History(experiment, self.space)
        self.columns, self.domain = history.columns, history.columns.domain()
        self.model = forecaster_of(adapter or (strategy.adapter if strategy else None), history)
        self.wrong = self.model.wrong() if self.model else np.zeros(history.means.shape, bool)
        self.names = {metric.signature: name for name, metric in experiment.metrics.items()}

        config = experiment.optimization_config
        self._stated = stated = history.objective(config)
        self.objectives = [self._quantity(each) for each in stated.objectives]
        pairs = zip(map(self._quantity, stated.constraints), stated.levels, strict=True)
        self.limits = [(quantity, quantity.sign * level) for quantity, level in pairs]
        needed = needed_metrics(config)
        is_ready = config and needed <= set(history.metrics) and not stated.awaits_baseline
        self.objective: Objective | None = stated if is_ready else None
        self._measured, self.failed = history.successes_and_failures(needed)
        self.completed = history.having(TrialStatus.COMPLETED)

    def _quantity(self, expression: Linear) -> Quantity:
        """The sum of metrics of which more is better, or its negative if that reads better."""
        weights = expression.weights
        sign = -1 if all(weight < 0 for weight in weights.values()) else 1
        terms = {metric: sign * weights[metric] for metric in self.names if metric in weights}
        parts = [
            f"{'-' if w < 0 else '+'} {f'{abs(w):g} * ' * (abs(w) != 1)}{self.names[s]}"
            for s, w in sorted(terms.items(), key=lambda term: term[1] < 0)
        ]
        return Quantity(" ".join(parts).removeprefix("+ "), terms, sign)

    def quantity(self, name: str | None) -> Quantity | None:
        """A metric or an objective by its name. By default the first objective, if any."""
        known = {name: Quantity(name, {s: 1.0}, 0) for s, name in self.names.items()}
        known |= {quantity.name: quantity for quantity in self.objectives}
        if name is None:
            return next(iter(self.objectives), None)
        if not isinstance(name, str) or name not in known:
            raise ManifoldInputError(
                f"There is no metric {name!r:.80}. Choose from {listed(list(known), 40)}."
            )
        return known[name]

    def summed(self, quantity: Quantity, table: np.ndarray) -> np.ndarray:
        """A quantity from `n x metrics` values, NaN where one of its metrics has none."""
        metrics = self.history.metrics
        if not quantity.terms.keys() <= set(metrics):
            return np.full(len(table), np.nan)
        return table[:, [metrics.index(s) for s in quantity.terms]] @ [*quantity.terms.values()]

    def doubted(self, quantity: Quantity) -> np.ndarray:
        return self.wrong[:, [m in quantity.terms for m in self.history.metrics]].sum(1) > 0

    @cached_property
    def limit_texts(self) -> list[str]:
        return [
            f"{quantity.name} {'≥' if quantity.sign > 0 else '≤'} "
            + (number(bound, digits=6) if not np.isnan(bound) else "a share of the baseline")
            for quantity, bound in self.limits
        ]

    # Trials

    @cached_property
    def ranked(self) -> Estimates:
        """What may be recommended, by the rule that the client's best point follows."""
        if self.objective is None:
            return Estimates(np.zeros(0, int), *[self.history.means[:0]] * 3)
        needed = needed_metrics(self.experiment.optimization_config)
        predict = self.model.estimate if self.model and needed <= self.model.metrics else None
        return recommendable(self.history, self.objective, self.domain, predict, self.wrong)

    @cached_property
    def front(self) -> Estimates:
        if self.objective is None or len(self.ranked.rows) == 0:
            return self.ranked
        return pareto_front(self.history, self.objective, self.ranked)

    @cached_property
    def counting(self) -> np.ndarray:
        """Which rows are completed in the domain, with believed results within the constraints."""
        history = self.history
        believed = history.by_metric(np.where(self.wrong, np.nan, history.means))
        is_feasible = self._stated.is_feasible(believed, history.x)
        return self.completed & in_domain(history, self.domain) & is_feasible

    def trial(self, row: int) -> int:
        return self.history.keys[row][0]

    def flat(self, row: int) -> dict[str, Any]:
        return self.experiment.arms_by_name[self.history.keys[row][1]].parameters

    def settings(self, row: int, digits: int) -> dict[str, str]:
        return settings(self.space, self.flat(row), digits)

    # The domain

    @cached_property
    def parameters(self) -> dict[str, list[int]]:
        """The columns of each parameter that can vary."""
        index, arrays = self.columns.index, self.space.arrays
        return {
            name: [index[c] for c in (arrays[name].components if name in arrays else [name])]
            for name in self.space.owners_of(self.experiment.search_space.tunable_parameters)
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

    @cached_property
    def samples(self) -> Tensor:
        """Points spread evenly over the domain, the same ones each time."""
        x = self.domain.snap(self.domain.sample(SAMPLES, torch.Generator().manual_seed(0)))
        return x[self.domain.contains(x)]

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
        return fit_feasibility(self.columns.layout.manifold, x[self._measured], x[self.failed])
