"""However BoTorch changes a model, every answer equals the textbook formula for the new one."""

import copy
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from botorch.cross_validation import loo_cv
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim.utils import sample_all_priors
from botorch.sampling import SobolQMCNormalSampler
from botorch.settings import propagate_grads
from gpytorch.kernels import MaternKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.spatial.distance import cdist
from torch.testing import assert_close

from ax_manifold.kernels import ExtrinsicKernel, ZonalMaternKernel
from ax_manifold.manifolds import Sphere
from ax_manifold.manifolds.linalg import as_double, normal, normalize
from ax_manifold.models import ManifoldGP, fit_manifold_gp
from ax_manifold.models.likelihood import MarginalLikelihood, Observations

pytestmark = pytest.mark.filterwarnings("error", "ignore::DeprecationWarning")

SPHERE = Sphere(3)
RANDOM = torch.Generator().manual_seed(0)
X, NEW, POINTS = SPHERE.sample(20, RANDOM).split([14, 2, 4])
Y = (2 * X[:, 0]).exp() + 0.3 * normal(14, generator=RANDOM)
NEW_Y, NEW_NOISE = as_double([[9.0], [-1.0]]), as_double([[0.3], [1e-8]])
VECTOR = np.array([0.3, -3.0, 0.5, -1.0, -0.2])
KINDS = {
    "learned": Observations(X, Y),
    "known": Observations(X, Y, torch.linspace(0.05, 0.2, 14).double()),
    "warped": Observations(X, Y, None, -1),
    "warped_partly_exact": Observations(X, Y, as_double([0.0, np.nan] * 7), -1),
}


def build(data, vector=VECTOR):
    return ManifoldGP(MarginalLikelihood(ExtrinsicKernel(SPHERE), data), vector)


@pytest.fixture(params=KINDS)
def model(request):
    built = build(KINDS[request.param])
    built.posterior(POINTS), built.predict(POINTS)  # fills the caches
    return built


def state(model):
    """Read from GPyTorch's attributes, never from a cache."""
    values = {
        "x": model.train_inputs[0],
        "targets": model.train_targets,
        "noise": model.likelihood.noise.expand_as(model.train_targets),
        "scale": model.covar_module.outputscale,
        "constant": model.mean_module.constant,
        "lengthscale": model.covar_module.base_kernel.metrics[0].lengthscale,
    }
    return {name: value.detach().numpy().copy() for name, value in values.items()}


def formula(x, targets, noise, scale, constant, lengthscale):
    def k(a, b):
        r = 5**0.5 * cdist(a, b) / lengthscale
        return scale * (1 + r + r * r / 3) * np.exp(-r)

    gain = np.linalg.solve(k(x, x) + np.diag(noise), k(x, POINTS)).T
    return constant + gain @ (targets - constant), k(POINTS, POINTS) - gain @ k(x, POINTS)


def in_users_units(model, mean, variance):
    def undo(values):
        return model.outcome_transform.untransform(as_double(values)[:, None])[0][:, 0]

    return undo(mean), ((undo(mean + variance**0.5) - undo(mean - variance**0.5)) / 2) ** 2


def check(model, expected):
    mean, covariance = formula(**expected)
    for noisy in (False, True):
        wanted = in_users_units(model, mean, np.diag(covariance) + noisy * expected["noise"].mean())
        assert_close(model.predict(POINTS, noisy), wanted)
        posterior = model.posterior(POINTS, observation_noise=noisy)
        assert_close((posterior.mean[:, 0], posterior.variance[:, 0]), wanted)
    assert_close(model(POINTS).covariance_matrix, as_double(covariance))
    assert_close(model.closed_form(POINTS)[0], as_double(mean))
    x, y, _, _ = model.observations
    assert_close(x, as_double(expected["x"]))
    assert_close(model.outcome_transform(y[:, None])[0][:, 0], as_double(expected["targets"]))
    scale, *_, lengthscale = np.exp(model.hyperparameters)
    assert scale == pytest.approx(expected["scale"])
    assert lengthscale * SPHERE.spread == pytest.approx(expected["lengthscale"][0])


def grown(before, targets, noise):
    new = {"x": NEW, "targets": targets, "noise": noise}
    return before | {name: np.concatenate([before[name], new[name].numpy()]) for name in new}


