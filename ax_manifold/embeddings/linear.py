"""Random linear embeddings in the cube [-1, 1]^size."""

from __future__ import annotations

import math
from abc import abstractmethod

import torch
from scipy.optimize import linprog
from torch import Tensor

from ax_manifold.embeddings.base import Embedding
from ax_manifold.embeddings.zonotope import Zonotope
from ax_manifold.manifolds import Box, Sphere
from ax_manifold.manifolds.linalg import norm, normal, normalize, orthonormalize


def gaussian_matrix(latent_size: int, size: int, generator: torch.Generator) -> Tensor:
    """A `latent_size x size` Gaussian matrix A with E[A^T A] = I."""
    return normal(latent_size, size, generator=generator) / math.sqrt(latent_size)


def hashing_matrix(latent_size: int, size: int, generator: torch.Generator) -> Tensor:
    """A `latent_size x size` matrix with one entry of +1 or -1 in each column."""
    rows = torch.randint(latent_size, (size,), generator=generator)
    signs = 2.0 * torch.randint(2, (size,), generator=generator) - 1
    return torch.nn.functional.one_hot(rows, latent_size).mT.double() * signs


def _cube(size: int, half_width: float = 1.0) -> Box:
    return Box([(-half_width, half_width)] * size)


class LinearEmbedding(Embedding):
    """An embedding through a fixed matrix.

    Attributes:
        matrix: `latent_size x size`.
    """

    matrix: Tensor

    def latent_coordinates(self, x: Tensor) -> Tensor:
        """The y that `... x size` points come from: `... x latent_size`."""
        return self.project(x)

    def coordinates(self, x: Tensor) -> Tensor:
        """What the kernel measures distances between: `... x f`."""
        return self.latent_coordinates(x)

    @abstractmethod
    def residual(self, x: Tensor) -> Tensor:
        """The part of `... x size` points that lies off the embedding."""


class HashingEmbedding(LinearEmbedding):
    """HeSBO (Nayebi et al. 2019): each variable copies one latent variable, or its negative."""

    def __init__(self, size: int, latent_size: int, generator: torch.Generator) -> None:
        matrix = hashing_matrix(latent_size, size, generator)
        # A latent variable that nothing copies would waste a dimension.
        first = torch.randperm(size, generator=generator)[:latent_size]
        matrix[:, first] = matrix[:, first].sum(0).diag()
        self.matrix, self.latent = matrix, _cube(latent_size)
        self._copies = matrix.abs().sum(-1)

    def project(self, x: Tensor) -> Tensor:
        return x @ self.matrix.to(x).mT / self._copies.to(x)

    def lift(self, z: Tensor) -> Tensor:
        return z @ self.matrix.to(z)

    def residual(self, x: Tensor) -> Tensor:
        return x - self.lift(self.project(x))


class PolytopeEmbedding(LinearEmbedding):
    """ALEBO (Letham et al. 2020): a subspace, searched only where it lies inside the cube.

    A latent point outside that polytope stands for the point of the boundary on the same ray, so
    nothing is ever clipped and the objective stays linear in the latent coordinates.
    """

    def __init__(self, size: int, latent_size: int, generator: torch.Generator) -> None:
        hypersphere = normalize(normal(size, latent_size, generator=generator))
        # An orthonormal basis of the pseudo-inverse's range makes the polytope nearly round.
        self.matrix = orthonormalize(hypersphere).mT * math.sqrt(size / latent_size)
        self.latent = _cube(latent_size, self._reach())

    def _reach(self) -> float:
        """The half-width of a box around the polytope, from each of its extreme points."""
        rows = torch.cat([self.matrix.mT, -self.matrix.mT]).numpy()
        axes = torch.eye(len(self.matrix)).numpy()
        limits = torch.ones(len(rows)).numpy()
        return max(-linprog(-axis, rows, limits, bounds=(None, None)).fun for axis in axes)

    def project(self, x: Tensor) -> Tensor:
        latent_size, size = self.matrix.shape
        return x @ self.matrix.to(x).mT * (latent_size / size)

    def lift(self, z: Tensor) -> Tensor:
        x = z @ self.matrix.to(z)
        return x / x.abs().amax(-1, keepdim=True).clamp_min(1)

    def residual(self, x: Tensor) -> Tensor:
        return x - self.project(x) @ self.matrix.to(x)

    def design(self, unit: Tensor, generator: torch.Generator) -> Tensor:
        # Each ray of the latent box is shrunk onto the same ray of the polytope.
        z = 2 * unit - 1
        x = z @ self.matrix.to(z)
        return x * z.abs().amax(-1, keepdim=True) / x.abs().amax(-1, keepdim=True).clamp_min(1e-300)


