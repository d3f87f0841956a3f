"""Finite groups of rotations, and coordinates that cannot tell a rotation from its twins.

Quaternions here are `(x, y, z, w)`. The twins of `R` are `R * s` for `s` in the group.
"""

from __future__ import annotations

import math
import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre
from torch import Tensor

MAX_FOLD = 360  # the embedding of an n-fold axis has up to 4 n + 5 coordinates
POLYHEDRAL_DEGREES = {12: 3, 24: 4, 60: 6}  # the lowest invariant harmonic, by the group's order
TOO_FINE = (
    f"symmetry has an axis that is more than {MAX_FOLD}-fold. Treat the part as round, and search "
    "the direction of its axis with a SphereParameterConfig"
)

Group = tuple[tuple[float, ...], ...]


def _as_group(quaternions: np.ndarray) -> Group:
    return tuple(map(tuple, quaternions.tolist()))


def right_products(quaternions: np.ndarray) -> np.ndarray:
    """`n x 4 x 4` matrices with `q @ matrices[i]` the product of `q` and `quaternions[i]`."""
    x, y, z, w = quaternions.T
    rows = [[w, -z, y, -x], [z, w, -x, -y], [-y, x, w, -z], [x, y, z, w]]
    return np.array(rows).transpose(2, 0, 1)


@lru_cache(maxsize=64)
def named_group(name: str) -> Group:
    """The group that SciPy's `Rotation.create_group` knows by `name`."""
    if not re.fullmatch(r"[IOT]|[CD][1-9][0-9]{0,8}", name):
        raise ValueError(
            f"symmetry {name!r:.40} names no group. Choose 'T', 'O' (a cube), 'I', 'Cn' (n-fold "
            "about z, as 'C6') or 'Dn' (also turned over, as 'D6'), or give the rotations"
        )
    if int(name[1:] or 1) > MAX_FOLD:
        raise ValueError(TOO_FINE)
    return _as_group(Rotation.create_group(name).as_quat())


@lru_cache(maxsize=64)
def exact_group(rotations: Group, tolerance: float) -> Group:
    """The group that unit quaternions spell to within `tolerance`. An exact one keeps its bits."""
    group = np.array(rotations)
    if len(group) > 4 * MAX_FOLD:
        raise ValueError(TOO_FINE)
    group = group[~np.tril(np.abs(group @ group.T) > 1 - 1e-12, -1).any(-1)]  # q and -q, say
    count = len(group)
    if count > 1:
        gap = KDTree(np.r_[group, -group]).query(group, 2)[0][:, 1].min()
        tolerance = min(tolerance, gap / 3)
    for _ in range(8):
        matrices, signed = right_products(group), np.r_[group, -group]
        errors, products = KDTree(signed).query(group @ matrices)  # [j, i] is for i * j
        if errors.max() > tolerance:
            j, i = np.unravel_index(errors.argmax(), errors.shape)
            first, second = (
                np.round(Rotation.from_quat(group[k]).as_rotvec(True), 2) for k in (i, j)
            )
            raise ValueError(
                f"symmetry is not a group: the product of its turns {first.tolist()} and "
                f"{second.tolist()} (rotation vectors, in degrees) is "
                f"{math.degrees(4 * math.asin(errors.max() / 2)):.3g} degrees from the nearest of "
                "them. Give every rotation that leaves the part unchanged, the identity included, "
                "or a name such as 'O' or 'D6'"
            )
        if errors.max() < 1e-13:
            break
        # Each (i * j) / j estimates i. Their mean squares the error that rounding left.
        group = (signed[products] @ matrices.transpose(0, 2, 1)).mean(0)
        group /= np.linalg.norm(group, axis=-1, keepdims=True)
    if main_axis(group)[1] > MAX_FOLD:
        raise ValueError(TOO_FINE)
    return _as_group(group)


def main_axis(group: np.ndarray) -> tuple[np.ndarray, int]:
    """An axis of the highest order among `n x 4` quaternions, and that order."""
    if len(group) == 1:
        return np.array([0.0, 0.0, 1.0]), 1
    turns = Rotation.from_quat(group).as_rotvec()
    angles = np.linalg.norm(turns, axis=-1)
    least = np.argsort(angles.round(9), kind="stable")[1]
    return turns[least] / angles[least], round(2 * math.pi / angles[least])


