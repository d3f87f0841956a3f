"""Symmetric parts, correlation matrices and uneven tori, against SciPy and plain NumPy."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial.transform import Rotation

from ax_manifold.kernels.spectral import ZonalMaternKernel, riemannian_matern_kernel
from ax_manifold.manifolds import Correlation, Torus
from ax_manifold.manifolds.linalg import as_double
from ax_manifold.parameters import RotationParameterConfig

TILT = Rotation.from_rotvec([0.3, -0.8, 0.5])


def turns(count, seed):
    return Rotation.from_quat(np.random.default_rng(seed).normal(size=(count, 4)))


@pytest.mark.parametrize("tilted", [False, True])
@pytest.mark.parametrize("name", ["C2", "C3", "C50", "D1", "D2", "D3", "D6", "D41", "T", "O", "I"])
def test_the_embedding_joins_twins_only_and_keeps_short_distances(name, tilted):
    group = (
        TILT * Rotation.create_group(name) * TILT.inv() if tilted else Rotation.create_group(name)
    )
    config = RotationParameterConfig("q", scalar_first=tilted, symmetry=group if tilted else name)

    def points(rotations):
        return as_double(np.roll(rotations.as_quat(), int(tilted), -1))

    def apart(a, b):
        return (config.manifold.embed(points(a)) - config.manifold.embed(points(b))).norm(dim=-1)

    a, b = turns(400, 0), turns(400, 1)
    assert apart(a[0], a[0] * group).max() < 1e-11
    step = Rotation.from_rotvec(1e-5 * b.as_rotvec())
    np.testing.assert_allclose(apart(a, a * step), step.magnitude() / 2, rtol=1e-5)
    # An embedding with too much symmetry would join the members of a larger group.
    larger = [Rotation.create_group(each) for each in ("O", "I", "D12", "D82", "D100")]
    larger = Rotation.concatenate(larger)
    others = Rotation.concatenate([b, TILT * larger * TILT.inv() if tilted else larger])
    distances = np.min([(others * each).magnitude() for each in group], 0) / 2
    assert (apart(a[0], a[0] * others).numpy() >= 0.25 * distances - 1e-9).all()
    found = config.manifold.dist(points(a[0]), points(a[0] * others))
    np.testing.assert_allclose(found, distances, atol=1e-9)


@pytest.mark.parametrize("name", ["D3", "O"])
def test_the_matern_kernel_is_the_sum_over_characters_and_twins(name):
    manifold, x = RotationParameterConfig("q", symmetry=name).manifold, turns(5, 0)
    kernel, group = riemannian_matern_kernel(manifold), Rotation.create_group(name)
    kernel.lengthscale = 0.2
    angles = np.array([[(a.inv() * b * group).magnitude() + 1e-12 for b in x] for a in x])
    expected = sum(
        (5 / 0.2**2 + 4 * n * (n + 1)) ** -4.0
        * (2 * n + 1)
        * (np.sin((n + 0.5) * angles) / np.sin(angles / 2)).mean(-1)
        for n in range(32)
    )
    found = kernel(as_double(x.as_quat())).to_dense().detach()
    np.testing.assert_allclose(found, expected / expected[0, 0], atol=1e-9)
    with pytest.raises(ValueError, match="riemannian_matern_kernel"):
        ZonalMaternKernel(manifold)


def test_the_design_of_correlations_is_what_rejection_from_a_cube_gives(generator):
    manifold = Correlation(4, 0.1)
    matrices = np.triu(np.random.default_rng(0).uniform(-1, 1, (40_000, 4, 4)), 1)
    matrices = matrices + matrices.transpose(0, 2, 1) + np.eye(4)
    expected = matrices[np.linalg.eigvalsh(matrices)[:, 0] >= 0.1]
    found = manifold.unpack(manifold.sample(4000, generator)).numpy()
    assert stats.ks_2samp(np.linalg.det(found), np.linalg.det(expected)).pvalue > 1e-3
    for i, j in zip(*np.triu_indices(4, 1), strict=True):
        assert stats.ks_2samp(found[:, i, j], expected[:, i, j]).pvalue > 1e-3


@pytest.mark.parametrize(("size", "scale"), [(2, 2), (3, 1), (5, 0.6), (8, 5)])
def test_confine_agrees_with_alternating_projections(size, scale):
    manifold = Correlation(size, 0.02)
    x = as_double(scale * np.random.default_rng(0).normal(size=(20, manifold.width)))
    expected, correction = manifold.unpack(x).numpy(), 0
    for _ in range(1500):
        shifted = expected - correction
        values, vectors = np.linalg.eigh(shifted)
        expected = (vectors * values.clip(0.02)[:, None]) @ vectors.transpose(0, 2, 1)
        correction = expected - shifted
        expected[:, range(size), range(size)] = 1
    np.testing.assert_allclose(manifold.unpack(manifold.confine(x)), expected, atol=1e-7)


def test_an_ascent_reaches_a_corner_of_the_eigenvalue_bound(generator):
    manifold, signs = Correlation(4, 0.01), as_double([1, -1, 1, 1])
    best = 0.99 * manifold.pack(torch.outer(signs, signs))
    x, slope = manifold.sample(8, generator), (best * torch.arange(1, 7) / 6).expand(8, -1)
    for _ in range(60):
        x = manifold.move(x, 0.5 * slope)
    torch.testing.assert_close(x, best.expand(8, -1))
    assert manifold.feasible_part(x, slope).abs().max() < 1e-6


def test_angles_keep_their_bits_and_never_reach_the_open_end():
    torus = Torus(2, [360, 120], low=[-180, 0.1])
    x = as_double([[1e-20, 0.3], [180, 120.1], [np.nextafter(-180, -200), 0.1 - 1e-17], [190, 0]])
    wrapped, near = torus.unround(x)
    assert near.all() and wrapped[:2].tolist() == [[1e-20, 0.3], [-180, 0.1]]
    assert (wrapped[2] >= as_double([-180, 0.1])).all() and (
        wrapped[2] < as_double([180, 120.1])
    ).all()
    assert wrapped[3].tolist() == pytest.approx([-170, 120])
