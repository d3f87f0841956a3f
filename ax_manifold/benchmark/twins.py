"""The reason for each fast twin of a library's part: its time beside that part's."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from torch import Tensor

from ax_manifold.acquisition.analytic import AnalyticTerm, log_ei
from ax_manifold.acquisition.function import LogAcquisition
from ax_manifold.benchmark.scale import Table, cpu_seconds
from ax_manifold.kernels import ard_specs
from ax_manifold.kernels.ard import ARDKernel
from ax_manifold.manifolds import SPD, Box, Manifold, Product, Sphere
from ax_manifold.models.data import Observations
from ax_manifold.models.fitting import fit_kernel
from ax_manifold.models.likelihood import MarginalLikelihood


def _milliseconds(call: Callable[[], object]) -> float:
    call()
    return 1000 * cpu_seconds(call, 200)


def _with_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> None:
    x = x.detach().requires_grad_()
    torch.autograd.grad(function(x).sum(), x)


def _times(manifold: Manifold, count: int) -> list[float]:
    generator, spec = torch.Generator().manual_seed(0), ard_specs.isotropic(Product([manifold]))
    x, restarts = manifold.sample(count + 8, generator).split([count, 8])
    data = Observations(x, manifold.embed(x).sin().sum(-1))
    fit = fit_kernel(spec, data)
    ours = fit.model()
    plain = SingleTaskGP(
        x, ours.train_targets[:, None], None, ours.likelihood, ours.covar_module, ours.mean_module
    ).eval()
    calls: list[Callable[[], object]] = [
        partial(fit.likelihood, fit.vector),
        partial(MarginalLikelihood(ARDKernel(spec), data), fit.vector),
        partial(_with_gradient, LogAcquisition([AnalyticTerm([fit.gp], log_ei(0.0))], x), restarts),
        partial(_with_gradient, LogExpectedImprovement(ours, 0.0), restarts[:, None]),
        partial(_with_gradient, LogExpectedImprovement(plain, 0.0), restarts[:, None]),
    ]
    return [_milliseconds(call) for call in calls]


def fast_gp() -> Table:
    """Milliseconds for a value with its gradient: the likelihood, and log EI at eight restarts."""
    rows: Table = [["space", "results", "likelihood: NumPy", "autograd"]]
    rows[0] += ["log EI: `FastGP`", "`ManifoldGP`", "`SingleTaskGP`"]
    for label, manifold, count in (
        ("S³", Sphere(4), 30),
        ("3 x 3 SPD", SPD(3, (0.1, 10)), 60),
        ("100 ranges", Box([(0, 1)] * 100), 150),
    ):
        rows.append([label, count, *(f"{time:.2f}" for time in _times(manifold, count))])
    return rows
