"""An expression means the same whatever results arrive, and also after a reload."""

import pandas as pd
import pytest
from ax import RangeParameterConfig
from ax.api.configs import DerivedParameterConfig
from ax.api.protocols.metric import IMetric
from ax.api.protocols.runner import IRunner
from ax.core.trial_status import TrialStatus

import ax_manifold as am
from tests.helpers import ask, make_client, reloaded, run

X, HEAT = (
    RangeParameterConfig("x", (0, 1), "float"),
    RangeParameterConfig("heat", (20, 90), "float"),
)
NAMES = ["water", "oil", "wax"]
MIX = am.SimplexParameterConfig("mix", 3, component_names=NAMES, total=100)
MORE = am.SimplexParameterConfig("mix", 4, component_names=[*NAMES, "salt"], total=100)


def tell(client, parameters, results):
    index = client.attach_trial(parameters)
    client.complete_trial(index, results)
    return index


def best(client):
    return client.get_best_parameterization(use_model_predictions=False)[2]


def test_a_reading_named_like_a_parameter_leaves_a_limit_on(tmp_path):
    def foam(p):
        return {"foam": p["x"] * p["heat"]}

    client = make_client([X, HEAT], "foam", ["x * heat <= 30"])
    run(client, 6, foam)
    run(client, 1, lambda p: foam(p) | {"heat": 0.0})
    client = reloaded(client, tmp_path)
    assert max(foam(p)["foam"] for p in run(client, 3, foam)) < 30.5


def test_a_reading_named_like_a_parameter_disqualifies_no_trial(tmp_path):
    client = make_client([X, HEAT], "foam - 0.1 * heat")
    tell(client, {"x": 0.1, "heat": 20}, {"foam": 9.0})
    tell(client, {"x": 0.2, "heat": 80}, {"foam": 10.0, "heat": 0.0})
    assert best(client) == 0
    client = reloaded(client, tmp_path)
    client.configure_optimization("foam - 0.2 * heat")
    assert best(client) == 0
    client.configure_tracking_metrics(["heat"])
    client.configure_optimization("foam - 0.2 * heat")
    assert best(client) == 1


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 1, 0)])
def test_a_ratio_may_be_given_whole_or_by_its_parts(order, tmp_path):
    results = [{"foam/price": 2.0}, {"foam": 9.0, "price": 3.0}, {"foam": 5.0, "price": 5.0}]
    client = make_client([X], "foam/price")
    for position in order:
        tell(client, {"x": position / 2}, results[position])
        client = reloaded(client, tmp_path)
    assert client.summarize().sort_values("x")["foam/price"].tolist() == [2, 3, 1]
    assert best(client) == order.index(1)
    client.attach_data(order.index(1), {"price": 9.0})
    assert best(client) == order.index(0)


def test_a_ratio_has_the_standard_error_of_its_parts():
    client = make_client([X], "foam/price")
    tell(client, {"x": 0.5}, {"foam": (10.0, 0.3), "price": (5.0, 0.2)})
    mean, variance = client.get_best_parameterization(False)[1]["foam/price"]
    assert (mean, variance**0.5) == pytest.approx((2, 2 * (0.03**2 + 0.04**2) ** 0.5))


def test_tables_may_give_the_parts_of_a_ratio_one_at_a_time():
    client = make_client([X], "foam/price")
    client.get_next_trials(2)
    table = client.summarize()
    client.attach_dataframe(table.assign(foam=[4.0, 6.0], price=None))
    client.attach_dataframe(table.assign(foam=None, price=[1.0, 3.0]))
    assert client.summarize()[["trial_status", "foam/price"]].values.tolist() == [
        ["COMPLETED", 4],
        ["COMPLETED", 2],
    ]


