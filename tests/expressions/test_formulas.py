"""Objectives and limits as formulas, and the predicted optimum."""

import copy

import numpy as np
import pandas as pd
import pytest
from ax import Client, RangeParameterConfig
from ax.api.configs import StorageConfig
from ax.exceptions.core import DataRequiredError, UnsupportedError
from botorch.acquisition import qLogExpectedImprovement

import ax_manifold as am
from tests.helpers import CONFIGS, RATE, TOOL, ask, make_client, reloaded, run

X = RangeParameterConfig("x", (0, 10), "float")
MIX = am.SimplexParameterConfig("mix", 3, component_names=["water", "oil", "wax"], total=100)


def measure(p):
    return {"v": 10 * p["x"], "w": 1 + (p["x"] - 4) ** 2}


def best_x(client, count=12, function=measure):
    run(client, count, function)
    return client.get_best_parameterization()[0]["x"]


@pytest.mark.parametrize(
    ("objective", "limits", "expected"),
    [
        ("-abs(v - 37)", [], 3.7),
        ("-(v - 37)**2", [], 3.7),
        ("v / w", [], 17**0.5),
        ("v/w", [], 17**0.5),
        ("min(v, 120 - 2 * v, 99)", [], 4.0),
        ("-w - 2 * x", [], 3.0),
        ("-w + 5", [], 4.0),
        ("v", ["20 <= v <= 62"], 6.2),
        ("-x", ["v >= 25"], 2.5),
        ("v", ["w * x <= 10"], 5.0),
        ("log(v - 60) - x", [], 7.0),
    ],
)
def test_the_optimum_of_a_formula_is_found(objective, limits, expected):
    client = make_client([X], objective, limits)
    assert best_x(client) == pytest.approx(expected, abs=0.1)
    assert client._experiment.optimization_config.objective.expression == objective
    assert set(client._experiment.metrics) - {"v/w"} == {"v", "w"}
    assert client.get_predicted_optimum()[0]["x"] == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(
    ("limit", "expected"),
    [
        ("v <= baseline + 4", 5.4),
        ("v - w <= 0.5 * baseline", 2.67),
        ("abs(v - baseline) <= 9", 5.9),
    ],
)
def test_a_limit_may_use_the_baseline(limit, expected):
    client = make_client([X], "x", [limit])
    client.complete_trial(client.attach_baseline({"x": 5.0}), measure({"x": 5.0}))
    assert best_x(client, 13) == pytest.approx(expected, abs=0.1)


def test_a_known_price_is_one_of_two_objectives():
    def foam(p):
        return {"foam": float(np.sqrt(p["mix"][1]) + 0.5 * np.sqrt(p["mix"][2]))}

    client = make_client([MIX], "foam, -(3 * oil + 7 * wax)", ["foam >= 4"])
    run(client, 16, foam)
    front = [(foam(p)["foam"], p["mix"] @ [0, 3, 7]) for p, *_ in client.get_pareto_frontier()]
    foams, prices = np.array(front).T
    assert len(front) > 5 and foams.min() >= 4 and (np.diff(prices) < 0).all()
    assert np.median(prices / (foams**2 / (1 / 3 + 0.25 / 7))) < 1.1  # the least for that foam


@pytest.mark.parametrize("name", ["v/w", "log(v)", "x", "top-1"])
def test_a_name_that_is_reported_is_a_metric(name):
    client = make_client([X], name)
    assert best_x(client, 9, lambda p: {name: -((p["x"] - 8) ** 2)}) == pytest.approx(8, abs=0.2)


def test_a_table_shows_that_a_name_is_a_ratio(recwarn):
    client = make_client([X], "v/w")
    client.attach_dataframe(pd.DataFrame({"x": x, **measure({"x": x})} for x in (1.0, 4.0, 9.0)))
    assert client.get_best_parameterization(False)[0] == {"x": 4.0}
    assert not [each for each in recwarn if each.category is am.ManifoldWarning]


