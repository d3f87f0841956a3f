"""Kernels as plain arrays with their derivatives, which is how fits and searches use them.

A run evaluates tiny matrices thousands of times, so the cost lies in each call and not in the
arithmetic. NumPy with derivatives by hand takes a fifth of the time of autograd.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ax_manifold.kernels.base import ManifoldKernel, Tunable
from ax_manifold.kernels.stretched import OVERTONES, StretchedKernel, Stretching
from ax_manifold.manifolds import Manifold

Array = np.ndarray
# Takes the derivatives of a loss by some result, and passes them on.
Pullback = Callable[[Array], Any]
Cross = Callable[["Probe"], tuple[Array, Pullback]]


def as_array(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()


class Probe:
    """Points at which several models are asked. It collects a score's derivatives by them."""

    def __init__(self, x: Tensor) -> None:
        self.x, self.tracked = x, x.requires_grad and torch.is_grad_enabled()
        self._embedded: tuple[Tensor, Array] | None = None
        self._pulls: dict[Tensor, Array] = {}

    def embedded(self, manifold: Manifold) -> tuple[Tensor, Array]:
        """The embedding, computed once. All models of a probe share one manifold."""
        if self._embedded is None:
            z = manifold.embed(self.x)
            self._embedded = z, as_array(z)
        return self._embedded

    def pull(self, tensor: Tensor, derivatives: Array) -> None:
        """Note the derivatives of each point's score by its row of `tensor`."""
        self._pulls[tensor] = self._pulls.get(tensor, 0.0) + derivatives

    def attach(self, scores: Array) -> Tensor:
        """`n` scores as a tensor through which autograd reaches the points."""
        result = torch.from_numpy(scores).to(self.x)
        for tensor, derivatives in self._pulls.items():
            linear = torch.linalg.vecdot(tensor, torch.from_numpy(derivatives).to(tensor))
            result = result + (linear - linear.detach())
        return result


class Form(ABC):
    """A kernel of unit variance on some points, as a function of its hyperparameters.

    Attributes:
        initial: The hyperparameters to start from.
        bounds: A pair for each.
        least_noise: As for `ManifoldKernel`.
        least_log_offset: As for `ManifoldKernel`.
    """

    initial: Array
    bounds: list[tuple[float, float]]
    least_noise: float
    least_log_offset: float

    @abstractmethod
    def on(self, x: Tensor) -> Form:
        """The same kernel on `n x width` points."""

    @abstractmethod
    def gram(self, values: Array) -> tuple[Array, Pullback]:
        """The `n x n` matrix. Its pullback gives the log prior, and the loss's gradient."""

    @abstractmethod
    def cross(self, values: Array) -> Cross:
        """Takes a probe of m points to the `m x n` matrix, whose pullback goes to the probe."""

    @abstractmethod
    def kernel(self, values: Array) -> ManifoldKernel:
        """The GPyTorch kernel with these hyperparameters."""


def _write(kernel: ManifoldKernel, values: Array) -> ManifoldKernel:
    parameters = list(kernel.parameters())
    parts = torch.tensor(values).split([each.numel() for each in parameters])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.data = part.view_as(parameter).to(parameter.device)
    return kernel


