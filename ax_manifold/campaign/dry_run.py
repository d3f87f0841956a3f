"""Refusing, at configuration, an acquisition function or a model that would fail in its turn."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from botorch.models import SingleTaskGP
from botorch.utils.sampling import manual_seed
from torch import Tensor

from ax_manifold.acquisition.botorch_classes import arguments_of, is_multi_objective
from ax_manifold.acquisition.function import AcquisitionSpec, build_acquisition
from ax_manifold.acquisition.objective import Linear, Objective
from ax_manifold.campaign.botorch_models import model_configs, try_model
from ax_manifold.errors import ManifoldInputError
from ax_manifold.kernels.ard_specs import isotropic
from ax_manifold.manifolds import Box, Product
from ax_manifold.models.botorch_surrogate import BoTorchSurrogate, UnitFeatures
from ax_manifold.models.data import Observations
from ax_manifold.models.fitting import fit_kernel
from ax_manifold.models.surrogate import Surrogate


def check_objective_count(spec: AcquisitionSpec, objective: Objective) -> None:
    """Refuse a function that is for another number of objectives."""
    function, several = spec.function, objective.is_multi_objective
    if isinstance(function, str):
        if several and function != "ei":
            raise ManifoldInputError(
                f"acquisition={function!r} needs a single objective. Use 'ei'."
            )
        if several and spec.options:
            raise ManifoldInputError(
                f"acquisition_options {list(spec.options)} need a single objective. Leave them out."
            )
    elif objective.has_formula:
        raise ManifoldInputError(
            f"acquisition={function.__name__} cannot take a formula as its objective. Use 'ei'."
        )
    elif is_multi_objective(function) != several:
        raise ManifoldInputError(
            f"acquisition={function.__name__} needs "
            f"{'a single objective' if several else 'several objectives'}. Use 'ei', or a class "
            f"such as {'qLogNParEGO' if several else 'qLogNoisyExpectedImprovement'}."
        )


def check_acquisition(spec: AcquisitionSpec, objective: Objective | None, method: str) -> None:
    """Build a BoTorch class on made-up results, and take its gradient once.

    Without an objective, it is tried on the simplest that it could serve.
    """
    if objective is not None:
        check_objective_count(spec, objective)
    if isinstance(spec.function, str):
        return
    shape = _simplest_for(spec.function) if objective is None else objective
    fix = "Give any arguments that it lacks in acquisition_options, or choose another."
    with _dry_run(f"acquisition={spec.function.__name__} cannot be used here", fix):
        _rehearse(spec, shape, method)


def check_model(spec: SurrogateSpec | None, manifold: Product) -> None:
    """Build the models of a spec on made-up results at points of the experiment's manifold."""
    if spec is None:
        return
    x = manifold.sample(8, torch.Generator().manual_seed(0))
    train_X = UnitFeatures(manifold)(x)
    train_Y = torch.linspace(-1.5, 1.5, len(x), dtype=torch.float64)[:, None]
    fault = f"The surrogate_spec cannot be built on {train_X.shape[-1]} features"
    for config in model_configs(spec):
        with _dry_run(fault, "Correct its ModelConfig."):
            try_model(config, train_X, train_Y)


@contextmanager
def _dry_run(fault: str, fix: str) -> Iterator[None]:
    """Run a block seeded, silent and with gradients, and refuse the input if it raises."""
    try:
        with manual_seed(0), warnings.catch_warnings(action="ignore"), torch.enable_grad():
            yield
    except Exception as error:
        cause = f"{type(error).__name__}: {error!s:.300}"
        raise ManifoldInputError(f"{fault} ({cause}). {fix}") from error


def _simplest_for(kind: type) -> Objective:
    names = "ab" if is_multi_objective(kind) else "a"
    objectives = tuple(Linear({name: 1.0}) for name in names)
    constraints = (Linear({"c": 1.0}),) if arguments_of(kind).get("constraints") else ()
    return Objective(objectives, np.zeros(len(names)), constraints, np.zeros(len(constraints)))


def _unfitted(train_X: Tensor, train_Y: Tensor, train_Yvar: Tensor | None) -> Any:
    return SingleTaskGP(train_X, train_Y, outcome_transform=None).eval()


def _rehearse(spec: AcquisitionSpec, shape: Objective, method: str) -> None:
    linear = tuple(each for each in shape.constraints if isinstance(each, Linear))
    objective = Objective(
        shape.objectives,
        np.full(len(shape.objectives), -np.inf),
        linear,
        np.full(len(linear), -1e3),
    )
    square, generator = Product([Box([(0, 1)] * 2)]), torch.Generator().manual_seed(0)
    x = square.sample(9, generator)
    surrogates: dict[str, Surrogate] = {}
    for number, metric in enumerate(objective.metrics):
        data = Observations(x[:6], (5 * x[:6] + number).sin().sum(-1))
        if method == "botorch":
            surrogates[metric] = BoTorchSurrogate(UnitFeatures(square), data, _unfitted)
        else:
            surrogates[metric] = fit_kernel(isotropic(square), data).gp
    for pending in (x[:0], x[6:7]):
        function = build_acquisition(spec, surrogates, objective, pending, square, None, generator)
        points = x[7:].clone().requires_grad_()
        torch.autograd.grad(function(points).sum(), points)
