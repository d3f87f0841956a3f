"""Kernels that suit any outcome on a manifold, and a model from the best of them."""

from __future__ import annotations

import copy

from torch import Tensor

from ax_manifold.kernels import stretchings
from ax_manifold.kernels.base import ManifoldKernel
from ax_manifold.kernels.stretched import Stretching
from ax_manifold.manifolds import Manifold
from ax_manifold.manifolds.product import as_product
from ax_manifold.models.fitting import fit_kernels, observations
from ax_manifold.models.gp import ManifoldGP


def auto_kernels(manifold: Manifold) -> dict[str, Stretching]:
    """The kernels among which `auto` chooses."""
    product = as_product(manifold)
    kernels = {
        "round": stretchings.isotropic(product),
        "stretched": stretchings.per_direction(product),
    }
    special = {"harmonic": stretchings.harmonic(product), "blend": stretchings.blend(product)}
    return kernels | {name: kernel for name, kernel in special.items() if kernel is not None}


def fit_manifold_gp(
    train_X: Tensor,
    train_Y: Tensor,
    kernel: ManifoldKernel | Manifold,
    train_Yvar: Tensor | None = None,
    goal: int = 0,
) -> ManifoldGP:
    """Fit a BoTorch model.

    Args:
        train_X: `n x width` flat points.
        train_Y: `n x 1` outcomes.
        kernel: One of our kernels, or a manifold, for which the kernel is chosen as `auto` does.
            A kernel is fitted in place, unless it is frozen as a fitted model's is: then a copy is.
        train_Yvar: `n x 1` noise variances. Without them the noise is learned.
        goal: 1 or -1 lets the model warp an outcome that is maximised or minimised.
    """
    data = observations(train_X, train_Y, train_Yvar, goal)
    if isinstance(kernel, Manifold):
        return fit_kernels(auto_kernels(kernel), data).model()
    if not any(parameter.requires_grad for parameter in kernel.parameters()):
        kernel = copy.deepcopy(kernel).requires_grad_()
    return fit_kernels({"only": kernel}, data).model()
