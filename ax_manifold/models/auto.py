"""The models of `auto`: kernels that compete, and a coarse one for a run that has stalled."""

from __future__ import annotations

import copy

from torch import Tensor

from ax_manifold.kernels.base import ManifoldKernel
from ax_manifold.kernels.extrinsic import ExtrinsicKernel, MetricKernel, factor_metrics
from ax_manifold.kernels.main_effects import MainEffectsKernel
from ax_manifold.manifolds import Box, Manifold
from ax_manifold.manifolds.product import as_product
from ax_manifold.models.fitting import Fit, Memory, fit_kernels, observations
from ax_manifold.models.gp import ManifoldGP
from ax_manifold.models.likelihood import Observations

WIDE = 8  # ranges in a box
BROAD = 0.3  # how far below the box's spread its lengthscales may fall, as a logarithm
MAIN_EFFECTS_WORK = 1e7  # beyond this its fit takes longer than all the rest of a suggestion
STALL_GAIN, COARSE_GAIN = 0.02, 0.2  # in standard deviations of the outcome


def auto_kernels(manifold: Manifold, trials: int = 0) -> dict[str, ManifoldKernel]:
    """The kernels among which `auto` chooses, for so many `trials`."""
    product = as_product(manifold)
    isotropic = MetricKernel(factor_metrics(product, "none"), two_scales=True)
    per_direction = MetricKernel(factor_metrics(product, "all"))
    kernels: dict[str, ManifoldKernel] = {"isotropic": isotropic, "per_direction": per_direction}
    for index, factor in enumerate(product.factors):
        if isinstance(factor, Box) and factor.width >= WIDE:
            # No budget resolves fine detail in so many directions at once. A model that tries
            # takes tiny steps, forecasts those well, and so keeps the lead while it gets nowhere.
            isotropic.bound("log_detail_ratio", 0.0, BROAD)
            for kernel in (isotropic, per_direction):
                kernel.metrics[index].bound("log_lengthscale", -BROAD, 6.0)  # type: ignore[operator]
            isotropic.least_log_offset = MainEffectsKernel.least_log_offset
            if trials**2 * factor.width <= MAIN_EFFECTS_WORK:
                kernels["main_effects"] = MainEffectsKernel(product, index)
            break
    return kernels


def has_stalled(data: Observations, dim: int) -> bool:
    """Whether a sole objective's last two results set no record, and its recent ones gained little.

    Progress is slower in more dimensions, so there it gets more trials to show.
    """
    merits, recent = data.goal * data.y, max(6, dim // 2)
    if data.goal == 0 or len(merits) <= recent + 2 or merits.argmax() >= len(merits) - 2:
        return False
    return bool(merits.max() - merits[:-recent].max() < STALL_GAIN * merits.std())


def fit_auto(manifold: Manifold, data: Observations, memory: Memory) -> Fit:
    """Fit the competing kernels and, in a stalled run, the coarse model.

    The warp magnifies the differences among the best results until they are all that counts. The
    coarse model has no warp and some noise, so it looks for gains that matter in the user's units.
    """
    fit = fit_kernels(auto_kernels(manifold, len(data.y)), data, memory)
    if has_stalled(data, manifold.dim):
        kernel = ExtrinsicKernel(manifold)
        kernel.least_noise = 1e-3
        coarse = fit_kernels({"coarse": kernel}, data._replace(goal=0), memory.get("coarse"))
        fit.coarse, fit.notes["coarse"] = coarse.model(), coarse.memory()
        fit.coarse.least_gain = COARSE_GAIN
    elif "coarse" in memory:
        fit.notes["coarse"] = memory["coarse"]
    return fit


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
        return fit_kernels(auto_kernels(kernel, len(data.y)), data).model()
    if not any(parameter.requires_grad for parameter in kernel.parameters()):
        kernel = copy.deepcopy(kernel).requires_grad_()
    return fit_kernels({"only": kernel}, data).model()
