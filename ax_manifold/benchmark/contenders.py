"""Our methods and stock Ax as contenders: a configured client behind `ask` and `tell`."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ax.api.client import Client
from ax.core import (
    ChoiceParameter,
    Experiment,
    ParameterConstraint,
    ParameterType,
    RangeParameter,
    SearchSpace,
)

from ax_manifold import ManifoldClient
from ax_manifold.benchmark.ablations import ABLATIONS
from ax_manifold.benchmark.loop import Outcomes
from ax_manifold.benchmark.problems import Point, Problem
from ax_manifold.benchmark.workarounds import UnitBox, Workaround, cholesky_workaround, workaround
from ax_manifold.bridge.strategy import specs_of
from ax_manifold.errors import ManifoldInputError

STOCK: dict[str, Callable[[Any], Workaround]] = {
    "stock_ax": workaround,
    "cholesky_bo": cholesky_workaround,
}


@dataclass
class AxContender:
    """An Ax client as a `Contender`.

    Attributes:
        client: A `ManifoldClient` or a stock `Client`, with its experiment and objective.
        decode: Takes the client's suggestion to the problem's parameters.
        options: Further arguments of `get_next_trials`.
    """

    client: Any
    decode: Callable[[Any], Point] = dict
    options: dict[str, Any] = field(default_factory=dict)
    _running: deque[int] = field(default_factory=deque, init=False)

    def ask(self, count: int) -> list[Point]:
        trials = self.client.get_next_trials(count, **self.options)
        self._running.extend(trials)
        return [self.decode(point) for point in trials.values()]

    def tell(self, outcomes: Outcomes) -> None:
        if outcomes is None:
            self.client.mark_trial_failed(self._running.popleft())
        else:
            self.client.complete_trial(self._running.popleft(), outcomes)


def _parse_method(method: str) -> dict[str, Any]:
    """`rembo:latent_size=4,mapping=phi` as arguments of `configure_generation_strategy`."""
    name, _, options = method.partition(":")
    pairs = (option.partition("=") for option in options.split(",") if option)
    return {"method": name} | {k: int(v) if v.isdigit() else v for k, _, v in pairs}


def ax_contender(
    problem: Problem, method: str, seed: int, objective: str = "-cost", limits: Sequence[str] = ()
) -> AxContender:
    """The contender for a name in `STOCK`, or for `METHOD[:OPTION=VALUE,...][-ABLATION]`."""
    if method in STOCK:
        return _stock_contender(UnitBox(problem, STOCK[method]), seed, objective, limits)
    method, _, ablation = method.partition("-")
    if ablation and ablation not in ABLATIONS:
        raise ManifoldInputError(f"There is no ablation {ablation!r}. Use one of {[*ABLATIONS]}.")
    client = ManifoldClient(random_seed=seed)
    client.configure_experiment(problem.parameters, problem.constraints)
    client.configure_optimization(objective, limits)
    client.configure_generation_strategy(
        initialization_random_seed=seed,
        initialize_with_center=method != "random_search",
        **_parse_method(method),
    )
    if ablation:
        specs_of(client._generation_strategy)[-1].generator_kwargs["ablation"] = ABLATIONS[ablation]
    return AxContender(client, options={"candidates": problem.pool})


def _stock_contender(box: UnitBox, seed: int, objective: str, limits: Sequence[str]) -> AxContender:
    problem, maps = box.problem, box.maps
    groups = {name: [f"{name}_{i}" for i in range(each.count)] for name, each in maps.items()}
    names = [name for group in groups.values() for name in group]
    constraints = [
        ParameterConstraint(equality=" + ".join(groups[name]) + " == 1")
        for name, each in maps.items()
        if each.sums_to_one
    ]
    total, tops = getattr(problem.parameters[0], "total", 1.0), dict.fromkeys(names, 1.0)
    for weights, limit in problem.linear_limits():  # only mixtures have them
        terms = " + ".join(f"{weight} * {name}" for name, weight in weights.items())
        constraints.append(ParameterConstraint(f"{terms} <= {limit / total}"))
    for config in (each for each in problem.parameters if maps[each.name].sums_to_one):
        most = config.manifold.component_bounds()[1] / total
        tops |= dict(zip(groups[config.name], most.tolist(), strict=True))
    levels = {groups[name][0]: each.levels for name, each in maps.items() if each.levels}
    parameters = [
        ChoiceParameter(name, ParameterType.FLOAT, list(levels[name]), False, sort_values=True)
        if name in levels
        else RangeParameter(name, ParameterType.FLOAT, 0.0, tops[name])
        for name in names
    ]
    client = Client(random_seed=seed)
    client.set_experiment(Experiment(SearchSpace(parameters, constraints)))
    client.configure_optimization(objective, limits)
    client.configure_generation_strategy(
        initialization_random_seed=seed,
        initialize_with_center=all(each.has_center for each in maps.values()),
    )
    return AxContender(client, lambda flat: box.legal_point(np.array([flat[n] for n in names])))
