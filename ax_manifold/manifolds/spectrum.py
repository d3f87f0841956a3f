"""The Laplacian's eigenspaces on manifolds where they depend on distance alone."""

from __future__ import annotations

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from torch import Tensor


class ZonalSpectrum(NamedTuple):
    """One entry for each eigenspace.

    Attributes:
        eigenvalues: `levels` eigenvalues of the Laplace-Beltrami operator.
        log_counts: The logarithms of the eigenspaces' dimensions.
        polynomials: `levels x levels`. Each row holds the Chebyshev coefficients, in the cosine
            of the distance, of an eigenspace's reproducing kernel scaled to one at distance zero.
    """

    eigenvalues: np.ndarray
    log_counts: np.ndarray
    polynomials: np.ndarray


@runtime_checkable
class Zonal(Protocol):
    """What a manifold provides to get Riemannian Matérn and heat kernels."""

    def spectrum(self, levels: int) -> ZonalSpectrum: ...

    def cosine(self, a: Tensor, b: Tensor) -> Tensor: ...
