"""The part of the client that makes trials and takes their results.

Ax's own versions of these methods pass every result through pandas, which costs more than a fit.
"""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from numbers import Real
from typing import Any

import pandas as pd
from ax.core import Arm, Data, GeneratorRun, ObservationFeatures
from ax.core.base_trial import BaseTrial
from ax.core.data import DataRow
from ax.core.trial_status import TrialStatus
from ax.exceptions.core import SearchSpaceExhausted
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.utils.common.random import with_rng_seed

from ax_manifold.client.configuration import ConfiguredClient
from ax_manifold.client.rules import check_external_run, warn_of_broken_rules
from ax_manifold.client.transactions import changes
from ax_manifold.errors import ManifoldInputError, ManifoldWarning, listed, refusing
from ax_manifold.generators import internals
from ax_manifold.generators.asking import Ask, asking
from ax_manifold.generators.computed import computed_rows
from ax_manifold.generators.reading import columns_of
from ax_manifold.generators.registry import ManifoldGenerators
from ax_manifold.generators.strategy import DESIGN_SIZE, check_generators, specs_of
from ax_manifold.generators.wording import check_not_a_term
from ax_manifold.inputs import check_metric_names, check_outcomes
from ax_manifold.parameters import checks
from ax_manifold.progress import shown_if_slow
from ax_manifold.sheets import ledger
from ax_manifold.sheets.candidates import read_pool

Parameterization = dict[str, Any]
logger = logging.getLogger("ax.api.client")


def warn(messages: Sequence[str], stacklevel: int = 4) -> None:
    """By default at the caller of the `@changes` or `@reads` method that calls this."""
    for message in messages:
        warnings.warn(message, ManifoldWarning, stacklevel=stacklevel)


class _Feasible:
    """A user's test, on flat parameterizations. It remembers whether any point passed."""

    def __init__(
        self, test: Callable[[Parameterization], Any], unflatten: Callable[..., Any]
    ) -> None:
        self.test, self.unflatten, self.asked, self.passed = test, unflatten, 0, False

    def __call__(self, flat: Mapping[str, Any]) -> bool:
        answer = self.test(self.unflatten(flat))
        if not isinstance(answer := getattr(answer, "tolist", lambda: answer)(), int):
            raise ManifoldInputError(f"feasible must return True or False, not {answer!r:.80}.")
        self.asked, self.passed = self.asked + 1, self.passed or bool(answer)
        return bool(answer)