def _power(base: Tensor, degree: int) -> Tensor:
    """By repeated squaring. Above a cube, torch's own power of complex numbers is much slower."""
    if degree <= 3:
        return base**degree
    even = _power(base * base, degree // 2)
    return even * base if degree % 2 else even


class Harmonic(NamedTuple):
    """The coefficients of a spherical harmonic that is fixed to the part and turns with it.

    The harmonic is `u -> sum((u . R v) ** degree)` over some vectors `v`, which may be complex.
    It is read at fixed directions `u`, where `u . R v` is a quadratic form in the quaternion.

    Attributes:
        forms: `16 x readings` quadratic forms.
        degree: The harmonic's degree.
        weights: Takes the readings (if complex, both parts of each) to orthogonal coefficients.
    """

    forms: Tensor
    degree: int
    weights: Tensor

    def __call__(self, outer: Tensor) -> Tensor:
        """`... x 16` outer products of unit quaternions -> `... x f`."""
        if self.forms.is_complex():
            outer = outer.to(outer.dtype.to_complex())
        readings = _power(outer @ self.forms.to(outer), self.degree)
        if readings.is_complex():
            readings = torch.view_as_real(readings).flatten(-2)
        return readings @ self.weights.to(readings)

    def squared_speed(self, axis: np.ndarray) -> float:
        """How fast the coefficients move as the quaternion turns about an axis of the part."""
        step = 1e-5 / self.degree
        ends = torch.from_numpy(Rotation.from_rotvec(np.outer([2, -2], step * axis)).as_quat())
        ahead, behind = self((ends.unsqueeze(-1) * ends.unsqueeze(-2)).flatten(-2))
        return float((ahead - behind).square().sum()) / (2 * step) ** 2

    def scaled(self, factor: float) -> Harmonic:
        return self._replace(weights=factor * self.weights)


def _harmonic(vectors: np.ndarray, degree: int, parts: np.ndarray) -> Harmonic:
    """The harmonic of `n x 3` vectors. `parts` takes a complex reading to the parts to keep."""
    rank = 2 * degree + 1
    index = np.arange(2 * rank) + 0.5
    height, around = 1 - index / rank, index * math.pi * (3 - math.sqrt(5))  # a Fibonacci lattice
    radius = np.sqrt(1 - height**2)
    probes = np.c_[radius * np.cos(around), radius * np.sin(around), height]
    # The Legendre polynomial is the harmonics' reproducing kernel, so this whitens the readings.
    values, basis = np.linalg.eigh(eval_legendre(degree, (probes @ probes.T).clip(-1, 1)))
    whiten = basis[:, -rank:] / np.sqrt(values[-rank:])
    forms = np.einsum("ui,ijab,vj->abvu", probes, _matrix_forms(), vectors).reshape(16, -1)
    weights = np.kron(np.tile(whiten, (len(vectors), 1)), parts)
    return Harmonic(torch.from_numpy(forms), degree, torch.from_numpy(weights))


def _matrix_forms() -> np.ndarray:
    """`3 x 3 x 4 x 4`: each entry of a rotation matrix, as a quadratic form in the quaternion."""
    sums = np.eye(4)[:, None] + np.eye(4)
    matrices = Rotation.from_quat(sums.reshape(16, 4)).as_matrix().reshape(4, 4, 3, 3)
    own = matrices[range(4), range(4)]
    mixed = matrices - (own[:, None] + own) / 2  # by polarisation; zero on the diagonal
    return (mixed + np.eye(4)[..., None, None] * own).transpose(2, 3, 0, 1)


@lru_cache(maxsize=16)
def invariant_harmonics(group: Group) -> tuple[Harmonic, ...]:
    """The lowest harmonics that tell all rotations apart but twins, scaled to keep short distances.

    One follows the main axes. That is enough for a polyhedron. A part with a single main axis
    needs another for its spin about that axis.
    """
    rotations = Rotation.from_quat(group)
    axis, fold = main_axis(np.array(group))
    dihedral, real = len(group) == 2 * fold, np.ones((1, 1))
    if dihedral:  # the axis of a half turn that turns the part over
        across = np.array(group)[(rotations.apply(axis) @ axis).argmin(), :3]
    else:
        across = np.cross(axis, np.eye(3)[np.abs(axis).argmin()])
    across = across / np.linalg.norm(across)
    if len(group) > 2 * fold:
        corners = rotations.apply(axis)
        corners = corners[~np.tril(corners @ corners.T > 1 - 1e-9, -1).any(-1)]
        whole = _harmonic(corners, POLYHEDRAL_DEGREES[len(group)], real)
        return (whole.scaled(whole.squared_speed(axis) ** -0.5),)
    tilt = _harmonic(axis[None], 2 if dihedral else 1, real)
    # Turning the part over conjugates this harmonic, and leaves only its real part unchanged.
    circular = across + 1j * np.cross(axis, across)
    spin = _harmonic(circular[None], fold, np.eye(2)[:, : 1 if dihedral else 2])
    spin = spin.scaled(spin.squared_speed(axis) ** -0.5)
    missing = 1 - spin.squared_speed(across)
    return tilt.scaled(math.sqrt(missing / tilt.squared_speed(across))), spin
