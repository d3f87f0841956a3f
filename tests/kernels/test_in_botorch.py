"""Our kernels work wherever GPyTorch's do."""

import itertools
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.exceptions.warnings import OptimizationWarning
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.optim.utils import sample_all_priors
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats
from torch.testing import assert_close

from ax_manifold import kernels
from ax_manifold.embeddings import FactorEmbedding, PolytopeEmbedding
from ax_manifold.kernels.ard import ARDKernel
from ax_manifold.kernels.ard_specs import isotropic
from ax_manifold.manifolds import SPD, Box, Product, Sphere, Torus
from ax_manifold.manifolds.linalg import as_double, normal

SPHERE, MATRICES, BOX = Sphere(3), SPD(2, (0.1, 10)), Box([(-1, 1)] * 5)
MIXED = Product([SPHERE, Box([(0, 5)] * 2)])
ALEBO = FactorEmbedding(BOX, PolytopeEmbedding(5, 2, torch.Generator().manual_seed(0)))
CASES = {
    "extrinsic": (MIXED, kernels.ExtrinsicKernel),
    "geodesic": (MATRICES, partial(kernels.GeodesicGaussianKernel, beta_min=0.02)),
    "laplace": (SPHERE, kernels.GeodesicLaplaceKernel),
    "linear": (BOX, lambda m, **options: kernels.LinearEmbeddingKernel(ALEBO, **options)),
    "log_euclidean": (MATRICES, kernels.LogEuclideanKernel),
    "nested": (Sphere(4), partial(kernels.NestedKernel, frame=torch.eye(4, 2).double())),
    "product": (
        MIXED,
        lambda m, **options: kernels.ProductManifoldKernel(
            m, [kernels.ExtrinsicKernel(factor) for factor in m.factors], **options
        ),
    ),
    "intrinsic": (MIXED, kernels.intrinsic_kernel),
    "torus": (Torus(2), kernels.TorusMaternKernel),
    "zonal": (SPHERE, kernels.ZonalMaternKernel),
    "two_scales": (MIXED, lambda m, **options: ARDKernel(isotropic(m), **options)),
}


@pytest.fixture(autouse=True)
def seeded_priors():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.fixture(params=CASES)
def case(request, generator):
    manifold, build = CASES[request.param]
    return partial(build, manifold), manifold.sample(24, generator)


def separate(build, batched, index):
    kernel = build()
    for own, values in zip(kernel.parameters(), batched.parameters(), strict=True):
        own.data.copy_(values[index])
    return kernel


def mll_of(model):
    return ExactMarginalLogLikelihood(model.likelihood, model)


@pytest.mark.parametrize("shape", [(), (2,)])
def test_every_hyperparameter_is_drawn_anew_within_its_bounds(case, shape):
    kernel = case[0](batch_shape=shape)
    for _ in range(5):
        before = [parameter.detach().clone() for parameter in kernel.parameters()]
        sample_all_priors(kernel)
        for old, (_, new, bounds) in zip(
            before, kernel.named_parameters_and_constraints(), strict=True
        ):
            assert new.shape == old.shape and bounds.check(new)
            assert len(torch.cat([old.unique(), new.flatten()]).unique()) == (
                len(old.unique()) + new.numel()
            )


def test_draws_follow_the_truncated_prior_and_torchs_seed():
    kernel, draws = kernels.GeodesicGaussianKernel(SPHERE, 6.5, batch_shape=(2000,)), []
    for _ in range(2):
        torch.manual_seed(1)
        sample_all_priors(kernel)
        draws.append(kernel.log_lengthscale.detach().flatten().tolist())
    centre = np.log(SPHERE.spread)
    prior = stats.truncnorm(-5, np.log(13**-0.5) - centre, loc=centre)
    assert stats.kstest(draws[0], prior.cdf).pvalue > 0.01
    assert draws[0] == draws[1]


def test_a_failed_fit_is_retried_from_other_hyperparameters(generator):
    x, kernel, starts = SPHERE.sample(10, generator), kernels.ZonalMaternKernel(SPHERE), []

    def fails_once(mll, **options):
        starts.append(kernel.lengthscale.item())
        if len(starts) == 1:
            warnings.warn("Stuck.", OptimizationWarning, stacklevel=1)
        return fit_gpytorch_mll_scipy(mll, options={"maxiter": 2}, **options)

    model = SingleTaskGP(x, x[:, :1], covar_module=ScaleKernel(kernel))
    with pytest.warns(OptimizationWarning, match="Stuck"):
        fit_gpytorch_mll(mll_of(model), optimizer=fails_once)
    assert len(set(starts)) == 2


