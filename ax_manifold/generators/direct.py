"""What our adapters share: reading an experiment straight into tensors.

Ax's own pipeline passes all data through pandas and copies the search space for each transform,
which costs more than a fit. It also fills dependent parameters in at random.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from ax.adapter.base import Adapter, gen_arms
from ax.adapter.data_utils import DataLoaderConfig, ExperimentData, extract_experiment_data
from ax.core import Data, Experiment, GeneratorRun, ObservationFeatures, SearchSpace
from ax.core.optimization_config import OptimizationConfig
from ax.core.trial_status import TrialStatus
from torch import Tensor

from ax_manifold.errors import ManifoldInputError, ManifoldWarning, refusing
from ax_manifold.generators import internals
from ax_manifold.generators.asking import CURRENT, Ask
from ax_manifold.generators.design import STATE
from ax_manifold.generators.goals import needed_metrics
from ax_manifold.generators.history import History
from ax_manifold.generators.internals import KEY, UPDATED
from ax_manifold.generators.methods import method_named
from ax_manifold.generators.reading import recorded_space
from ax_manifold.generators.recommendation import in_domain
from ax_manifold.generators.support import check_supported
from ax_manifold.parameters import checks
from ax_manifold.parameters.space import ManifoldSpace
from ax_manifold.policy.proposal import Request

NO_MANIFOLDS = ManifoldSpace([])
Pending = dict[str, list[ObservationFeatures]]


def states_of(experiment: Experiment) -> Iterator[tuple[GeneratorRun, dict[str, Any]]]:
    """The runs of our generators with their states, newest first."""
    for index in sorted(experiment.trials, reverse=True):
        for run in reversed(experiment.trials[index].generator_runs):
            if state := internals.state_of(run).get(STATE):
                yield run, state


class DirectAdapter(Adapter):
    """What both adapters share. Ax's tables are built only when one of its own tools asks.

    Attributes:
        history: The trials as they were at the last fit.
    """

    generator: Any
    parameters: list[str]

    def _open(
        self,
        experiment: Experiment,
        generator: Any,
        search_space: SearchSpace | None = None,
        data: Data | None = None,
        optimization_config: OptimizationConfig | None = None,
        data_loader_config: DataLoaderConfig | None = None,
        torch_device: torch.device | None = None,
        default_model_gen_options: Any = None,
        fit_tracking_metrics: bool = True,
        **others: Any,
    ) -> None:
        self._data_loader_config = data_loader_config or DataLoaderConfig()
        ignored = [name for name in ("transforms", "transform_configs") if others.get(name)]
        ignored += ["latest_rows_per_group"] * (self._data_loader_config.latest_rows_per_group != 1)
        if ignored:
            message = f"{ignored} do not apply to these generators, and are ignored."
            warnings.warn(message, ManifoldWarning, stacklevel=2)
        self._own_manifolds, self.generator = generator.space, generator
        space = self._space_of(experiment)
        if space is None and method_named(generator.method_name).needs_space:
            raise ManifoldInputError(
                f"{generator.method_name} must know the manifolds. Pass "
                'generator_kwargs={"space": ManifoldSpace([...])}.'
            )
        generator.join(
            space or NO_MANIFOLDS, next((state for _, state in states_of(experiment)), {})
        )
        self.device, self._experiment = torch_device, experiment
        self._own_goal, self._fit_tracking_metrics = optimization_config, fit_tracking_metrics
        self._own_space = None if search_space is experiment.search_space else search_space
        self._default_model_gen_options = default_model_gen_options or {}
        self._generator_key = self._generator_kwargs = self._adapter_kwargs = None
        self.transforms, self.outcomes = {}, []
        self.fit_time = self.fit_time_since_gen = 0.0
        start = time.monotonic()
        history, search_space = self._process_and_transform_data(experiment, data)
        self._fit_if_implemented(search_space, history, time.monotonic() - start)

    def _space_of(self, experiment: Experiment) -> ManifoldSpace | None:
        if self._own_manifolds is None or internals.properties(experiment).get(KEY, {}).get(
            UPDATED
        ):
            return recorded_space(experiment)
        return self._own_manifolds

    def _process_and_transform_data(
        self, experiment: Experiment, data: Data | None = None
    ) -> tuple[Any, SearchSpace]:
        """Read the experiment anew. Ax reuses an adapter between a prediction and a suggestion."""
        self._space = self._space_of(experiment) or NO_MANIFOLDS
        self._search_space = self._model_space = self._own_space or experiment.search_space
        self._optimization_config = self._own_goal or experiment.optimization_config
        self.is_moo_problem = bool(
            self._optimization_config and self._optimization_config.is_moo_problem
        )
        check_supported(self._space, self._search_space, self._optimization_config)
        statuses = self._data_loader_config.statuses_to_fit_map_metric
        self._data = experiment.data if data is None else data
        self.history = History(experiment, self._space, self._search_space, self._data, statuses)
        self.columns = self.history.columns
        self.parameters = self.columns.names
        for name in ("_training_data", "_status_quo"):
            vars(self).pop(name, None)
        return self.history, self._search_space

    @cached_property
    def _training_data(self) -> ExperimentData:  # type: ignore[override]
        # Ax scales the steps of whatever it is given, so it gets what the model was given.
        data = Data(self.history.data_rows) if self.history.data_rows else self._data
        table = extract_experiment_data(self._experiment, self._data_loader_config, data)
        results = table.observation_data.sort_index().replace([np.inf, -np.inf], np.nan)
        if not results.empty:
            names = results.columns.get_level_values(1)
            results = results.loc[:, names.isin(self.outcomes) | ~names.isin(results["mean"])]
            results = results[results["mean"].notna().any(axis=1)] if self.outcomes else results[:0]
        kept = {key[:2] for key in results.index}.intersection(self.history.keys)
        arms = table.arm_data.sort_index()
        return ExperimentData(arms[[key in kept for key in arms.index]], results)

    @property
    def training_in_design(self) -> list[bool]:
        """Ax recommends from these trials. The model learns from the others too."""
        history = self.history
        inside = in_domain(history, self.columns.domain()) & history.having(TrialStatus.COMPLETED)
        keys = {key for key, good in zip(history.keys, inside, strict=True) if good}
        return [key in keys for key in self._training_data.arm_data.index]

    def get_training_data(self, filter_in_design: bool = False) -> ExperimentData:
        arms, results = self._training_data.arm_data, self._training_data.observation_data
        arms = arms[self.training_in_design] if filter_in_design and len(arms) else arms
        kept = set(arms.index)
        return ExperimentData(arms.copy(), results.loc[[key[:2] in kept for key in results.index]])

    @cached_property
    def _status_quo(self) -> Any:  # type: ignore[override]
        internals.set_status_quo(self, self._experiment)
        return vars(self)["_status_quo"]

    @property
    def status_quo_name(self) -> str | None:
        return self._experiment.status_quo and self._experiment.status_quo.name  # type: ignore[return-value]

    @property
    def metric_signatures(self) -> set[str]:
        return set(self.outcomes)

    _metric_signatures = metric_signatures

    def _transform_observation_features(self, features: Sequence[ObservationFeatures]) -> Tensor:
        x = self.columns.encode([each.parameters for each in features])
        for each, row in zip(features, x, strict=True):
            if bad := [n for n, v in zip(self.parameters, row.tolist(), strict=False) if v != v]:
                raise ManifoldInputError(
                    f"Parameter {bad[0]!r} is missing or not valid in {each.parameters!r:.200}."
                )
            step = (each.metadata or {}).get("step", np.nan)
            if self.columns.progression and step == step:
                row[-1] = step
        return x.to(self.device)

    def _request(
        self,
        search_space: SearchSpace | None,
        config: OptimizationConfig | None,
        pending: Pending | None,
        fixed: ObservationFeatures | None,
        options: Any = None,
    ) -> Request:
        if search_space is not None and search_space != self._search_space:
            raise ManifoldInputError(
                "gen cannot narrow the search space. Use fixed_features, or narrow the configs."
            )
        history, needed = self.history, needed_metrics(config or self._optimization_config)
        domain = self.columns.domain(fixed.parameters if fixed else None)
        self.columns.check_not_empty(fixed.parameters if fixed else None)
        succeeded, failed = history.successes_and_failures(needed)
        abandoned = history.having(TrialStatus.ABANDONED)
        if (ask := CURRENT.get()) is not None:
            running = history.having(TrialStatus.CANDIDATE, TrialStatus.STAGED, TrialStatus.RUNNING)
            unfinished = running & ~history.has(sorted(needed)).all(1)
            waiting = torch.cat([history.x[unfinished], *ask.batch])
        else:
            lists = [each for name, each in (pending or {}).items() if name in needed or not needed]
            waiting = self.columns.encode([each.parameters for group in lists for each in group])
            waiting = waiting[waiting.isfinite().all(-1)]
            # Ax takes abandoned trials, and those without a result, to be pending for ever.
            over = abandoned | failed | history.having(TrialStatus.COMPLETED)
            over &= ~history.has(sorted(needed)).all(1)
            if len(waiting) and len(given_up := history.x[over]):
                waiting = waiting[torch.cdist(waiting, given_up, p=torch.inf).amin(-1) > 0]
        rows = (history.readable, succeeded, failed, abandoned)
        tried, *ends = (torch.from_numpy(history.x.numpy()[each]).to(self.device) for each in rows)
        waiting = (waiting.unique(dim=0) if len(waiting) > 1 else waiting).to(self.device)
        options = self._default_model_gen_options | (options or {})
        request = Request(domain, tried, waiting, *ends, options)  # type: ignore[arg-type, call-arg]
        exact = self.columns.obey_exactly if self.columns.rules else None
        return self._narrowed_by(ask or Ask(), request._replace(exact=exact))

    def _narrowed_by(self, ask: Ask, request: Request) -> Request:
        if ask.pool is not None:
            last_step = self.columns.bounds[-1][1]
            padding = (0, len(self.columns.bounds) - ask.pool.x.shape[1])
            candidates = torch.nn.functional.pad(ask.pool.x, padding, value=last_step)
            request = request._replace(candidates=candidates.to(self.device))
        if (feasible := ask.feasible) is None:
            return request

        def allowed(x: Tensor) -> Tensor:
            passed = [feasible(ask.spelled(self.columns, point)) for point in x]
            return torch.tensor(passed, dtype=torch.bool, device=x.device)

        return request._replace(allowed=allowed)

    def gen(
        self,
        n: int,
        search_space: SearchSpace | None = None,
        optimization_config: OptimizationConfig | None = None,
        pending_observations: Pending | None = None,
        fixed_features: ObservationFeatures | None = None,
        model_gen_options: Any = None,
    ) -> GeneratorRun:
        with refusing():
            n = checks.whole_number("n", n, 1, checks.MOST_AT_ONCE)
        start = time.monotonic()
        request = self._request(
            search_space,
            optimization_config,
            pending_observations,
            fixed_features,
            model_gen_options,
        )
        x, details = self._suggest(n, request, optimization_config)
        (ask := CURRENT.get() or Ask()).batch.append(x)
        features = [ObservationFeatures(ask.spelled(self.columns, point)) for point in x]
        state = self._get_serialized_model_state()
        state[STATE]["metrics"] = sorted(
            needed_metrics(optimization_config or self._optimization_config)
        )
        run = GeneratorRun(
            gen_arms(features, self._experiment.arms_by_signature)[0],
            fit_time=self.fit_time_since_gen,
            gen_time=time.monotonic() - start,
            generator_key=self._generator_key,
            generator_kwargs=self._generator_kwargs,
            adapter_kwargs=self._adapter_kwargs,
            generator_state_after_gen=state,
            **details,
        )
        self.fit_time_since_gen = 0.0
        return run

    def _suggest(
        self, n: int, request: Request, config: OptimizationConfig | None
    ) -> tuple[Tensor, dict[str, Any]]:
        """`n x width` points, and further arguments of their `GeneratorRun`."""
        return self.generator.design(self.columns.layout, n, request), {}
