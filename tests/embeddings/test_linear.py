import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from scipy import stats
from scipy.optimize import linprog, minimize
from torch.testing import assert_close

from ax_manifold import embeddings
from ax_manifold.kernels import LinearEmbeddingKernel
from ax_manifold.manifolds import Box
from ax_manifold.manifolds.linalg import as_double, normal, uniform
from ax_manifold.models import fit_manifold_gp
from ax_manifold.optim import optimize_acqf_manifold


def by_quadratic_programming(basis, y):
    return minimize(
        lambda x: (np.sum((x - y @ basis) ** 2) / 2, x - y @ basis),
        np.zeros(basis.shape[1]),
        jac=True,
        method="SLSQP",
        bounds=[(-1, 1)] * basis.shape[1],
        constraints={"type": "eq", "fun": lambda x: basis @ x - y, "jac": lambda x: basis},
        options={"ftol": 1e-16, "maxiter": 500},
    ).x


def boundary_point(basis, direction):
    """The last point of the zonotope on a ray, and its one preimage, by linear programming."""
    size = basis.shape[1]
    result = linprog(
        -np.eye(size + 1)[-1],
        A_eq=np.c_[basis, -direction],
        b_eq=0 * direction,
        bounds=[(-1, 1)] * size + [(0, None)],
    )
    return basis @ result.x[:-1], result.x[:-1]


@pytest.mark.parametrize(("size", "latent_size"), [(5, 2), (40, 4), (60, 10)])
def test_gamma_agrees_with_general_solvers_up_to_the_boundary(size, latent_size, generator):
    zonotope = embeddings.ClippedEmbedding(size, latent_size, generator).zonotope
    basis = zonotope.basis.numpy()
    for direction in normal(5, latent_size, generator=generator).numpy():
        edge, preimage = boundary_point(basis, direction)
        y = torch.tensor(np.outer([0.2, 0.8, 0.999, 1], edge))
        x = zonotope.gamma(y)
        assert_close(x @ zonotope.basis.T, y, atol=1e-10, rtol=0)
        expected = [by_quadratic_programming(basis, row) for row in y[:3].numpy()]
        np.testing.assert_allclose(x, [*expected, preimage], atol=1e-8)
        assert zonotope.contains(torch.cat([y, 1.0001 * y[-1:]])).tolist() == [True] * 4 + [False]
        vertex = torch.tensor(np.sign(direction @ basis))[None]
        assert_close(zonotope.gamma(vertex @ zonotope.basis.T), vertex, atol=1e-8, rtol=0)


def test_the_papers_figure_1(generator):
    rembo = embeddings.ClippedEmbedding(2, 1, generator, "phi", matrix=as_double([[0.5], [0.2]]))
    assert rembo.in_minimal_set(as_double([[-5], [4.9], [5.1], [-6]])).tolist() == [
        True,
        True,
        False,
        False,
    ]
    # The optimum, at x2 = 0.52, is out of phi's reach from [-1, 1] but not out of gamma's.
    assert rembo.phi(as_double([[1], [2.6], [6]])).flatten().tolist() == pytest.approx(
        [0.5, 0.2, 1, 0.52, 1, 1]
    )
    assert rembo.zonotope.half_widths().item() == pytest.approx(0.7 / 0.29**0.5)
    y = as_double([[0.5 + 0.2 * 0.52]]) / 0.29**0.5
    assert rembo.zonotope.gamma(y)[0].tolist() == pytest.approx([1, 0.52])


def test_the_search_domain_of_gamma_covers_the_zonotope(generator):
    rembo = embeddings.ClippedEmbedding(30, 3, generator)
    x = rembo.zonotope.gamma(rembo.zonotope.sample(40, generator))
    assert_close(rembo.lift(rembo.project(x)), x, atol=1e-6, rtol=0)
    lifted = rembo.lift(rembo.latent.sample(40, generator))
    assert_close(rembo.zonotope.gamma(rembo.latent_coordinates(lifted)), lifted)


