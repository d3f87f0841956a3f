"""The closed-form acquisition functions, against BoTorch's and against sampling."""

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.utils.multi_objective.hypervolume import Hypervolume
from scipy.stats import norm
from torch.testing import assert_close

from ax_manifold.kernels.stretchings import isotropic
from ax_manifold.manifolds import Product, Sphere
from ax_manifold.models.fitting import fit_kernels
from ax_manifold.models.likelihood import Observations
from ax_manifold.policy import gain
from ax_manifold.policy.goals import Goals

SPACE = Product([Sphere(4)])


@pytest.fixture
def fits(generator):
    x = SPACE.sample(10, generator)
    outcomes = [(3 * x[:, i]).sin() for i in range(3)]
    data = [Observations(x, (y - y.mean()) / y.std()) for y in outcomes]
    return [fit_kernels({"round": isotropic(SPACE)}, each) for each in data]


def score(fits, weights, matrix=(), limits=(), thresholds=-np.inf, acquisition="ei"):
    weights, beliefs = np.array(weights, float), [fit.belief() for fit in fits]
    goals = Goals(
        weights, np.full(len(weights), thresholds), np.reshape(matrix, (-1, 3)), np.array(limits)
    )
    return gain.Score(gain.gain(beliefs, goals, acquisition, beliefs[0].x, np.ones(10, bool))[0])


def test_log_ei_and_its_gradient_agree_with_botorchs(fits, generator):
    points = SPACE.sample(30, generator).requires_grad_()
    ours = score(fits, [[-1, 0, 0]])(points)
    best = fits[0].belief().fitted.min()
    theirs = LogExpectedImprovement(fits[0].model(), best, maximize=False)(points[:, None])
    assert_close(ours, theirs, rtol=1e-5, atol=1e-5)
    assert_close(
        *(torch.autograd.grad(v.sum(), points)[0] for v in (ours, theirs)), rtol=1e-4, atol=1e-4
    )


def test_log_improvement_is_finite_and_increasing_far_into_both_tails():
    values, slopes = gain.log_improvement(np.array([-1e9, -1e5, -50, -1, 0, 6.9, 7.1, 1e9]))
    assert np.isfinite(values).all() and (np.diff(values) > 0).all() and (slopes > 0).all()


def test_a_constraint_on_a_sum_multiplies_by_its_chance(fits, generator):
    points = SPACE.sample(5, generator)
    (a, va), (b, vb) = (fit.belief().predict(points) for fit in fits[1:])
    chance = norm.logcdf((6 - a - 2 * b) / np.sqrt(va + 4 * vb))
    difference = score(fits, [[1, 0, 0]], [0, 1, 2], [6.0])(points) - score(fits, [[1, 0, 0]])(
        points
    )
    np.testing.assert_allclose(difference, chance, atol=1e-9)


@pytest.mark.parametrize("objectives", [2, 3])
def test_hypervolume_improvement_equals_its_mean_over_samples(fits, objectives, generator):
    function, points = (
        score(fits, np.eye(3)[:objectives], thresholds=-1.5),
        SPACE.sample(20, generator),
    )
    point, volume = (
        points[[int(function(points).argmax())]],
        Hypervolume(torch.full((objectives,), -1.5).double()),
    )
    known = torch.tensor(np.array([fit.belief().fitted for fit in fits[:objectives]]).T)
    mean, variance = np.array([fit.belief().predict(point) for fit in fits[:objectives]])[..., 0].T
    draws = torch.quasirandom.SobolEngine(objectives, True, 0).draw(512, dtype=torch.float64)
    samples = torch.tensor(mean + variance**0.5 * norm.ppf(draws))

    def dominated(y):
        return volume.compute(y[gain.undominated(y.numpy())])

    expected = np.mean([dominated(torch.cat([known, y[None]])) for y in samples]) - dominated(known)
    ours = function(point).exp().item()
    assert ours == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"weights": [[1, 0, 0], [0, -1, 0]], "matrix": [0, 0, 1], "limits": [0.5]},
        {"weights": [[1, -2, 0]], "acquisition": "pi"},
        {"weights": [[1, 0, 0]], "acquisition": "ucb"},
    ],
)
def test_gradients_agree_with_differences(fits, options, generator):
    assert torch.autograd.gradcheck(
        score(fits, **options), SPACE.sample(3, generator).requires_grad_(), rtol=1e-3
    )
