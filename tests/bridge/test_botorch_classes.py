"""BoTorch's own models and acquisition functions, on manifolds and under every rule."""

import copy

import numpy as np
import pytest
import torch
from ax import RangeParameterConfig
from ax.adapter.cross_validation import cross_validate
from ax.analysis.plotly.sensitivity import SensitivityAnalysisPlot
from ax.api.configs import StorageConfig
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from botorch import acquisition as acq
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.multi_objective import qExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.models import SingleTaskGP
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from gpytorch.kernels import MaternKernel, RQKernel
from gpytorch.means import LinearMean

import ax_manifold as am
from ax_manifold.kernels import ExtrinsicKernel
from ax_manifold.manifolds import Sphere
from ax_manifold.models import fit_manifold_gp
from ax_manifold.optim import optimize_acqf_manifold
from tests.helpers import CONFIGS, SPEED, TOOL, as_row, ask, assert_valid, make_client, run
from tests.processes import in_new_process

SPHERE = CONFIGS["sphere"]


def spec(**config):
    return SurrogateSpec([ModelConfig(**config)])


def height(p):
    return float(1 + p["u"][2])


def fitted_model(client):
    return client._generation_strategy.adapter.generator.models["cost"].surrogate.model


def test_a_single_task_gp_with_a_gpytorch_kernel_and_mean_finds_the_optimum():
    given = spec(covar_module_class=RQKernel, model_options={"mean_module": LinearMean(3)})
    before = copy.deepcopy(given.model_configs[0].model_options["mean_module"].weights)
    client = make_client([SPHERE], method="botorch", surrogate_spec=given)
    assert min(map(height, run(client, 10, height))) < 0.01
    model = fitted_model(client)
    assert isinstance(model, SingleTaskGP) and type(model.covar_module) is RQKernel
    assert type(model.mean_module) is LinearMean
    assert torch.equal(given.model_configs[0].model_options["mean_module"].weights, before)
    assert client.predict([{"u": [1, 0, 0]}])[0]["cost"][0] == pytest.approx(1, abs=0.1)
    assert height(client.get_best_parameterization()[0]) < 0.01
    results = cross_validate(client._generation_strategy.adapter)
    assert np.median([abs(r.observed.data.means - r.predicted.means) for r in results]) < 0.1


def test_a_fully_bayesian_model_gives_a_batch():
    options = {"warmup_steps": 8, "num_samples": 8, "thinning": 2, "max_tree_depth": 2}
    given = spec(botorch_model_class=SaasFullyBayesianSingleTaskGP, mll_options=options)
    client = make_client([SPHERE], method="botorch", surrogate_spec=given)
    run(client, 5, height)
    first, second = (p["u"] for p in client.get_next_trials(2).values())
    assert type(fitted_model(client)) is SaasFullyBayesianSingleTaskGP
    assert np.linalg.norm(first) == pytest.approx(1) and np.linalg.norm(first - second) > 0.01


def test_the_model_sees_no_difference_between_two_spellings_of_a_rotation():
    client = make_client([CONFIGS["rotation"]], method="botorch")
    q = run(client, 6)[-1]["q"]
    surrogate = client._generation_strategy.adapter.generator.models["cost"].surrogate
    np.testing.assert_allclose(*surrogate.mean(torch.tensor(np.array([q, -q]))))


def test_rules_limits_and_failures_hold_on_this_path():
    configs = [am.SimplexParameterConfig("w", 4, total=100, step_size=5, max_nonzero=3), TOOL]
    client = make_client(configs, "-cost", ["load <= 50"], ["w_0 * w_1 <= 600"], method="botorch")
    for _ in range(6):
        for index, p in client.get_next_trials(2).items():
            w = p["w"]
            assert w[0] * w[1] <= 600 and (w % 5 == 0).all() and (w > 0).sum() <= 3
            if w[3] > 40:
                client.mark_trial_failed(index)
            else:
                client.complete_trial(index, {"cost": float(-w[2]), "load": float(w[2] + w[0])})
    best = client.get_best_parameterization()[0]["w"]
    assert best[2] + best[0] <= 50 and best[3] <= 40 and best[2] >= 35


