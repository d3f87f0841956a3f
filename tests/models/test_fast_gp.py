"""The closed-form derivatives, against autograd through the GPyTorch kernels and BoTorch."""

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from ax_manifold.kernels import ard_specs
from ax_manifold.kernels.ard import ARDKernel
from ax_manifold.manifolds import Box, Product, Simplex, Sphere, Torus
from ax_manifold.models import ManifoldGP
from ax_manifold.models.evaluators import evaluator_of
from ax_manifold.models.fast_gp import FastGP
from ax_manifold.models.feasibility import FeasibilityModel, propagate
from ax_manifold.models.likelihood import MarginalLikelihood, Observations
from ax_manifold.models.predictive import predict_with
from ax_manifold.models.query import QueryPoints

SPACE = Product([Sphere(3), Torus(2, [360, 120]), Box([(0, 10)] * 9), Torus(1), Simplex(3)])
KERNELS = {
    "isotropic": ard_specs.isotropic(SPACE),
    "per_direction": ard_specs.ard(SPACE),
    "harmonic": ard_specs.harmonic(SPACE),
    "blend": ard_specs.blend(SPACE),
    "sparse_ard": ard_specs.sparse_ard(SPACE, [8, 12]),
}


@pytest.fixture(params=KERNELS)
def fitted(request, generator):
    x = SPACE.sample(20, generator)
    data = Observations(x, (2 * x[:, 0] + x[:, 6] / 5).exp(), None, -1)
    objective = MarginalLikelihood(KERNELS[request.param], data)
    vector = objective.initial + 0.2 * np.random.default_rng(0).normal(size=len(objective.initial))
    vector[1] = -5
    return objective, vector


def gradient(model, x, by_mean, by_deviation):
    query = QueryPoints(x)
    mean, deviation, vjp = model.posterior(query)
    vjp(np.full(len(x), by_mean), np.full(len(x), by_deviation))
    value = query.attach(by_mean * mean + by_deviation * deviation)
    return value, torch.autograd.grad(value.sum(), x)[0]


def test_the_likelihood_and_its_gradient_equal_autograds(fitted):
    objective, vector = fitted
    twin = MarginalLikelihood(ARDKernel(objective.evaluator.spec), objective.data)
    for ours, theirs in zip(objective(vector), twin(vector), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9)


def test_the_fast_gp_equals_the_botorch_model_with_its_gradients(fitted, generator):
    fast, model = FastGP(*fitted), ManifoldGP(*fitted)
    x = SPACE.sample(7, generator).requires_grad_()
    normal = model(x)
    expected = 2 * normal.mean - 3 * normal.variance.sqrt()
    value, slopes = gradient(fast, x, 2.0, -3.0)
    assert_close(value, expected)
    assert_close(slopes, torch.autograd.grad(expected.sum(), x)[0])
    told, (mean, variance) = predict_with(fast, x), model.predict(x)
    np.testing.assert_allclose([told.mean, told.half_width**2], [mean, variance], rtol=1e-8)
    plain = SingleTaskGP.__call__(model, x)  # GPyTorch's own posterior
    assert_close(plain.covariance_matrix, normal.covariance_matrix)
    np.testing.assert_allclose(fast.warp.untransform(fast.targets), fast.data.y)


def test_fantasizing_equals_conditioning_on_the_mean(fitted, generator):
    x = SPACE.sample(6, generator)
    normal = ManifoldGP(*fitted)(x)
    known, across, rest = (
        normal.covariance_matrix[s]
        for s in np.s_[(slice(2), slice(2)), (slice(2), slice(2, 6)), (slice(2, 6), slice(2, 6))]
    )
    believer = FastGP(*fitted).condition_on_pending(x[:2])
    mean, deviation, _ = believer.posterior(QueryPoints(x[2:]))
    np.testing.assert_allclose(mean, normal.mean[2:])
    expected = (rest - across.T @ known.inverse() @ across).diagonal()
    np.testing.assert_allclose(deviation**2, expected, rtol=1e-4)
    twin = believer.botorch_model().posterior(x[2:])
    np.testing.assert_allclose([twin.mean[:, 0], twin.variance[:, 0]], [mean, expected], rtol=1e-4)


def test_the_twins_have_the_same_bounds(fitted):
    spec = fitted[0].evaluator.spec
    assert evaluator_of(spec).bounds == evaluator_of(ARDKernel(spec)).bounds


def test_leaving_one_out_equals_solving_without_it(fitted):
    fast = FastGP(*fitted)
    covariance = np.linalg.inv(fast.precision())
    weights = np.linalg.solve(covariance[1:, 1:], covariance[0, 1:])
    mean = fast.constant + weights @ (fast.targets[1:] - fast.constant)
    std = (covariance[0, 0] - weights @ covariance[0, 1:]) ** 0.5
    np.testing.assert_allclose(np.array(fast.leave_one_out())[:, 0], [mean, std], rtol=1e-6)


def test_the_classifiers_evidence_is_near_the_exact_orthant_probability():
    places = np.array([0.0, 0.4, 0.9, 1.5, 2.2])
    prior = np.exp(-((places[:, None] - places) ** 2) / 2) + 0.01 * np.eye(5)
    signs = np.array([1, 1, 1, -1, -1])
    exact = multivariate_normal(cov=prior * np.outer(signs, signs), seed=0).cdf(np.zeros(5))
    assert propagate(prior, signs > 0, 1e-9).evidence == pytest.approx(np.log(exact), abs=0.1)


def test_the_classifiers_gradient_agrees_with_differences(generator):
    x, points = SPACE.sample(30, generator), SPACE.sample(4, generator).requires_grad_()
    model = FeasibilityModel(SPACE, x, (x[:, 0] > 0).numpy(), 0.6, 0.01)
    step = 1e-6 * torch.randn(points.shape, generator=generator, dtype=torch.float64)
    (ahead, _), (behind, _) = (gradient(model, points + s, 2.0, -3.0) for s in (step, -step))
    assert_close(
        (gradient(model, points, 2.0, -3.0)[1] * step).sum(-1),
        (ahead - behind) / 2,
        rtol=1e-5,
        atol=1e-12,
    )


def test_the_gradient_under_a_given_noise_and_a_warp_agrees_with_differences(fitted):
    objective, vector = fitted
    fixed = objective.with_noise(0.05)
    step = 1e-6 * np.random.default_rng(1).normal(size=len(vector))
    difference = (fixed(vector + step)[0] - fixed(vector - step)[0]) / 2
    assert fixed.warped and fixed(vector)[1] @ step == pytest.approx(difference, rel=1e-5)
