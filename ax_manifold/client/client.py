"""Ax's `Client`, speaking in whole arrays."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from ax.analysis.analysis import Analysis, display_cards
from ax.core import ObservationFeatures
from ax.core.analysis_card import AnalysisCardBase
from ax.core.trial_status import NON_STALE_STATUSES, TrialStatus
from ax.exceptions.core import DataRequiredError, UnsupportedError
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.global_stopping.strategies import BaseGlobalStoppingStrategy
from ax.utils.common.logger import get_logger
from ax.utils.common.random import with_rng_seed
from IPython.core.getipython import get_ipython

from ax_manifold.analysis.overview import check_names, default_cards
from ax_manifold.analysis.report import report
from ax_manifold.client.budget import Budget
from ax_manifold.client.curves import curves_beside
from ax_manifold.client.loop import Loop, TrialFunction
from ax_manifold.client.orchestration import ClientOrchestrator
from ax_manifold.client.tables import TableClient
from ax_manifold.client.transactions import reads
from ax_manifold.client.trials import Parameterization
from ax_manifold.errors import ManifoldInputError, ManifoldWarning, listed, refusing
from ax_manifold.generators import internals
from ax_manifold.generators.adapter import ManifoldAdapter
from ax_manifold.generators.asking import asking
from ax_manifold.generators.best import BestPoint, best_points, wrong_readings
from ax_manifold.generators.latent import LatentSpace, latent_space
from ax_manifold.generators.strategy import is_ours, manifold_generation_strategy
from ax_manifold.parameters import checks
from ax_manifold.parameters.contexts import contexts_of, fidelity_of
from ax_manifold.progress import shown_if_slow
from ax_manifold.storage.snapshots import write_atomically

logger = get_logger("ax.api.client")


class ManifoldClient(TableClient):
    """Every method that takes or returns a parameterization takes or returns whole arrays.

    The flat spelling is accepted as input too.

    Attributes:
        space: The array-valued parameters, for `flatten` and `unflatten`.
    """

    def optimize(
        self,
        function: TrialFunction,
        max_trials: int,
        parallelism: int = 1,
        executor: Executor | None = None,
        *,
        max_cost: float | None = None,
        feasible: Callable[[Parameterization], bool] | None = None,
        global_stopping_strategy: BaseGlobalStoppingStrategy | None = None,
    ) -> None:
        """Run `max_trials` trials of `function`, with a progress bar.

        A trial that raises, or whose worker dies, is marked failed with its reason. After Ctrl-C
        or a kill, the next call first runs the trials that this one left unfinished.

        Args:
            function: Takes a parameterization and returns `raw_data`.
            max_trials: How many trials this call runs, failed ones included.
            parallelism: How many run at once.
            executor: Where they run. By default in this process, on threads if in parallel.
            max_cost: The most that this call spends, in the costs of the fidelity parameter. It
                ends once no further trial on the target can be paid for.
            feasible: As in `get_next_trials`.
            global_stopping_strategy: One of Ax's, or a subclass, which may end the call sooner.
                Trials that are running then still finish.
        """
        stopping = global_stopping_strategy
        with refusing():
            checks.whole_number("max_trials", max_trials, 0, 10**9)
            checks.whole_number("parallelism", parallelism, 1, 10**5)
            if max_cost is not None:
                checks.positive_number("max_cost", max_cost)
            if not callable(function):
                raise ValueError(f"function must be callable, not {function!r:.80}")
            if not isinstance(stopping, BaseGlobalStoppingStrategy | None):
                raise ValueError(
                    "global_stopping_strategy must be one of Ax's, such as "
                    f"ImprovementGlobalStoppingStrategy(min_trials=20), not {stopping!r:.80}"
                )
        self._ask(feasible)
        with self._changing():
            if self._maybe_generation_strategy is None and parallelism > 5:
                self.configure_generation_strategy(  # a design with a point for each worker
                    initialization_budget=parallelism, allow_exceeding_initialization_budget=True
                )
            budget = self._budget(max_trials, max_cost)
            loop = Loop(self, function, parallelism, executor, budget, feasible, stopping)
        loop.run(max_trials)

    def _budget(self, max_trials: int, max_cost: float | None) -> Budget | None:
        fidelity = fidelity_of(contexts_of(self.space, self._experiment.search_space))
        if fidelity is None and max_cost is not None:
            raise ManifoldInputError(
                "max_cost needs a FidelityParameterConfig, which gives the costs. Use max_trials."
            )
        strategy = self._maybe_generation_strategy
        if fidelity is None or (max_cost is None and strategy and not is_ours(strategy)):
            return None
        return Budget(fidelity, max_trials, max_cost)

    def run_trials(
        self,
        max_trials: int,
        parallelism: int = 1,
        tolerated_trial_failure_rate: float = 0.5,
        initial_seconds_between_polls: int = 1,
    ) -> None:
        """As in Ax. The space and the goals can still be changed afterwards."""
        with refusing():
            checks.whole_number("max_trials", max_trials, 0, 10**9)
            checks.whole_number("parallelism", parallelism, 1, checks.MOST_AT_ONCE)
        ClientOrchestrator(
            self, parallelism, tolerated_trial_failure_rate, initial_seconds_between_polls
        ).run_n_trials(max_trials)

    # Results

    @reads
    def summarize(
        self,
        trial_indices: Iterable[int] | None = None,
        trial_statuses: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """As in Ax, but results are always as measured, and never in percent of a baseline's."""
        names = [status.upper() for status in trial_statuses or ()]
        statuses = NON_STALE_STATUSES if trial_statuses is None else [TrialStatus[n] for n in names]
        indices = None if trial_indices is None else list(trial_indices)
        return self._experiment.to_df(indices, list(statuses))

    @reads
    def should_stop_trial_early(self, trial_index: int) -> bool:
        """As in Ax. The strategy judges the first objective, among trials on one task and rig."""
        self._trial(trial_index)
        strategy = self._early_stopping_strategy_or_choose()
        node = self._generation_strategy_or_choose().current_node
        curves = curves_beside(self._experiment, self.space, trial_index)
        reasons = strategy.should_stop_trials_early({trial_index}, curves, node)
        if trial_index in reasons:
            logger.info(f"Trial {trial_index} should be stopped early: {reasons[trial_index]}")
        return trial_index in reasons

    def _refit(self, strategy: GenerationStrategy | None = None) -> bool:
        """Bring the model up to date, since Ax's is as old as the last suggestion."""
        strategy = strategy or self._generation_strategy_or_choose()
        if self._experiment.data.empty:
            return False
        try:
            with shown_if_slow("Fitting"):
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
                stacklevel=4,
            )
        points, remarks = best_points(self._experiment, self.space, adapter)
        if not (points or several):
            cause = "No completed trial is feasible and has finite outcomes yet."
            raise DataRequiredError(" ".join([cause, *remarks]))
        for remark in remarks:
            warnings.warn(remark, ManifoldWarning, stacklevel=4)
        return points

    @reads
    def get_best_parameterization(self, use_model_predictions: bool = True) -> BestPoint:
        """As in Ax, among the completed trials that lie in the domain and meet the constraints.

        The results of a repeated point are averaged. A trial that was run slightly off a bound, a
        step or a constraint counts at the nearest settings that obey all rules. Those are returned,
        with its index and arm name, and a `ManifoldWarning`. Another warning names the rule that
        keeps a better trial out.
        """
        return self._best_points(False, use_model_predictions)[0]

    @reads
    def get_pareto_frontier(self, use_model_predictions: bool = True) -> list[BestPoint]:  # type: ignore[override]
        """As in Ax, among the same trials as the best point. The first objective orders them."""
        return self._best_points(True, use_model_predictions)

    @reads
    def get_predicted_optimum(
        self,
        fixed_parameters: Mapping[str, Any] | None = None,
        feasible: Callable[[Parameterization], bool] | None = None,
    ) -> tuple[Parameterization, dict[str, tuple[float, float]]]:
        """Where the model expects the best result under all rules, tried or not.

        It creates no trial.

        Args:
            fixed_parameters: Values to hold, for the best settings in that context.
            feasible: As in `get_next_trials`.

        Returns:
            The parameterization, and what `predict` gives there: each metric's mean and standard
            error.
        """
        fixed = None if fixed_parameters is None else self._flat(fixed_parameters, whole=False)
        ask, config = self._ask(feasible), self._experiment.optimization_config
        if config is None or config.is_moo_problem:
            raise UnsupportedError(
                "get_predicted_optimum needs a single objective. For several, use "
                "get_pareto_frontier, or make all but one of them limits."
            )
        if not self._refit():
            raise DataRequiredError("There is no model yet. Complete the initial design first.")
        adapter = self._generation_strategy.adapter
        if not isinstance(adapter, ManifoldAdapter):
            raise UnsupportedError("Ax's own strategies have no such search. Use method='auto'.")
        with asking(ask), shown_if_slow("Searching"):
            flat = adapter.predicted_optimum(ObservationFeatures(fixed) if fixed else None)
        return self.space._unflatten(flat), self.predict([flat])[0]

    @reads
    def get_doubtful_trials(self) -> dict[int, list[str]]:
        """For each trial with results that the other trials contradict, the names of the metrics.

        The default method reads little into such a result, and never recommends it.
        """
        modelled = self._refit()
        return (
            wrong_readings(self._experiment, self._generation_strategy.adapter) if modelled else {}
        )

    @reads
    def predict(self, points: Sequence[Mapping[str, Any]]) -> list[dict[str, tuple[float, float]]]:
        """As in Ax, but also at valid points outside the domain, like those it can attach."""
        contexts = contexts_of(self.space, self._experiment.search_space)
        targets = {name: context.target for name, context in contexts.items()}
        points = [{**targets, **each} if isinstance(each, Mapping) else each for each in points]
        features = [ObservationFeatures(self._flat(point, drop_absent=True)) for point in points]
        if not self._refit() or (adapter := self._generation_strategy.adapter) is None:
            raise UnsupportedError("There is no model yet. Complete the initial design first.")
        means, covariances = adapter.predict(features) if features else ({}, {})
        return [
            {
                name: (float(means[name][row]), float(covariances[name][name][row]) ** 0.5)
                for name in means
            }
            for row in range(len(features))
        ]

    @reads
    def get_latent_space(self, metric: str | None = None) -> LatentSpace:
        """The projection of `hd_gabo` or a fixed embedding, and the trials' latent coordinates."""
        self._refit()
        return latent_space(self._generation_strategy.adapter, metric)

    # Pictures

    @contextmanager
    def _looking(self) -> Iterator[GenerationStrategy]:
        """A strategy with a fresh model, which cards can read and leave no trace on suggestions."""
        strategy, experiment = self._maybe_generation_strategy, self._experiment
        if strategy is not None and is_ours(strategy):
            self._refit()
            yield strategy
            return
        # Ax's own models start from their last fit, and draw from the global random state. And a
        # client with no strategy must stay free to choose one.
        with with_rng_seed(self._random_seed or 0):
            strategy = (
                copy.deepcopy(strategy, {id(experiment): experiment})
                if strategy
                else manifold_generation_strategy(
                    self.space, initialization_random_seed=self._random_seed
                )
            )
            strategy.experiment = experiment
            self._refit(strategy)
            yield strategy

    @reads
    def compute_analyses(
        self, analyses: Sequence[Analysis] | None = None, display: bool = True
    ) -> list[AnalysisCardBase]:
        """As in Ax. By default, the cards that fit the space and never leave its manifolds.

        They are displayed only in a notebook. A mistyped name raises a `ManifoldInputError`.
        """
        for analysis in analyses or ():
            check_names(analysis, self._experiment)
        with self._looking() as strategy, shown_if_slow("Drawing"):
            if analyses is None:
                cards = default_cards(self._experiment, strategy)
            else:
                cards = [
                    each.compute_or_error_card(self._experiment, strategy) for each in analyses
                ]
        if display and hasattr(get_ipython(), "kernel"):
            display_cards(cards)
        elif display:
            logger.info("Cards are displayed only in a notebook. Elsewhere, call save_report.")
        return cards

    @reads
    def save_report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file that opens offline: the recommendation, its evidence and all cards.

        It works at any stage. An earlier file is replaced in one step.
        """
        if not isinstance(path, str | os.PathLike):
            raise ManifoldInputError(f"path must be a file name, not {path!r:.80}.")
        if (target := Path(path)).is_dir() or not target.parent.is_dir():
            raise ManifoldInputError(
                f"The report cannot be written to {str(path)!r}. Name a file in a folder that "
                "exists, such as 'report.html'."
            )
        with self._looking() as strategy, shown_if_slow("Drawing"):
            text = report(self._experiment, strategy)
        write_atomically(target, text)
