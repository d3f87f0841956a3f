"""The cone of positive definite matrices, stored whole as geoopt does."""

from __future__ import annotations

import math
from typing import ClassVar

import torch
from torch import Tensor

from ax_manifold.manifolds.foreign.ball import Chart
from ax_manifold.manifolds.linalg import compose, divided_differences, expm, logm, powm

LOG_CONDITION = 25.0  # beyond it, float64 leaves few digits of the least eigenvalue


def _symmetrize(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mT) / 2


class _Cone(Chart):
    kernels: ClassVar[tuple[str, ...]] = ("log_euclidean",)

    def __init__(self, pole: Tensor, reach: float) -> None:
        super().__init__(pole, len(pole) * (len(pole) + 1) // 2, reach)
        least, greatest = torch.linalg.eigvalsh(pole)[[0, -1]].tolist()
        if least <= 0:
            raise ValueError("center is singular. Give a positive definite matrix")
        if math.log(greatest / least) + math.sqrt(2) * reach > LOG_CONDITION:
            raise ValueError(
                "the domain holds matrices too ill-conditioned for float64. Give a smaller radius"
            )
        self.low, self.high = least * math.exp(-reach), greatest * math.exp(reach)

    def projx(self, x: Tensor) -> Tensor:
        matrix = _symmetrize(self.unpack(x))
        values, vectors = torch.linalg.eigh(matrix)
        mended = _symmetrize(compose(torch.where(values > 0, values, self.low), vectors))
        return torch.where(values[..., :1] > 0, self.pack(matrix), self.pack(mended))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self.pack(_symmetrize(self.unpack(u)))

    def component_bounds(self) -> Tensor:
        eye = torch.eye(self.shape[0], dtype=torch.float64).flatten()
        half = (self.high - self.low) / 2
        return torch.stack([eye * self.low - (1 - eye) * half, eye * self.high + (1 - eye) * half])


class AffineInvariant(_Cone):
    """The affine-invariant metric. A tangent matrix V at X is held as X^-1/2 V X^-1/2."""

    def __init__(self, pole: Tensor, reach: float) -> None:
        super().__init__(pole, reach)
        self.whiten = powm(pole, -0.5)

    def embed(self, x: Tensor) -> Tensor:
        whiten = self.whiten.to(x)
        return self.pack(logm(whiten @ self.unpack(x) @ whiten))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        root = powm(self.unpack(x), 0.5)
        return self.pack(_symmetrize(root @ self.unpack(u) @ root))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        root = powm(self.unpack(x), 0.5)
        return self.pack(_symmetrize(root @ expm(self.unpack(u)) @ root))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        whiten = powm(self.unpack(x), -0.5)
        # Whitening the difference gives exactly zero at equal points.
        ratio = torch.eye(self.shape[0]).to(x) + whiten @ self.unpack(y - x) @ whiten
        return self.pack(logm(ratio))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        halfway = expm(self.unpack(self.logmap(x, y)) / 2)
        turn = powm(self.unpack(y), -0.5) @ powm(self.unpack(x), 0.5) @ halfway
        return self.pack(turn @ self.unpack(v) @ turn.mT)


class LogEuclidean(_Cone):
    """The flat metric of the matrix logarithm."""

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(self.unpack(x))
        turned = vectors.mT @ _symmetrize(self.unpack(u)) @ vectors
        slopes = divided_differences(values, values.log(), 1 / values)
        return self.pack(vectors @ (turned / slopes) @ vectors.mT)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self.pack(_symmetrize(expm(logm(self.unpack(x)) + self.unpack(u))))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return self.pack(logm(self.unpack(y)) - logm(self.unpack(x)))
