"""How time, memory and storage grow with the number of trials, variables and workers."""

from __future__ import annotations

import resource
import sys
import tempfile
import time
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from ax import Client
from botorch.acquisition import LogExpectedImprovement

from ax_manifold import embeddings, kernels, manifolds
from ax_manifold.benchmark.contenders import STOCK, AxContender, ax_contender
from ax_manifold.benchmark.loop import ask_and_tell
from ax_manifold.benchmark.problems import Point, Problem, make_problem
from ax_manifold.benchmark.problems.base import rosenbrock
from ax_manifold.benchmark.problems.synthetic import on_sphere
from ax_manifold.benchmark.runner import execute
from ax_manifold.benchmark.speed import cpu_seconds, suggestion_seconds, wide_branin
from ax_manifold.benchmark.tables import Rows
from ax_manifold.errors import import_extra
from ax_manifold.manifolds.linalg import uniform
from ax_manifold.models import fit_manifold_gp
from ax_manifold.optim import optimize_acqf_manifold


def _peak_megabytes() -> int:
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit)


def _sheet(count: int) -> tuple[Problem, AxContender, pd.DataFrame]:
    """A problem on a sphere of 20 components, `auto` on it, and a frame of random results."""
    problem = on_sphere(rosenbrock, 20, 20, count, np.random.default_rng(0))
    points, names = problem.random_points(count, 0), problem.parameters[0].components
    frame = pd.DataFrame([point["x"] for point in points], columns=names)
    frame["cost"] = [problem.cost(point) for point in points]
    return problem, ax_contender(problem, "auto", 0), frame


def _growth_row(count: int) -> list[object]:
    problem, contender, frame = _sheet(count)
    attaching = cpu_seconds(lambda: contender.client.attach_dataframe(frame))
    first, *later = suggestion_seconds(contender, problem, 11)
    return [count, f"{attaching:.1f}", f"{first:.1f}", f"{np.mean(later):.2f}", _peak_megabytes()]


def growth() -> Rows:
    """`auto` on a sphere of 20 components after imported trials, each case in its own process."""
    yield ["trials", "import (s)", "first suggestion (s)", "next ten (s)", "peak (MB)"]
    yield from execute([partial(_growth_row, n) for n in (300, 3000, 10_000)], isolated=True)


def importing() -> Rows:
    """Seconds for 2,000 trials of 20 components. Ax's `Client` attaches them row by row."""
    _, contender, frame = _sheet(2000)
    client, stock = contender.client, Client()
    stock.configure_experiment(client.space.parameter_configs())
    stock.configure_optimization("-cost")

    def row_by_row() -> None:
        for row in frame.to_dict("records"):
            cost = row.pop("cost")
            stock.complete_trial(stock.attach_trial(row), {"cost": cost})

    yield ["step", "`ManifoldClient`", "`Client`", "speed-up"]
    with tempfile.TemporaryDirectory() as folder:
        paths = {client: f"{folder}/ours.json", stock: f"{folder}/stock.json"}
        steps: dict[str, list[Any]] = {
            "attach": [partial(client.attach_dataframe, frame), row_by_row],
            "save": [partial(each.save_to_json_file, path) for each, path in paths.items()],
            "load": [partial(each.load_from_json_file, path) for each, path in paths.items()],
        }
        for name, calls in steps.items():
            ours, theirs = map(cpu_seconds, calls)
            yield [name, f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.0f}"]


def _long_regret(method: str, seed: int) -> tuple[float, float]:
    """The log10 regret after 2,000 trials in batches of 100, and the seconds that they took."""
    problem = make_problem("ackley_s9", seed)
    contender = ax_contender(problem, method, seed)
    trials = list(ask_and_tell(contender, problem.outcomes, problem.budget, 100))
    least = min(problem.cost(trial.point) for trial in trials)
    return float(np.log10(least)), sum(trial.asking + trial.telling for trial in trials)


def long_run() -> Rows:
    """2,000 trials of Ackley on S^9, with the subset and with all results, for seeds 0 to 2."""
    yield ["model", "log10 regrets", "minutes a run"]
    for label, method in (("subset", "auto"), ("exact", "auto-subset")):
        runs = execute([partial(_long_regret, method, seed) for seed in range(3)])
        regrets, seconds = zip(*runs, strict=True)
        yield [label, ", ".join(f"{r:.1f}" for r in regrets), f"{np.mean(seconds) / 60:.1f}"]


def _huge_box_row(build: Any, size: int) -> list[object]:
    generator, box = torch.Generator().manual_seed(0), manifolds.Box([(-1, 1)] * size)
    embedding = embeddings.FactorEmbedding(box, build(size, 4, generator))
    x = embedding.design(uniform(20, embedding.latent.unit_width, generator=generator), generator)
    y = -((x[:, :1] - 0.3) ** 2) - x[:, 1:2] ** 2

    def suggest() -> None:
        model = fit_manifold_gp(x, y, kernels.LinearEmbeddingKernel(embedding))
        function = LogExpectedImprovement(model, y.max())
        optimize_acqf_manifold(
            function, box, generator=generator, embedding=embedding, X_observed=x
        )

    return [f"`{build.__name__}`", size, f"{cpu_seconds(suggest):.1f}", _peak_megabytes()]


def huge_boxes() -> Rows:
    """A fit and a suggestion from plain BoTorch, with 20 trials, each case in its own process."""
    yield ["embedding", "D", "seconds", "peak (MB)"]
    cases = product((embeddings.ClippedEmbedding, embeddings.HashingEmbedding), (10_000, 100_000))
    yield from execute([partial(_huge_box_row, *case) for case in cases], isolated=True)


def _slow_trial(point: Point) -> float:
    time.sleep(10)
    return float(np.sin(3 * point["x"]).sum())


def workers() -> Rows:
    """32 Dask workers on threads, and 384 trials that sleep for 10 s, by the wall clock."""
    client = ax_contender(make_problem("ackley_s4", 0), "auto", 0).client
    settings = {"processes": False, "threads_per_worker": 1, "dashboard_address": None}
    with import_extra("distributed", "dev").Client(n_workers=32, **settings) as dask:
        start = time.perf_counter()
        client.optimize(_slow_trial, 384, 32, dask.get_executor(pure=False))
        took = time.perf_counter() - start
    return [["seconds", "workers busy"], [round(took), f"{384 * 10 / 32 / took:.0%}"]]


def snapshot() -> Rows:
    """A JSON snapshot of 1,000 parameters: ours, and that of Ax's `Client` under Sobol."""
    yield ["client", "trials", "MB", "bytes for each value"]
    problem = wide_branin()
    for method in ("random_search", "stock_ax"):
        contender = ax_contender(problem, method, 0)
        client = contender.client
        if method in STOCK:
            client.configure_generation_strategy("random_search")
        for count in (100, 200):
            list(ask_and_tell(contender, problem.outcomes, 100, 100))
            with tempfile.TemporaryDirectory() as folder:
                client.save_to_json_file(path := f"{folder}/snapshot.json")
                size = Path(path).stat().st_size
            name = f"`{type(client).__name__}`"
            yield [name, count, f"{size / 1e6:.1f}", round(size / count / 1000)]
