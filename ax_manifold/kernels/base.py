"""The shape that all our kernels share, which lets fitting and prediction cache their work."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, Self

import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from ax_manifold.manifolds.linalg import as_double, safe_sqrt, uniform

Indices = Sequence[int] | None
NormalPriors = dict[str, tuple[float, float]]


class _OwnDensity(Prior):
    """Stands in for a prior that its module evaluates and samples itself.

    `log_prob` is handed the finished log density, and a sample is a seed for `Tunable.redraw`.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    _batch_shape = _event_shape = torch.Size()

    def __init__(self) -> None:
        torch.nn.Module.__init__(self)

    def log_prob(self, x: Tensor) -> Tensor:
        return x

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        # BoTorch passes no generator: its users seed the global one.
        return torch.randint(2**62, ())


def _own_log_prior(module: Tunable) -> Tensor:
    return module.log_prior()


def _redraw(module: Tunable, seed: Tensor) -> None:
    module.redraw(torch.Generator().manual_seed(int(seed)))


class Tunable(Module):
    """A module with bounded hyperparameters and a prior, both visible to BoTorch's fitting.

    In a batched kernel, every hyperparameter has the batch's dimensions before its own.
    """

    _batch_shape: torch.Size = torch.Size()

    def __init__(self) -> None:
        super().__init__()
        # GPyTorch inspects a plain function's signature, which adds 5% to building a kernel.
        self.register_prior("prior", _OwnDensity(), _own_log_prior, partial(_redraw))

    def add_hyperparameter(self, name: str, initial: Any, low: Any, high: float) -> None:
        """Register a parameter whose bounds the optimiser enforces. Each batch gets `initial`."""
        value = as_double(initial)
        if self._batch_shape:
            value = value.expand(self._batch_shape + value.shape)
        self._register(name, value, low, high)

    def bound(self, name: str, low: float, high: float) -> None:
        """Give a hyperparameter other bounds."""
        self._register(name, self.get_parameter(name).detach(), low, high)

    def _register(self, name: str, value: Tensor, low: Any, high: float) -> None:
        low, top = as_double(low).to(value), value.new_tensor(high)
        self.register_parameter(name, torch.nn.Parameter(value.clamp(low, top)))
        bounds = Interval(low, top, transform=None)
        bounds.lower_bound, bounds.upper_bound = low, top  # GPyTorch rounds them to float32
        self.register_constraint(name, bounds)

    def _assign(self, name: str, value: Tensor) -> None:
        """Set a hyperparameter to one value, or to one for each batch."""
        parameter = self.get_parameter(name).data
        parameter.copy_(value.reshape(parameter.shape if value.numel() > 1 else ()))

    def normal_priors(self) -> NormalPriors:
        """The mean and deviation of each own hyperparameter that has a normal prior."""
        return {}

    def log_prior(self) -> Tensor:
        """The `batch_shape` log density of this module's own hyperparameters, up to a constant."""
        terms = []
        for name, (mean, deviation) in self.normal_priors().items():
            squares = (getattr(self, name) - mean).square()
            if self._batch_shape:
                total = squares.reshape(*self._batch_shape, -1).sum(-1)
            else:
                total = squares.sum()
            terms.append(total * (-0.5 / deviation**2))
        return reduce(torch.add, terms) if terms else torch.zeros(())

    def redraw(self, generator: torch.Generator) -> None:
        """Draw this module's own hyperparameters from their priors, truncated to their bounds."""
        for name, (mean, deviation) in self.normal_priors().items():
            parameter = self.get_parameter(name).data
            low, high = (end.to(parameter) for end in self.constraint_for_parameter_name(name))
            first, last = (
                torch.special.log_ndtr((end - mean) / deviation).exp() for end in (low, high)
            )
            quantiles = torch.lerp(
                first, last, uniform(*parameter.shape, generator=generator).to(low)
            )
            parameter.copy_((mean + deviation * torch.special.ndtri(quantiles)).clamp(low, high))

    def _select_batches(self, batches: Tensor) -> None:
        """Take the shape of `batches`, whose entries number the present batches row by row."""
        for parameter in self.parameters(recurse=False):
            rows = parameter.data.reshape(-1, *parameter.shape[len(self._batch_shape) :])
            parameter.data, parameter.grad = rows[batches].clone(), None
        self._batch_shape = batches.shape

    def _batch_numbers(self) -> Tensor:
        return torch.arange(self._batch_shape.numel()).view(self._batch_shape)


