"""One run of one method on one problem, and the file that keeps such runs."""

from __future__ import annotations

import json
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, fields, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ax.api.client import Client
from ax.utils.common.logger import set_ax_logger_levels
from scipy.optimize import minimize

from ax_manifold.benchmark.contenders import Decoder, decode_all, make_client, next_trials
from ax_manifold.benchmark.problems import Problem, make_problem
from ax_manifold.benchmark.workarounds import workaround
from ax_manifold.manifolds import Product

WITHOUT_AX = ("center", "nelder_mead")


def quiet_and_single_threaded() -> None:
    """Settings for a process that does nothing but measure."""
    torch.set_num_threads(1)
    set_ax_logger_levels(logging.ERROR)


@dataclass(frozen=True)
class Run:
    """A row of the results file.

    Attributes:
        noise: The noise's standard deviation, as a share of the cost's over the domain.
        curve: The least true cost so far, above the problem's minimum, after each trial.
        score: The end of `curve`; with noise, the same for the point that the method recommends.
    """

    problem: str
    method: str
    seed: int
    noise: float
    score: float
    curve: list[float]


def read_runs(path: Path) -> list[Run]:
    """The runs in a results file. A line that a kill cut short is passed over."""
    lines = path.read_text().splitlines() if path.exists() else []
    rows = (json.loads(line) for line in lines if line.endswith("}"))
    return [Run(**{field.name: row[field.name] for field in fields(Run)}) for row in rows]


def runs_at(runs: Iterable[Run], budgets: Mapping[str, int], noise: float) -> list[Run]:
    """One run for each problem, method and seed. Without noise, a longer run is cut short."""
    found = {}
    for each in runs:
        budget = budgets.get(each.problem, 0)
        if budget and each.noise == noise and len(each.curve) >= budget:
            if len(each.curve) > budget:
                if noise:
                    continue
                each = replace(each, score=each.curve[budget - 1], curve=each.curve[:budget])
            found[each.problem, each.method, each.seed] = each
    return list(found.values())


def append_run(path: Path, run: Run) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    torn = path.exists() and path.read_bytes()[-1:] not in (b"", b"\n")
    with path.open("a") as file:
        file.write("\n" * torn + json.dumps(asdict(run), separators=(",", ":")) + "\n")


def trials(
    client: Client, decode: Decoder, problem: Problem, noise: Callable[[], float] = float
) -> Iterator[tuple[float, float]]:
    """Yield each trial's true cost above the minimum, and the CPU seconds its suggestion took."""
    while True:
        start = time.process_time()
        ((index, suggestion),) = next_trials(client, problem, 1).items()
        seconds = time.process_time() - start
        cost = float(problem.cost(decode(suggestion)))
        client.complete_trial(index, raw_data={"cost": cost + noise()})
        yield cost - problem.minimum, seconds


def random_points(problem: Problem, count: int, seed: int) -> list[dict[str, Any]]:
    if problem.pool is not None:
        return [
            problem.pool[i] for i in np.random.default_rng(seed).choice(len(problem.pool), count)
        ]
    if problem.constraints or problem.columns.unordered:
        x = problem.columns.domain().sample(count, torch.Generator().manual_seed(seed))
        return [problem.point_at(row) for row in x]
    domain = Product([config.manifold for config in problem.parameters])
    parts = domain.split(domain.sample(count, torch.Generator().manual_seed(seed)))
    pairs = list(zip(problem.parameters, parts, strict=True))
    return [{c.name: c.manifold.unpack(x[row]).numpy() for c, x in pairs} for row in range(count)]


def _without_ax(problem: Problem, method: str, seed: int, budget: int) -> list[float]:
    """The costs that `center` or `nelder_mead` meet in the workarounds' box."""
    maps = {config.name: workaround(config) for config in problem.parameters}
    count, costs = sum(each.count for each in maps.values()), []

    def cost(z: np.ndarray) -> float:
        costs.append(problem.cost(decode_all(maps, z)) - problem.minimum)
        return costs[-1]

    if method == "center":
        cost(np.full(count, 0.5))
    else:
        start = np.random.default_rng(seed).uniform(0.25, 0.75, count)
        simplex = start + 0.25 * np.vstack([np.zeros(count), np.eye(count)])
        options = {"maxfev": budget, "initial_simplex": simplex, "xatol": 0, "fatol": 0}
        minimize(cost, start, method="Nelder-Mead", bounds=[(0, 1)] * count, options=options)
    return (costs + costs[-1:] * budget)[:budget]


def run(
    name: str,
    method: str,
    seed: int,
    noise: float = 0.0,
    budget: int | None = None,
) -> Run:
    """Run `method` on the instance of a problem that `seed` picks."""
    problem = make_problem(name, seed)
    budget = budget or problem.budget
    if method in WITHOUT_AX:
        if noise:
            raise ValueError(f"{method} recommends no point, so it cannot be scored under noise.")
        costs = _without_ax(problem, method, seed, budget)
    else:
        rng = np.random.default_rng(seed)
        sample = random_points(problem, 200, seed) if noise else []
        scale = noise * float(np.std([problem.cost(point) for point in sample] or [0]))
        client, decode = make_client(problem, method, seed)
        results = trials(client, decode, problem, lambda: rng.normal(0, scale))
        costs = [cost for cost, _ in islice(results, budget)]
    score = costs[client.get_best_parameterization()[2]] if noise else min(costs)
    curve = [float(f"{value:.4g}") for value in np.minimum.accumulate(costs)]
    return Run(name, method, seed, noise, float(score), curve)
