"""The arithmetic of moves. Each takes `n x width` values and `n` positions to new values."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch

from ax_manifold.analysis.text import principal_axes
from ax_manifold.manifolds import Manifold
from ax_manifold.manifolds.linalg import as_double

Array = np.ndarray


def _unit(vectors: Array) -> Array:
    """NaN where there is no direction, so that the point is left out."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 1e-9, lengths, np.nan)


def _cos_sin(degrees: Array) -> tuple[Array, Array]:
    return np.cos(np.radians(degrees))[:, None], np.sin(np.radians(degrees))[:, None]


def set_component(index: int, values: Array, positions: Array) -> Array:
    values = values.copy()
    values[:, index] = positions
    return values


def scale(values: Array, percents: Array) -> Array:
    return values * (1 + percents[:, None] / 100)


def _scaled_within(shares: Array, low: Array, high: Array, sums: Array) -> Array:
    """The least multiples of `n x d` shares that reach `n x 1` sums once they are clipped."""
    below, above = np.full_like(sums, -40.0), np.full_like(sums, 75.0)
    for _ in range(60):  # bisection on the logarithm of the common factor
        middle = (below + above) / 2
        enough = (shares * np.exp(middle)).clip(low, high).sum(1, keepdims=True) >= sums
        below, above = np.where(enough, below, middle), np.where(enough, middle, above)
    return (shares * np.exp(above)).clip(low, high)


def dose(bounds: Array, total: float, chosen: list[int], values: Array, amounts: Array) -> Array:
    """Give some ingredients `n x chosen` amounts, and scale the rest within their `bounds`.

    An absent ingredient stays so, unless the others cannot make up the total. Where nothing can,
    the result is NaN.
    """
    rest = np.setdiff1d(np.arange(values.shape[1]), chosen)
    (low, high), left = bounds[:, rest], total - amounts.sum(1, keepdims=True)
    shares = np.maximum(values[:, rest], 1e-30 * total)
    scaled = shares * (left / shares.sum(1, keepdims=True))
    if (rows := ((scaled < low) | (scaled > high)).any(1)).any():
        scaled[rows] = _scaled_within(shares[rows], low, high, left[rows] - 1e-13 * total)
    result = np.empty_like(values)
    result[:, chosen], result[:, rest] = amounts, scaled
    result[np.abs(result) < 1e-14 * total] = 0.0
    valid = (np.abs(result.sum(1) - total) <= 1e-10 * total) & (result >= 0).all(1)
    return np.where(valid[:, None], result, np.nan)


def tilt_vector(index: int, values: Array, degrees: Array) -> Array:
    """Along the great circle that leads to an axis."""
    towards, (cos, sin) = -values * values[:, [index]], _cos_sin(degrees)
    towards[:, index] += 1
    return cos * values + sin * _unit(towards)


def tilt_subspace(size: int, index: int, values: Array, degrees: Array) -> Array:
    """Turn the subspace's direction nearest to an axis towards it. The basis plays no part."""
    bases, (cos, sin) = values.reshape(len(values), size, -1), _cos_sin(degrees)
    weights = _unit(bases[:, index])
    nearest = np.einsum("nik,nk->ni", bases, weights)
    change = (cos - 1) * nearest + sin * _unit(np.eye(size)[index] - nearest * nearest[:, [index]])
    return (bases + change[:, :, None] * weights[:, None]).reshape(values.shape)


def turn_rows(size: int, first: int, second: int, values: Array, degrees: Array) -> Array:
    """Turn all of space in the plane of two axes."""
    frames, (cos, sin) = values.reshape(len(values), size, -1).copy(), _cos_sin(degrees)
    a, b = frames[:, first], frames[:, second]
    frames[:, first], frames[:, second] = cos * a - sin * b, sin * a + cos * b
    return frames.reshape(values.shape)


class Spectra:
    """The moves of a symmetric matrix, which all decompose the same few batches of values."""

    def __init__(self, manifold: Manifold) -> None:
        self.manifold = manifold
        self._cached: Callable[[bytes], tuple[Array, Array]] = lru_cache(8)(self._decomposed)

    def _decomposed(self, data: bytes) -> tuple[Array, Array]:
        values = as_double(np.frombuffer(data).reshape(-1, self.manifold.width))
        return principal_axes(self.manifold.unpack(values).numpy())

    def of(self, values: Array) -> tuple[Array, Array]:
        """The `n x size` eigenvalues and the `n x size x size` axes of `n x width` values."""
        repeats = len(values) if (values == values[:1]).all() else 1  # a curve has one start
        eigenvalues, axes = self._cached((values[:1] if repeats > 1 else values).tobytes())
        return eigenvalues.repeat(repeats, 0), axes.repeat(repeats, 0)

    def _composed(self, eigenvalues: Array, axes: Array) -> Array:
        matrices = (axes * eigenvalues[:, None]) @ axes.swapaxes(1, 2)
        return self.manifold.pack(torch.from_numpy(matrices)).numpy()

    def set_eigenvalue(self, rank: int, values: Array, logarithms: Array) -> Array:
        eigenvalues, axes = self.of(values)
        return self._composed(set_component(rank, eigenvalues, 10.0**logarithms), axes)

    def turn_axes(self, first: int, second: int, values: Array, degrees: Array) -> Array:
        """Turn one principal direction of a matrix towards another."""
        eigenvalues, axes = self.of(values)
        (cos, sin), a, b = _cos_sin(degrees), axes[..., first], axes[..., second]
        axes[..., first], axes[..., second] = cos * a + sin * b, cos * b - sin * a
        return self._composed(eigenvalues, axes)


def follow_geodesic(manifold: Manifold, index: int, values: Array, distances: Array) -> Array:
    x = as_double(values)
    slope = torch.zeros_like(x)
    slope[:, index] = 1
    steps = distances[:, None] * _unit(manifold.egrad2rgrad(x, slope).detach().numpy())
    moved = manifold.expmap(x, as_double(np.nan_to_num(steps))).detach().numpy()
    return np.where(np.isnan(steps), np.nan, moved)
