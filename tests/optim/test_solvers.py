import numpy as np
import pymanopt
import pytest
import torch
from botorch.acquisition import PosteriorMean, qLogNoisyExpectedImprovement

from ax_manifold.manifolds import SPD, Box, Grassmann, Rotation, Simplex, Sphere
from ax_manifold.manifolds.linalg import as_double, logm, normal, powm
from ax_manifold.manifolds.polytope import LinearConstraints
from ax_manifold.models import fit_manifold_gp
from ax_manifold.optim import minimize, optimize_acqf_manifold
from ax_manifold.optim.solvers import SOLVERS

pytestmark = pytest.mark.parametrize("optimizer", SOLVERS)


def by_pymanopt(space, cost, start):
    problem = pymanopt.Problem(space, pymanopt.function.pytorch(space)(cost))
    return (
        pymanopt.optimizers.ConjugateGradient(verbosity=0)
        .run(problem, initial_point=start.numpy())
        .cost
    )


@pytest.mark.parametrize("name", ["rayleigh", "subspace", "spd_mean"])
def test_optima_agree_with_pymanopt(optimizer, name, generator):
    root = normal(6, 6, generator=generator)
    matrix, spd = root @ root.T, SPD(3, (0.1, 10))
    whiteners = powm(spd.unpack(spd.sample(5, generator)), -0.5)
    manifold, space, cost = {
        "rayleigh": (Sphere(6), pymanopt.manifolds.Sphere(6), lambda x: -(x @ matrix * x).sum(-1)),
        "subspace": (
            Grassmann(6, 2),
            pymanopt.manifolds.Grassmann(6, 2),
            lambda x: -(matrix @ x * x).sum((-2, -1)),
        ),
        "spd_mean": (
            spd,
            pymanopt.manifolds.SymmetricPositiveDefinite(3),
            lambda x: logm(whiteners @ x.unsqueeze(-3) @ whiteners).square().sum((-3, -2, -1)),
        ),
    }[name]
    starts = manifold.sample(4, generator)
    _, values = minimize(lambda x: cost(manifold.unpack(x)), starts, manifold, optimizer)
    expected = by_pymanopt(space, cost, manifold.unpack(starts[0]))
    np.testing.assert_allclose(values, expected, rtol=1e-6)


HALF_PLANE = LinearConstraints(as_double([[1, 1]]), as_double([1]), torch.tensor([False]))


@pytest.mark.parametrize(
    ("domain", "target", "nearest"),
    [
        (Sphere(3, center=[0, 0, 1], max_angle=0.5), [1, 0, 0], [np.sin(0.5), 0, np.cos(0.5)]),
        (Sphere(3, bounds=[(-1, 1), (-1, 0.6), (-1, 1)]), [0.3, 1, 0.4], [0.48, 0.6, 0.64]),
        (Rotation([0, 0, 0, 1], 1.0), [0.8, 0, 0, 0.6], [np.sin(0.5), 0, 0, np.cos(0.5)]),
        (SPD(2, (1, 4)), [5, 2, 5], [3.5, 0.5, 3.5]),
        (Simplex(3), [0.9, 0.5, -0.4], [0.7, 0.3, 0]),
        (Simplex(3, [(0, 0.5)] * 3), [0.9, 0.2, 0.1], [0.5, 0.3, 0.2]),
        (Box([(0, 1)] * 2), [2, 0.3], [1, 0.3]),
        (Box([(0, 1)] * 2, constraints=HALF_PLANE), [1, 0.6], [0.7, 0.3]),
    ],
)
def test_an_optimum_on_the_boundary_is_reached(optimizer, domain, target, nearest, generator):
    def loss(x):
        return (domain.unpack(x) - domain.unpack(as_double(target))).flatten(1).square().sum(-1)

    points, values = minimize(loss, domain.sample(4, generator), domain, optimizer)
    assert domain.contains(points).all()
    np.testing.assert_allclose(points[values.argmin()], nearest, atol=2e-4)
    if nearest == [0.7, 0.3, 0]:
        assert domain.canonical(points)[values.argmin(), 2] == 0


@pytest.mark.parametrize("iterations", [1, 4, 30])
def test_no_restart_ends_worse_than_it_began(optimizer, iterations, generator):
    def rugged(x):
        return (40 * x).sin().sum(-1) + torch.where(x[:, 0] > 0.9, torch.nan, 0.0)

    starts = Sphere(4, bounds=[(-1, 0.8)] * 4).sample(16, generator)
    points, values = minimize(rugged, starts, Sphere(4), optimizer, iterations)
    assert (values <= rugged(starts)).all() and (values < rugged(starts)).any()
    assert values.equal(rugged(points))


def test_a_stiff_restart_does_not_stall_the_others(optimizer, generator):
    scales = as_double([1e8, 1, 1e-2])
    points, _ = minimize(
        lambda x: -scales * x[:, 0], Sphere(3).sample(3, generator), Sphere(3), optimizer, 60
    )
    assert (points[:, 0] > 0.9999).all()


def test_plain_botorch_acquisitions_are_maximised(optimizer, generator):
    sphere = Sphere(3)
    x = sphere.sample(20, generator)
    model = fit_manifold_gp(x, x[:, 1:2], sphere)
    options = {"generator": generator, "optimizer": optimizer}
    best, _ = optimize_acqf_manifold(PosteriorMean(model), sphere, **options)
    assert best[0, 1] > 0.999
    batch, values = optimize_acqf_manifold(
        qLogNoisyExpectedImprovement(model, x), sphere, 2, **options
    )
    assert values.shape == (2,) and torch.pdist(batch).min() > 1e-3
    sphere.assert_check_point_on_manifold(batch, atol=1e-12, rtol=0)
