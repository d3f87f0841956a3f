"""What the acquisition functions, and the predictions that users get, ask of a model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from botorch.models.model import Model
from torch import Tensor

from ax_manifold.models.data import Observations
from ax_manifold.models.query import Array, HasPosterior, QueryPoints
from ax_manifold.models.warp import Warp


class Surrogate(HasPosterior, Protocol):
    """A fitted model of one outcome: a `FastGP`, or any BoTorch model in a `BoTorchSurrogate`.

    It speaks in *latent* units, in which the outcome is standardised and normal.

    Attributes:
        data: What it was fitted to.
        warp: Between the outcome's units and latent ones.
    """

    data: Observations
    warp: Warp

    def on(self, data: Observations) -> Surrogate:
        """The model with its fitted hyperparameters, given other data."""

    def leave_one_out(self) -> tuple[Array, Array] | None:
        """The mean and deviation of each result given the others. None if that takes too long."""

    def over_noise(self, rows: Array) -> tuple[Array, Sequence[Surrogate]]:
        """The weights and parts of a mixture that allows for not knowing the noise of some rows."""

    def mean(self, x: Tensor) -> Array:
        """`n x width` points -> `n` posterior means."""

    def interval(self, query: QueryPoints, noisy: bool, num_std: float) -> Array:
        """`3 x n` outcomes in the user's units: the median, and `num_std` below and above it."""

    def condition_on_pending(self, x: Tensor) -> Surrogate:
        """The model if `n x width` points came out as predicted (the kriging believer)."""

    def botorch_model(self) -> Model:
        """The same posterior as a BoTorch model of `features(x)`."""

    def features(self, x: Tensor) -> Tensor:
        """`... x width` points -> the `... x d` inputs of `botorch_model`."""
