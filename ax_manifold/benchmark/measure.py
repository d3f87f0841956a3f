"""Measurements of time, memory, size and endurance. Times are CPU seconds on one thread."""

from __future__ import annotations

import argparse
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import islice
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.test_functions import Branin
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation as SciPyRotation

from ax_manifold import ManifoldClient, embeddings, kernels, manifolds
from ax_manifold.benchmark import scale, twins
from ax_manifold.benchmark.calibration import calibration, verdicts
from ax_manifold.benchmark.contenders import STOCK, make_client
from ax_manifold.benchmark.problems import Problem, boxes, make_problem
from ax_manifold.benchmark.report import markdown
from ax_manifold.benchmark.runner import quiet_and_single_threaded, random_points, trials
from ax_manifold.benchmark.scale import Table, cpu_seconds, peak_megabytes
from ax_manifold.benchmark.soak import episode
from ax_manifold.errors import import_extra
from ax_manifold.manifolds.linalg import uniform
from ax_manifold.models import fit_manifold_gp
from ax_manifold.optim import optimize_acqf_manifold

EMBEDDINGS = ["rembo", "hesbo", "alebo", "cep_rembo", "cep_hesbo"]


def _branin(size: int) -> Problem:
    return boxes.standard(Branin(), size, 0, np.random.default_rng(0))


def _with_history(problem: Problem, method: str, count: int) -> tuple[Any, Any]:
    """A client that holds `count` random trials, and its decoder."""
    client, decode = make_client(problem, method, 0)
    if method in STOCK:
        names = list(client._experiment.parameters)
        flats = [
            dict(zip(names, row, strict=True))
            for row in np.random.default_rng(0).random((count, len(names))).tolist()
        ]
        for flat in flats:
            client.complete_trial(client.attach_trial(flat), {"cost": problem.cost(decode(flat))})
    else:
        assert isinstance(client, ManifoldClient)
        points = random_points(problem, count, 0)
        client.attach_dataframe(pd.DataFrame(points).assign(cost=[problem.cost(p) for p in points]))
    return client, decode


def _timed(problem: Problem, method: str, count: int, repeats: int) -> float:
    """Seconds a suggestion, once `count` trials are in."""
    client, decode = _with_history(problem, method, count)
    seconds = [took for _, took in islice(trials(client, decode, problem), repeats + 1)]
    return float(np.mean(seconds[1:]))  # the first one pays for imports and a cold start


def kernels_beside_stock() -> Table:
    """Seconds a suggestion over trials 21 to 30 of a run."""
    rows: Table = [["problem", "method", "seconds", "speed-up"]]
    for name, options in {
        "ackley_s2": ["matern", "heat", "geodesic", "laplace"],
        "ackley_spd2": ["log_euclidean", "geodesic"],
        "panda_orientation": ["matern", "geodesic"],
        "torus_4": ["matern"],
        "simplex_6": ["matern"],
    }.items():
        problem, times = make_problem(name, 0), {}
        for method in ["stock_ax", "auto", "ebo", *(f"gabo:kernel={kernel}" for kernel in options)]:
            run = trials(*make_client(problem, method, 0), problem)
            times[method] = np.mean([took for _, took in islice(run, 20, 30)])
            rows.append(
                [
                    name,
                    f"`{method}`",
                    f"{times[method]:.3f}",
                    f"{times['stock_ax'] / times[method]:.1f}",
                ]
            )
    return rows


def _beside_stock(problem: Problem, methods: Sequence[str], count: int, repeats: int) -> Table:
    times = {method: _timed(problem, method, count, repeats) for method in ["stock_ax", *methods]}
    rows = ([f"`{m}`", f"{t:.2f}", f"{times['stock_ax'] / t:.1f}"] for m, t in times.items())
    return [["method", "seconds", "speed-up"], *rows]


def nested_beside_stock() -> Table:
    """Seconds a suggestion on S^50, over eight suggestions that follow 100 random trials."""
    return _beside_stock(
        make_problem("rosenbrock_s50", 0), ["hd_gabo", "hd_gabo:latent_size=6", "auto"], 100, 8
    )


def embeddings_beside_stock() -> Table:
    """Seconds a suggestion at 1,000 parameters, after 30 random trials."""
    return _beside_stock(_branin(1000), [*EMBEDDINGS, "auto"], 30, 2)


def _huge_case(build: Any, size: int) -> list[object]:
    quiet_and_single_threaded()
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

    return [f"`{build.__name__}`", size, f"{cpu_seconds(suggest):.1f}", peak_megabytes()]


def huge_boxes() -> Table:
    """A fit and a suggestion from plain BoTorch, with 20 trials."""
    rows: Table = [["embedding", "D", "seconds", "peak (MB)"]]
    for build in (embeddings.ClippedEmbedding, embeddings.HashingEmbedding):
        for size in (10_000, 100_000):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                rows.append(pool.submit(_huge_case, build, size).result())
    return rows


