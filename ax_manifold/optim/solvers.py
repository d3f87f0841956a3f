"""Riemannian solvers that advance all restarts in one batch and stay within the domain."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from numbers import Integral
from typing import Any

import geoopt
import torch
from torch import Tensor

from ax_manifold.manifolds import Manifold
from ax_manifold.manifolds.linalg import TINY, dot, norm

Loss = Callable[[Tensor], Tensor]
ADAM_SHARE = 0.6  # of the steps, before the polish


def check_count(name: str, value: Any, most: int, least: int = 1) -> None:
    """Refuse a count that is mistyped, or so large that the call would seem to hang."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}")


class _Restarts(ABC):
    """The best point of each restart so far. `advance(loss)` never makes one worse.

    Args:
        starts: `restarts x width` points of the domain, or a solver to go on from.
        domain: Where they stay.
        loss: Takes `restarts x width` points to `restarts` independent values.
        tolerance: A restart is done when a step promises less than this.
    """

    steps_per_iteration = 1.0
    x: Tensor
    value: Tensor
    gradient: Tensor

    def __init__(
        self, starts: Tensor | _Restarts, domain: Manifold, loss: Loss, tolerance: float
    ) -> None:
        self.domain, self.tolerance = domain, tolerance
        if isinstance(starts, _Restarts):
            self.x, self.value, self.gradient = starts.x, starts.value, starts.gradient
        else:
            self.x = starts.detach().clone()
            self.value, self.gradient = self._evaluate(loss, self.x)
        self.done = torch.zeros_like(self.value, dtype=torch.bool)
        self._prepare()

    @abstractmethod
    def _prepare(self) -> None: ...

    @abstractmethod
    def advance(self, loss: Loss) -> None: ...

    def run(self, loss: Loss, iterations: int) -> None:
        for _ in range(math.ceil(iterations * self.steps_per_iteration)):
            self.advance(loss)
            if self.done.all():
                break

    def _evaluate(self, loss: Loss, x: Tensor) -> tuple[Tensor, Tensor]:
        """`restarts x 1` values, and gradients less the part that the boundary blocks."""
        with torch.enable_grad():
            leaf = x.detach().requires_grad_()
            value = loss(leaf)
            # Of unordered choices alone, the value has no gradient.
            total = value.sum() if value.requires_grad else 0 * leaf.sum()
            (gradient,) = torch.autograd.grad(total, leaf, materialize_grads=True)
        gradient = self.domain.egrad2rgrad(x, gradient.nan_to_num(0.0, 0.0, 0.0))
        value = value.detach().unsqueeze(-1).nan_to_num(torch.inf)
        return value, -self.domain.feasible_part(x, -gradient)

    def _accept(self, accepted: Tensor, x: Tensor, value: Tensor, gradient: Tensor) -> None:
        self.x = torch.where(accepted, x, self.x)
        self.value = torch.where(accepted, value, self.value)
        self.gradient = torch.where(accepted, gradient, self.gradient)


