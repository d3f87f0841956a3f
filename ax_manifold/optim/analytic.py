"""Acquisition functions of one objective, in closed form on a cached posterior."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ax_manifold.models.posterior import ClosedFormPosterior

UCB_BETA = 2.0


def log_improvement(u: Tensor) -> Tensor:
    """log(pdf(u) + u cdf(u)), accurate far into the tail (Ament et al. 2023).

    The derivative is attached by hand, which costs a third of what autograd does.
    """
    with torch.no_grad():
        near = u.clamp(-1e4, 7.0)
        mills = torch.special.erfcx(near * -(0.5**0.5)) * (math.pi / 2) ** 0.5  # cdf / pdf
        value = torch.log1p(near * mills) - u * u / 2 - math.log(2 * math.pi) / 2
        value = torch.where(u > 7, u.abs().log(), value)
        slope = torch.where(u == near, mills / (1 + near * mills), torch.where(u > 0, 1 / u, -u))
    return value + slope * (u - u.detach())


def analytic_score(
    name: str, posterior: ClosedFormPosterior, goal: int, incumbent: Tensor, x: Tensor
) -> Tensor:
    """The log of `ei` or `pi`, or `ucb`, at `n x width` points.

    Args:
        name: The acquisition function.
        posterior: The model.
        goal: 1 to maximise the outcome, -1 to minimise it.
        incumbent: The best value of `goal` times the mean so far.
        x: The points.
    """
    mean, deviation = posterior(x)
    gain = goal * mean - incumbent
    if name == "ucb":
        # The bound's arcsinh has the same maxima, on a scale that suits the solvers' tolerance.
        return torch.asinh(1e6 * (gain + UCB_BETA**0.5 * deviation))
    if name == "pi":
        # Without a margin, the best chance of improving is always next to the incumbent.
        margin = 0.1 * (incumbent - (goal * posterior.fitted).quantile(0.75)).clamp_min(1e-6)
        return torch.special.log_ndtr((gain - margin) / deviation)
    return log_improvement(gain / deviation) + deviation.log()
