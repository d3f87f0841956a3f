"""The nearest point of a box under a few linear constraints."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray


class LinearConstraints(NamedTuple):
    """`matrix @ x <= limits`, with equality in the rows that `equal` marks.

    Attributes:
        matrix: `m x d`.
        limits: `m`, or `n x m` to give each point its own.
        equal: `m` booleans.
    """

    matrix: Tensor
    limits: Tensor
    equal: Tensor

    def to(self, x: Tensor) -> LinearConstraints:
        """The same constraints on the device of `x`."""
        return LinearConstraints(self.matrix.to(x), self.limits.to(x), self.equal.to(x.device))

    def violation(self, x: Tensor) -> Tensor:
        """The worst violation at each of `... x d` points: `...`."""
        matrix, limits, equal = self.to(x)
        excess = x @ matrix.mT - limits
        return torch.where(equal, excess.abs(), excess.clamp_min(0)).amax(-1)


def project_onto_polytope(
    x: Tensor, low: Tensor | float, high: Tensor | float, constraints: LinearConstraints
) -> tuple[Tensor, Tensor]:
    """Project `n x d` points by a damped Newton method on the dual, in time linear in d.

    The rows of the matrix should have unit length. Where the polytope is empty the result lies
    in the box and violates the constraints.

    Returns:
        The `n x d` nearest points, and `n x m` multipliers such that each nearest point is
        `clip(x - multipliers @ matrix)`.
    """
    low, high = (torch.as_tensor(each, dtype=x.dtype) for each in (low, high))
    parts = (each.detach().cpu().numpy() for each in (x, low, high, *constraints))
    nearest, multipliers, _ = nearest_in_polytope(*parts, 1e-14 * (10 + x.shape[-1] ** 0.5), 100)  # type: ignore[call-arg, arg-type]
    return torch.from_numpy(nearest).to(x), torch.from_numpy(multipliers).to(x)


def nearest_in_polytope(
    x: Array,
    low: Array,
    high: Array,
    matrix: Array,
    limits: Array,
    equal: Array,
    tolerance: float,
    iterations: int,
) -> tuple[Array, Array, Array]:
    """`project_onto_polytope` on arrays, where each point may have its own `n x m x d` matrix.

    Returns:
        The nearest points, their multipliers, and the `n` errors that are left.
    """
    floor, eye = np.where(equal, -np.inf, 0.0), np.eye(len(equal))

    def evaluate(multipliers: Array) -> tuple[Array, Array, Array]:
        shifted = x - (multipliers[:, None] @ matrix)[:, 0]
        excess = (matrix @ np.minimum(np.maximum(shifted, low), high)[..., None])[..., 0] - limits
        residual = excess * ((multipliers > floor) | (excess > 0))
        return shifted, excess, np.sqrt((residual * residual).sum(-1))

    multipliers = np.zeros((len(x), len(equal)))
    shifted, excess, error = evaluate(multipliers)
    stalled = np.zeros(len(x), dtype=bool)
    for _ in range(iterations):
        size = np.abs(multipliers).max(-1)
        if not (open_rows := (error > tolerance) & (size < 1e9) & ~stalled).any():
            break
        active = (multipliers > floor) | (excess > 0)
        free = (shifted >= low) & (shifted <= high) & (low < high)
        rows = matrix * active[..., None]
        # Damping fades with the error, and keeps the step finite where every component is clipped.
        damping = 1e-3 * error / (1 + size) + 1e-14
        hessian = (rows * free[:, None]) @ rows.swapaxes(-1, -2) + damping[:, None, None] * eye
        step = np.linalg.solve(hessian, (excess * active * open_rows[:, None])[..., None])[..., 0]
        for _ in range(40):
            trial = np.maximum(multipliers + step, floor)
            shifted, excess, left = evaluate(trial)
            # The dual is concave, so a slope that has not turned proves an ascent. Unlike a
            # comparison of values, this test still works at the limit of precision.
            accepted = ~((excess * (trial - multipliers)).sum(-1) < 0) | (left <= 0.25 * error)
            accepted |= left < 1e-10
            if accepted.all():
                break
            step = np.where(accepted[:, None], step, step / 2)
        # Opposite constraints may miss each other by a hair, and then no step helps.
        stalled = stalled | ((left > 0.9 * error) & (left < 1e-9))
        multipliers, error = trial, left
    return shifted.clip(low, high), multipliers, error