class LineSearch(_Restarts):
    """A backtracking line search along L-BFGS directions, with a step size for each restart.

    geoopt's shares one step over the batch, so one stiff restart stalls the rest. Here a step costs
    one evaluation, in which each restart either backtracks or tries its next direction.
    """

    def _prepare(self) -> None:
        self.history: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=6)
        self.steepest = torch.ones_like(self.done)
        self.start_with(0.05 * self.domain.spread)

    def start_with(self, lengths: Tensor | float) -> None:
        """Set the length of each restart's first step."""
        self.inverse_curvature = lengths / norm(self.gradient)
        self.direction = -self.inverse_curvature * self.gradient

    def advance(self, loss: Loss) -> None:
        start, old_gradient = self.x, self.gradient
        trial = self.domain.move(start, self.direction)
        value, gradient = self._evaluate(loss, trial)
        moved = self.domain.displacement(start, trial)
        slope, rise = dot(old_gradient, moved), value - self.value
        accepted = rise < 1e-4 * slope.clamp_max(0)
        self._accept(accepted, trial, value, gradient)

        change = gradient - self.domain.proju(trial, old_gradient)
        bend = dot(moved, change)
        curved = accepted & (bend > 1e-10 * norm(moved) * norm(change))
        self.inverse_curvature = torch.where(
            curved,
            bend / dot(change, change).clamp_min(TINY),
            self.inverse_curvature * torch.where(accepted, 3.0, 0.5),
        )
        onward = self._next_direction(moved, change, torch.where(curved, 1 / bend, 0.0))
        # After a failure, go to the minimum of the parabola through what is known.
        shrink = (-slope / (2 * (rise - slope))).nan_to_num(0.1).clamp(0.1, 0.5)
        direction = torch.where(accepted, onward, shrink * self.direction)

        # A direction that the boundary or a stale history spoils gives way to steepest descent.
        promise = torch.where(accepted, -dot(self.gradient, direction), -slope * shrink)
        stalled = promise < self.tolerance
        self.done = stalled & self.steepest & (-rise < self.tolerance)
        self.steepest = stalled | (self.steepest & ~accepted)
        direction = torch.where(stalled, -self.inverse_curvature * self.gradient, direction)
        self.direction = direction * (0.5 * self.domain.spread / norm(direction)).clamp_max(1)

    def _next_direction(self, moved: Tensor, change: Tensor, weight: Tensor) -> Tensor:
        """The two-loop recursion. `weight` is zero where the last step showed no curvature."""
        self.history.append((moved, change, weight))
        direction, amounts = -self.gradient, []
        for step, difference, scale in reversed(self.history):
            amounts.append(scale * dot(step, direction))
            direction = direction - amounts[-1] * difference
        direction = direction * self.inverse_curvature
        for step, difference, scale in self.history:
            direction = direction + (amounts.pop() - scale * dot(difference, direction)) * step
        return self.domain.proju(self.x, direction)


class ConjugateGradient(LineSearch):
    """Hestenes-Stiefel conjugate gradients, restarted whenever the boundary bends a step."""

    steps_per_iteration = 1.25

    def _next_direction(self, moved: Tensor, change: Tensor, weight: Tensor) -> Tensor:
        bent = norm(moved - self.direction) > 0.2 * norm(self.direction)
        beta = (weight * dot(self.gradient, change)).clamp_min(0) * ~bent
        direction = beta * self.domain.proju(self.x, moved) - self.gradient
        # The first trial goes to the minimum of a parabola with the curvature last seen.
        inverse = torch.where(weight > 0, weight * dot(moved, moved), self.inverse_curvature)
        length = (
            inverse * -dot(self.gradient, direction) / dot(direction, direction).clamp_min(TINY)
        )
        return direction * length.clamp_min(0)


class _Confined:
    """What geoopt's Adam asks of a manifold, with steps that stay in the domain.

    Attributes:
        rates: A learning rate for each restart.
    """

    def __init__(self, domain: Manifold, rates: Tensor) -> None:
        self.domain, self.rates = domain, rates
        self.component_inner = domain.component_inner

    def egrad2rgrad(self, x: Tensor, gradient: Tensor) -> Tensor:
        return gradient  # it is handed Riemannian gradients

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        y = self.domain.move(x.as_subclass(Tensor), self.rates * u)
        return y, self.domain.proju(y, v)


class _GeooptAdam(geoopt.optim.RiemannianAdam):
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # Torch's own imports its compiler, which takes seconds, only to turn it off.
        self.param_groups.append(self.defaults | {"stabilize": None} | param_group)


class Adam(_Restarts):
    """geoopt's `RiemannianAdam`, and then a short polish by the line search.

    Each restart's rate grows while it descends and shrinks when it does not. Adam soon finds the
    right hill, but closes in on its top slowly where that is much steeper in some directions.
    """

    def _prepare(self) -> None:
        self.rates = torch.full_like(self.value, 0.05 * self.domain.spread)
        self.point = geoopt.ManifoldParameter(self.x.clone(), manifold=self.domain)
        self.point.manifold, self.point.grad = (
            _Confined(self.domain, self.rates),
            self.gradient.clone(),
        )
        self.optimizer = _GeooptAdam([self.point], lr=1.0, betas=(0.3, 0.5), eps=TINY)
        self.latest = self.value

    def advance(self, loss: Loss) -> None:
        self.optimizer.step()
        x = self.point.detach().as_subclass(Tensor).clone()
        value, gradient = self._evaluate(loss, x)
        growth = torch.where(value < self.latest, 1.5, 0.3)
        self.rates.mul_(growth).clamp_(max=self.domain.spread)
        self.done = self.rates * norm(gradient) < self.tolerance / 10
        self.latest, self.point.grad = value, gradient
        self._accept(value < self.value, x, value, gradient)

    def run(self, loss: Loss, iterations: int) -> None:
        own = math.ceil(ADAM_SHARE * iterations)
        super().run(loss, own)
        if iterations > own:
            polish = LineSearch(self, self.domain, loss, self.tolerance)
            polish.start_with(self.rates)
            polish.run(loss, iterations - own)
            self.x, self.value = polish.x, polish.value


