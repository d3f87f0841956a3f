"""What a client has fitted, copied or stored follows each change to its experiment."""

import copy
import json
import pickle

import numpy as np
import pytest
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.api.configs import StorageConfig
from ax.api.protocols.metric import IMetric
from ax.api.protocols.runner import IRunner
from ax.core import Objective, ObservationFeatures, OptimizationConfig
from ax.core.trial_status import TrialStatus
from ax.generation_strategy.best_model_selector import (
    ReductionCriterion,
    SingleDiagnosticBestModelSelector,
)
from ax.generation_strategy.external_generation_node import ExternalGenerationNode
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec

import ax_manifold as am
from ax_manifold.bridge.campaigns import campaign_of
from tests.helpers import CONFIGS, SPEED, as_row, ask, make_client, run

X = RangeParameterConfig("x", (0, 1), "float")


def on_a_line(**strategy):
    """A client that minimises a cost of `x`, and has four results."""
    client = make_client([X], **strategy)
    for x in (0.2, 0.4, 0.6, 0.8):
        client.complete_trial(client.attach_trial({"x": x}), {"cost": x, "gain": x})
    return client


def set_node(client, *specs, **options):
    node = GenerationNode("only", list(specs), **options)
    client.set_generation_strategy(GenerationStrategy(nodes=[node]))


@pytest.fixture
def fitted_by_ax():
    client = on_a_line(method="fast", initialization_budget=3, initialize_with_center=False)
    client.predict([{"x": 0.5}])
    return client


def test_a_strategy_of_ax_follows_a_new_objective(fitted_by_ax):
    fitted_by_ax.configure_optimization("gain")
    assert ask(fitted_by_ax)[1]["x"] > 0.8


def test_a_strategy_of_ax_predicts_outside_the_domain_and_not_at_its_edge(fitted_by_ax):
    edge, beyond = fitted_by_ax.predict([{"x": 1.0}, {"x": 1.5}])
    means, _ = fitted_by_ax._generation_strategy.adapter.predict([ObservationFeatures({"x": 1.5})])
    assert beyond["cost"][0] == pytest.approx(means["cost"][0])
    assert beyond["cost"][1] > edge["cost"][1]


def test_a_node_that_selects_among_our_generators_honours_feasible():
    client = on_a_line()
    selector = SingleDiagnosticBestModelSelector(
        "MSE", ReductionCriterion.MEAN, ReductionCriterion.MIN
    )
    kinds = am.ManifoldGenerators
    specs = GeneratorSpec(kinds.AUTO), GeneratorSpec(kinds.HESBO, {"latent_size": 1})
    set_node(client, *specs, best_model_selector=selector)
    assert ask(client, feasible=lambda p: p["x"] > 0.5)[1]["x"] > 0.5


def test_a_node_is_asked_for_the_goals_that_its_spec_gives():
    client, other = on_a_line(), make_client([X], "gain")._experiment.optimization_config
    asked = {"optimization_config": other}
    set_node(client, GeneratorSpec(am.ManifoldGenerators.AUTO, generator_gen_kwargs=asked))
    assert ask(client)[1]["x"] > 0.8


def test_a_config_that_ax_misreads_is_refused_before_it_can_block_results():
    client = on_a_line()
    inverse = Objective("1/cost", metric_name_to_signature={"cost": "cost"})
    with pytest.raises(am.ManifoldInputError, match="no weighted sum"):
        client.set_optimization_config(OptimizationConfig(inverse))
    client.complete_trial(client.attach_trial({"x": 0.1}), {"cost": 0.1})
    assert client.get_best_parameterization(False)[0] == {"x": 0.1}


def test_a_card_given_the_strategy_sees_an_amendment_since_its_last_fit():
    client = on_a_line(initialization_budget=3)
    client.predict([{"x": 0.5}])
    client.amend_trial(1, {"x": 0.777})
    campaign = campaign_of(client._experiment, client._generation_strategy)
    assert campaign.history.parameters(1) == {"x": 0.777}


def test_a_client_with_fitted_models_can_be_pickled_and_copied():
    client = make_client([CONFIGS["sphere"], SPEED], constraints=["u_0 * speed <= 1"])
    points = run(client, 6)
    expected = client.predict(points)
    assert client._generation_strategy.adapter.generator.surrogate.model is not None
    twins = [pickle.loads(pickle.dumps(client)), copy.deepcopy(client)]
    following = as_row(ask(client)[1])
    for twin in twins:
        assert twin.predict(points) == expected
        assert np.array_equal(as_row(ask(twin)[1]), following)


def test_feasible_gets_the_ingredient_that_joins_during_optimize():
    def mixture(*names):
        return am.SimplexParameterConfig("mix", len(names), component_names=names)

    def measure(parameters):
        client.update_parameters([mixture("a", "b", "c")])
        return 1.0

    client, sizes = make_client([mixture("a", "b")]), []
    client.optimize(measure, 2, feasible=lambda p: sizes.append(len(p["mix"])) or True)
    assert (sizes[0], sizes[-1]) == (2, 3)


