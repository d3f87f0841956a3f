"""Our geometry equals geoopt's where geoopt's is right, and is right where it is not."""

import copy

import geoopt
import pytest
import torch
from torch.testing import assert_close

from ax_manifold.manifolds import SPD, Box, Grassmann, Sphere, Stiefel
from ax_manifold.manifolds.linalg import logm, normal
from tests.geoopt_cases import GEOOPT_CONFIGS, LOG_EUCLIDEAN


def close(a, b, tolerance=1e-9):
    assert_close(a, b, atol=tolerance, rtol=tolerance)


def test_sphere(generator):
    ours, theirs = Sphere(4), geoopt.Sphere()
    x, y = ours.sample(20, generator).chunk(2)
    g, u = normal(10, 4, generator=generator), ours.random_direction(x, generator)
    for name, given in {"egrad2rgrad": g, "expmap": u, "retr": u, "logmap": y, "dist": y}.items():
        close(getattr(ours, name)(x, given), getattr(theirs, name)(x, given))
    assert ours.dist(x, x).max() < 1e-14 < 1e-4 < theirs.dist(x, x).min()


def test_stiefel(generator):
    ours, theirs = Stiefel(5, 2), geoopt.EuclideanStiefel()
    x = ours.sample(10, generator)
    u = ours.random_direction(x, generator)
    close(ours.unpack(ours.retr(x, u)), theirs.retr(ours.unpack(x), ours.unpack(u)))
    close(ours.unpack(ours.projx(x + u)), theirs.projx(ours.unpack(x + u)))


def test_lines_are_a_sphere_without_signs(generator):
    x, y = Sphere(4).sample(20, generator).chunk(2)
    sphere = geoopt.Sphere()
    close(Grassmann(4, 1).dist(x, y), sphere.dist(x, y).minimum(sphere.dist(x, -y)))


def test_spd(generator):
    ours = SPD(3, (0.1, 10))
    x, y = ours.sample(20, generator).chunk(2)
    a, b = ours.unpack(x), ours.unpack(y)
    close(ours.dist(x, y), LOG_EUCLIDEAN.dist(a, b))
    close(ours.geodesic_dist2(x, y), geoopt.SymmetricPositiveDefinite().dist2(a[:, None], b[None]))
    eye = torch.eye(3, dtype=torch.float64, requires_grad=True)
    close(torch.autograd.grad(logm(eye).sum(), eye)[0], torch.ones_like(eye))
    assert torch.autograd.grad(geoopt.linalg.sym_logm(eye).sum(), eye)[0].isnan().any()


def test_a_unit_box_is_euclidean(generator):
    ours = Box([(0, 1)] * 3)
    x, y = ours.sample(20, generator).chunk(2)
    close(ours.dist(x, y), geoopt.Euclidean(1).dist(x, y))


@pytest.mark.parametrize(
    "name", ["poincare", "lorentz", "stereographic_flat", "stereographic_round", "affine_invariant"]
)
def test_translated_geometries(name, generator):
    config = GEOOPT_CONFIGS[name]
    ours, theirs = config.manifold, copy.deepcopy(config.geometry).double()
    x, y = ours.sample(20, generator).chunk(2)
    a, b, g = ours.unpack(x), ours.unpack(y), 0.1 * normal(*x.shape, generator=generator)
    close(ours.dist(x, y), theirs.dist(a, b), 1e-7)
    # Tangent vectors are spelled differently, so compare where they lead.
    u, v = ours.egrad2rgrad(x, g), theirs.egrad2rgrad(a, ours.unpack(g).clone())
    close(ours.unpack(ours.expmap(x, u)), theirs.expmap(a, v), 1e-7)
    end = ours.expmap(y, ours.transp(x, y, u))
    close(ours.unpack(end), theirs.expmap(b, theirs.transp(a, b, v)), 1e-7)