def test_an_unchanged_model_returns_what_it_was_given_and_keeps_its_factor(model, request):
    data, factor = KINDS[request.node.callspec.params["model"]], model.closed_form
    check(model, state(model))
    assert_close(model.observations, data[:4], rtol=0, atol=0, equal_nan=True)
    assert model.hyperparameters.tolist() == VECTOR.tolist()
    assert model.closed_form is factor


CHANGES = {
    "lengthscale": lambda m: setattr(m.kernel.metrics[0], "lengthscale", 0.4),
    "outputscale": lambda m: setattr(m.covar_module, "outputscale", 5.0),
    "constant": lambda m: setattr(m.mean_module, "constant", 2.0),
    "noise": lambda m: setattr(m.likelihood, "noise", m.likelihood.noise + 0.5),
    "targets": lambda m: m.set_train_data(targets=m.train_targets.flip(0)),
    "targets_in_place": lambda m: m.train_targets.neg_(),
    "inputs": lambda m: m.set_train_data(inputs=-X),
    "kernel": lambda m: setattr(m.covar_module, "base_kernel", ExtrinsicKernel(SPHERE)),
    "priors": sample_all_priors,
}
COPIES = {
    "deepcopy": copy.deepcopy,
    "pickle": lambda m: pickle.loads(pickle.dumps(m)),
    "subset": lambda m: m.subset_output([0]),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_reaches_every_answer(model, change):
    before = model.predict(POINTS)[0]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        CHANGES[change](model)
    with torch.no_grad():
        check(model, state(model))
    assert (model.predict(POINTS)[0] - before).abs().max() > 1e-3


@pytest.mark.parametrize("how", COPIES)
def test_a_copy_changes_alone(model, how):
    before, other = state(model), COPIES[how](model)
    check(other, before)
    other.kernel.metrics[0].lengthscale = 0.4
    check(other, before | {"lengthscale": np.array([0.4])})
    check(model, before)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("training", [False, True])
def test_conditioning(model, given, training):
    before, targets = state(model), model.outcome_transform(NEW_Y)[0][:, 0]
    options = {"noise": NEW_NOISE} if given else {}
    new = model.train(training).condition_on_observations(NEW, NEW_Y, **options)
    noise = NEW_NOISE[:, 0] if given else as_double([before["noise"].mean()] * 2)
    check(new, grown(before, targets, noise))
    check(new.train().eval(), grown(before, targets, noise))
    assert_close(new.observations.y, torch.cat([Y, NEW_Y[:, 0]]))
    check(model, before)


@pytest.mark.parametrize("given", [False, True])
def test_a_model_list_conditions_each_model(given):
    models = [build(KINDS["learned"]), build(KINDS["warped"])]
    both, noise = ModelListGP(*models), as_double([[0.3], [0.1]])
    for i in range(2):
        options = {"noise": noise[i].repeat(1, 2)} if given else {}
        both = both.condition_on_observations([NEW[i, None]] * 2, NEW_Y[i].repeat(1, 2), **options)
    for index, old in enumerate(models):
        targets, variances = old.outcome_transform(NEW_Y, noise)
        variances = variances[:, 0] if given else old.likelihood.noise.expand(2)
        check(both.models[index], grown(state(old), targets[:, 0], variances))
        assert_close(both.posterior(POINTS).mean[:, index], both.models[index].predict(POINTS)[0])


@pytest.mark.parametrize("given", [None, NEW_NOISE])
def test_fantasies_and_a_later_change_to_them(model, given):
    before = state(model)
    fantasies = model.fantasize(NEW, SobolQMCNormalSampler(torch.Size([3]), seed=0), given)
    noise = as_double([before["noise"].mean()] * 2) if given is None else given[:, 0]
    for scale in (before["scale"], 4.0):
        fantasies.covar_module.outputscale = as_double(scale)
        (means, variances), posterior = fantasies.predict(POINTS), fantasies.posterior(POINTS)
        assert_close((posterior.mean[..., 0], posterior.variance[..., 0]), (means, variances))
        for index, targets in enumerate(fantasies.train_targets[:, -2:]):
            mean, covariance = formula(**grown(before, targets, noise) | {"scale": scale})
            wanted = in_users_units(model, mean, np.diag(covariance))
            assert_close((means[index], variances[index]), wanted)
    assert fantasies.observations.y.shape == (3, 16)
    with pytest.raises(ValueError, match="no closed form"):
        _ = fantasies.closed_form


@pytest.mark.parametrize("batch", [(), (3,)])
def test_gradients_reach_the_points_conditioned_on(batch):
    model = build(KINDS["learned"])

    def mean(x):
        new = model.condition_on_observations(x.expand(*batch, 2, 3), NEW_Y.expand(*batch, 2, 1))
        with propagate_grads():
            return new.posterior(POINTS).mean.sum()

    assert torch.autograd.gradcheck(mean, NEW.clone().requires_grad_())


def test_other_numbers_of_trials():
    model = build(KINDS["learned"])
    model.set_train_data(X[:9], model.train_targets[:9], strict=False)
    check(model, state(model))
    model = build(KINDS["known"])
    model.set_train_data(X[:9], model.train_targets[:9], strict=False)
    with pytest.raises(ValueError, match="9 outcomes and 14 noise variances"):
        model.predict(POINTS)


@pytest.mark.parametrize("kind", ["learned", "warped"])
def test_a_loaded_state_gives_the_answers_of_its_source(kind):
    model, source = build(KINDS[kind]), build(KINDS[kind], VECTOR + 0.4)
    model.load_state_dict(source.state_dict())
    check(model, state(source))
    np.testing.assert_allclose(model.hyperparameters[[0, 1, 4]], VECTOR[[0, 1, 4]] + 0.4)
    assert_close(model.predict(POINTS), source.predict(POINTS))


def test_loading_its_own_state_changes_nothing(model):
    before = state(model)
    model.load_state_dict(model.state_dict())
    check(model, before)


def test_another_dtype(model):
    expected = model.predict(POINTS)
    found = model.to(torch.float32).predict(POINTS.float())
    assert_close(found, tuple(part.float() for part in expected), rtol=1e-3, atol=1e-3)


def test_prior_mode_and_a_foreign_kernel_are_gpytorchs():
    model = build(KINDS["learned"])
    with gpytorch.settings.prior_mode(True):
        assert_close(model(POINTS).variance, as_double([np.exp(0.3)] * 4))
    model.covar_module = MaternKernel(1.5).double()
    modules = {name: getattr(model, name) for name in ("likelihood", "covar_module", "mean_module")}
    plain = SingleTaskGP(X, Y[:, None], **modules)
    assert_close(model.predict(POINTS)[0], plain.posterior(POINTS).mean[:, 0])


def test_botorch_refits_a_model(model):
    mll = ExactMarginalLogLikelihood(model.likelihood, model)

    def likelihood():
        return mll.train()(model(X), model.train_targets).item()

    model.kernel.metrics[0].lengthscale = 0.1
    before = likelihood()
    fit_gpytorch_mll(mll.eval())
    check(model, state(model))
    assert not model.posterior(POINTS).mean.requires_grad
    assert likelihood() > before + 0.1


def test_fitting_a_models_kernel_again_leaves_that_model_alone():
    first = fit_manifold_gp(X, Y[:, None], ExtrinsicKernel(SPHERE))
    before = state(first)
    second = fit_manifold_gp(X, (5 * X[:, 1:2]).sin(), first.kernel)
    assert state(second)["lengthscale"] != before["lengthscale"]
    check(first, before)


@pytest.mark.parametrize("option", [{"batch_shape": (2,)}, {"active_dims": (0, 1, 2)}])
def test_our_fit_refuses_what_only_botorchs_supports(option):
    with pytest.raises(ValueError, match="needs a SingleTaskGP"):
        fit_manifold_gp(X, Y[:, None], ZonalMaternKernel(SPHERE, **option))


@pytest.mark.parametrize(("goal", "unit"), [(-1, 1.0), (0, 1.0), (0, 1e-6)])
def test_a_converged_run_has_tiny_variances_and_no_warnings(goal, unit, generator):
    close = normalize(X[0] + 1e-5 * normal(20, 3, generator=generator))
    x = torch.cat([X, close, X[:1]])
    y = unit * (x - X[0]).square().sum(-1)
    model = build(Observations(x, y, None, goal), np.array([-3.0, -27.0, 1.0, -1.0, 1.0]))
    mean, variance = model.predict(x)
    assert 0 < variance.min() < 1e-10
    assert_close(model.posterior(x[:, None]).variance.flatten(), variance, rtol=1e-2, atol=0)
    samples = SobolQMCNormalSampler(torch.Size([8]), seed=0)(model.posterior(x))
    assert (samples[..., 0] - mean).abs().max() < 1e-3 * unit
    assert 0 < loo_cv(model, observation_noise=False).posterior.variance.min() < 1e-10
