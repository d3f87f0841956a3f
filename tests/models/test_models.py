import copy

import numpy as np
import pytest
import scipy.linalg
import torch
from botorch.exceptions.warnings import OptimizationWarning
from botorch.models import SingleTaskGP
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import GammaPrior
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from ax_manifold.kernels import ExtrinsicKernel, NestedKernel, intrinsic_kernel
from ax_manifold.manifolds import SPD, Box, Product, Sphere
from ax_manifold.manifolds.linalg import as_double, logm, normal, normalize, orthonormalize
from ax_manifold.models import fit_manifold_gp, fit_nested_gp
from ax_manifold.models.auto import auto_candidates, auto_kernels
from ax_manifold.models.likelihood import (
    PRIOR_MEAN,
    PRIOR_STD,
    MarginalLikelihood,
    Observations,
)
from ax_manifold.models.selection import select_model
from ax_manifold.models.transforms import PowerWarp

SPACE = Product([Sphere(4), Box([(0, 10)] * 2)])


@pytest.fixture
def data(generator):
    x = SPACE.sample(25, generator)
    return x, (3 * x[:, 0] + x[:, 4] / 5).exp() + 0.3 * normal(25, generator=generator)


def in_plain_botorch(model):
    names = ("likelihood", "covar_module", "mean_module", "outcome_transform")
    x, y, _, _ = model.observations
    return SingleTaskGP(x, y[:, None], **{name: getattr(model, name) for name in names}).eval()


def test_loss_is_scipys_normal_density_and_the_priors(data):
    x, y = data
    kernel = ExtrinsicKernel(SPACE)
    objective = MarginalLikelihood(kernel, Observations(x, y))
    vector = objective.initial + np.r_[0.4, 9.0, np.zeros(len(objective.initial) - 2)]
    covariance = np.exp(0.4) * (kernel(x).to_dense().detach().numpy() + np.exp(-3) * np.eye(25))
    targets, weights = ((y - y.mean()) / y.std()).numpy(), np.linalg.solve(covariance, np.ones(25))
    density = multivariate_normal(
        np.full(25, weights @ targets / weights.sum()), covariance
    ).logpdf(targets)
    prior = np.sum(((vector[:4] - PRIOR_MEAN) / PRIOR_STD) ** 2) / 2
    assert objective(vector)[0] == pytest.approx(
        prior - density - 12.5 * np.log(2 * np.pi), rel=1e-5
    )


@pytest.mark.parametrize(
    "build",
    [
        intrinsic_kernel,
        *(lambda m, name=name: auto_kernels(m)[name] for name in auto_kernels(SPACE)),
        lambda m: NestedKernel(m, torch.eye(4, 2).double()),
    ],
)
def test_loss_gradient_agrees_with_differences(build, data):
    objective = MarginalLikelihood(build(SPACE), Observations(*data, goal=-1))
    rng = np.random.default_rng(0)
    vector = objective.initial + 0.1 * rng.normal(size=len(objective.initial))
    vector[1] = -4
    for step in 1e-5 * rng.normal(size=(4, len(vector))):
        difference = (objective(vector + step)[0] - objective(vector - step)[0]) / 2
        assert objective(vector)[1] @ step == pytest.approx(difference, rel=1e-4)


@pytest.mark.parametrize("goal", [0, -1])
@pytest.mark.parametrize("variance", [None, 0.09])
def test_closed_form_agrees_with_botorchs_posterior(data, generator, goal, variance):
    x, y = data
    variances = variance and torch.full((25, 1), variance).double()
    model, points = (
        fit_manifold_gp(x, y[:, None], SPACE, variances, goal),
        SPACE.sample(9, generator),
    )
    batches = points.view(3, 3, -1)
    fast, (mean, spread) = model(batches), model.predict(points)
    plain = in_plain_botorch(model)
    posterior = plain.posterior(points)
    assert_close(fast.mean, plain(batches).mean, rtol=1e-6, atol=1e-6)
    assert_close(fast.covariance_matrix, plain(batches).covariance_matrix, rtol=1e-5, atol=1e-6)
    assert_close(mean, posterior.mean[:, 0], rtol=1e-6, atol=1e-6)
    assert_close(spread, posterior.variance[:, 0], rtol=1e-5, atol=1e-6)


def test_a_model_conditioned_on_a_new_observation_uses_it(data, generator):
    model, point = fit_manifold_gp(data[0], data[1][:, None], SPACE), SPACE.sample(1, generator)
    before = model.posterior(point).mean
    assert model.condition_on_observations(point, before + 50).posterior(point).mean > before + 5
    assert_close(model.posterior(point).mean, before)