class TrialClient(ConfiguredClient):
    """Trials and their results. `AmendingClient` adds changes to them."""

    @changes
    def get_next_trials(  # type: ignore[override]
        self,
        max_trials: int,
        fixed_parameters: Mapping[str, Any] | None = None,
        *,
        feasible: Callable[[Parameterization], bool] | None = None,
        candidates: Sequence[Mapping[str, Any]] | pd.DataFrame | None = None,
    ) -> dict[int, Parameterization]:
        """Suggest up to `max_trials` new trials, by their indices.

        Args:
            max_trials: Fewer come only if a grid or pool runs out, or while a design that you
                limited with `initialization_budget` waits for results.
            fixed_parameters: Values that all suggestions have. Some weights of a mixture, or some
                angles of a torus, may be fixed without the others.
            feasible: A cheap test that every suggestion passes. It is called hundreds of times.
            candidates: Parameterizations, or a frame of them, among which to choose untried ones.

        Raises:
            SearchSpaceExhausted: If no new point is left.
        """
        with refusing():
            max_trials = checks.whole_number("max_trials", max_trials, 0, checks.MOST_AT_ONCE)
        return self._next_trials(max_trials, fixed_parameters, self._ask(feasible), candidates)

    def _ask(self, feasible: Callable[[Parameterization], bool] | None) -> Ask:
        if feasible is not None and not callable(feasible):
            raise ManifoldInputError(f"feasible must be a function, not {feasible!r:.80}.")
        return Ask(feasible and _Feasible(feasible, self.space._unflatten))

    def _next_trials(
        self,
        max_trials: int,
        fixed_parameters: Mapping[str, Any] | None,
        ask: Ask,
        candidates: Any = None,
    ) -> dict[int, Parameterization]:
        fixed = None if fixed_parameters is None else self._flat(fixed_parameters, whole=False)
        if fixed or candidates is not None:
            columns = columns_of(self.space, self._experiment.search_space)
            columns.domain(fixed)
            targets = {name: context.target for name, context in columns.contexts.items()}
            ask.pool = (
                None
                if candidates is None
                else read_pool(self._experiment, columns, candidates, targets | (fixed or {}))
            )
        if max_trials == 0:
            return {}
        if self._experiment.optimization_config is None:
            super().get_next_trials(max_trials)  # which says what is missing
        strategy = self._generation_strategy_or_choose()
        check_generators(strategy, self.space, self._experiment.optimization_config)
        self._warn_of_awaited_metrics()
        # This leaves a finished design, whose budget Ax would apply to the batch.
        strategy.current_generator_run_limit()
        if all(isinstance(spec.generator_enum, ManifoldGenerators) for spec in specs_of(strategy)):
            trials = self._start(self._runs(strategy, max_trials, fixed, ask), max_trials)
        elif ask.feasible or ask.pool or ask.fidelities:
            raise ManifoldInputError(
                "Ax's own generators cannot honour feasible, candidates or max_cost. "
                "Use method='auto'."
            )
        else:
            trials = super().get_next_trials(max_trials, fixed)
            for index in trials:
                ledger.give_mark(self._experiment.trials[index])
        return {index: self.space._unflatten(flat) for index, flat in trials.items()}

    def _warn_of_awaited_metrics(self) -> None:
        """A mistyped name would otherwise keep the search in its design for ever."""
        experiment, config = self._experiment, self._experiment.optimization_config
        assert config is not None
        reported = experiment.data.metric_names
        missing = sorted(config.metric_names - reported)
        if missing and reported and len(experiment.completed_trials) >= DESIGN_SIZE:
            message = (
                f"The optimization reads {listed(missing)}, of which no trial has a result, so "
                f"the model cannot start. The trials give {listed(sorted(reported))}. Attach "
                "those results, or correct the names with configure_optimization."
            )
            warn([message], stacklevel=6)

    def _runs(
        self, strategy: GenerationStrategy, count: int, fixed: Any, ask: Ask
    ) -> list[GeneratorRun]:
        runs: list[GeneratorRun] = []
        from_node = 0  # a node's limit does not know of the runs that are no trials yet
        features = ObservationFeatures(fixed) if fixed else None
        # Only a first run may draw a seed, and later ones read it from there.
        seeding: Any = (
            nullcontext() if strategy.last_generator_run else with_rng_seed(self._random_seed)
        )
        try:
            with asking(ask), seeding, shown_if_slow("Suggesting", count) as done:
                while len(runs) < count:
                    node = strategy.current_node
                    limit, _ = strategy.current_generator_run_limit()  # may move to the next node
                    if strategy.current_node is not node:
                        from_node = 0
                    if runs and 0 <= limit <= from_node:
                        break
                    refit = from_node == 0
                    runs.append(internals.next_run(strategy, self._experiment, features, refit))
                    if not strategy.current_node.generator_specs:
                        check_external_run(self.space, self._experiment.search_space, runs[-1])
                    from_node += 1
                    done[0] += 1
        except SearchSpaceExhausted as error:
            if not runs:
                raise _explained(error, ask) from None
        return runs

    def _start(self, runs: Sequence[GeneratorRun], wanted: int) -> dict[int, Any]:
        trials = [self._experiment.new_trial(run) for run in runs]
        for trial in trials:
            ledger.give_mark(trial.mark_running(no_runner_required=True))
            if logger.isEnabledFor(logging.INFO):
                values = trial.arms[0].parameters.items()
                shown = {n: round(v, 6) if isinstance(v, float) else v for n, v in values}
                logger.info(f"Generated new trial {trial.index} with parameters {shown}.")
        if len(trials) < wanted:
            logger.warning(f"{wanted} trials requested but only {len(trials)} could be generated.")
        self._save_generation_strategy_to_db_if_possible(self._generation_strategy)
        self._save_or_update_trials_in_db_if_possible(self._experiment, list(trials))
        return {trial.index: trial.arms[0].parameters for trial in trials}

    def _new_trial(
        self, flat: Parameterization, arm_name: str | None = None, is_planned: bool = True
    ) -> BaseTrial:
        trial = self._experiment.new_trial().add_arm(Arm(flat, arm_name))
        if is_planned:
            ledger.give_mark(trial)
        return trial.mark_running(no_runner_required=True)

    @changes
    def attach_trial(self, parameters: Mapping[str, Any], arm_name: str | None = None) -> int:
        """As in Ax. A valid point outside the domain, or against a rule, is kept with a warning."""
        experiment, flat = self._experiment, self._flat(parameters)
        if arm_name:
            twin = experiment.arms_by_signature.get(Arm.md5hash(flat))
            if twin is None and arm_name in experiment.arms_by_name:
                raise ManifoldInputError(f"Another arm is named {arm_name!r}. Choose a new name.")
            if twin is not None and twin.name != arm_name:
                raise ManifoldInputError(f"These values are the arm {twin.name!r}. Use that name.")
        index = max(experiment.trials, default=-1) + 1
        warn_of_broken_rules(self.space, experiment.search_space, {index: flat})
        self._save_trial(self._new_trial(flat, arm_name or None))
        return index

    def _data_rows(
        self, trial: BaseTrial, outcomes: Mapping[str, Any], step: float | None = None
    ) -> list[DataRow]:
        metrics, arm = self._experiment.metrics, trial.arms[0].name
        pairs = {n: v if isinstance(v, tuple) else (v, math.nan) for n, v in outcomes.items()}
        step = math.nan if step is None else float(step)
        return [
            DataRow(trial.index, arm, name, metrics[name].signature, mean, sem, step)
            for name, (mean, sem) in pairs.items()
        ]

    def _trial(self, index: int) -> BaseTrial:
        if index not in self._experiment.trials:
            raise ManifoldInputError(
                f"There is no trial {index!r}. Use an index that was returned."
            )
        return self._experiment.trials[index]

    @changes
    def attach_data(
        self, trial_index: int, raw_data: Mapping[str, Any], progression: int | None = None
    ) -> None:
        """As in Ax. A NaN or infinite outcome is stored as NaN, and no model reads it."""
        outcomes, trial = check_outcomes(raw_data), self._trial(trial_index)
        experiment, metrics = self._experiment, self._experiment.metrics
        check_metric_names(outcomes, metrics)
        check_not_a_term(outcomes, experiment.optimization_config)
        if len(trial.arms) != 1 or not isinstance(progression, Real | None):
            raise ManifoldInputError(
                f"Trial {trial_index} needs one arm, and a number as its progression, to take data."
            )
        self._track(outcomes)
        self._attach_rows(self._data_rows(trial, outcomes, progression))
        self._save_trial(trial)

    def _attach_rows(self, rows: Sequence[DataRow]) -> None:
        rows = [*rows, *computed_rows(self._experiment, rows)]
        ledger.outdate_replaced(self._experiment, rows)
        self._experiment.attach_data(Data(rows))

    @changes
    def complete_trial(
        self,
        trial_index: int,
        raw_data: Mapping[str, Any] | None = None,
        progression: int | None = None,
    ) -> TrialStatus:
        """As in Ax. A trial that is not running is refused before its data change."""
        trial = self._trial(trial_index)
        if not trial.status.is_running:
            raise ManifoldInputError(
                f"Trial {trial_index} is {trial.status.name}, not running, so these results were "
                f"not stored: {raw_data!r:.200}. To change its data, use attach_data. To keep "
                "both, attach the point again as a trial."
            )
        if raw_data is not None:
            self.attach_data(trial_index, raw_data, progression)
        config = self._experiment.optimization_config
        if config is not None and not config.metric_names <= set(raw_data or ()):
            return super().complete_trial(trial_index)  # which warns of missing metrics
        self._save_trial(trial.mark_completed())
        logger.info(f"Trial {trial_index} marked COMPLETED.")
        return trial.status


def _explained(error: SearchSpaceExhausted, ask: Ask) -> Exception:
    if isinstance(test := ask.feasible, _Feasible) and test.asked > 1000 and not test.passed:
        return ManifoldInputError(
            f"feasible refused all of {test.asked} new points. Check it, or narrow the domain to "
            "where it holds."
        )
    if ask.pool is not None:
        inside, offered = len(ask.pool.x), ask.pool.offered
        used = "have been tried or are not feasible" if ask.feasible else "have been tried"
        causes = [f"{inside} {used}"] if inside else []
        if inside < offered:
            causes.append(f"{offered - inside} lie outside the domain, a rule or the fixed values")
        return SearchSpaceExhausted(
            f"No candidate is left. Of {offered}, {' and '.join(causes) or 'none was given'}."
        )
    return error