@pytest.mark.filterwarnings("error::ax_manifold.ManifoldWarning")
def test_metrics_may_fetch_the_parts_of_a_ratio():
    class Rig(IRunner):
        def run_trial(self, trial_index, parameterization):
            return {"foam": parameterization["x"], "price": 2.0}

        def poll_trial(self, trial_index, trial_metadata):
            return TrialStatus.COMPLETED

    class Reading(IMetric):
        def fetch(self, trial_index, trial_metadata):
            return 0, trial_metadata[self.name]

    client = make_client([X], "foam/price")
    client.configure_runner(Rig())
    client.configure_metrics([Reading("foam"), Reading("price")])
    client.run_trials(2, initial_seconds_between_polls=0)
    table = client.summarize()
    assert table["foam/price"].tolist() == pytest.approx(table["x"] / 2)


@pytest.mark.parametrize(("objective", "name"), [("a/x", "a/x"), ("-abs(a) + b", "abs(a)")])
def test_a_result_named_after_a_term_is_refused_with_the_fix(objective, name):
    client = make_client([X], objective)
    index = ask(client)[0]
    with pytest.raises(am.ManifoldInputError, match="configure_tracking_metrics"):
        client.complete_trial(index, {name: 1.0, "b": 1.0})
    client.configure_tracking_metrics([name])
    client.configure_optimization(objective)
    client.complete_trial(index, {name: 1.0, "b": 1.0})
    assert best(client) == index


@pytest.mark.parametrize(
    ("limit", "meant"), [("3 * Oil + 7 * wax <= 300", "oil"), ("Foam_Height <= 3", "foam height")]
)
def test_a_name_in_another_case_is_refused(limit, meant):
    client = make_client([MIX], "foam height")
    with pytest.raises(am.ManifoldInputError, match=f"write '{meant}'"):
        client.configure_optimization("foam height", [limit])


def test_a_metric_that_no_trial_gives_is_named():
    client = make_client([MIX], "foam", ["3 * oli + 7 * wax <= 300"])
    run(client, 5, lambda p: {"foam": 1.0})
    with pytest.warns(am.ManifoldWarning, match=r"\['oli'\], of which no trial has a result"):
        ask(client)


@pytest.mark.parametrize(
    ("objective", "limits", "constraints"),
    [
        ("foam, -(3 * oil + 7 * wax)", [], []),
        ("foam", ["3 * oil + 7 * wax <= 300"], []),
        ("foam", [], ["3 * oil + 7 * wax <= 300"]),
    ],
)
def test_a_new_ingredient_is_not_free_without_a_word(objective, limits, constraints):
    client = make_client([MIX], objective, limits, constraints)
    with pytest.warns(am.ManifoldWarning, match=r"7 \* wax.* does not name \['salt'\]"):
        client.update_parameters([MORE])


def test_a_derived_price_can_be_updated(tmp_path, recwarn):
    client = make_client([MIX, DerivedParameterConfig("price", "3 * oil", "float")], "foam - price")
    tell(client, {"mix": [50, 30, 20]}, {"foam": 100.0})
    tell(client, {"mix": [60, 40, 0]}, {"foam": 100.0})
    assert best(client) == 0
    price = DerivedParameterConfig("price", "3 * oil + 7 * wax + 20 * salt", "float")
    client.update_parameters([MORE, price])
    assert not [each for each in recwarn if each.category is am.ManifoldWarning]
    client = reloaded(client, tmp_path)
    assert client.summarize()["price"].tolist() == [230, 120] and best(client) == 1
    point = ask(client)[1]
    assert point["price"] == pytest.approx(point["mix"] @ [0, 3, 7, 20])


@pytest.mark.parametrize("where", ["objective", "constraint"])
def test_the_arguments_of_min_count_as_terms(where):
    text = f"min({','.join(['x'] * 2500)})"
    with pytest.raises(am.ManifoldInputError, match="over 2000 terms"):
        if where == "objective":
            make_client([X], f"a * {text}")
        else:
            make_client([X], constraints=[f"{text} <= 1"])


def test_summaries_show_results_as_measured_beside_a_baseline():
    client = make_client([X])
    index = client.attach_baseline({"x": 0.5})
    assert client.summarize()["trial_status"].tolist() == ["RUNNING"]
    client.complete_trial(index, {"cost": 2.0})
    client.attach_dataframe(pd.DataFrame({"x": [0.1], "cost": [3.0]}))
    assert client.summarize(trial_statuses=["completed"])["cost"].tolist() == [2, 3]