def test_a_spec_is_stored_and_a_new_process_goes_on_with_it(tmp_path):
    given = spec(covar_module_class=RQKernel, model_options={"mean_module": LinearMean(3)})
    url = f"sqlite:///{tmp_path}/a.db"
    client = am.ManifoldClient(StorageConfig(url=url), random_seed=0)
    client.configure_experiment([SPHERE], name="a")
    client.configure_optimization("-cost")
    options = {"acquisition": acq.qUpperConfidenceBound, "acquisition_options": {"beta": 4.0}}
    client.configure_generation_strategy("botorch", surrogate_spec=given, **options)
    run(client, 6, height)
    client.save_to_json_file(tmp_path / "a.json")
    code = """
import ax_manifold as am
result = am.ManifoldClient.load_from_json_file(path).get_next_trials(1)[6]["u"]
"""
    resumed = in_new_process(code, path=tmp_path / "a.json")
    stored = am.ManifoldClient.load_from_database("a", StorageConfig(url=url))
    expected = ask(stored)[1]["u"]
    assert type(fitted_model(stored).covar_module) is RQKernel
    np.testing.assert_allclose(resumed, expected, atol=1e-6)


CLASSES = {
    acq.LogExpectedImprovement: {},
    acq.ProbabilityOfImprovement: {},
    acq.UpperConfidenceBound: {"beta": 2.0},
    acq.qLogNoisyExpectedImprovement: {},
    acq.qSimpleRegret: {},
    acq.qKnowledgeGradient: {"num_fantasies": 8},
    acq.qLowerBoundMaxValueEntropy: {},
    qJointEntropySearch: {},
}


# BoTorch's own model serves these as it serves the other analytic and Monte Carlo classes.
ALIKE = {acq.ProbabilityOfImprovement, acq.UpperConfidenceBound, acq.qSimpleRegret}


@pytest.mark.parametrize(
    ("kind", "method"),
    [(kind, "auto") for kind in CLASSES]
    + [(kind, "botorch") for kind in CLASSES if kind not in ALIKE],
    ids=lambda each: getattr(each, "__name__", each),
)
def test_acquisition_classes_minimise_with_pending_trials_and_in_batches(kind, method):
    client = make_client(
        [SPHERE], method=method, acquisition=kind, acquisition_options=CLASSES[kind]
    )
    start = min(map(height, run(client, 5, height)))
    batch = dict([ask(client)]) | client.get_next_trials(1)
    for index, point in batch.items():
        assert_valid([SPHERE], point)
        client.complete_trial(index, {"cost": height(point)})
    assert np.linalg.norm(np.subtract(*map(as_row, batch.values()))) > 1e-3
    assert min(map(height, [*batch.values(), *run(client, 1, height)])) < start


@pytest.mark.parametrize("kind", [qExpectedHypervolumeImprovement, qLogNParEGO])
def test_classes_for_several_objectives_reach_the_front(kind):
    client = make_client([SPHERE], "a, -b", acquisition=kind)
    points = run(client, 9, lambda p: {"a": float(p["u"][0]), "b": float(p["u"][1])})
    assert max(p["u"][0] - p["u"][1] for p in points[5:]) > 1.1


@pytest.mark.parametrize("kind", [acq.UpperConfidenceBound, LogConstrainedExpectedImprovement])
def test_a_class_heeds_a_limit_whether_or_not_it_knows_of_limits(kind):
    client = make_client([SPHERE], outcome_constraints=["load >= -0.5"], acquisition=kind)
    points = run(client, 14, lambda p: {"cost": height(p), "load": float(p["u"][2])})
    assert np.median([p["u"][2] for p in points[9:]]) == pytest.approx(-0.5, abs=0.1)


def test_a_class_keeps_the_check_of_a_surprising_record():
    client = make_client([SPHERE], acquisition=acq.qLogExpectedImprovement)
    for u in Sphere(3).sample(60, torch.Generator().manual_seed(0)).numpy():
        client.complete_trial(client.attach_trial({"u": u}), {"cost": float(u[2])})
    client.complete_trial(client.attach_trial({"u": [0, 0, 1]}), {"cost": -9.0})
    assert ask(client)[1]["u"][2] > 0.999