@pytest.mark.parametrize("power", [0.01, 1.0, 2.0])
def test_warp_is_increasing_and_invertible_beyond_the_data(data, power):
    warp = PowerWarp(data[1], -1, as_double(power), as_double(0.05))
    values = torch.linspace(-50, 200, 40).double()[:, None]
    warped = warp(values)[0]
    assert (warped.diff(dim=0) > 0).all()
    assert_close(warp.untransform(warped)[0], values)


def test_a_long_tail_is_warped_and_real_noise_is_not_chased(generator):
    sphere = Sphere(3)
    x = sphere.sample(60, generator)
    assert fit_manifold_gp(x, (4 * x[:, :1]).exp(), sphere, goal=-1).hyperparameters[2] < 0.3
    model = fit_manifold_gp(x, x[:, :1] + 0.2 * normal(60, 1, generator=generator), sphere, goal=-1)
    assert (model.predict(x)[0] - x[:, 0]).std() < 0.1


def test_forecasts_pick_per_direction_lengthscales_when_few_variables_matter(generator):
    box = Box([(-1, 1)] * 12)
    x = box.sample(60, generator)
    data = Observations(x, (3 * x[:, 0]).sin() * x[:, 5])
    selection = select_model(auto_candidates(Product([box])), data)
    assert selection.state.kernels["ard"].score > selection.state.kernels["isotropic"].score + 5
    stretches = copy.deepcopy(selection.best.model()).kernel.log_stretch
    assert sorted(stretches.topk(2).indices.tolist()) == [0, 5]


@pytest.mark.parametrize(
    "build",
    [
        lambda: RBFKernel(ard_num_dims=3),
        lambda: ScaleKernel(MaternKernel(lengthscale_prior=GammaPrior(3.0, 3.0))),
        lambda: RBFKernel(active_dims=[0]) + LinearKernel(),
    ],
)
def test_any_gpytorch_kernel_can_be_fitted(build, generator):
    x, new = Sphere(3).sample(60, generator).split(30)
    kernel = build()
    model = fit_manifold_gp(x, (2 * x[:, :1]).sin() + x[:, 1:2], kernel)
    mean, variance = model.predict(new)
    assert model.kernel is kernel
    assert (mean - (2 * new[:, 0]).sin() - new[:, 1]).abs().mean() < 0.05
    assert_close(variance, model.posterior(new).variance[:, 0], rtol=1e-4, atol=1e-8)


def test_a_fit_that_fails_warns_and_still_predicts(data):
    class Indefinite(ExtrinsicKernel):
        def correlate(self, comparison):
            return 3 * super().correlate(comparison) - 2 - 0.5 * torch.eye(*comparison[0].shape)

    with pytest.warns(OptimizationWarning, match="fit failed"):
        model = fit_manifold_gp(data[0], data[1][:, None], Indefinite(SPACE))
    assert model.predict(data[0])[0].isfinite().all()


@pytest.mark.parametrize("latent_size", [3, None, 4])
def test_planted_sphere_is_recovered(generator, latent_size):
    sphere, frame = Sphere(12), orthonormalize(normal(12, 3, generator=generator))
    x = sphere.sample(150, generator)
    z = normalize(x @ frame)
    y = z[:, 0] + z[:, 1] ** 2 - 2 * z[:, 2] * z[:, 0]
    found = fit_nested_gp(x, y[:, None], sphere, latent_size).kernel.frame
    assert found.shape == (12, latent_size or 3)
    assert scipy.linalg.subspace_angles(found, frame).max() < (0.15 if latent_size == 4 else 0.05)


def test_latent_size_grows_to_what_the_data_need(generator):
    sphere, frame = Sphere(10), orthonormalize(normal(10, 5, generator=generator))
    x = sphere.sample(200, generator)
    y = normalize(x @ frame) ** 2 @ as_double([2, -2, 1, -1, 0])
    assert fit_nested_gp(x, y[:, None], sphere).kernel.frame.shape[1] in (5, 6)


@pytest.mark.parametrize("distance", ["exact", "approximate"])
def test_planted_spd_subspace_is_recovered(generator, distance):
    spd, frame = SPD(5, (0.5, 2)), orthonormalize(normal(5, 2, generator=generator))
    x = spd.sample(100, generator)
    y = (
        (logm(frame.T @ spd.unpack(x) @ frame) - as_double([[0.3, 0.1], [0.1, -0.4]]))
        .square()
        .sum((1, 2))
    )
    found = fit_nested_gp(x, y[:, None], spd, 2, distance).kernel.frame
    assert scipy.linalg.subspace_angles(found, frame).max() < 0.1