class ClippedEmbedding(LinearEmbedding):
    """REMBO: the set of all clip(A y), for a Gaussian matrix A.

    Args:
        size: D.
        latent_size: d.
        generator: The source of A.
        mapping: `phi` searches y in [-sqrt(d), sqrt(d)]^d (Wang et al. 2016). `gamma` searches
            the whole set, which the zonotope parametrises one to one (Binois et al. 2020).
        kernel: Distances are taken in the latent space (`y`), in the cube (`x`) or after the
            warping `psi`.
        matrix: A itself, `D x d`, in place of a random one.
    """

    def __init__(
        self,
        size: int,
        latent_size: int,
        generator: torch.Generator,
        mapping: str = "gamma",
        kernel: str = "psi",
        matrix: Tensor | None = None,
    ) -> None:
        if mapping not in ("gamma", "phi") or kernel not in ("psi", "x", "y"):
            raise ValueError("mapping must be 'gamma' or 'phi', and kernel 'psi', 'x' or 'y'.")
        matrix = normal(size, latent_size, generator=generator) if matrix is None else matrix
        self.matrix, self.mapping, self.kernel = matrix.mT.contiguous(), mapping, kernel
        self.zonotope = Zonotope(orthonormalize(matrix).mT.contiguous())
        self.latent = _cube(latent_size, math.sqrt(latent_size))
        if mapping == "gamma":
            # gamma(y) = clip(A v) for exactly one v, and every v gives a point of the zonotope.
            # So the search runs over all of R^d, seen from the centre of a hemisphere, and needs
            # no membership test or penalty.
            pole = torch.eye(latent_size + 1)[-1]
            self.latent = Sphere(latent_size + 1, center=pole, max_angle=math.pi / 2 - 1e-3)

    def phi(self, y: Tensor) -> Tensor:
        """clip(A y)."""
        return (y @ self.matrix.to(y)).clamp(-1, 1)

    def in_minimal_set(self, y: Tensor) -> Tensor:
        """Whether y is in U, the least set that phi maps onto the embedding."""
        return ((y @ self.matrix.to(y)).abs() <= 1).sum(-1) >= len(self.matrix)

    def preimage(self, x: Tensor) -> Tensor:
        """The y in U with phi(y) = x, by least squares on the components that are not clipped."""
        matrix = self.matrix.to(x)
        # Clipped components only decide what the others leave open.
        weights = torch.where(x.abs() < 1 - 1e-12, 1.0, 1e-10).to(x)
        gram = weights @ (matrix.unsqueeze(0) * matrix.unsqueeze(1)).flatten(0, 1).mT
        gram = gram.unflatten(-1, (len(matrix), len(matrix)))
        return torch.linalg.solve(gram, ((weights * x) @ matrix.mT).unsqueeze(-1)).squeeze(-1)

    def psi(self, x: Tensor) -> Tensor:
        """The warping of Binois et al., in the coordinates of the basis B: `... x d`."""
        basis = self.zonotope.basis.to(x)
        y = x @ basis.mT
        along = y @ basis
        shrink = along.abs().amax(-1, keepdim=True).clamp_min(1)
        return y / shrink + normalize(y) * norm(x - along / shrink)

    def project(self, x: Tensor) -> Tensor:
        y = self.preimage(x)
        if self.mapping == "phi":
            return y
        return normalize(torch.cat([y * len(self.matrix), torch.ones_like(y[..., :1])], -1))

    def lift(self, z: Tensor) -> Tensor:
        if self.mapping == "phi":
            return self.phi(z)
        return self.phi(z[..., :-1] / z[..., -1:].clamp_min(1e-6) / len(self.matrix))

    def latent_coordinates(self, x: Tensor) -> Tensor:
        return self.preimage(x) if self.mapping == "phi" else x @ self.zonotope.basis.to(x).mT

    def coordinates(self, x: Tensor) -> Tensor:
        if self.kernel == "y":
            return self.latent_coordinates(x)
        return self.psi(x) if self.kernel == "psi" else x

    def residual(self, x: Tensor) -> Tensor:
        return x - self.phi(self.preimage(x))

    def design(self, unit: Tensor, generator: torch.Generator) -> Tensor:
        if self.mapping == "phi":
            return super().design(unit, generator)
        return self.zonotope.gamma(self.zonotope.sample(len(unit), generator).to(unit))


class CondensingEmbedding(LinearEmbedding):
    """One step of CEP (arXiv 2408.04860): clip(`down` A x) condenses, clip(`up` A^T y) expands.

    The latent box is [-1, 1]^d. The lift is no right inverse of the projection: as in the paper,
    the model is asked about y itself, not about the point that y is expanded to.

    Args:
        matrix: A, from `gaussian_matrix` or `hashing_matrix`.
        down: By default 1 / sqrt(D), as in the paper's section 3.4.
        up: By default sqrt(D), as there.
    """

    def __init__(
        self, matrix: Tensor, *, down: float | None = None, up: float | None = None
    ) -> None:
        self.matrix, self.latent = matrix, _cube(len(matrix))
        root = math.sqrt(matrix.shape[-1])
        self._down = 1 / root if down is None else down
        self._up = root if up is None else up
        self._inverse = torch.linalg.pinv(matrix).mT

    def project(self, x: Tensor) -> Tensor:
        return (self._down * x @ self.matrix.to(x).mT).clamp(-1, 1)

    def lift(self, z: Tensor) -> Tensor:
        return (self._up * z @ self.matrix.to(z)).clamp(-1, 1)

    def modelled(self, z: Tensor) -> Tensor:
        return z @ self._inverse.to(z) / self._down

    def residual(self, x: Tensor) -> Tensor:
        return x[..., :0]  # condensing forgets it
