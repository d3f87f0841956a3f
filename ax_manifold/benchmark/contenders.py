"""The methods that the benchmark compares, behind one ask-and-tell interface."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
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

from ax_manifold import ManifoldClient, manifold_generation_strategy
from ax_manifold.benchmark.ablation import ABLATIONS
from ax_manifold.benchmark.problems import Problem
from ax_manifold.benchmark.workarounds import Workaround, cholesky_workaround, workaround
from ax_manifold.bridge.strategy import specs_of

Decoder = Callable[[Mapping[str, Any]], dict[str, Any]]
STOCK: dict[str, Callable[..., Workaround]] = {
    "stock_ax": workaround,
    "cholesky_bo": cholesky_workaround,
}


def parse_method(method: str) -> dict[str, Any]:
    """`rembo:latent_size=4,mapping=phi` as arguments of `configure_generation_strategy`."""
    name, _, options = method.partition(":")
    pairs = (option.partition("=") for option in options.split(",") if option)
    return {"method": name} | {k: int(v) if v.isdigit() else v for k, _, v in pairs}


def decode_all(maps: Mapping[str, Workaround], z: np.ndarray) -> dict[str, Any]:
    """The parameterization that a point of the workarounds' joint box stands for."""
    parts = np.split(z, np.cumsum([each.count for each in maps.values()]))
    return {
        name: each.decode(part) for (name, each), part in zip(maps.items(), parts, strict=False)
    }


def make_client(
    problem: Problem, method: str, seed: int, objective: str = "-cost", limits: Sequence[str] = ()
) -> tuple[Client, Decoder]:
    """A configured client, and the map from its suggestions to the problem's parameters."""
    if method in STOCK:
        maps, tried = {c.name: STOCK[method](c) for c in problem.parameters}, list[int]()
        stock, decode = _stock_client(problem, maps, seed, objective, limits)
        return stock, lambda flat: problem.nearest_legal(decode(flat), tried)
    method, _, ablation = method.partition("-")
    client = ManifoldClient(random_seed=seed)
    client.configure_experiment(problem.parameters, problem.constraints)
    client.configure_optimization(objective, limits)
    strategy = manifold_generation_strategy(
        client.space,
        initialization_random_seed=seed,
        initialize_with_center=method != "random_search",
        **parse_method(method),
    )
    for spec in specs_of(strategy):
        del spec.generator_kwargs["space"]  # the experiment has its record
    if ablation:
        specs_of(strategy)[-1].generator_kwargs["ablation"] = ABLATIONS[ablation]
    client.set_generation_strategy(strategy)
    return client, dict


def next_trials(client: Client, problem: Problem, count: int) -> Mapping[int, Mapping[str, Any]]:
    if isinstance(client, ManifoldClient):
        return client.get_next_trials(count, candidates=problem.pool)
    return client.get_next_trials(count)


def linear_limits(problem: Problem) -> list[tuple[dict[str, float], float]]:
    """A problem's constraints, each as the weights of a sum and its upper limit."""
    if not problem.constraints:
        return []
    rules, names = problem.columns.bound_rules.comparisons, problem.columns.names
    return [
        ({name: weight for name, weight in zip(names, row, strict=True) if weight}, -constant)
        for row, constant in zip(rules.matrix.tolist(), rules.constants.tolist(), strict=True)
    ]


def _stock_client(
    problem: Problem,
    maps: Mapping[str, Workaround],
    seed: int,
    objective: str,
    limits: Sequence[str],
) -> tuple[Client, Decoder]:
    groups = {name: [f"{name}_{i}" for i in range(each.count)] for name, each in maps.items()}
    names = [name for group in groups.values() for name in group]
    constraints = [
        ParameterConstraint(equality=" + ".join(groups[name]) + " == 1")
        for name, each in maps.items()
        if each.sums_to_one
    ]
    total, tops = getattr(problem.parameters[0], "total", 1.0), dict.fromkeys(names, 1.0)
    for weights, limit in linear_limits(problem):  # only mixtures have them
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
    return client, lambda flat: decode_all(maps, np.array([flat[name] for name in names]))