def test_early_stopping_is_judged_while_another_writer_holds_the_database(tmp_path, monkeypatch):
    monkeypatch.setattr("ax_manifold.storage.engines.PATIENCE", 0)
    storage = StorageConfig(url=f"sqlite:///{tmp_path}/a.db")
    client = am.ManifoldClient(storage)
    client.configure_experiment([X], name="line")
    client.configure_optimization("-cost")
    client.attach_data(ask(client)[0], {"cost": 1.0}, progression=1)
    with am.ManifoldClient.load_from_database("line", storage)._store.changing():
        assert client.should_stop_trial_early(0) is False


class Unreachable(IRunner):
    def run_trial(self, trial_index, parameterization):
        pytest.fail(f"The runner was given {parameterization}.")


class OffTheSphere(ExternalGenerationNode):
    def update_generator_state(self, experiment, data):
        pass

    def get_next_candidate(self, pending_parameters):
        return {"u_0": 0.1, "u_1": 0.1, "u_2": 0.1}


def run_one_trial(client):
    client.configure_runner(Unreachable())
    client.configure_metrics([IMetric("cost")])
    client.run_trials(1, initial_seconds_between_polls=0)


def test_run_trials_refuses_a_stored_strategy_that_leaves_the_manifold(tmp_path):
    make_client([CONFIGS["sphere"]]).save_to_json_file(path := tmp_path / "a.json")
    stock = Client.load_from_json_file(path)
    stock.configure_generation_strategy(method="random_search")
    stock.save_to_json_file(path)
    with pytest.warns(am.ManifoldWarning, match="cannot honour"):
        client = am.ManifoldClient.load_from_json_file(path)
    with pytest.raises(am.ManifoldInputError, match="cannot honour parameter 'u'"):
        run_one_trial(client)
    assert not client._experiment.trials


def test_run_trials_refuses_a_point_of_an_external_node_that_leaves_the_manifold():
    client = make_client([CONFIGS["sphere"]])
    client.set_generation_strategy(GenerationStrategy(nodes=[OffTheSphere("own")]))
    with pytest.raises(am.ManifoldInputError, match="off a manifold"):
        run_one_trial(client)
    assert client._experiment.trials[0].status is TrialStatus.ABANDONED


def test_a_strategy_with_a_space_of_its_own_keeps_to_the_experiments_rules():
    configs = [CONFIGS["sphere"], X]
    for known in (configs, [X]):
        client = make_client(configs, constraints=["u_0 * x >= 0.6"])
        client.set_generation_strategy(am.manifold_generation_strategy(am.ManifoldSpace(known)))
        for point in client.get_next_trials(3).values():
            assert np.linalg.norm(point["u"]) == pytest.approx(1)
            assert point["u"][0] * point["x"] >= 0.6
    cap = am.SphereParameterConfig("u", 3, center=(0, 0, 1), max_angle=0.2)
    with pytest.raises(am.ManifoldInputError, match=r"lacks \['u_0 \* x >= 0.6'\]"):
        client.set_generation_strategy(am.manifold_generation_strategy(am.ManifoldSpace([cap])))


@pytest.mark.parametrize("way", ["attach", "amend", "update"])
def test_a_baseline_without_a_dependent_parameter_is_stored_and_read(way, tmp_path):
    tool = ChoiceParameterConfig("tool", ["saw", "file"], "str", False, {"saw": ["speed"]})
    storage, baseline = StorageConfig(url=f"sqlite:///{tmp_path}/a.db"), {"x": 0.5, "tool": "file"}
    client = am.ManifoldClient(storage)
    client.configure_experiment([X] if way == "update" else [X, tool, SPEED], name="cut")
    client.configure_optimization("-cost", ["gain >= baseline"])
    if way == "attach":
        client.attach_baseline(baseline)
    elif way == "amend":
        client.attach_baseline({"x": 0.5, "tool": "saw", "speed": 1.0})
        client.amend_trial(0, {"tool": "file"})
    else:
        client.attach_baseline({"x": 0.5})
        client.update_parameters([tool, SPEED], earlier_values={"tool": "file"})
    client.complete_trial(0, {"cost": 0.5, "gain": 0.5})
    client.complete_trial(client.attach_trial(baseline | {"x": 0.1}), {"cost": 0.1, "gain": 0.1})
    client.save_to_json_file(path := tmp_path / "a.json")
    loaded = [client.load_from_json_file(path), client.load_from_database("cut", storage)]
    # Earlier releases wrote it as the status quo, which Ax's decoder refuses.
    experiment = (snapshot := json.loads(path.read_text()))["experiment"]
    arm = experiment["properties"].pop("ax_manifold_baseline")
    experiment["status_quo"] = {"__type": "Arm", **arm}
    path.write_text(json.dumps(snapshot))
    for each in (client, *loaded, client.load_from_json_file(path)):
        assert each._experiment.status_quo.parameters == baseline
        assert each.get_best_parameterization(False)[0] == baseline


def test_the_centre_of_a_strategy_of_ax_does_not_override_fixed_values():
    client = make_client([X, SPEED], method="fast")
    trials = client.get_next_trials(3, {"x": 0.9})
    assert [point["x"] for point in trials.values()] == [0.9] * 3
