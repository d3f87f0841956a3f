"""The report says what the client says, at any stage, and changes nothing."""

import re

import geoopt
import numpy as np
import pytest
import torch
from ax import ChoiceParameterConfig

import ax_manifold as am
from tests.analysis import campaigns
from tests.analysis.campaigns import filled
from tests.helpers import CONFIGS, COUNT, RATE, SPEED, as_row, ask, make_client, run

pytestmark = pytest.mark.filterwarnings("error::ax_manifold.ManifoldWarning")


def test_every_stage(words):
    client = am.ManifoldClient(random_seed=0)
    client.configure_experiment([CONFIGS["simplex"], CONFIGS["spd"], CONFIGS["rotation"]])
    assert "None yet: there is no objective" in words(client)
    client.configure_optimization("-cost", ["load <= 1"])
    assert "No trials yet. The aim is less cost, with load ≤ 1." in words(client)
    client.mark_trial_failed(ask(client)[0], "the pump jammed")
    ask(client)
    assert "the pump jammed" in (text := words(client)) and "no trial has a result" in text
    run(client, 1, lambda p: {"cost": 1.0, "load": 2.0})
    assert "None yet: no completed trial" in words(client)
    run(client, 1, lambda p: {"cost": 3.0, "load": 0.0})
    assert "settings of trial 3" in (text := words(client)) and "There is no model" in text
    run(client, 6, lambda p: {"cost": 3.0, "load": 0.0})
    assert "The model is not checked" in words(client)


def test_the_recommendation_is_the_clients_and_its_ranges_are_right(words):
    noise = iter(np.random.default_rng(1).normal(0, 0.2, 80))
    points = [{"speed": x} for x in np.linspace(0.1, 2, 80).tolist()]
    client = make_client([SPEED])
    filled(client, points, lambda p: {"cost": 5 + 4 * (p["speed"] - 1) ** 2 + next(noise)})
    text, (best, _, index, _) = words(client), client.get_best_parameterization()
    assert f"Use the settings of trial {index}." in text and "may be just as good" in text
    found = re.search(r"range (\S+) to (\S+)\. A single repeat should give (\S+) to (\S+)\. ", text)
    low, high, least, most = map(float, found.groups())
    assert low < 5 + 4 * (best["speed"] - 1) ** 2 < high and high - low < 0.3
    assert most - least == pytest.approx(2 * 1.96 * 0.2, rel=0.3)


def test_a_slip_is_listed_and_not_recommended(words):
    points = [{"speed": x} for x in np.linspace(0.1, 2, 20).tolist()]
    client = filled(make_client([SPEED]), points, lambda p: {"cost": 5 + (p["speed"] - 1) ** 2})
    filled(client, [{"speed": 1.72}], lambda p: {"cost": 0.55})
    text = words(client)
    assert "contradict 1 reading" in text and " 20 cost 0.55 " in text
    assert "Use the settings of trial 9." in text


def test_the_front_and_the_failures(words):
    assert "The best in strength is trial 40." in words(campaigns.concrete())
    assert "6 trials gave no result. The settings may be the cause." in words(campaigns.emulsion())


def test_every_kind_of_parameter(words):
    branches = {"stiff": ["k"], "fast": ["count", "rate"]}
    configs = [
        am.CorrelationParameterConfig("c", 3),
        am.GeooptParameterConfig("h", geoopt.PoincareBall(), (2,), radius=1.0),
        am.RotationParameterConfig("q", symmetry="C6"),
        am.SimplexParameterConfig("w", 4, step_size=0.05, max_nonzero=2, min_if_used=0.1),
        *(am.TorusParameterConfig(name, 1) for name in "ab"),
        am.SphereParameterConfig("u", 2),
        ChoiceParameterConfig("mode", ["stiff", "fast"], "str", False, branches),
        *(CONFIGS["spd"], COUNT, RATE),
    ]
    client = make_client(configs, initialization_budget=12)
    run(client, 12)
    assert "cost over a_0 and b_0" in words(client)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["auto", "random_search", "fast"])
def test_a_report_changes_no_suggestion(method, words):
    def campaign(look):
        torch.manual_seed(0)
        client = make_client([SPEED if method == "fast" else CONFIGS["sphere"]], method=method)
        points = run(client, 5)
        for _ in range(2):
            look(client)
            points += run(client, 1)
        return np.array([as_row(point) for point in points])

    np.testing.assert_array_equal(campaign(words), campaign(lambda client: None))


def test_a_bad_path_is_refused(tmp_path):
    for path in (tmp_path, tmp_path / "missing" / "report.html", None):
        with pytest.raises(am.ManifoldInputError, match="file"):
            campaigns.emulsion().save_report(path)
    assert list(tmp_path.iterdir()) == []


def test_imported_trials_get_a_model_and_leave_the_strategy_open(words):
    def client_with_results():
        client = am.ManifoldClient(random_seed=0)
        client.configure_experiment([SPEED])
        client.configure_optimization("-cost")
        points = [{"speed": x} for x in np.linspace(0.1, 2, 12).tolist()]
        return filled(client, points, lambda p: {"cost": (p["speed"] - 1) ** 2})

    client = client_with_results()
    assert "The model forecasts well" in words(client)
    assert client._maybe_generation_strategy is None
    assert ask(client) == ask(client_with_results())