class AutogradForm(Form):
    """Any of our kernels, on the points' device. Calls write their values into the kernel."""

    def __init__(self, kernel: ManifoldKernel) -> None:
        if kernel._batch_shape or kernel.active_dims is not None:
            raise ValueError("A kernel with batch_shape or active_dims needs a SingleTaskGP.")
        self._kernel = kernel
        self.least_noise, self.least_log_offset = kernel.least_noise, kernel.least_log_offset
        named = list(kernel.named_parameters_and_constraints())
        self._parameters = [parameter for _, parameter, _ in named]
        self._sizes = [parameter.numel() for parameter in self._parameters]
        self._priors = [module for module in kernel.modules() if isinstance(module, Tunable)]
        self.initial = np.concatenate([as_array(each).ravel() for each in self._parameters])
        self.bounds = [
            (float(limits.lower_bound), float(limits.upper_bound))
            for _, parameter, limits in named
            for _ in range(parameter.numel())
        ]

    def on(self, x: Tensor) -> AutogradForm:
        form = copy.copy(self)
        form._features = self._kernel.to(x.device).features(x)
        form._comparison = self._kernel.compare(form._features, form._features)
        return form

    _features: Tensor
    _comparison: Any

    def kernel(self, values: Array) -> ManifoldKernel:
        parts = torch.tensor(values, device=self._features.device).split(self._sizes)
        for parameter, part in zip(self._parameters, parts, strict=True):
            parameter.data = part.view_as(parameter)
        return self._kernel

    def _track(self, tracked: bool) -> None:
        for parameter in self._parameters:
            parameter.requires_grad_(tracked)

    def gram(self, values: Array) -> tuple[Array, Pullback]:
        thawed = self._parameters[0].requires_grad
        self._track(True)
        with torch.enable_grad():
            matrix = self.kernel(values).correlate(self._comparison)
            log_prior = reduce(torch.add, (module.log_prior() for module in self._priors))
        self._track(thawed)

        @torch.enable_grad()
        def pullback(pull: Array) -> tuple[float, Array]:
            self._track(True)
            proxy = (torch.from_numpy(pull).to(matrix) * matrix).sum() - log_prior
            gradients = torch.autograd.grad(proxy, self._parameters)
            self._track(thawed)
            return log_prior.item(), as_array(torch.cat([each.flatten() for each in gradients]))

        return as_array(matrix), pullback

    def cross(self, values: Array) -> Cross:
        def evaluate(probe: Probe) -> tuple[Array, Pullback]:
            kernel = self.kernel(values)
            matrix = kernel.correlate(kernel.compare(kernel.features(probe.x), self._features))
            return as_array(matrix), lambda pull: probe.pull(matrix, pull)

        return evaluate