def test_a_users_own_classes_get_their_options():
    seen = []

    class Passing(acq.qUpperConfidenceBound):
        def __init__(self, *arguments, label, **options):
            super().__init__(*arguments, **options)
            seen.append((label, options["beta"]))

    class Registered(acq.PosteriorMean):
        def __init__(self, model, count):
            super().__init__(model)
            seen.append(count)

    @acqf_input_constructor(Registered)
    def construct(model, training_data, **_):
        return {"model": model, "count": len(training_data.X)}

    options = {"label": "mine", "beta": 3.0}
    run(make_client([SPHERE], acquisition=Passing, acquisition_options=options), 6, height)
    assert seen[-1] == ("mine", 3.0)
    run(make_client([SPHERE], "cost", acquisition=Registered), 6, height)
    assert seen[-1] == 5


def test_a_larger_beta_explores_more():
    def mean_height(beta):
        client = make_client([SPHERE], acquisition="ucb", acquisition_options={"beta": beta})
        return np.mean([height(p) for p in run(client, 8, height)[5:]])

    assert mean_height(1e4) > mean_height(0) + 0.2


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        ("a", {"acquisition": acq.qMultiStepLookahead}, "cannot be used here.*batch_sizes"),
        ("a", {"acquisition": qLogNParEGO}, "needs several objectives"),
        ("a, b", {"acquisition": acq.qLogExpectedImprovement}, "needs a single objective"),
        ("a", {"acquisition": "ucb", "acquisition_options": {"betta": 1}}, "betta.*beta"),
        ("a", {"acquisition": "ucb", "acquisition_options": {"beta": -1}}, "zero or more"),
        ("a", {"acquisition_options": {"best_f": 1}}, "comes from the experiment"),
        ("a", {"surrogate_spec": spec()}, "does not apply to method 'auto'"),
        ("a", {"method": "botorch", "surrogate_spec": SingleTaskGP}, "SurrogateSpec"),
        (
            "a",
            {"method": "botorch", "surrogate_spec": spec(covar_module_class=MaternKernel())},
            "must be a class",
        ),
        (
            "a",
            {"method": "botorch", "surrogate_spec": spec(covar_module_class=ExtrinsicKernel)},
            "gabo",
        ),
    ],
)
def test_what_cannot_work_is_refused_at_configuration(objective, options, message):
    with pytest.raises(am.ManifoldInputError, match=message):
        make_client([SPHERE], objective, **options)


def test_the_knowledge_gradient_is_maximised_with_its_solutions_on_the_manifold(generator):
    sphere = Sphere(3)
    x = sphere.sample(6, generator)
    seen = []

    class Watched(acq.qKnowledgeGradient):
        def forward(self, X):
            seen.append(float((X.detach().norm(dim=-1) - 1).abs().max()))
            return super().forward(X)

    function = Watched(fit_manifold_gp(x, x[:, 2:], sphere), num_fantasies=8)
    points, values = optimize_acqf_manifold(
        function, sphere, 2, generator=generator, raw_samples=32, X_observed=x
    )
    assert points.shape == (2, 3) and max(seen) < 1e-9 and values[0] > x[:, 2].max() - 0.05


@pytest.mark.parametrize("method", ["auto", "botorch"])
@pytest.mark.parametrize("others", [[], [TOOL, SPHERE]], ids=["box", "mixed"])
def test_axs_sensitivity_analysis_finds_the_parameter_that_matters(method, others):
    configs = [SPEED, RangeParameterConfig("heat", (300, 400), "float"), *others]
    client = make_client(configs, "-cost", ["load <= 9"], method=method, initialization_budget=20)
    run(client, 20, lambda p: {"cost": 1e3 - p["heat"] + p["speed"], "load": p["speed"]})
    plot = SensitivityAnalysisPlot("cost", order="first")
    (card,) = client.compute_analyses([plot], display=False)
    assert card.df.set_index("parameter_name")["sensitivity"]["heat"] < -0.9
