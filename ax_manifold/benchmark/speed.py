"""The CPU time of a suggestion and of its parts, beside that of other packages."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.test_functions import Branin
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation
from torch import Tensor

from ax_manifold import SimplexParameterConfig, embeddings, kernels, manifolds
from ax_manifold.acquisition.analytic import AnalyticTerm, log_ei
from ax_manifold.acquisition.function import LogAcquisition
from ax_manifold.benchmark import league
from ax_manifold.benchmark.contenders import STOCK, AxContender, ax_contender
from ax_manifold.benchmark.loop import ask_and_tell
from ax_manifold.benchmark.problems import Problem, boxes, make_problem
from ax_manifold.benchmark.runner import execute
from ax_manifold.benchmark.tables import Rows, mean_score
from ax_manifold.errors import import_extra
from ax_manifold.kernels import ard_specs
from ax_manifold.kernels.ard import ARDKernel
from ax_manifold.models.data import Observations
from ax_manifold.models.fitting import fit_kernel
from ax_manifold.models.likelihood import MarginalLikelihood


def cpu_seconds(function: Callable[[], object], repeats: int = 1) -> float:
    """The mean CPU time of a call."""
    start = time.process_time()
    for _ in range(repeats):
        function()
    return (time.process_time() - start) / repeats


def suggestion_seconds(contender: AxContender, problem: Problem, count: int) -> np.ndarray:
    """The CPU time of each of a contender's next `count` suggestions."""
    return np.array([trial.asking for trial in ask_and_tell(contender, problem.outcomes, count)])


def wide_branin() -> Problem:
    """Branin's function, hidden among 1,000 parameters."""
    return boxes.standard(Branin(), 1000, 0, np.random.default_rng(0))


def pace() -> Rows:
    """Milliseconds a trial, asking and telling together, over a whole run."""
    yield ["campaign", "`auto`", "Optuna", "ratio"]
    for method in ("auto", "optuna"):  # imports on first use are no cost of each trial
        league.play("frechet_s2", method, 0)
    plain = ("ackley_s3", "ackley_spd3", "simplex_6", "chain_5")
    for name in (*plain, "limited:stiefel_4_2", "two_aims:ackley_s3"):
        ours, theirs = (league.play(name, m, 0).extras["seconds"] for m in ("auto", "optuna"))
        yield [name, round(1000 * ours), round(1000 * theirs), f"{ours / theirs:.2f}"]


def beside_botorch() -> Rows:
    """The league's score over four seeds, and milliseconds a trial, with Ax's default model."""
    yield ["campaign", "`auto`", "ms", "`botorch`", "ms"]
    for name in ("ackley_s3", "ackley_spd2", "simplex_6", "stiefel_4_2"):
        row: list[object] = [name]
        for method in ("auto", "botorch"):
            runs = list(execute([partial(league.play, name, method, seed) for seed in range(4)]))
            row += [mean_score(runs), round(1000 * np.median([r.extras["seconds"] for r in runs]))]
        yield row


def rules() -> Rows:
    """Milliseconds a suggestion over a whole run, and on the same mixture without any rule."""
    yield ["problem", "with rules", "without", "ratio"]
    for name in ("three_of_thirty", "mortar", "stock_room"):
        problem = make_problem(name, 0)
        (config,) = problem.parameters
        free = SimplexParameterConfig(config.name, config.size, total=config.total)
        ruled, plain = (
            1000 * suggestion_seconds(ax_contender(each, "auto", 0), each, each.budget).mean()
            for each in (problem, replace(problem, parameters=[free], constraints=(), pool=None))
        )
        yield [name, round(ruled), round(plain), f"{ruled / plain:.1f}"]


def kernels_beside_stock() -> Rows:
    """Seconds a suggestion over trials 21 to 30 of a run."""
    yield ["problem", "method", "seconds", "speed-up"]
    for name, options in {
        "ackley_s2": ["matern", "heat", "geodesic", "laplace"],
        "ackley_spd2": ["log_euclidean", "geodesic"],
        "panda_orientation": ["matern", "geodesic"],
        "torus_4": ["matern"],
        "simplex_6": ["matern"],
    }.items():
        problem = make_problem(name, 0)
        times = {
            method: suggestion_seconds(ax_contender(problem, method, 0), problem, 30)[20:].mean()
            for method in ["stock_ax", "auto", "ebo", *(f"gabo:kernel={k}" for k in options)]
        }
        for method, seconds in times.items():
            yield [name, f"`{method}`", f"{seconds:.3f}", f"{times['stock_ax'] / seconds:.1f}"]


def _with_random_trials(problem: Problem, method: str, count: int) -> AxContender:
    contender = ax_contender(problem, method, 0)
    client = contender.client
    if method in STOCK:
        names = list(client._experiment.parameters)
        for row in np.random.default_rng(0).random((count, len(names))).tolist():
            flat = dict(zip(names, row, strict=True))
            outcomes = problem.outcomes(contender.decode(flat))
            client.complete_trial(client.attach_trial(flat), outcomes)
    else:
        points = problem.random_points(count, 0)
        client.attach_dataframe(pd.DataFrame([p | problem.outcomes(p) for p in points]))
    return contender


