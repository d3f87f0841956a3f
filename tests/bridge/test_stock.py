"""Ax's own parts keep to the manifolds and the rules, or are refused."""

import plotly.graph_objects as go
import pytest
from ax import Client, RangeParameterConfig
from ax.adapter.registry import Generators
from ax.api.configs import StorageConfig
from ax.generation_strategy.center_generation_node import CenterGenerationNode
from ax.generation_strategy.external_generation_node import ExternalGenerationNode
from ax.generation_strategy.generation_node import GenerationNode, GenerationStep
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.service.ax_client import AxClient, ObjectiveProperties
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from gpytorch.kernels import MaternKernel
from gpytorch.means import LinearMean

import ax_manifold as am
from ax_manifold.storage import prepare_database
from tests.helpers import CONFIGS, SPEED, ask, make_client

SPHERE, X = CONFIGS["sphere"], RangeParameterConfig("x", (0, 1), "float")


def sobol_first(space):
    ours = GenerationStep(am.ManifoldGenerators.EBO, -1, generator_kwargs={"space": space})
    return GenerationStrategy(nodes=[GenerationStep(Generators.SOBOL, 5), ours])


def center_first(space):
    ours = GenerationNode("ebo", [GeneratorSpec(am.ManifoldGenerators.EBO, {"space": space})])
    return GenerationStrategy(nodes=[CenterGenerationNode("ebo"), ours])


def fast(space):
    return am.manifold_generation_strategy(method="fast")


def stock_client(space, objective="-cost", strategy=None, storage=None):
    client = Client(storage, random_seed=0)
    client.configure_experiment(space.parameter_configs(), name="a")
    client.configure_optimization(objective)
    client.set_generation_strategy(strategy or am.manifold_generation_strategy(space))
    return client


@pytest.mark.parametrize("strategy", [sobol_first, center_first, fast])
def test_a_strategy_that_would_leave_the_manifold_is_refused(strategy):
    client = make_client([SPHERE])
    with pytest.raises(am.ManifoldInputError, match=r"cannot honour parameter 'u'.*RANDOM_SEARCH"):
        client.set_generation_strategy(strategy(client.space))
    flat = ask(stock_client(client.space, strategy=strategy(client.space)))[1]
    with pytest.raises(am.ManifoldInputError, match="do not run this trial"):
        client.space.unflatten(flat)


def test_a_node_of_the_users_own_may_only_suggest_valid_points():
    class Listed(ExternalGenerationNode):
        def update_generator_state(self, experiment, data):
            pass

        def get_next_candidate(self, pending_parameters):
            return {"u_0": 0.0, "u_1": 0.0, "u_2": heights.pop()}

    heights, client = [0.5, 1.0], make_client([SPHERE])
    client.set_generation_strategy(GenerationStrategy(nodes=[Listed("listed")]))
    assert ask(client)[1]["u"].tolist() == [0, 0, 1]
    with pytest.raises(am.ManifoldInputError, match="off a manifold"):
        ask(client)
    assert len(client.summarize()) == 1


CAP = am.SphereParameterConfig("u", 2, center=(0, 1), max_angle=1.0)
# A space, the settings of a trial that may not be recommended, and those of one that may.
CASES = {
    "fidelity": (
        am.ManifoldSpace([X, am.FidelityParameterConfig("rig", {"sim": 1, "arm": 9}, "arm")]),
        {"rig": "sim"},
        {"rig": "arm"},
    ),
    "task": (
        am.ManifoldSpace([X, am.TaskParameterConfig("year", ["old", "new"], "new")]),
        {"year": "old"},
        {"year": "new"},
    ),
    "rule": (
        am.ManifoldSpace([X, SPEED], parameter_constraints=["speed * (1 + x) <= 1.9"]),
        {"speed": 2.0},
        {"speed": 0.5},
    ),
    "manifold": (am.ManifoldSpace([X, CAP]), {"u_0": 0.0, "u_1": 0.7}, {"u_0": 0.0, "u_1": 1.0}),
}


