import itertools
import math

import numpy as np
import pytest
import scipy.linalg
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.spatial.transform import Rotation as SciPyRotation
from torch.testing import assert_close

from ax_manifold import kernels
from ax_manifold.kernels import ard_specs
from ax_manifold.kernels.ard import ARDKernel
from ax_manifold.manifolds import (
    SPD,
    Box,
    Grassmann,
    Product,
    Rotation,
    Simplex,
    Sphere,
    Stiefel,
    Torus,
)
from ax_manifold.manifolds.linalg import as_double
from ax_manifold.models.auto import auto_kernels

SPHERE, MATRICES = Sphere(3), SPD(2, (0.1, 10))
MIXED = Product([Rotation(), MATRICES, Torus(1), Box([(0, 5)] * 2)])
CASES = {
    "geodesic_sphere": (SPHERE, lambda m: kernels.GeodesicGaussianKernel(m, 6.5)),
    "geodesic_rotation": (Rotation(), lambda m: kernels.GeodesicGaussianKernel(m, 9.0)),
    "geodesic_spd": (MATRICES, lambda m: kernels.GeodesicGaussianKernel(m, 0.6)),
    "laplace": (SPHERE, kernels.GeodesicLaplaceKernel),
    "log_euclidean": (MATRICES, kernels.LogEuclideanKernel),
    "matern_circle": (Sphere(2), kernels.ZonalMaternKernel),
    "matern_s50": (Sphere(51), kernels.ZonalMaternKernel),
    "matern_rotation": (Rotation(), kernels.ZonalMaternKernel),
    "matern_simplex": (Simplex(4), kernels.ZonalMaternKernel),
    "heat_sphere": (SPHERE, lambda m: kernels.ZonalMaternKernel(m, math.inf)),
    "matern_torus": (Torus(3, 360), kernels.TorusMaternKernel),
    "matern_large_torus": (Torus(20), kernels.TorusMaternKernel),
    "extrinsic_grassmann": (Grassmann(4, 2), kernels.ExtrinsicKernel),
    "extrinsic_stiefel": (Stiefel(3, 2), kernels.ExtrinsicKernel),
    "extrinsic_product": (MIXED, kernels.ExtrinsicKernel),
    "intrinsic_product": (MIXED, kernels.intrinsic_kernel),
    **{
        f"auto_{name}": (MIXED, lambda m, name=name: ARDKernel(auto_kernels(m)[name].spec))
        for name in auto_kernels(MIXED)
    },
    "harmonic": (Product([Torus(3)]), lambda m: ARDKernel(ard_specs.harmonic(m))),
    "nested": (SPD(3, (0.1, 10)), lambda m: kernels.NestedKernel(m, torch.eye(3, 2).double())),
}


@pytest.fixture(params=CASES)
def case(request, generator):
    manifold, build = CASES[request.param]
    return build(manifold), manifold.sample(24, generator)


def test_batched_looped_and_diagonal_evaluations_agree(case):
    kernel, x = case
    a, b = x.view(2, 3, 4, -1)
    batched = kernel(a, b).to_dense()
    for i, j, k in itertools.product(range(3), range(4), range(4)):
        assert_close(kernel.forward(a[i, j, None], b[i, k, None])[0, 0], batched[i, j, k])
    assert_close(kernel(a, b, diag=True), batched.diagonal(dim1=-2, dim2=-1))


def test_matrices_are_correlation_matrices(case):
    kernel, x = case
    matrix = kernel(x).to_dense()
    assert_close(matrix, matrix.T)
    assert_close(matrix.diagonal(), torch.ones(len(x)).double())
    assert torch.linalg.eigvalsh(matrix)[0] > -1e-10
    assert (matrix - torch.eye(len(x))).max() > 1e-2  # not white noise
    assert matrix.min() < 0.9  # nor a constant


