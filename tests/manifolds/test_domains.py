"""Samplers and projections, against closed forms, rejection sampling and SciPy."""

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy import stats
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation as SciPyRotation

from ax_manifold.manifolds import SPD, Box, Rotation, Simplex, Sphere, Stiefel
from ax_manifold.manifolds.linalg import as_double, normal, uniform
from ax_manifold.manifolds.polytope import LinearConstraints, project_onto_polytope


def follows(values, law):
    return stats.kstest(np.asarray(values), law).pvalue > 1e-3


def test_sphere_heights_are_uniform_as_archimedes_found(generator):
    assert follows(Sphere(3).sample(2000, generator)[:, 2], stats.uniform(-1, 2).cdf)
    cap = Sphere(3, center=[0, 0, 1], max_angle=np.pi / 3)
    assert follows(cap.sample(2000, generator)[:, 2], stats.uniform(0.5, 0.5).cdf)


def test_small_cap_in_many_dimensions_is_a_ball(generator):
    cap = Sphere(51, center=np.eye(51)[0], max_angle=0.01)
    angles = cap.sample(1000, generator)[:, 1:].norm(dim=-1).asin()
    assert follows((angles / 0.01) ** 50, "uniform")


def test_rotation_angles_follow_haar_measure_within_a_cap(generator):
    center = SciPyRotation.from_rotvec([1.0, -2.0, 0.5])
    quaternions = Rotation(center.as_quat(), 2.0).sample(2000, generator).numpy()
    angles = (SciPyRotation.from_quat(quaternions) * center.inv()).magnitude()
    assert follows(angles, lambda a: (a - np.sin(a)) / (2 - np.sin(2)))


def test_simplex_is_a_flat_dirichlet(generator):
    assert follows(Simplex(30).sample(2000, generator)[:, 7], stats.beta(1, 29).cdf)


def test_walks_reach_the_uniform_law_where_rejection_cannot(generator):
    orthant = Sphere(50, bounds=[(0, 1)] * 50).sample(500, generator)
    assert follows(orthant[:, 3] ** 2, stats.beta(0.5, 24.5).cdf)
    # Below a cap of 1/29, the shortfalls of 30 weights form a flat Dirichlet.
    capped = Simplex(30, [(0, 1 / 29)] * 30).sample(500, generator)
    assert follows(1 - 29 * capped[:, 3], stats.beta(1, 29).cdf)
    total = LinearConstraints(torch.ones(1, 12).double(), as_double([1]), torch.tensor([False]))
    corner = Box([(0, 1)] * 12, constraints=total).sample(300, generator)
    assert follows(corner[:, 3], stats.beta(1, 12).cdf)


def test_spd_eigenvalues_are_log_uniform(generator):
    spd = SPD(3, (1e-3, 1e3))
    values = torch.linalg.eigvalsh(spd.unpack(spd.sample(700, generator)))
    assert follows(values.log10().flatten(), stats.uniform(-3, 6).cdf)


def test_square_frames_have_both_determinants(generator):
    determinants = Stiefel(3, 3).sample(400, generator).view(-1, 3, 3).det()
    assert 0.4 < (determinants > 0).double().mean() < 0.6


def test_spd_distances_agree_with_scipy(generator):
    spd = SPD(3, (0.1, 10))
    x = spd.sample(2, generator)
    a, b = spd.unpack(x).numpy()
    flat = np.linalg.norm(scipy.linalg.logm(a) - scipy.linalg.logm(b))
    invariant = np.sum(np.log(scipy.linalg.eigvalsh(a, b)) ** 2)
    assert spd.dist(*x).item() == pytest.approx(flat)
    assert spd.geodesic_dist2(x, x)[0, 1].item() == pytest.approx(invariant)


def test_the_papers_projection_example():
    circle = Sphere(2, bounds=[(-1, 1), (-1, 0.6)])
    assert circle.confine(as_double([0.49, 0.87])).tolist() == pytest.approx([0.8, 0.6])


def test_no_sample_of_a_sphere_domain_is_nearer_than_the_projection(generator):
    domain = Sphere(3, [(0.1, 1), (-0.3, 1), (-1, 0.9)], [0, 0, 1], 0.9)
    x = Sphere(3, center=[1, 0, 0.5], max_angle=1.1).sample(40, generator)
    best = (x @ domain.sample(5000, generator).T).amax(-1)
    assert ((x * domain.confine(x)).sum(-1) >= best - 1e-9).all()


def test_polytope_projection_agrees_with_slsqp(generator):
    for _ in range(15):
        matrix = torch.nn.functional.normalize(normal(4, 6, generator=generator))
        limits = matrix @ uniform(6, generator=generator)
        constraints = LinearConstraints(matrix, limits, torch.tensor([True, False, False, False]))
        x = 2 * normal(1, 6, generator=generator)
        a, b, start = matrix.numpy(), limits.numpy(), x[0].numpy()
        reference = minimize(
            lambda z, start=start: np.sum((z - start) ** 2),
            np.zeros(6),
            method="SLSQP",
            bounds=[(0, 1)] * 6,
            constraints=[
                {"type": "eq", "fun": lambda z, a=a, b=b: b[:1] - a[:1] @ z},
                {"type": "ineq", "fun": lambda z, a=a, b=b: b[1:] - a[1:] @ z},
            ],
            tol=1e-13,
        )
        nearest, _ = project_onto_polytope(x, 0.0, 1.0, constraints)
        np.testing.assert_allclose(nearest[0], reference.x, atol=1e-5)
        assert constraints.violation(nearest) < 1e-11
