"""Parameters that exist only for one value of a choice, and the search space that holds them."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.api.configs import DerivedParameterConfig
from ax.core.analysis_card import ErrorAnalysisCard
from ax.exceptions.core import SearchSpaceExhausted
from ax.service.ax_client import AxClient, ObjectiveProperties

import ax_manifold as am
from tests.helpers import CONFIGS, COUNT, RATE, SPEED, ask, assert_valid, cost, make_client, run

GRIP = am.RotationParameterConfig("grip")
HAND = ChoiceParameterConfig(
    "hand", ["gripper", "cup"], "str", True, {"gripper": ["grip"], "cup": ["speed"]}
)
HANDS = [HAND, GRIP, SPEED, RATE]
PRESENT = {"gripper": [HAND, GRIP, RATE], "cup": [HAND, SPEED, RATE]}


def slip(p):
    own = 1 - p["grip"][3] ** 2 if p["hand"] == "gripper" else 0.4 + (p["speed"] - 1) ** 2
    return float(own + (np.log10(p["rate"]) + 2) ** 2 / 10)


def assert_whole(point):
    assert set(point) == {config.name for config in PRESENT[point["hand"]]}
    assert_valid(PRESENT[point["hand"]], point)


@pytest.fixture(scope="module")
def finished():
    client = make_client(HANDS)
    return client, run(client, 30, slip)


def test_a_manifold_that_exists_for_one_choice_is_optimised(finished):
    client, points = finished
    for point in points:
        assert_whole(point)
    assert {point["hand"] for point in points} == {"gripper", "cup"}
    for modelled in (True, False):
        best = client.get_best_parameterization(modelled)[0]
        assert_whole(best)
        assert slip(best) < 0.05


def test_nothing_that_was_handed_in_changes(tmp_path):
    configs = copy.deepcopy(HANDS)
    client = make_client(configs)
    expected = Client()
    expected.configure_experiment(am.ManifoldSpace(HANDS).parameter_configs())
    run(client, 7, slip)
    frame = client.summarize()
    before = frame.copy(deep=True)
    client.attach_dataframe(frame)
    client.get_best_parameterization()
    client.save_to_json_file(tmp_path / "a.json")
    for each in (client, am.ManifoldClient.load_from_json_file(tmp_path / "a.json")):
        assert each._experiment.search_space == expected._experiment.search_space
    assert configs == HANDS
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("service", [False, True])
def test_stock_clients_honour_dependents(service):
    space = am.ManifoldSpace(HANDS)
    strategy = am.manifold_generation_strategy(space)
    if service:
        client = AxClient(strategy, random_seed=0, verbose_logging=False)
        objectives = {"cost": ObjectiveProperties(minimize=True)}
        client.create_experiment(space.parameter_dicts(), objectives=objectives)
    else:
        client = Client(random_seed=0)
        client.configure_experiment(space.parameter_configs())
        client.configure_optimization("-cost")
        client.set_generation_strategy(strategy)
    for _ in range(9):
        flat, index = client.get_next_trial() if service else ask(client)[::-1]
        assert_whole(space.unflatten(flat))
        client.complete_trial(index, {"cost": slip(space.unflatten(flat))})
    best = client.get_best_parameters() if service else client.get_best_parameterization()
    assert_whole(space.unflatten(best[0]))


def test_fixing_a_choice_or_what_depends_on_it():
    client = make_client(HANDS)
    for _ in range(3):
        for fixed, hand in [
            ({"hand": "cup"}, "cup"),
            ({"grip": [0, 0, 0, 1]}, "gripper"),
            ({"speed": 1}, "cup"),
        ]:
            index, point = ask(client, fixed_parameters=fixed)
            assert_whole(point)
            assert point["hand"] == hand
            assert all(np.array_equal(point[name], value) for name, value in fixed.items())
            client.complete_trial(index, {"cost": slip(point)})
    with pytest.raises(am.ManifoldInputError, match=r"'speed'.*only where 'hand' is 'cup'"):
        ask(client, fixed_parameters={"hand": "gripper", "speed": 1})


def test_attaching_and_predicting_know_what_exists(finished):
    client, _ = finished
    cup = {"hand": "cup", "speed": 1.0, "rate": 0.01}
    with pytest.raises(am.ManifoldInputError, match=r"'grip'.*missing"):
        client.attach_trial({"hand": "gripper", "rate": 0.01})
    with pytest.raises(am.ManifoldInputError, match=r"'speed'.*missing"):
        client.predict([{"hand": "cup", "rate": 0.01}])
    with pytest.raises(am.ManifoldInputError, match="'grip' exists only where"):
        client.attach_trial(cup | {"grip": [0, 0, 0, 1]})
    first, second = client.predict([cup, cup | {"grip": [1, 0, 0, 0]}])
    assert first == second


def test_cards_draw_the_trials_in_which_a_parameter_exists(finished):
    client, points = finished
    cards = client.compute_analyses(display=False)
    assert not [card for card in cards if isinstance(card, ErrorAnalysisCard)]
    (frames,) = (card for card in cards if card.name == "FramePlot")
    assert len(frames.df) == sum(point["hand"] == "gripper" for point in points)


def test_nested_choices_are_exhausted_without_repeats():
    outer = ChoiceParameterConfig("outer", [1, 2], "int", True, {2: ["inner"]})
    inner = ChoiceParameterConfig("inner", [False, True], "bool", True, {True: ["count"]})
    client = make_client([outer, inner, COUNT])
    assert len({tuple(point.items()) for point in run(client, 11)}) == 11
    with pytest.raises(SearchSpaceExhausted):
        ask(client)


@pytest.mark.parametrize(
    ("extra", "constraints", "cause"),
    [
        ([COUNT], ["speed + count <= 4"], "'speed', which some trials lack"),
        ([DerivedParameterConfig("twice", "2 * speed", "float")], [], "'twice' is derived from"),
    ],
)
def test_what_needs_an_absent_parameter_is_refused(extra, constraints, cause):
    with pytest.raises(am.ManifoldInputError, match=cause):
        am.ManifoldClient().configure_experiment(HANDS + extra, constraints)


@pytest.mark.parametrize("stock", [False, True])
def test_a_stored_range_that_was_rewritten_is_reported(stock, tmp_path):
    path, tool = (
        tmp_path / "a.json",
        ChoiceParameterConfig("t", [1, 2], "int", True, {1: ["speed"]}),
    )
    client = Client(random_seed=0) if stock else am.ManifoldClient(random_seed=0)
    client.configure_experiment([tool, SPEED, RATE] + [CONFIGS["sphere"]] * (not stock))
    client.configure_optimization("-cost")
    run(client, 2, cost)
    client.save_to_json_file(path)
    snapshot = json.loads(path.read_text())
    snapshot["experiment"]["search_space"]["parameters"][2] |= {
        "lower": -4.0,
        "upper": 0.0,
        "log_scale": False,
    }
    path.write_text(json.dumps(snapshot))
    with pytest.warns(am.ManifoldWarning, match=r"'rate'.*log range \[0.0001, 1\]"):
        assert len(am.ManifoldClient.load_from_json_file(path).summarize()) == 2


def test_a_linear_range_beside_dependents_raises_no_alarm(tmp_path, recwarn):
    client = make_client([*HANDS, RangeParameterConfig("shift", (-3, 0), "float")])
    run(client, 3)
    client.save_to_json_file(tmp_path / "a.json")
    am.ManifoldClient.load_from_json_file(tmp_path / "a.json")
    assert not [w for w in recwarn if w.category is am.ManifoldWarning]