class _OneBatch(torch.nn.Module):
    """Lets `functional_call` evaluate a kernel with the hyperparameters of one batch."""

    def __init__(self, kernel: ManifoldKernel) -> None:
        super().__init__()
        self.kernel = kernel

    def forward(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        return self.kernel._evaluate(x1, x2, diag)


class ManifoldKernel(Tunable, Kernel):
    """A correlation function on flat points: k(x, x) = 1. Wrap it in a `ScaleKernel` to scale it.

    It is computed in three stages, of which only the last depends on hyperparameters:
    `correlate(compare(features(x1), features(x2)))`. The stages see one set of hyperparameters.

    Every kernel takes GPyTorch's `batch_shape`, for independent hyperparameters in each batch, and
    `active_dims`, the columns that hold its points. `forward` runs the stages once for each batch.

    Attributes:
        least_noise: The noise, relative to the signal's variance, that keeps its matrices
            positive definite.
        least_log_offset: How near the best outcome a warp may start to bend. The likelihood
            grows without bound as it comes nearer.
    """

    least_noise = 1e-11
    least_log_offset = -6.0
    active_dims: Tensor | None

    def _arrange(self, batch_shape: Indices, active_dims: Indices) -> None:
        """Apply these two arguments. A constructor calls it once the kernel's parts are there."""
        if batch_shape:
            for module in self._tunables():
                module._select_batches(module._batch_numbers().expand(*batch_shape))
        if active_dims is not None:
            self.active_dims = torch.as_tensor(active_dims, dtype=torch.long)

    def _tunables(self) -> list[Tunable]:
        return [module for module in self.modules() if isinstance(module, Tunable)]

    def _with_batches(self, batches: Tensor) -> Self:
        # GPyTorch's own copies would miss the metrics, and take the spectral tables for batches.
        kernel = copy.deepcopy(self)
        for module in kernel._tunables():
            module._select_batches(batches)
        return kernel

    def __getitem__(self, index: Any) -> Self:
        return self._with_batches(self._batch_numbers()[index]) if self._batch_shape else self

    def expand_batch(self, *sizes: Any) -> Self:
        batches = self._batch_numbers().expand(*sizes)
        return self if batches.shape == self._batch_shape else self._with_batches(batches)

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
        if not self._batch_shape:
            return self._evaluate(x1, x2, diag)
        rank = len(self._batch_shape)
        shape = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2], self._batch_shape)
        batch = shape[-rank:]

        def per_batch(x: Tensor) -> tuple[Tensor, ...]:
            return x.expand(*shape, -1, -1).flatten(-2 - rank, -3).unbind(-3)

        left, single = per_batch(x1), _OneBatch(self)
        values = {
            name: value.expand(*batch, *value.shape[rank:]).flatten(0, rank - 1).unbind()
            for name, value in single.named_parameters()
        }
        results = [
            torch.func.functional_call(
                single, {name: each[index] for name, each in values.items()}, (a, b, diag)
            )
            for index, (a, b) in enumerate(
                zip(left, left if x2 is x1 else per_batch(x2), strict=True)
            )
        ]
        place = -2 if diag else -3
        return torch.stack(results, place).unflatten(place, batch)

    def _evaluate(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        if diag:
            return self._evaluate(x1.unsqueeze(-2), x2.unsqueeze(-2), False)[..., 0, 0]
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
