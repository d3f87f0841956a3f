"""The nearest point of a box under a few linear constraints."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ax_manifold.manifolds.linalg import dot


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
    matrix, limits, equal = constraints.to(x)
    low, high = torch.as_tensor(low).to(x), torch.as_tensor(high).to(x)
    floor = torch.where(equal, -torch.inf, 0.0).to(x)
    eye, tolerance = torch.eye(len(matrix)).to(x), 1e-14 * (10 + x.shape[-1] ** 0.5)

    def evaluate(multipliers: Tensor) -> tuple[Tensor, Tensor]:
        shifted = x - multipliers @ matrix
        return shifted, shifted.clamp(low, high) @ matrix.mT - limits

    multipliers = x.new_zeros(len(x), len(matrix))
    shifted, excess = evaluate(multipliers)
    for _ in range(100):
        active = (multipliers > floor) | (excess > 0)
        residual = excess * active
        error = residual.norm(dim=-1, keepdim=True)
        open_rows = (error > tolerance) & (multipliers.abs().amax(-1, keepdim=True) < 1e9)
        if not open_rows.any():
            break
        free = (shifted >= low) & (shifted <= high) & (low < high)
        hessian = (matrix * free.unsqueeze(-2)) @ matrix.mT
        hessian = hessian * (active.unsqueeze(-1) & active.unsqueeze(-2))
        # Damping fades with the error, and keeps the step finite where every component is clipped.
        damping = 1e-3 * error / (1 + multipliers.norm(dim=-1, keepdim=True)) + 1e-14
        step = torch.linalg.solve(hessian + damping.unsqueeze(-1) * eye, residual) * open_rows
        for _ in range(40):
            trial = torch.maximum(multipliers + step, floor)
            trial_shifted, trial_excess = evaluate(trial)
            # The dual is concave, so a slope that has not turned proves an ascent. Unlike a
            # comparison of values, this test still works at the limit of precision.
            ascent = dot(trial_excess, trial - multipliers) >= 0
            left = trial_excess * ((trial > floor) | (trial_excess > 0))
            accepted = ascent | (left.norm(dim=-1, keepdim=True) <= 0.25 * error)
            if accepted.all():
                break
            step = torch.where(accepted, step, step / 2)
        multipliers, shifted, excess = trial, trial_shifted, trial_excess
    return shifted.clamp(low, high), multipliers