def test_zonotope_samples_are_uniform(generator):
    zonotope = embeddings.ClippedEmbedding(6, 2, generator).zonotope
    y = zonotope.sample(300, generator)
    assert (y.abs() <= zonotope.half_widths()).all()
    gauges = [
        np.linalg.norm(row) / np.linalg.norm(boundary_point(zonotope.basis.numpy(), row)[0])
        for row in y.numpy()
    ]
    assert stats.kstest(np.square(gauges), "uniform").pvalue > 1e-3


def test_psi_equals_the_papers_formula(generator):
    rembo = embeddings.ClippedEmbedding(20, 3, generator, "phi")
    basis, x = rembo.zonotope.basis.numpy(), rembo.phi(normal(6, 3, generator=generator))
    for point, ours in zip(x.numpy(), rembo.psi(x).numpy(), strict=True):
        z = basis.T @ basis @ point
        z /= max(1, np.abs(z).max())
        np.testing.assert_allclose(
            ours @ basis, (1 + np.linalg.norm(point - z) / np.linalg.norm(z)) * z
        )


@pytest.mark.parametrize("draw", [embeddings.gaussian_matrix, embeddings.hashing_matrix])
def test_cep_matrices_are_isometries_on_average(draw, generator):
    matrices = torch.stack([draw(3, 6, generator) for _ in range(4000)])
    assert_close((matrices.mT @ matrices).mean(0), torch.eye(6).double(), atol=0.05, rtol=0)


def test_cep_scales_and_clips_as_in_the_paper(generator):
    matrix = embeddings.gaussian_matrix(3, 16, generator)
    cep, x = embeddings.CondensingEmbedding(matrix), 4 * uniform(5, 16, generator=generator) - 2
    y = cep.project(x)
    np.testing.assert_allclose(y, np.clip(x.numpy() @ matrix.numpy().T / 4, -1, 1))
    np.testing.assert_allclose(cep.lift(y), np.clip(4 * y.numpy() @ matrix.numpy(), -1, 1))
    assert_close(cep.project(cep.modelled(y)), y)


def test_cep_takes_other_factors(generator):
    matrix = embeddings.hashing_matrix(2, 50, generator)
    cep = embeddings.CondensingEmbedding(matrix, down=0.2, up=1.0)
    x = 0.2 * uniform(5, 50, generator=generator)
    y = cep.project(x)
    assert_close(y, 0.2 * x @ matrix.mT)
    assert_close(cep.lift(y), y @ matrix)
    assert_close(cep.project(cep.modelled(y)), y)


FIXED = [embeddings.ClippedEmbedding, embeddings.HashingEmbedding, embeddings.PolytopeEmbedding]


@pytest.mark.parametrize("build", FIXED)
def test_the_kernel_tells_points_off_the_embedding_from_their_projections(build, generator):
    box = Box([(0, 10)] * 30)
    embedding = embeddings.FactorEmbedding(box, build(30, 3, generator))
    on = embedding.design(uniform(10, embedding.latent.unit_width, generator=generator), generator)
    assert box.contains(on).all()
    assert embedding.in_inner_units(embedding.inner.residual, on).abs().max() < 1e-6
    off = box.sample(10, generator)
    shadows = embedding.lift(embedding.project(off))
    assert LinearEmbeddingKernel(embedding)(off, shadows, diag=True).max() < 0.9


def test_alebo_never_clips(generator):
    alebo = embeddings.PolytopeEmbedding(50, 4, generator)
    x = alebo.lift(alebo.latent.sample(200, generator))
    assert torch.linalg.matrix_rank(x) == 4 and x.abs().max() == 1


@pytest.mark.parametrize("build", FIXED[:2])
def test_plain_botorch_runs_100000_variables(build, generator):
    """A D x D matrix would need 80 GB."""
    box = Box([(-1, 1)] * 100_000)
    embedding = embeddings.FactorEmbedding(box, build(100_000, 3, generator))
    x = embedding.design(uniform(5, embedding.latent.unit_width, generator=generator), generator)
    y = x[:, :1] - x[:, 1:2] ** 2
    model = fit_manifold_gp(x, y, LinearEmbeddingKernel(embedding))
    function = LogExpectedImprovement(model, y.max())
    point, _ = optimize_acqf_manifold(
        function, box, generator=generator, embedding=embedding, num_restarts=1, raw_samples=8
    )
    assert box.contains(point).all() and embedding.inner.residual(point).abs().max() < 1e-6
