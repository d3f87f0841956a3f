"""Learned squared distances between features of points. An extrinsic kernel adds several up."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ax_manifold.kernels.base import NormalPriors, Tunable
from ax_manifold.manifolds.linalg import as_double, normal, orthonormalize, squared_distances

View = Callable[[Tensor], Tensor]

# A frame is far more sensitive than a lengthscale; longer columns even that out.
COLUMN_LENGTH = 3


class Metric(Tunable):
    """A learned squared distance, computed in the stages of a `ManifoldKernel`."""

    @abstractmethod
    def features(self, x: Tensor) -> Tensor:
        """`... x n x width` -> `... x n x f`."""

    def compare(self, a: Tensor, b: Tensor) -> Any:
        return a, b

    @abstractmethod
    def squared(self, comparison: Any) -> Tensor:
        """`... x n x m` squared distances."""


class _WithLengthscale(Metric):
    """A squared distance in units of one lengthscale.

    Args:
        view: Takes `... x width` points to `... x f` features.
        spread: The typical distance between the features of two points. The lengthscale's prior
            is centred on it, which scales that prior with dimension and diameter.
    """

    log_lengthscale: torch.nn.Parameter

    def __init__(self, view: View, spread: float) -> None:
        super().__init__()
        self.view, self.spread = view, spread
        self.add_hyperparameter("log_lengthscale", [0.0], -5.0, 6.0)

    @property
    def lengthscale(self) -> Tensor:
        """In the units of the features."""
        return self.spread * self.log_lengthscale.exp()

    @lengthscale.setter
    def lengthscale(self, value: float | Tensor) -> None:
        self._assign("log_lengthscale", (as_double(value) / self.spread).log())

    def features(self, x: Tensor) -> Tensor:
        return self.view(x) / self.spread

    def normal_priors(self) -> NormalPriors:
        return {"log_lengthscale": (0.0, 1.0)}


class Isotropic(_WithLengthscale):
    """One lengthscale for all features."""

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        return squared_distances(a, b)

    def squared(self, comparison: Tensor) -> Tensor:
        return comparison * (-2 * self.log_lengthscale).exp()


class _Linear(_WithLengthscale):
    @abstractmethod
    def stretch(self, features: Tensor) -> Tensor:
        """Features between which the distance is Euclidean."""

    def squared(self, comparison: tuple[Tensor, Tensor]) -> Tensor:
        a, b = comparison
        stretched = self.stretch(a)
        return squared_distances(stretched, stretched if b is a else self.stretch(b))


class PerDirection(_Linear):
    """A lengthscale for each of `size` features, drawn towards a shared one."""

    log_stretch: torch.nn.Parameter

    def __init__(self, view: View, spread: float, size: int) -> None:
        super().__init__(view, spread)
        self.add_hyperparameter("log_stretch", [0.0] * size, -6.0, 6.0)

    def stretch(self, features: Tensor) -> Tensor:
        return features * (self.log_stretch - self.log_lengthscale).exp()

    def normal_priors(self) -> NormalPriors:
        return super().normal_priors() | {"log_stretch": (0.0, 1.5)}


class Mahalanobis(_Linear):
    """Any quadratic form in `size` features, drawn towards the isotropic one."""

    shear: torch.nn.Parameter

    def __init__(self, view: View, spread: float, size: int) -> None:
        super().__init__(view, spread)
        self.add_hyperparameter("shear", torch.zeros(size, size), -8.0, 8.0)

    def stretch(self, features: Tensor) -> Tensor:
        # A symmetric matrix's exponential treats all directions alike, as a random basis needs.
        root = torch.linalg.matrix_exp((self.shear + self.shear.mT) / 2)
        return features @ (root * (-self.log_lengthscale).exp())

    def normal_priors(self) -> NormalPriors:
        return super().normal_priors() | {"shear": (0.0, 1.0)}


class Projected(_Linear):
    """The distance after a projection through a learned orthonormal frame.

    The frame is the Gram-Schmidt retraction of a free matrix, so every step of a fit lies on the
    Grassmann manifold.

    Args:
        view: Takes points to what `project` reads.
        spread: The typical distance between projected points.
        project: Takes features and the frame to Euclidean coordinates.
        start: A `size x rank` frame to begin with.
    """

    raw_frame: torch.nn.Parameter

    def __init__(
        self, view: View, spread: float, project: Callable[[Tensor, Tensor], Tensor], start: Tensor
    ) -> None:
        super().__init__(view, spread)
        self.project = project
        self.add_hyperparameter("raw_frame", COLUMN_LENGTH * start, -1e3, 1e3)

    @property
    def frame(self) -> Tensor:
        return orthonormalize(self.raw_frame)

    def redraw(self, generator: torch.Generator) -> None:
        super().redraw(generator)
        frame = orthonormalize(normal(*self.raw_frame.shape, generator=generator))  # uniform
        self.raw_frame.data.copy_(COLUMN_LENGTH * frame)

    def features(self, x: Tensor) -> Tensor:
        return self.view(x)

    def stretch(self, features: Tensor) -> Tensor:
        return self.project(features, self.frame) / self.lengthscale