def attach_both(client, case):
    _, out, inside = CASES[case]
    for x in (0.2, 0.5, 0.8):
        for settings, offset in ((out, 0.0), (inside, 5.0)):
            index = client.attach_trial({"x": x, **settings})
            client.complete_trial(index, {"cost": offset + x, "gain": x - offset})


@pytest.mark.filterwarnings("ignore::ax_manifold.ManifoldWarning")
@pytest.mark.parametrize("case", CASES)
def test_a_stock_client_recommends_only_what_ours_may(case, tmp_path):
    client = stock_client(CASES[case][0])
    attach_both(client, case)
    client.save_to_json_file(tmp_path / "a.json")
    loaded = Client.load_from_json_file(tmp_path / "a.json")
    for each in (client, loaded):
        assert [each.get_best_parameterization(model)[2] for model in (True, False)] == [1, 1]
    ask(client)
    assert [client.get_best_parameterization(model)[2] for model in (True, False)] == [1, 1]


@pytest.mark.parametrize("case", ["task", "rule"])
def test_a_stock_clients_front_has_only_what_ours_may(case):
    client = stock_client(CASES[case][0], "-cost, gain")
    attach_both(client, case)
    front = {index for _, _, index, _ in client.get_pareto_frontier(False)}
    assert front and front <= {1, 3, 5}


def test_a_stock_client_recommends_the_target_of_a_snapshot_of_ours(tmp_path):
    client = make_client(CASES["fidelity"][0].parameters)
    attach_both(client, "fidelity")
    client.save_to_json_file(tmp_path / "a.json")
    assert Client.load_from_json_file(tmp_path / "a.json").get_best_parameterization()[2] == 1


def test_a_stock_client_from_a_database_knows_the_target_once_it_has_suggested(tmp_path):
    storage = prepare_database(StorageConfig(url=f"sqlite:///{tmp_path}/a.db"))
    attach_both(stock_client(CASES["task"][0], storage=storage), "task")
    loaded = Client.load_from_database("a", storage)
    ask(loaded)
    assert loaded.get_best_parameterization(False)[2] == 1


def service_client(space):
    client = AxClient(am.manifold_generation_strategy(space), verbose_logging=False, random_seed=0)
    objectives = {"cost": ObjectiveProperties(minimize=True)}
    client.create_experiment(space.parameter_dicts(), objectives=objectives)
    return client


def test_the_service_api_recommends_the_target():
    client = service_client(CASES["fidelity"][0])
    for rig, cost in (("sim", 0.0), ("arm", 1.0)):
        client.complete_trial(client.attach_trial({"x": 0.5, "rig": rig})[1], cost)
    assert client.get_best_parameters()[0]["rig"] == "arm"


def test_the_service_api_gets_the_importance_of_whole_parameters():
    client = service_client(am.ManifoldSpace([SPHERE, X]))
    for _ in range(14):
        flat, index = client.get_next_trial()
        client.complete_trial(index, flat["u_2"] + 0.01 * flat["x"])
    bars = go.Figure(client.get_feature_importances().data).data
    shares = client.generation_strategy.adapter.feature_importances("cost")
    assert {bar.y[0] for bar in bars} == shares.keys() == {"u", "x"} and shares["u"] > 0.95


@pytest.mark.parametrize(
    "config",
    [
        ModelConfig(covar_module_class=MaternKernel, covar_module_options={"nu": 7}),
        ModelConfig(model_options={"mean_module": LinearMean(7)}),
        ModelConfig(model_options={"no_such_option": 1}),
        ModelConfig(SaasFullyBayesianSingleTaskGP, mll_options={"warmup": 8}),
    ],
)
def test_a_model_that_cannot_be_built_is_refused_before_any_trial(config):
    options = {"method": "botorch", "surrogate_spec": SurrogateSpec([config])}
    with pytest.raises(am.ManifoldInputError, match="surrogate_spec cannot be built"):
        make_client([SPHERE], **options)
    space = am.ManifoldSpace([SPHERE])
    with pytest.raises(am.ManifoldInputError, match="surrogate_spec cannot be built"):
        stock_client(space, strategy=am.manifold_generation_strategy(space, **options))
