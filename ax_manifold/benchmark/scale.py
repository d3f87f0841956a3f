"""How the time of a trial compares with Optuna's, and how it grows with rules and trials."""

from __future__ import annotations

import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import islice
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from ax import Client

from ax_manifold import ManifoldClient, SimplexParameterConfig
from ax_manifold.benchmark.contenders import make_client
from ax_manifold.benchmark.league import play
from ax_manifold.benchmark.problems import Problem, make_problem
from ax_manifold.benchmark.problems.base import rosenbrock
from ax_manifold.benchmark.problems.synthetic import on_sphere
from ax_manifold.benchmark.report import mean_score
from ax_manifold.benchmark.runner import quiet_and_single_threaded, random_points, trials
from ax_manifold.errors import import_extra

Table = list[list[Any]]


def cpu_seconds(function: Callable[[], object], repeats: int = 1) -> float:
    start = time.process_time()
    for _ in range(repeats):
        function()
    return (time.process_time() - start) / repeats


def peak_megabytes() -> int:
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit)


def pace() -> Table:
    """Milliseconds a trial, asking and telling together, over a whole run."""
    rows: Table = [["campaign", "`auto`", "Optuna", "ratio"]]
    for contender in ("auto", "optuna"):  # imports on first use are no cost of each trial
        play("frechet_s2", contender, 0)
    plain = ("ackley_s3", "ackley_spd3", "simplex_6", "chain_5")
    for name in (*plain, "limited:stiefel_4_2", "two_aims:ackley_s3"):
        ours, theirs = (1000 * play(name, contender, 0)[1] for contender in ("auto", "optuna"))
        rows.append([name, round(ours), round(theirs), f"{ours / theirs:.2f}"])
    return rows


def botorch() -> Table:
    """The league's score over four seeds, and milliseconds a trial, with Ax's default model."""
    rows: Table = [["campaign", "`auto`", "ms", "`botorch`", "ms"]]
    for name in ("ackley_s3", "ackley_spd2", "simplex_6", "stiefel_4_2"):
        rows.append([name])
        for contender in ("auto", "botorch"):
            runs, seconds = zip(*(play(name, contender, seed) for seed in range(4)), strict=True)
            rows[-1] += [mean_score(runs), round(1000 * np.median(seconds))]
    return rows


def rules() -> Table:
    """Milliseconds a suggestion over a whole run, and on the same mixture without any rule."""
    rows: Table = [["problem", "with rules", "without", "ratio"]]
    for name in ("three_of_thirty", "mortar", "stock_room"):
        problem = make_problem(name, 0)
        config: Any = problem.parameters[0]
        free = SimplexParameterConfig(config.name, config.size, total=config.total)
        ruled, plain = (
            1000 * np.mean([t for _, t in islice(trials(*make_client(p, "auto", 0), p), p.budget)])
            for p in (problem, replace(problem, parameters=[free], constraints=(), pool=None))
        )
        rows.append([name, round(ruled), round(plain), f"{ruled / plain:.1f}"])
    return rows


def _sheet(count: int) -> tuple[Problem, Any, pd.DataFrame]:
    """A sphere of 20 components, a new client, and a frame of random results."""
    problem = on_sphere(rosenbrock, 20, 20, count, np.random.default_rng(0))
    client: Any = make_client(problem, "auto", 0)[0]
    points = random_points(problem, count, 0)
    frame = pd.DataFrame(
        [point["x"] for point in points], columns=client.space.arrays["x"].components
    )
    return problem, client, frame.assign(cost=[problem.cost(point) for point in points])


def _growth_case(count: int) -> list[object]:
    quiet_and_single_threaded()
    problem, client, frame = _sheet(count)
    attaching = cpu_seconds(lambda: client.attach_dataframe(frame))
    first, *later = (took for _, took in islice(trials(client, dict, problem), 11))
    return [count, f"{attaching:.1f}", f"{first:.1f}", f"{np.mean(later):.2f}", peak_megabytes()]


def growth() -> Table:
    """`auto` on a sphere of 20 components after imported trials, each case in its own process."""
    rows: Table = [["trials", "import (s)", "first suggestion (s)", "next ten (s)", "peak (MB)"]]
    for count in (300, 3000, 10_000):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            rows.append(pool.submit(_growth_case, count).result())
    return rows


def importing() -> Table:
    """Seconds for 2,000 trials of 20 components. Ax's `Client` attaches them row by row."""
    _, client, frame = _sheet(2000)
    stock = Client()
    stock.configure_experiment(client.space.parameter_configs())
    stock.configure_optimization("-cost")

    def row_by_row() -> None:
        for row in frame.to_dict("records"):
            cost = row.pop("cost")
            stock.complete_trial(stock.attach_trial(row), {"cost": cost})

    steps: dict[str, Any] = {"attach": (lambda: client.attach_dataframe(frame), row_by_row)}
    rows: Table = [["step", "`ManifoldClient`", "`Client`", "speed-up"]]
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/snapshot.json"
        steps["save"] = (
            lambda: client.save_to_json_file(path),
            lambda: stock.save_to_json_file(path),
        )
        steps["load"] = (
            lambda: client.load_from_json_file(path),
            lambda: stock.load_from_json_file(path),
        )
        for name, calls in steps.items():
            ours, theirs = map(cpu_seconds, calls)
            rows.append([name, f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.0f}"])
    return rows


def long_regret(seed: int, method: str) -> tuple[float, float]:
    """The log10 regret after 2,000 trials in batches of 100, and the seconds that they took."""
    problem, least = make_problem("ackley_s9", seed), np.inf
    client, start = make_client(problem, method, seed)[0], time.process_time()
    while (count := len(client._experiment.trials)) < 2000:
        for index, point in client.get_next_trials(100 - count % 100).items():
            cost = problem.cost(dict(point))
            least = min(least, cost)
            client.complete_trial(index, {"cost": cost})
    return float(np.log10(least)), time.process_time() - start


def long_run() -> Table:
    """2,000 trials of Ackley on S^9, with the subset and with all results, for seeds 0 to 2."""
    rows: Table = [["model", "log10 regrets", "minutes a run"]]
    for label, method in (("subset", "auto"), ("exact", "auto-subset")):
        regrets, seconds = zip(*(long_regret(seed, method) for seed in range(3)), strict=True)
        rows.append([label, ", ".join(f"{r:.1f}" for r in regrets), f"{np.mean(seconds) / 60:.1f}"])
    return rows


def _slow_trial(parameters: dict[str, Any]) -> float:
    time.sleep(10)
    return float(np.sin(3 * parameters["x"]).sum())


def workers() -> Table:
    """32 Dask workers on threads, and 384 trials that sleep for 10 s, by the wall clock."""
    client = ManifoldClient(random_seed=0)
    client.configure_experiment(make_problem("ackley_s4", 0).parameters)
    client.configure_optimization("-cost")
    settings = {"processes": False, "threads_per_worker": 1, "dashboard_address": None}
    with import_extra("distributed", "dev").Client(n_workers=32, **settings) as dask:
        start = time.perf_counter()
        client.optimize(_slow_trial, 384, 32, dask.get_executor(pure=False))
        took = time.perf_counter() - start
    return [["seconds", "workers busy"], [round(took), f"{384 * 10 / 32 / took:.0%}"]]