class StretchedForm(Form):
    """A `Stretching`, with every derivative in closed form."""

    _z: Array
    _origin: Array

    def __init__(self, stretching: Stretching) -> None:
        self.stretching, blocks = stretching, stretching.blocks
        self.least_noise, self.least_log_offset = (
            stretching.least_noise,
            stretching.least_log_offset,
        )

        def each(field: str) -> Array:
            return np.concatenate([np.full(b.size, getattr(b, field), float) for b in blocks])

        self._means, self._deviations = each("mean"), each("deviation")
        self.initial = self._means.clip(each("low"), each("high"))
        self.bounds = list(zip(each("low").tolist(), each("high").tolist(), strict=True))
        starts = np.cumsum([0] + [block.size for block in blocks])
        pairs = zip(blocks, starts, strict=False)
        used = [(b.features, b.sign, start) for b, start in pairs if b.features is not None]
        self._index = np.stack([start + features.clip(0) for features, _, start in used])
        self._signs = np.stack([sign * (features >= 0) for features, sign, _ in used])

    def on(self, x: Tensor) -> StretchedForm:
        form = copy.copy(self)
        features = self._expanded(as_array(self.stretching.manifold.embed(x)))
        # Centring keeps distances accurate within the cluster of the latest points.
        form._origin = features[-1]
        form._z = features - form._origin
        return form

    def _expanded(self, z: Array) -> Array:
        if (squares := self.stretching.squares) is not None:
            return np.hstack([z, z[:, squares] ** 2])
        if (angles := self.stretching.angles) is None:
            return z
        phases = np.arctan2(z[:, angles.sines], z[:, angles.cosines])
        phases = (phases[..., None] * OVERTONES).reshape(len(z), -1)
        return np.hstack([z, np.cos(phases), np.sin(phases)])

    def _contracted(self, features: Array, pull: Array) -> Array:
        """Derivatives by the features, as derivatives by the embedding."""
        if (squares := self.stretching.squares) is not None:
            by_z = pull[:, : -len(squares)].copy()
            by_z[:, squares] += 2 * features[:, squares] * pull[:, -len(squares) :]
            return by_z
        if (angles := self.stretching.angles) is None:
            return pull
        count = len(angles.sines) * len(OVERTONES)
        cosines, sines = np.s_[:, -2 * count : -count], np.s_[:, -count:]
        by_phases = pull[sines] * features[cosines] - pull[cosines] * features[sines]
        by_angles = by_phases.reshape(len(pull), -1, len(OVERTONES)) @ OVERTONES
        by_z = pull[:, : -2 * count].copy()
        by_z[:, angles.cosines] -= by_angles * features[:, angles.sines]
        by_z[:, angles.sines] += by_angles * features[:, angles.cosines]
        return by_z

    def _stretches(self, values: Array) -> Array:
        return np.exp(self.stretching.log_base + (self._signs * values[self._index]).sum(0))

    def _profile(self, values: Array, squared: Array) -> tuple[Array, Array, tuple[Any, ...]]:
        """The correlations at squared distances, their slopes, and the terms of the mix."""
        two_scales = self.stretching.two_scales
        ratio = math.exp(2 * values[1]) if two_scales else 1.0
        r = np.sqrt(squared * (5 * ratio))
        decay = np.exp(-r)
        linear = (1 + r) * decay
        fine, fine_slope = linear + squared * decay * (5 / 3 * ratio), linear * (-5 / 6 * ratio)
        if not two_scales:
            return fine, fine_slope, ()
        share, broad = 1 / (1 + math.exp(-values[0])), np.exp(squared * -0.5)
        gap = fine - broad
        slope = share * fine_slope - (1 - share) / 2 * broad
        return broad + share * gap, slope, (share, gap, fine_slope)

    def gram(self, values: Array) -> tuple[Array, Pullback]:
        u = self._z * self._stretches(values)
        inner = u @ u.T
        lengths = inner.diagonal()
        squared = np.maximum(lengths[:, None] + lengths - 2 * inner, 0.0)
        matrix, slope, mix = self._profile(values, squared)

        def pullback(pull: Array) -> tuple[float, Array]:
            weights = pull * slope
            by_logs = 4 * (u * (weights.sum(1)[:, None] * u - weights @ u)).sum(0)
            gradient = np.bincount(
                self._index.ravel(), (self._signs * by_logs).ravel(), len(values)
            )
            if mix:
                share, gap, fine_slope = mix
                gradient[0] += share * (1 - share) * np.vdot(pull, gap)
                gradient[1] += 2 * share * np.vdot(pull, fine_slope * squared)
            distance = (values - self._means) / self._deviations
            return -(distance @ distance) / 2, gradient + distance / self._deviations

        return matrix, pullback

    def cross(self, values: Array) -> Cross:
        stretches = self._stretches(values)
        known = self._z * stretches
        lengths = (known * known).sum(1)

        def evaluate(probe: Probe) -> tuple[Array, Pullback]:
            embedded, z = probe.embedded(self.stretching.manifold)
            features = self._expanded(z)
            u = (features - self._origin) * stretches
            squared = np.maximum((u * u).sum(1)[:, None] + lengths - 2 * u @ known.T, 0.0)
            matrix, slope, _ = self._profile(values, squared)

            def pullback(pull: Array) -> None:
                weights = pull * slope
                by_u = weights.sum(1)[:, None] * u - weights @ known
                probe.pull(embedded, self._contracted(features, 2 * stretches * by_u))

            return matrix, pullback

        return evaluate

    def kernel(self, values: Array) -> ManifoldKernel:
        return _write(StretchedKernel(self.stretching), values)


def form_of(kernel: Form | Stretching | ManifoldKernel) -> Form:
    if isinstance(kernel, Form):
        return kernel
    return StretchedForm(kernel) if isinstance(kernel, Stretching) else AutogradForm(kernel)
