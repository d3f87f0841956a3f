"""Who asks for n trials gets n."""

import json

import pytest
from ax import Client
from ax.exceptions.core import DataRequiredError
from ax.service.ax_client import AxClient, ObjectiveProperties

import ax_manifold as am
from tests.helpers import CONFIGS, SPEED, as_row, cost, make_client, run

SPHERE = CONFIGS["sphere"]
SPACE = am.ManifoldSpace([SPHERE])


def stock_client():
    client = Client(random_seed=0)
    client.configure_experiment(SPACE.parameter_configs())
    client.configure_optimization("-cost")
    client.set_generation_strategy(am.manifold_generation_strategy(SPACE))
    return client


def batches(client, *sizes):
    """The node behind each trial of each batch, as `d` for the design and `m` for the model."""
    nodes = []
    for size in sizes:
        trials = client.get_next_trials(size)
        for index, point in trials.items():
            client.complete_trial(index, {"cost": cost(point)})
        names = client.summarize(list(trials))["generation_node"]
        nodes.append("".join("d" if name == "design" else "m" for name in names))
    return nodes


@pytest.mark.parametrize("make", [lambda: make_client([SPHERE]), stock_client])
def test_batches_are_full_and_the_model_takes_over_within_one(make):
    assert batches(make(), 8, 3) == ["dddddddd", "mmm"]
    client = make()
    assert batches(client, 2, 2, 2, 2) == ["dd", "dd", "dm", "mm"]
    assert not client.summarize().duplicated(["u_0", "u_1"]).any()


def test_the_design_grows_until_there_are_results():
    client = make_client([SPHERE])
    points = [p for _ in range(3) for p in client.get_next_trials(4).values()]
    assert len({tuple(as_row(point)) for point in points}) == 12


@pytest.mark.parametrize("sizes", [(8,), (2, 2, 2, 2)])
def test_the_service_api_fills_its_batches(sizes):
    service = AxClient(am.manifold_generation_strategy(SPACE), verbose_logging=False)
    service.create_experiment(
        SPACE.parameter_dicts(), objectives={"cost": ObjectiveProperties(minimize=True)}
    )
    for size in sizes:
        trials, _ = service.get_next_trials(size)
        assert len(trials) == size
        for index, point in trials.items():
            service.complete_trial(index, {"cost": cost(point)})


def test_axs_own_methods_fill_a_first_batch():
    assert len(make_client([SPEED], method="fast").get_next_trials(8)) == 8


def test_a_budget_limits_the_design_but_not_the_model(tmp_path):
    make_client([SPHERE], initialization_budget=5).save_to_json_file(tmp_path / "a.json")
    client = am.ManifoldClient.load_from_json_file(tmp_path / "a.json")
    assert len(client.get_next_trials(8)) == 5
    with pytest.raises(DataRequiredError):
        client.get_next_trials(1)
    assert batches(make_client([SPHERE], initialization_budget=5), 4, 4) == ["dddd", "dmmm"]


@pytest.mark.parametrize(("budget", "count"), [(5, 8), (6, 6)])
def test_a_default_design_that_an_earlier_release_stored_grows(budget, count, tmp_path):
    path = tmp_path / "a.json"
    make_client([SPHERE], initialization_budget=budget).save_to_json_file(path)
    path.write_text(path.read_text().replace("MinSuggestions", "MinTrials"))
    assert len(am.ManifoldClient.load_from_json_file(path).get_next_trials(8)) == count


@pytest.mark.parametrize("change", ["parameters", "objective"])
def test_an_experiment_that_axs_orchestrator_froze_can_change(change, tmp_path):
    path, client = tmp_path / "a.json", make_client([SPEED])
    run(client, 2)
    client.save_to_json_file(path)
    snapshot = json.loads(path.read_text())
    snapshot["experiment"]["properties"]["immutable_search_space_and_opt_config"] = True
    path.write_text(json.dumps(snapshot))
    client = am.ManifoldClient.load_from_json_file(path)
    if change == "parameters":
        client.update_parameters([type(SPEED)("speed", (5, 6), "float")])
        assert run(client, 1)[0]["speed"] >= 5
    else:
        client.configure_optimization("cost")
        assert client.get_best_parameterization()[2] == client.summarize()["cost"].idxmax()
