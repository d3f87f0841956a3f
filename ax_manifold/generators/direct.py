"""What our adapters share: reading an experiment straight into tensors.

Ax's own pipeline passes all data through pandas and copies the search space for each transform,
which costs more than a fit. It also fills dependent parameters in at random.
"""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from ax.adapter.base import Adapter, gen_arms
from ax.adapter.data_utils import DataLoaderConfig, ExperimentData, extract_experiment_data
from ax.core import Data, Experiment, GeneratorRun, ObservationFeatures, SearchSpace
from ax.core.optimization_config import OptimizationConfig
from torch import Tensor

from ax_manifold.engine import data as engine
from ax_manifold.errors import ManifoldInputError, ManifoldWarning, refusing
from ax_manifold.generators import internals
from ax_manifold.generators.asking import CURRENT, Ask
from ax_manifold.generators.design import STATE
from ax_manifold.generators.goals import needed_metrics
from ax_manifold.generators.history import History
from ax_manifold.generators.internals import KEY, UPDATED
from ax_manifold.generators.options import NEED_MANIFOLDS
from ax_manifold.generators.placement import as_planned, as_run, of_target
from ax_manifold.generators.reading import recorded_space
from ax_manifold.generators.rigs import rigs_of
from ax_manifold.generators.stock import guard
from ax_manifold.generators.support import check_supported
from ax_manifold.parameters import checks
from ax_manifold.parameters.contexts import Role
from ax_manifold.parameters.space import ManifoldSpace

EXTRA_FOLDS = 30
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
        if self._data_loader_config.latest_rows_per_group != 1:
            ignored.append("latest_rows_per_group")
        if ignored:
            message = f"{ignored} do not apply to these generators, and are ignored."
            warnings.warn(message, ManifoldWarning, stacklevel=2)
        self._own_manifolds, self.generator = generator.space, generator
        space = self._space_of(experiment)
        if space is None and generator.method_name in NEED_MANIFOLDS:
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
        is_updated = internals.properties(experiment).get(KEY, {}).get(UPDATED)
        if self._own_manifolds is None or is_updated:
            return recorded_space(experiment)
        return self._own_manifolds

    def _process_and_transform_data(
        self, experiment: Experiment, data: Data | None = None
    ) -> tuple[Any, SearchSpace]:
        """Read the experiment anew. Ax reuses an adapter between a prediction and a suggestion."""
        self._space = self._space_of(experiment) or NO_MANIFOLDS
        guard(experiment, self._space)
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
        """Ax cross-validates these trials, and takes its front from them.

        For one objective they include some of each source's, and some that break a rule. With the
        few others alone, Ax would find the fit poor, and fall back on the best result of any trial.
        """
        history = self.history
        inside = as_run(history, self.columns.domain()).inside
        if not self.is_moo_problem:
            inside[np.flatnonzero(of_target(history) & ~inside)[-EXTRA_FOLDS:]] = True
            models = getattr(self.generator, "models", {}).values()
            for source in (each for model in models for each in model.sources.values()):
                inside[source.outcome.ids[-EXTRA_FOLDS:]] = True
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
            pairs = zip(self.parameters, row.tolist(), strict=False)
            if bad := [name for name, value in pairs if math.isnan(value)]:
                raise ManifoldInputError(
                    f"Parameter {bad[0]!r} is missing or not valid in {each.parameters!r:.200}."
                )
            step = (each.metadata or {}).get("step")
            if step is not None and not math.isnan(step):
                row[self.columns.with_role(Role.PROGRESSION)] = step
        return x.to(self.device)

    def _engine_data(
        self, config: OptimizationConfig | None, pending: Pending | None
    ) -> engine.Data:
        """The trials without their results, which the models already have.

        Pending are the trials that still await a result, and any points that are no trials yet.
        Ax itself takes abandoned trials, and those without a result, to be pending for ever.
        """
        history, needed = self.history, needed_metrics(config or self._optimization_config)
        data = history.data([], needed, self.device)
        groups = [each for name, each in (pending or {}).items() if name in needed or not needed]
        given = self.columns.encode([each.parameters for group in groups for each in group])
        given, tried = given[given.isfinite().all(-1)], history.x[history.readable]
        if len(given) and len(tried):
            embed = self.columns.layout.manifold.embed  # a trial's point may have been unrounded
            given = given[torch.cdist(embed(given), embed(tried), p=torch.inf).amin(-1) > 1e-9]
        batch = (CURRENT.get() or Ask()).batch
        waiting = torch.cat([history.x[history.awaiting(needed)], given, *batch])
        waiting = waiting.unique(dim=0) if len(waiting) > 1 else waiting
        planned = as_planned(history)[history.readable]
        return replace(data, x=planned.to(self.device), pending=waiting.to(self.device))

    def _engine_domain(
        self, search_space: SearchSpace | None, fixed: ObservationFeatures | None
    ) -> engine.Domain:
        if search_space is not None and search_space != self._search_space:
            raise ManifoldInputError(
                "gen cannot narrow the search space. Use fixed_features, or narrow the configs."
            )
        columns, values = self.columns, fixed.parameters if fixed else None
        region, ask = columns.domain(values), CURRENT.get() or Ask()
        columns.check_not_empty(values)

        candidates = None if ask.pool is None else columns.at_last_step(ask.pool.x).to(self.device)

        def allowed(x: Tensor) -> Tensor:
            assert ask.feasible is not None
            passed = [ask.feasible(ask.spelled(columns, point)) for point in x]
            return torch.tensor(passed, dtype=torch.bool, device=x.device)

        return engine.Domain(
            columns.layout.manifold,
            region,
            allowed=None if ask.feasible is None else allowed,
            exact=columns.obey_exactly if columns.rules else None,
            candidates=candidates,
            sources=columns.sources,
            blind=columns.model_manifold,
            rigs=rigs_of(columns, values or {}, ask.fidelities),
        )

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
        domain = self._engine_domain(search_space, fixed_features)
        data = self._engine_data(optimization_config, pending_observations)
        options = self._default_model_gen_options | (model_gen_options or {})
        x, details = self._suggest(n, data, domain, optimization_config, options)
        ask = CURRENT.get() or Ask()
        ask.batch.append(x)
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
        self,
        n: int,
        data: engine.Data,
        domain: engine.Domain,
        config: OptimizationConfig | None,
        gen_options: dict[str, Any],
    ) -> tuple[Tensor, dict[str, Any]]:
        """`n x width` points, and further arguments of their `GeneratorRun`."""
        return self.generator.design(n, data, domain, self.columns), {}
