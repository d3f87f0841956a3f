"""Transforms of the outcomes: standardisation, or a monotone warp learned with the kernel."""

from __future__ import annotations

from typing import Any, Self

import torch
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from botorch.posteriors import Posterior, TransformedPosterior
from torch import Tensor

from ax_manifold.models.normal import with_fine_variances


def box_cox(shortfall: Tensor, power: Tensor, offset: Tensor) -> Tensor:
    """((1 + t / offset)^power - 1) / power for t >= 0, continued by its tangent below zero."""
    ratio = shortfall / offset
    return torch.expm1(power * torch.log1p(ratio.clamp_min(0))) / power + ratio.clamp_max(0)


class FixedStandardize(Standardize):
    """Standardisation by a given mean and deviation. BoTorch's floor on the deviation has units."""

    def __init__(self, mean: Tensor, deviation: Tensor) -> None:
        super().__init__(m=1)
        self.means, self.stdvs = mean.view(1, 1), deviation.view(1, 1)
        self._stdvs_sq, self._is_trained = self.stdvs**2, torch.tensor(True)
        self.eval()

    def train(self, mode: bool = True) -> Self:
        return super().train(False)  # in training it would adopt the moments of any new outcomes

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        # `ModelListGP` passes `n` outcomes, which `Standardize` would make a batch of one.
        variances = None if Yvar is None else Yvar / self._stdvs_sq[0]
        return (Y - self.means[0]) / self.stdvs[0], variances

    def untransform_posterior(self, posterior: Posterior, X: Tensor | None = None) -> Any:
        return super().untransform_posterior(with_fine_variances(posterior), X)

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """A posterior's `... x n` means and variances, in the user's units."""
        return self.means[0] + self.stdvs[0] * mean, self._stdvs_sq[0] * variance


class PowerWarp(OutcomeTransform):
    """Standardised Box-Cox of the distance from the best outcome.

    A power below one tames a long tail of bad outcomes, and a power of two turns a cone at the
    optimum into a bowl. A posterior's `mean` is its median in the user's units, and its
    `variance` is the squared half-width of the central 68%: the true moments would be ruled by
    the warp's far tail.

    Args:
        y: `n` outcomes.
        goal: 1 if larger outcomes are better, -1 if smaller ones are.
        power: The exponent. At one the warp is linear.
        offset: Where the warp starts to bend, as a share of the outcomes' range.
    """

    constants: Tensor

    def __init__(self, y: Tensor, goal: int, power: Tensor, offset: Tensor) -> None:
        super().__init__()
        self.goal, best, extent = goal, goal * (goal * y).max(), y.max() - y.min()
        bent = box_cox(goal * (best - y) / extent, power, offset)
        constants = [best, extent, power, offset, bent.mean(), bent.std()]
        self.register_buffer("constants", torch.stack([each.reshape(()) for each in constants]))

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        best, extent, power, offset, mean, deviation = self.constants
        shortfall = self.goal * (best - Y) / extent
        warped = self.goal * (mean - box_cox(shortfall, power, offset)) / deviation
        return warped, None if Yvar is None else Yvar * self._slope(Y) ** 2

    def _slope(self, Y: Tensor) -> Tensor:
        best, extent, power, offset, _, deviation = self.constants
        ratio = (self.goal * (best - Y) / extent / offset).clamp_min(0)
        return (1 + ratio) ** (power - 1) / (extent * offset * deviation)

    def _inverse(self, warped: Tensor) -> Tensor:
        best, extent, power, offset, mean, deviation = self.constants
        bent = mean - self.goal * warped * deviation
        ratio = torch.expm1(torch.log1p(power * bent.clamp_min(0)) / power) + bent.clamp_max(0)
        return best - self.goal * ratio * offset * extent

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        # The exact inverse of `forward`: `load_state_dict` sends the noise there and back.
        plain = self._inverse(Y)
        return plain, None if Yvar is None else Yvar / self._slope(plain) ** 2

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """A posterior's `... x n` means and variances, in the user's units."""
        return self._inverse(mean), self._squared_half_width(mean, variance)

    def _squared_half_width(self, mean: Tensor, variance: Tensor) -> Tensor:
        deviation = variance.clamp_min(0).sqrt()
        return ((self._inverse(mean + deviation) - self._inverse(mean - deviation)) / 2) ** 2

    def untransform_posterior(self, posterior: Posterior, X: Tensor | None = None) -> Posterior:
        return TransformedPosterior(
            with_fine_variances(posterior),
            sample_transform=self._inverse,
            mean_transform=lambda mean, _: self._inverse(mean),
            variance_transform=self._squared_half_width,
        )

    def subset_output(self, idcs: list[int]) -> PowerWarp:
        return self
