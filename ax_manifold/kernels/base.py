"""The shape that all our kernels share, which lets fitting and prediction cache their work."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from ax_manifold.manifolds.linalg import as_double, safe_sqrt


class _OwnDensity(Prior):
    """Hands GPyTorch a log density that the kernel has computed itself."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self) -> None:
        torch.nn.Module.__init__(self)

    def log_prob(self, x: Tensor) -> Tensor:
        return x


def _own_log_prior(module: Tunable) -> Tensor:
    return module.log_prior()


class Tunable(Module):
    """A module with bounded hyperparameters and a prior, both visible to BoTorch's fitting."""

    def __init__(self) -> None:
        super().__init__()
        self.register_prior("prior", _OwnDensity(), _own_log_prior)

    def add_hyperparameter(self, name: str, initial: Any, low: float, high: float) -> None:
        """Register a parameter whose bounds the optimiser enforces."""
        self.register_parameter(name, torch.nn.Parameter(as_double(initial).clamp(low, high)))
        self.register_constraint(name, Interval(low, high, transform=None))

    def bound(self, name: str, low: float, high: float) -> None:
        """Give a hyperparameter other bounds."""
        self.add_hyperparameter(name, self.get_parameter(name).detach(), low, high)

    def log_prior(self) -> Tensor:
        """The log density of this module's own hyperparameters, up to a constant."""
        return torch.zeros(())


class ManifoldKernel(Tunable, Kernel):
    """A correlation function on flat points: k(x, x) = 1. Wrap it in a `ScaleKernel` to scale it.

    It is computed in three stages, of which only the last depends on hyperparameters:
    `correlate(compare(features(x1), features(x2)))`.

    Attributes:
        least_noise: The noise, relative to the signal's variance, that keeps its matrices
            positive definite.
        least_log_offset: How near the best outcome a warp may start to bend. The likelihood
            grows without bound as it comes nearer.
    """

    least_noise = 1e-11
    least_log_offset = -6.0

    def features(self, x: Tensor) -> Tensor:
        """`... x n x width` -> `... x n x f`."""
        return x

    def compare(self, a: Tensor, b: Tensor) -> Any:
        """Whatever `correlate` needs to know about all pairs of features."""
        return a, b

    @abstractmethod
    def correlate(self, comparison: Any) -> Tensor:
        """The `... x n x m` kernel matrix."""

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if diag:
            return self.forward(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0]
        a = self.features(x1)
        return self.correlate(self.compare(a, a if x2 is x1 else self.features(x2)))


class _Matern52(torch.autograd.Function):
    """Written in the squared distance, in which it is differentiable at zero."""

    @staticmethod
    def forward(ctx: Any, squared: Tensor) -> Tensor:
        r = safe_sqrt(5 * squared)
        decay = (-r).exp()
        linear = (1 + r) * decay
        ctx.save_for_backward(linear)
        return linear + squared * decay * (5 / 3)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient * ctx.saved_tensors[0] * (-5 / 6)


def matern52(squared_distance: Tensor) -> Tensor:
    """The Euclidean Matérn 5/2 correlation at unit lengthscale."""
    return _Matern52.apply(squared_distance)


def normal_log_density(value: Tensor, mean: float, deviation: float) -> Tensor:
    """The sum of independent normal log densities, up to a constant."""
    return (value - mean).square().sum() * (-0.5 / deviation**2)