def test_names_may_hold_spaces_and_be_reserved():
    client = make_client([RATE], "yield / foam height - log(rate)**2")
    run(client, 10, lambda p: {"yield": 1.0 + p["rate"], "foam height": 2.0})
    assert client.get_best_parameterization()[0]["rate"] > 0.9


@pytest.mark.parametrize("store", ["json", "sql"])
def test_formulas_are_stored_whole_and_can_be_replaced(store, tmp_path):
    config = StorageConfig(url=f"sqlite:///{tmp_path}/a.db") if store == "sql" else None
    client = am.ManifoldClient(config, random_seed=0)
    client.configure_experiment([X], name="a")
    client.configure_optimization("v", ["w <= 3"])
    run(client, 7, measure)
    for texts in (("-abs(v - 37), -x", ["0 <= w <= 9"]), ("-abs(v - 37)", []), ("-w", ["v <= 90"])):
        client.configure_optimization(*texts)
        expected = client._experiment.optimization_config
        client = reloaded(client, tmp_path)
        assert client._experiment.optimization_config.objective == expected.objective
        run(client, 1, measure)
    assert client.get_best_parameterization()[0]["x"] == pytest.approx(4, abs=0.4)


def test_a_stock_client_finds_no_objective_rather_than_a_wrong_one(tmp_path):
    client = make_client([X], "-abs(v - 37)")
    client.save_to_json_file(tmp_path / "a.json")
    assert Client.load_from_json_file(tmp_path / "a.json")._experiment.optimization_config is None


@pytest.mark.parametrize(
    ("objective", "limits", "options", "message"),
    [
        ("__import__('os').getpid()", [], {}, "arithmetic"),
        ("v * (2 if w else x)", [], {}, "arithmetic"),
        ("-x * x", [], {}, "known without any experiment"),
        ("v * tool", [], {}, "'tool' is no plain number"),
        ("v * baseline", [], {}, "only a limit"),
        ("v", ["v * w == 3"], {}, "no inequality"),
        ("v", ["v * w - baseline <= 3"], {}, "not clear what 'baseline'"),
        ("-abs(v - 1)", [], {"method": "fast"}, "Ax's own generators"),
        ("-abs(v - 1)", [], {"acquisition": qLogExpectedImprovement}, "cannot take a formula"),
    ],
)
def test_what_cannot_be_honoured_is_refused(objective, limits, options, message):
    with pytest.raises(am.ManifoldInputError, match=message):
        make_client([X, TOOL], objective, limits, **options)


def test_the_predicted_optimum_obeys_rules_limits_and_contexts_and_leaves_no_trace():
    def height(p):
        bonus = p["u"][0] if p["tool"] == "saw" else 0.0
        return {"cost": float(-p["u"][2] - bonus), "load": float(p["u"][2])}

    configs = [CONFIGS["sphere"], TOOL]
    client = make_client(configs, "-cost", ["load <= 0.6"], ["u_1 >= 0.1"])
    with pytest.raises(DataRequiredError):
        client.get_predicted_optimum()
    run(client, 22, height)
    twin = copy.deepcopy(client)
    best, prediction = client.get_predicted_optimum()
    assert best["tool"] == "saw" and best["u"] == pytest.approx([0.794, 0.1, 0.6], abs=0.03)
    assert prediction == client.predict([best])[0] and prediction["load"][0] <= 0.6
    assert client.get_predicted_optimum({"tool": "file"})[0]["tool"] == "file"
    held = client.get_predicted_optimum(feasible=lambda p: p["u"][0] < 0.5)[0]
    assert 0.45 < held["u"][0] < 0.5
    assert np.array_equal(ask(client)[1]["u"], ask(twin)[1]["u"])
    with pytest.raises(UnsupportedError, match="single objective"):
        make_client(configs, "a, b").get_predicted_optimum()