class TrustRegion(_Restarts):
    """Trust regions with truncated conjugate gradients and a finite-difference Hessian.

    Gradients lose the part that the boundary blocks, so the inner iteration runs along an active
    face, and an optimum on the boundary is reached.
    """

    steps_per_iteration = 0.3

    def _prepare(self) -> None:
        self.radius = torch.full_like(self.value, 0.1 * self.domain.spread)

    def _hessian_times(self, loss: Loss, vector: Tensor) -> Tensor:
        step = 1e-5 * self.domain.spread / norm(vector)
        gradient = self._evaluate(loss, self.domain.move(self.x, step * vector))[1]
        return (self.domain.proju(self.x, gradient) - self.gradient) / step

    def _truncated_cg(self, loss: Loss) -> tuple[Tensor, Tensor]:
        """Steps within the radius, and the decrease that the quadratic model expects of each."""
        step, residual, direction = torch.zeros_like(self.x), self.gradient, -self.gradient
        running = ~self.done
        for _ in range(min(max(self.domain.dim, 1), 4)):
            product = self._hessian_times(loss, direction)
            curvature, size = dot(direction, product), dot(residual, residual)
            along, length = dot(step, direction), dot(direction, direction).clamp_min(TINY)
            room = (self.radius**2 - dot(step, step)).clamp_min(0)
            to_edge = ((along**2 + length * room).sqrt() - along) / length
            to_minimum = torch.where(curvature > 0, size / curvature, torch.inf)
            amount = torch.minimum(to_minimum, to_edge) * running
            step, residual = step + amount * direction, residual + amount * product
            running = (
                running & (to_minimum < to_edge) & (norm(residual) > 0.1 * norm(self.gradient))
            )
            if not running.any():
                break
            direction = dot(residual, residual) / size.clamp_min(TINY) * direction - residual
        return step, -dot(step, self.gradient + residual) / 2

    def advance(self, loss: Loss) -> None:
        step, promise = self._truncated_cg(loss)
        trial = self.domain.move(self.x, step)
        value, gradient = self._evaluate(loss, trial)
        ratio = (self.value - value) / promise.clamp_min(TINY)
        grown = torch.maximum(self.radius, 2 * norm(step)).clamp_max(self.domain.spread)
        self.radius = torch.where(
            ratio < 0.25, norm(step) / 4, torch.where(ratio > 0.75, grown, self.radius)
        )
        self.done = self.done | ((promise < self.tolerance) & (self.value - value < self.tolerance))
        self._accept(value < self.value, trial, value, gradient)


SOLVERS: dict[str, Any] = {
    "line_search": LineSearch,
    "adam": Adam,
    "conjugate_gradient": ConjugateGradient,
    "trust_region": TrustRegion,
}


def minimize(
    loss: Loss,
    starts: Tensor,
    domain: Manifold,
    optimizer: str = "line_search",
    iterations: int = 200,
    tolerance: float = 1e-12,
) -> tuple[Tensor, Tensor]:
    """Descend from `restarts x width` points of the domain.

    Args:
        loss: Takes `restarts x width` points to `restarts` independent values.
        starts: The starting points.
        domain: The manifold and its domain.
        optimizer: `line_search`, `adam`, `conjugate_gradient` or `trust_region`.
        iterations: The effort, in steps of the line search.
        tolerance: The least decrease worth another step.

    Returns:
        The best point of each restart, and its `restarts` losses.
    """
    if optimizer not in SOLVERS:
        raise ValueError(f"Unknown optimizer {optimizer!r}. Choose from {list(SOLVERS)}.")
    check_count("iterations", iterations, 10**6, 0)
    with torch.no_grad():
        solver = SOLVERS[optimizer](starts, domain, loss, tolerance)
        solver.run(loss, iterations)
    return solver.x, solver.value.squeeze(-1)