def gamma() -> Table:
    """One back-projection at D = 1,000 and d = 6, beside SciPy's general solver SLSQP."""
    generator = torch.Generator().manual_seed(0)
    zonotope = embeddings.ClippedEmbedding(1000, 6, generator).zonotope
    basis, y = zonotope.basis.numpy(), zonotope.sample(1, generator)
    equations = {"type": "eq", "fun": lambda x: basis @ x - y[0].numpy(), "jac": lambda x: basis}
    start = time.process_time()
    general = minimize(
        lambda x: (x @ x / 2, x),
        np.zeros(1000),
        jac=True,
        method="SLSQP",
        bounds=[(-1, 1)] * 1000,
        constraints=equations,
        tol=1e-10,
    )
    theirs, ours = time.process_time() - start, cpu_seconds(lambda: zonotope.gamma(y), 50)
    error = np.abs(general.x - zonotope.gamma(y)[0].numpy()).max()
    return [
        ["ours (ms)", "SLSQP (ms)", "largest difference"],
        [f"{1e3 * ours:.2f}", round(1e3 * theirs), f"{error:.0e}"],
    ]


def gram_matrices() -> Table:
    """A 100 x 100 Matérn matrix of 25 levels, with its gradient in points and lengthscale."""
    import_extra("geometric_kernels.torch", "dev")
    spaces, library = (
        import_extra(f"geometric_kernels.{name}", "dev") for name in ("spaces", "kernels")
    )
    rows: Table = [["space", "ours (ms)", "geometric-kernels (ms)", "speed-up"]]
    for manifold, space in [
        (manifolds.Sphere(3), spaces.Hypersphere(2)),
        (manifolds.Sphere(6), spaces.Hypersphere(5)),
        (manifolds.Rotation(), spaces.SpecialOrthogonal(3)),
    ]:
        x = theirs = manifold.sample(100, torch.Generator().manual_seed(0))
        if isinstance(manifold, manifolds.Rotation):
            theirs = torch.tensor(SciPyRotation.from_quat(x.numpy()).as_matrix())
        settings = {
            "nu": torch.tensor([2.5]).double(),
            "lengthscale": torch.ones(1).double().requires_grad_(),
        }
        ours, other = (
            kernels.ZonalMaternKernel(manifold, levels=25),
            library.MaternGeometricKernel(space, num=25),
        )

        def with_gradient(matrix: Callable[..., torch.Tensor], points: torch.Tensor) -> None:
            points = points.clone().requires_grad_()
            matrix(points, points).sum().backward()

        calls = (
            partial(with_gradient, ours.forward, x),
            partial(with_gradient, partial(other.K, settings), theirs),
        )
        a, b = ([cpu_seconds(call), cpu_seconds(call, 2)][1] for call in calls)
        rows.append(
            [
                repr(manifold).removesuffix(" manifold"),
                f"{1e3 * a:.2f}",
                f"{1e3 * b:.1f}",
                f"{b / a:.0f}",
            ]
        )
    return rows


def snapshot() -> Table:
    """A JSON snapshot of 1,000 parameters: ours, and that of Ax's `Client` under Sobol."""
    problem = _branin(1000)
    rows: Table = [["client", "trials", "MB", "bytes for each value"]]
    for method in ("random_search", "stock_ax"):
        client, decode = make_client(problem, method, 0)
        if method in STOCK:
            client.configure_generation_strategy("random_search")
        for count in (100, 200):
            for index, point in client.get_next_trials(100).items():
                client.complete_trial(index, {"cost": problem.cost(decode(point))})
            with tempfile.TemporaryDirectory() as folder:
                client.save_to_json_file(path := f"{folder}/snapshot.json")
                size = Path(path).stat().st_size
            rows.append(
                [
                    f"`{type(client).__name__}`",
                    count,
                    f"{size / 1e6:.1f}",
                    round(size / count / 1000),
                ]
            )
    return rows


def soak() -> Table:
    """Random experiments, until 10,000 suggestions have been checked."""
    totals, seed = Counter[str](), 0
    with tempfile.TemporaryDirectory() as folder:
        while totals["suggestions"] < 10_000:
            totals.update(episode(seed, Path(folder)))
            seed += 1
    return [["experiments", *totals], [seed, *totals.values()]]


MEASUREMENTS: dict[str, Callable[[], Table]] = {
    "kernels": kernels_beside_stock,
    "nested": nested_beside_stock,
    "embeddings": embeddings_beside_stock,
    **{
        each.__name__: each
        for each in (
            scale.pace,
            scale.botorch,
            twins.fast_gp,
            scale.rules,
            scale.growth,
            scale.importing,
            scale.long_run,
            huge_boxes,
            gamma,
            gram_matrices,
            scale.workers,
            snapshot,
            calibration,
            verdicts,
            soak,
        )
    },
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", choices=list(MEASUREMENTS))
    quiet_and_single_threaded()
    for name in parser.parse_args(arguments).names:
        print(f"{MEASUREMENTS[name].__doc__}\n\n{markdown(MEASUREMENTS[name]())}\n", flush=True)


if __name__ == "__main__":
    main()