def test_gradients_are_right_along_the_manifold_even_at_coincident_points(request, case, generator):
    kernel, x = case
    manifold = CASES[request.node.callspec.params["case"]][0]
    others, x = x[:6], x[:3].clone().requires_grad_()
    u = manifold.random_direction(x.detach(), generator)
    (gradient,) = torch.autograd.grad(kernel.forward(x, others).sum(), x)
    x = x.detach()
    ahead, behind = (
        kernel.forward(manifold.expmap(x, t * u), others).sum(-1) for t in (1e-5, -1e-5)
    )
    slope = manifold.inner(x, manifold.egrad2rgrad(x, gradient), u)
    assert_close(slope, (ahead - behind) / 2e-5, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("name", ["matern", "heat", "geodesic", "laplace"])
def test_gradients_are_finite_at_opposite_points(name):
    x = as_double([[0, 0, 1]]).requires_grad_()
    value = kernels.intrinsic_kernel(SPHERE, name).forward(x, -x.detach())
    assert torch.autograd.grad(value.sum(), x)[0].isfinite().all()


def test_distance_kernels_equal_their_formulas(generator):
    x, y = SPHERE.sample(2, generator), MATRICES.sample(2, generator)
    arc, (a, b) = np.arccos(float(x[0] @ x[1])), MATRICES.unpack(y).numpy()
    logs = np.sum((scipy.linalg.logm(a) - scipy.linalg.logm(b)) ** 2)
    for kernel, points, expected in [
        (kernels.GeodesicGaussianKernel(SPHERE, 0.1), x, np.exp(-(arc**2) / 8)),
        (kernels.GeodesicLaplaceKernel(SPHERE), x, np.exp(-arc / 2)),
        (kernels.LogEuclideanKernel(MATRICES), y, np.exp(-logs / 8)),
    ]:
        kernel.lengthscale = 2.0
        assert kernel.forward(points, points)[0, 1].item() == pytest.approx(expected)


def test_extrinsic_kernel_is_gpytorchs_matern_on_projectors(generator):
    manifold = Grassmann(4, 2)
    kernel, x = kernels.ExtrinsicKernel(manifold), manifold.sample(5, generator)
    reference = MaternKernel(2.5).double()
    reference.lengthscale = kernel.metrics[0].lengthscale.detach() * 2**0.5
    bases = x.view(-1, 4, 2)
    assert_close(kernel(x).to_dense(), reference((bases @ bases.mT).flatten(1)).to_dense())


@pytest.mark.parametrize("name", ["s2", "s4", "simplex", "rotation", "circle"])
def test_matern_values_agree_with_geometric_kernels(name, generator):
    from geometric_kernels import spaces
    from geometric_kernels.kernels import MaternGeometricKernel

    manifold, space, convert = {
        "s2": (SPHERE, spaces.Hypersphere(2), np.asarray),
        "s4": (Sphere(5), spaces.Hypersphere(4), np.asarray),
        "simplex": (Simplex(4), spaces.Hypersphere(3), np.sqrt),
        "rotation": (
            Rotation(),
            spaces.SpecialOrthogonal(3),
            lambda q: SciPyRotation.from_quat(q).as_matrix(),
        ),
        "circle": (Torus(1), spaces.Circle(), np.asarray),
    }[name]
    build = kernels.TorusMaternKernel if name == "circle" else kernels.ZonalMaternKernel
    theirs, x = MaternGeometricKernel(space, num=15), manifold.sample(8, generator)
    a, b = convert(x[:4].numpy()), convert(x[4:].numpy())
    # That library measures rotations by their whole angle, and we by half of it.
    lengthscale = np.array([1.2 if name == "rotation" else 0.6])
    for nu in (1.5, 2.5, math.inf):
        kernel = build(manifold, nu, levels=15)
        kernel.lengthscale = 0.6
        expected = theirs.K({"nu": np.array([nu]), "lengthscale": lengthscale}, a, b)
        np.testing.assert_allclose(kernel.forward(x[:4], x[4:]).detach(), expected, atol=1e-6)


def test_torus_matern_equals_the_literal_sum_over_the_lattice(generator):
    torus = Torus(3)
    kernel, x = kernels.TorusMaternKernel(torus, 2.5, levels=9), torus.sample(5, generator)
    kernel.lengthscale = 0.8
    lattice = np.array(list(itertools.product(range(-8, 9), repeat=3)))
    density = (5 / 0.8**2 + np.sum(lattice**2, -1)) ** -4.0
    expected = np.cos((x[:, None] - x).numpy() @ lattice.T) @ density / density.sum()
    np.testing.assert_allclose(kernel.forward(x, x).detach(), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("manifold", "published"), [(SPHERE, 6.5), (Sphere(4), 2), (Sphere(5), 1.2)]
)
def test_beta_min_is_near_the_published_value(manifold, published):
    assert published / 3 < kernels.estimate_beta_min(manifold, sets=3) < published * 2


def test_beta_min_is_smaller_on_a_cap():
    cap = Sphere(3, center=[0, 0, 1], max_angle=0.3)
    assert kernels.estimate_beta_min(cap, sets=2) < kernels.estimate_beta_min(SPHERE, sets=2)


def test_plain_botorch_fits_a_lengthscale_for_each_factor_within_its_bounds(generator):
    space = Product([SPHERE, Sphere(3)])
    factors = [kernels.GeodesicGaussianKernel(SPHERE, 2.5), kernels.ZonalMaternKernel(SPHERE)]
    x = space.sample(30, generator)
    model = SingleTaskGP(
        x, x[:, :1], covar_module=ScaleKernel(kernels.ProductManifoldKernel(space, factors))
    )
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert factors[0].beta.item() == pytest.approx(2.5)
    assert factors[1].lengthscale > 3
    assert (model.posterior(x).mean - x[:, :1]).abs().max() < 0.2
