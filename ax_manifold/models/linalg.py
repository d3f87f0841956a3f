"""LAPACK without SciPy's checks, which on small matrices cost more than the work."""

from __future__ import annotations

import math

from scipy.linalg import lapack

from ax_manifold.models.query import Array

# Noise to add until a matrix can be factorised, as shares of the signal's variance.
JITTERS = (0.0, *(10.0**power for power in range(-10, 4)))
NOT_POSITIVE_DEFINITE = "The kernel matrix is not positive definite at any noise level."


def cholesky(covariance: Array) -> Array | None:
    """The lower factor L, or None if there is none."""
    factor, failed = lapack.dpotrf(covariance, lower=1, clean=1)
    return None if failed or not math.isfinite(factor[-1, -1]) else factor


def solve_lower(factor: Array, sides: Array) -> Array:
    """L^-1 B."""
    return lapack.dtrtrs(factor, sides, lower=1)[0]


def solve_upper(factor: Array, sides: Array) -> Array:
    """L^-T B."""
    return lapack.dtrtrs(factor, sides, lower=1, trans=1)[0]


def cholesky_solve(factor: Array, sides: Array) -> Array:
    """(L L^T)^-1 B."""
    return lapack.dpotrs(factor, sides, lower=1)[0]


def cholesky_inverse(factor: Array) -> Array:
    """(L L^T)^-1."""
    lower = lapack.dpotri(factor, lower=1)[0]
    whole = lower + lower.T
    whole.flat[:: len(whole) + 1] /= 2
    return whole