def _beside_stock(problem: Problem, methods: Sequence[str], count: int, repeats: int) -> Rows:
    yield ["method", "seconds", "speed-up"]
    times = {}
    for method in ["stock_ax", *methods]:
        contender = _with_random_trials(problem, method, count)
        # The first suggestion pays for imports and a cold start.
        times[method] = suggestion_seconds(contender, problem, repeats + 1)[1:].mean()
        yield [f"`{method}`", f"{times[method]:.2f}", f"{times['stock_ax'] / times[method]:.1f}"]


def nested_beside_stock() -> Rows:
    """Seconds a suggestion on S^50, over eight suggestions that follow 100 random trials."""
    methods = ["hd_gabo", "hd_gabo:latent_size=6", "auto"]
    return _beside_stock(make_problem("rosenbrock_s50", 0), methods, 100, 8)


def embeddings_beside_stock() -> Rows:
    """Seconds a suggestion at 1,000 parameters, after 30 random trials."""
    methods = ["rembo", "hesbo", "alebo", "cep_rembo", "cep_hesbo", "auto"]
    return _beside_stock(wide_branin(), methods, 30, 2)


def _milliseconds(call: Callable[[], object], repeats: int) -> float:
    call()  # the first call fills caches
    return 1000 * cpu_seconds(call, repeats)


def _with_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> None:
    x = x.detach().requires_grad_()
    torch.autograd.grad(function(x).sum(), x)


def fast_gp() -> Rows:
    """Milliseconds for a value with its gradient: the likelihood, and log EI at eight restarts."""
    models = ["log EI: `FastGP`", "`ManifoldGP`", "`SingleTaskGP`"]
    yield ["space", "results", "likelihood: NumPy", "autograd", *models]
    for label, manifold, count in (
        ("S³", manifolds.Sphere(4), 30),
        ("3 x 3 SPD", manifolds.SPD(3, (0.1, 10)), 60),
        ("100 ranges", manifolds.Box([(0, 1)] * 100), 150),
    ):
        yield [label, count, *(f"{_milliseconds(c, 200):.2f}" for c in _gp_calls(manifold, count))]


def _gp_calls(manifold: manifolds.Manifold, count: int) -> list[Callable[[], object]]:
    spec = ard_specs.isotropic(manifolds.Product([manifold]))
    x, restarts = manifold.sample(count + 8, torch.Generator().manual_seed(0)).split([count, 8])
    data = Observations(x, manifold.embed(x).sin().sum(-1))
    fit = fit_kernel(spec, data)
    ours = fit.model()
    plain = SingleTaskGP(
        x, ours.train_targets[:, None], None, ours.likelihood, ours.covar_module, ours.mean_module
    ).eval()
    return [
        partial(fit.likelihood, fit.vector),
        partial(MarginalLikelihood(ARDKernel(spec), data), fit.vector),
        partial(_with_gradient, LogAcquisition([AnalyticTerm([fit.gp], log_ei(0.0))], x), restarts),
        partial(_with_gradient, LogExpectedImprovement(ours, 0.0), restarts[:, None]),
        partial(_with_gradient, LogExpectedImprovement(plain, 0.0), restarts[:, None]),
    ]


def gamma() -> Rows:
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
    yield ["ours (ms)", "SLSQP (ms)", "largest difference"]
    yield [f"{1e3 * ours:.2f}", round(1e3 * theirs), f"{error:.0e}"]


def gram_matrices() -> Rows:
    """A 100 x 100 Matérn matrix of 25 levels, with its gradient in points and lengthscale."""
    import_extra("geometric_kernels.torch", "dev")
    spaces = import_extra("geometric_kernels.spaces", "dev")
    library = import_extra("geometric_kernels.kernels", "dev")
    lengthscale = torch.ones(1).double().requires_grad_()
    settings = {"nu": torch.tensor([2.5]).double(), "lengthscale": lengthscale}

    def with_gradient(matrix: Callable[..., Tensor], points: Tensor) -> None:
        points = points.clone().requires_grad_()
        matrix(points, points).sum().backward()

    yield ["space", "ours (ms)", "geometric-kernels (ms)", "speed-up"]
    for manifold, space in [
        (manifolds.Sphere(3), spaces.Hypersphere(2)),
        (manifolds.Sphere(6), spaces.Hypersphere(5)),
        (manifolds.Rotation(), spaces.SpecialOrthogonal(3)),
    ]:
        x = their_x = manifold.sample(100, torch.Generator().manual_seed(0))
        if isinstance(manifold, manifolds.Rotation):
            their_x = torch.tensor(Rotation.from_quat(x.numpy()).as_matrix())
        own = kernels.ZonalMaternKernel(manifold, levels=25).forward
        other = partial(library.MaternGeometricKernel(space, num=25).K, settings)
        ours = _milliseconds(partial(with_gradient, own, x), 2)
        theirs = _milliseconds(partial(with_gradient, other, their_x), 2)
        label = repr(manifold).removesuffix(" manifold")
        yield [label, f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.0f}"]