def test_batches_equal_separate_kernels(case):
    build, x = case
    kernel = build(batch_shape=torch.Size([2, 3]))
    sample_all_priors(kernel)
    a, b = x.view(2, 1, 3, 4, -1), x[:4]  # one dimension more than the kernel, and none
    lazy, diagonal = kernel(a, b), kernel(a, b, diag=True)
    for i, j in itertools.product(range(2), range(3)):
        expected = separate(build, kernel, (i, j))(a[:, 0, j], b).to_dense()
        assert_close(lazy.to_dense()[:, i, j], expected)
        assert_close(diagonal[:, i, j], expected.diagonal(dim1=-2, dim2=-1))
    assert_close(kernel[1, 2](a[:, 0, 2], b).to_dense(), expected)
    assert_close(kernel[1].expand_batch(torch.Size([2, 3]))(a, b).to_dense()[:, 0, 2], expected)
    scaled = ScaleKernel(kernel).double()
    assert_close(scaled(x)[1, 2].to_dense(), scaled(x).to_dense()[1, 2])


@pytest.mark.parametrize("layout", ["outputs", "data"])
def test_a_batched_model_equals_separate_models(case, layout, generator):
    build, x = case
    kernel, y = build(batch_shape=(2,)), normal(2, 8, 1, generator=generator)
    sample_all_priors(kernel)
    inputs = x[:8].expand(2, -1, -1) if layout == "outputs" else x[:16].view(2, 8, -1)
    data = (x[:8], y[..., 0].T) if layout == "outputs" else (inputs, y)

    def evaluate(model):
        value = mll_of(model)(model(*model.train_inputs), model.train_targets)
        gradients = torch.autograd.grad(value.sum(), [*model.covar_module.parameters()])
        return value, gradients, model.posterior(x[20:])

    values, gradients, posterior = evaluate(SingleTaskGP(*data, covar_module=ScaleKernel(kernel)))
    for i in range(2):
        module = ScaleKernel(separate(build, kernel, i))
        value, gradient, expected = evaluate(SingleTaskGP(inputs[i], y[i], covar_module=module))
        assert_close(values[i], value)
        assert_close([each[i] for each in gradients], list(gradient))
        pick = (..., slice(i, i + 1)) if layout == "outputs" else i
        assert_close(posterior.mean[pick], expected.mean)
        assert_close(posterior.variance[pick], expected.variance)


def test_batch_cross_validation_fits_each_fold(case):
    build, x = case
    kernel, folds = build(batch_shape=(4,)), gen_loo_cv_folds(x[:4], x[:4, :1])
    results = batch_cross_validation(
        SingleTaskGP,
        ExactMarginalLogLikelihood,
        folds,
        fit_args={"optimizer_kwargs": {"options": {"maxiter": 2}}},
        model_init_kwargs={"covar_module": kernel},
    )
    assert any(not values[0].equal(values[1]) for values in kernel.parameters())
    alone = SingleTaskGP(
        folds.train_X[1], folds.train_Y[1], covar_module=separate(build, kernel, 1)
    )
    alone.likelihood.noise = results.model.likelihood.noise[1].detach()
    alone.mean_module.constant = results.model.mean_module.constant[1].detach()
    assert_close(results.posterior.mean[1], alone.posterior(folds.test_X[1]).mean)


def test_active_dims_pick_the_points_columns(case):
    build, x = case
    wide = torch.cat([torch.ones_like(x[:, :2]), x], -1)
    kernel, expected = build(active_dims=range(2, wide.shape[-1])), build()(x).to_dense()
    assert_close(kernel(wide).to_dense(), expected)
    scaled = ScaleKernel(kernel).double()
    assert_close(scaled(wide).to_dense(), scaled.outputscale * expected)


def test_a_product_broadcasts_its_factors_and_lengthscales_are_set_by_batch(generator):
    first = kernels.GeodesicLaplaceKernel(SPHERE, batch_shape=(2,))
    second, space = kernels.GeodesicLaplaceKernel(SPHERE), Product([SPHERE, SPHERE])
    first.lengthscale, second.lengthscale = as_double([0.5, 2.0]), 3.0
    a, b = space.sample(2, generator)
    arcs = (a * b).view(2, 3).sum(-1).acos()
    found = kernels.ProductManifoldKernel(space, [first, second])(a[None], b[None]).to_dense()
    assert_close(found.flatten(), (-arcs[0] / as_double([0.5, 2.0]) - arcs[1] / 3).exp())
    with pytest.raises(ValueError, match="active_dims"):
        kernels.ProductManifoldKernel(
            space, [first, kernels.ExtrinsicKernel(SPHERE, active_dims=[0, 1, 2])]
        )
