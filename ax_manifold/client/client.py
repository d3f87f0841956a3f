"""Ax's `Client`, speaking in whole arrays."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import pandas as pd
from ax.analysis.analysis import Analysis, display_cards
from ax.core import ObservationFeatures
from ax.core.analysis_card import AnalysisCardBase
from ax.core.base_trial import BaseTrial
from ax.core.trial_status import TrialStatus
from ax.exceptions.core import DataRequiredError, UnsupportedError

from ax_manifold.analysis.overview import default_cards
from ax_manifold.client.configuration import ConfiguredClient
from ax_manifold.client.inputs import (
    check_metric_names,
    check_outcomes,
    check_rules,
)
from ax_manifold.client.loop import Loop, TrialFunction
from ax_manifold.client.sheets import read_frame
from ax_manifold.errors import ManifoldInputError, ManifoldWarning, listed, refusing
from ax_manifold.generators import internals
from ax_manifold.generators.best import BestPoint, ranked_points, wrong_readings
from ax_manifold.generators.columns import Columns
from ax_manifold.generators.latent import LatentSpace, latent_space
from ax_manifold.manifolds.linalg import as_double
from ax_manifold.parameters import checks
from ax_manifold.storage import outcomes as small

Parameterization = dict[str, Any]


class ManifoldClient(ConfiguredClient):
    """Every method that takes or returns a parameterization takes or returns whole arrays.

    The flat spelling is accepted as input too.

    Attributes:
        space: The array-valued parameters, for `flatten` and `unflatten`.
    """

    # Trials

    def _save_trial(self, trial: BaseTrial) -> None:
        self._save_or_update_trial_in_db_if_possible(self._experiment, trial)

    def get_next_trials(  # type: ignore[override]
        self, max_trials: int, fixed_parameters: Mapping[str, Any] | None = None
    ) -> dict[int, Parameterization]:
        with refusing():
            max_trials = checks.whole_number("max_trials", max_trials, 0, checks.MOST_AT_ONCE)
        fixed = None if fixed_parameters is None else self._flat(fixed_parameters, whole=False)
        if fixed:
            Columns(self.space, self._experiment.search_space).domain(fixed)
        if max_trials == 0:
            return {}
        if self._experiment.optimization_config is not None:
            # This leaves a finished design, whose budget Ax would apply to the batch.
            self._generation_strategy_or_choose().current_generator_run_limit()
        trials = super().get_next_trials(max_trials, fixed)
        return {index: self.space.unflatten(flat) for index, flat in trials.items()}

    def attach_trial(self, parameters: Mapping[str, Any], arm_name: str | None = None) -> int:
        """As in Ax. A valid point outside the domain is kept with a warning."""
        flat = self._flat(parameters)
        check_rules(self._experiment.search_space, flat)
        for name, config in self.space.manifolds.items():
            if config.components[0] in flat:
                point = as_double([flat[column] for column in config.components])
                if not config.manifold.contains(point):
                    message = f"Parameter {name!r} lies outside its domain. The trial is kept."
                    warnings.warn(message, ManifoldWarning, stacklevel=2)
        if (
            arm_name in self._experiment.arms_by_name
            and self._experiment.arms_by_name[arm_name].parameters != flat
        ):
            raise ManifoldInputError(f"Another arm is named {arm_name!r}. Choose a new name.")
        return super().attach_trial(flat, arm_name)

    def attach_data(
        self, trial_index: int, raw_data: Mapping[str, Any], progression: int | None = None
    ) -> None:
        """As in Ax. A NaN or infinite outcome is stored as NaN, and no model reads it."""
        outcomes = check_outcomes(raw_data)
        if trial_index not in self._experiment.trials:
            raise ManifoldInputError(
                f"There is no trial {trial_index!r}. Use an index that was returned."
            )
        check_metric_names(outcomes, self._experiment.metrics)
        super().attach_data(trial_index, outcomes, progression)
        trial = self._experiment.trials[trial_index]
        if small.keep_small_outcomes(trial, self._experiment):
            self._save_trial(trial)

    def complete_trial(
        self,
        trial_index: int,
        raw_data: Mapping[str, Any] | None = None,
        progression: int | None = None,
    ) -> TrialStatus:
        trial = self._experiment.trials.get(trial_index)
        if trial is not None and not trial.status.is_running:
            # Ax would overwrite the trial's data first, and only then refuse.
            raise ManifoldInputError(
                f"Trial {trial_index} is {trial.status.name}, not running. To change its "
                "data, use attach_data."
            )
        return super().complete_trial(trial_index, raw_data, progression)

    def attach_dataframe(self, frame: pd.DataFrame) -> list[int]:
        """Attach earlier results, all or nothing, and return their trial indices.

        Columns are matched by name: components, metrics, and `{metric}_sem` for standard errors.
        Other columns and empty rows are passed over. A row with no outcome stays running, unless
        a column `trial_status`, as in `summarize()`, says what became of it.
        """
        rows = read_frame(self.space, self._experiment, frame)
        indices = [self.attach_trial(row.parameters) for row in rows]
        for index, row in zip(indices, rows, strict=True):
            if row.outcomes:
                self.attach_data(index, row.outcomes)
            if row.status.is_completed:
                self.complete_trial(index)
            elif row.status.is_failed:
                self.mark_trial_failed(index)
            elif row.status.is_early_stopped and row.outcomes:
                self.mark_trial_early_stopped(index)
            elif row.status.is_terminal:
                self.mark_trial_abandoned(index)
        return indices

    def optimize(
        self,
        function: TrialFunction,
        max_trials: int,
        parallelism: int = 1,
        executor: Executor | None = None,
    ) -> None:
        """Run `max_trials` trials of `function`, with a progress bar.

        A trial that raises, or whose worker dies, is marked failed with its reason. After Ctrl-C
        or a kill, the next call first runs the trials that this one left unfinished.

        Args:
            function: Takes a parameterization and returns `raw_data`.
            max_trials: How many trials this call runs, failed ones included.
            parallelism: How many run at once.
            executor: Where they run. By default in this process, on threads if in parallel.
        """
        with refusing():
            checks.whole_number("max_trials", max_trials, 0, 10**9)
            checks.whole_number("parallelism", parallelism, 1, 10**5)
            if not callable(function):
                raise ValueError(f"function must be callable, not {function!r:.80}")
        if (
            self._maybe_generation_strategy is None and parallelism > 5
        ):  # no worker waits for a design
            self.configure_generation_strategy(
                initialization_budget=parallelism, allow_exceeding_initialization_budget=True
            )
        Loop(
            self, self._experiment, self._save_trial, self.space, function, parallelism, executor
        ).run(max_trials)

    def run_trials(
        self,
        max_trials: int,
        parallelism: int = 1,
        tolerated_trial_failure_rate: float = 0.5,
        initial_seconds_between_polls: int = 1,
    ) -> None:
        with refusing():
            checks.whole_number("max_trials", max_trials, 0, 10**9)
            checks.whole_number("parallelism", parallelism, 1, checks.MOST_AT_ONCE)
        super().run_trials(
            max_trials, parallelism, tolerated_trial_failure_rate, initial_seconds_between_polls
        )

    # Results

    def _refit(self) -> bool:
        """Bring the model up to date, since Ax's is as old as the last suggestion."""
        strategy = self._generation_strategy_or_choose()
        if self._experiment.data.empty:
            return False
        try:
            internals.refit(strategy, self._experiment)
        except DataRequiredError:
            return False
        return strategy.adapter is not None and strategy.adapter.can_predict

    def _best_points(self, several: bool, use_model_predictions: bool) -> list[BestPoint]:
        config = self._experiment.optimization_config
        if config is None or config.is_moo_problem != several or not self._experiment.trials:
            (super().get_pareto_frontier if several else super().get_best_parameterization)()
        modelled = use_model_predictions and self._refit()
        adapter = self._generation_strategy.adapter if modelled else None
        if wrong := wrong_readings(self._experiment, adapter):
            warnings.warn(
                f"Results of trials {listed(list(wrong))} look wrong beside the other trials, and "
                "are left out. See get_doubtful_trials, and measure them again if they matter.",
                ManifoldWarning,
                stacklevel=3,
            )
        return ranked_points(self._experiment, self.space, adapter, only_best=True)

    def get_best_parameterization(self, use_model_predictions: bool = True) -> BestPoint:
        """As in Ax, among the completed trials that lie in the domain and meet the constraints.

        The results of a repeated point are averaged.
        """
        if not (points := self._best_points(False, use_model_predictions)):
            raise DataRequiredError("No completed trial is feasible and has finite outcomes yet.")
        return points[0]

    def get_pareto_frontier(self, use_model_predictions: bool = True) -> list[BestPoint]:  # type: ignore[override]
        """As in Ax, among the same trials as the best point. The first objective orders them."""
        return self._best_points(True, use_model_predictions)

    def get_doubtful_trials(self) -> dict[int, list[str]]:
        """For each trial with results that the other trials contradict, the names of the metrics.

        The default method reads little into such a result, and never recommends it.
        """
        modelled = self._refit()
        return (
            wrong_readings(self._experiment, self._generation_strategy.adapter) if modelled else {}
        )

    def predict(self, points: Sequence[Mapping[str, Any]]) -> list[dict[str, tuple[float, float]]]:
        """As in Ax, but also at valid points outside the domain, like those it can attach."""
        features = [ObservationFeatures(self._flat(point, drop_absent=True)) for point in points]
        if not self._refit() or (adapter := self._generation_strategy.adapter) is None:
            raise UnsupportedError("There is no model yet. Complete the initial design first.")
        means, covariances = adapter.predict(features) if features else ({}, {})
        return [
            {name: (means[name][row], covariances[name][name][row] ** 0.5) for name in means}
            for row in range(len(features))
        ]

    def get_latent_space(self, metric: str | None = None) -> LatentSpace:
        """The projection of `hd_gabo` or a fixed embedding, and the trials' latent coordinates."""
        self._refit()
        return latent_space(self._generation_strategy.adapter, metric)

    def compute_analyses(
        self, analyses: Sequence[Analysis] | None = None, display: bool = True
    ) -> list[AnalysisCardBase]:
        """As in Ax. By default, the cards that fit the space and never leave its manifolds."""
        self._refit()
        if analyses is not None:
            return super().compute_analyses(analyses, display)
        cards = default_cards(self._experiment, self._generation_strategy)
        if display:
            display_cards(cards)
        return cards
