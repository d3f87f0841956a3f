"""Trials that were run slightly off the rules count at the nearest settings, and it is said."""

import math
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from ax import ChoiceParameterConfig, RangeParameterConfig
from ax.api.configs import DerivedParameterConfig
from ax.exceptions.core import DataRequiredError

import ax_manifold as am
from ax_manifold.acquisition.baseline import Baseline
from ax_manifold.bridge.stopping import judged
from tests.campaign.test_recommendation import stock_client
from tests.helpers import COUNT, RATE, SPEED, TOOL, assert_valid, make_client

pytestmark = pytest.mark.filterwarnings("ignore:.*out-of-design")
NAMES = ["water", "oil", "wax"]
LOAD = RangeParameterConfig("load", (0.5, 2.5), "float")
HEAT = RangeParameterConfig("heat", (20, 80), "float", step_size=5)
SIZE = ChoiceParameterConfig("size", [20.0, 50.0, 80.0], "float", is_ordered=True)
SHARES = [RangeParameterConfig(name, (0, 100), "float", step_size=5) for name in "abc"]
CAP = am.SphereParameterConfig("u", 3, center=(0, 0, 1), max_angle=0.5)
WRIST = am.RotationParameterConfig("q", center=(0, 0, 0, 1), max_angle=1.0)
STIFFNESS = am.SPDParameterConfig("k", 2, (10, 1000))
PAIR = am.CorrelationParameterConfig("c", 2, min_eigenvalue=0.2)


def mix(**rules):
    return am.SimplexParameterConfig("mix", 3, component_names=NAMES, total=100, **rules)


def tilted(angle, size=3):
    return [math.sin(angle), *[0.0] * (size - 2), math.cos(angle)]


def attach(client, point, result):
    result = result if isinstance(result, dict) else {"gain": result}
    client.complete_trial(client.attach_trial(point), result)


def with_remarks(function, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments)
    return result, " ".join(str(w.message) for w in caught if w.category is am.ManifoldWarning)


def beside_a_poor_trial(configs, constraints, point):
    client = make_client(configs, "gain", constraints=constraints, method="random_search")
    client.complete_trial(*client.get_next_trials(1), {"gain": 10})
    attach(client, point, (99.0, 0.5))
    return with_remarks(client.get_best_parameterization)


SLIGHT = {
    "bound": ([LOAD, RATE], None, {"load": 2.508, "rate": 0.003}, {"load": 2.5, "rate": 0.003}),
    "log bound": ([RATE], None, {"rate": 1.1}, {"rate": 1.0}),
    "step": ([HEAT], None, {"heat": 42.4}, {"heat": 40}),
    "last step": ([HEAT], None, {"heat": 81}, {"heat": 80}),
    "choice": ([SIZE], None, {"size": 77}, {"size": 80}),
    "integer": ([RangeParameterConfig("n", (1, 100), "int")], None, {"n": 101}, {"n": 100}),
    "derived": (
        [LOAD, DerivedParameterConfig("twice", "2 * load", "float")],
        None,
        {"load": 2.52},
        {"load": 2.5, "twice": 5},
    ),
    "weighed": ([mix(step_size=0.5)], None, {"mix": [60.13, 29.87, 10]}, {"mix": [60, 30, 10]}),
    "amount": ([mix(bounds=(0, 60))], None, {"mix": [61, 39, 0]}, {"mix": [60, 40, 0]}),
    "fixed amount": (
        [mix(bounds=[(0, 100), (0, 100), (5, 5)])],
        None,
        {"mix": [94.94, 0, 5.06]},
        {"mix": [95, 0, 5]},
    ),
    "least": ([mix(min_if_used=5)], None, {"mix": [95.2, 4.8, 0]}, {"mix": [95, 5, 0]}),
    "trace": ([mix(max_nonzero=2)], None, {"mix": [49.9, 49.9, 0.2]}, {"mix": [50, 50, 0]}),
    "linear": (
        [LOAD, HEAT],
        ["heat + 10 * load <= 60"],
        {"load": 2.02, "heat": 40},
        {"load": 2, "heat": 40},
    ),
    "the other step": (
        SHARES,
        ["a + b + c == 100"],
        {"a": 33.6, "b": 33.4, "c": 33},
        {"a": 35, "b": 35, "c": 30},
    ),
    "nonlinear": (
        [LOAD, HEAT],
        ["heat * load <= 80"],
        {"load": 2.02, "heat": 40},
        {"load": 2, "heat": 40},
    ),
    "rounding would break it": (
        [mix(step_size=1), COUNT],
        ["oil * count <= 59.5"],
        {"mix": [60.3, 29.7, 10], "count": 2},
        {"mix": [61, 29, 10], "count": 2},
    ),
    "by choice": (
        [TOOL, LOAD],
        ["tool != 'saw' or load <= 2"],
        {"tool": "saw", "load": 2.02},
        {"tool": "saw", "load": 2},
    ),
    "either": (
        [mix(step_size=0.5)],
        ["oil <= 30 or wax <= 5"],
        {"mix": [54.7, 40, 5.3]},
        {"mix": [55, 40, 5]},
    ),
    "cap": ([CAP], None, {"u": tilted(0.51)}, {"u": tilted(0.5)}),
    "wrist": ([WRIST], None, {"q": tilted(0.51, 4)}, {"q": tilted(0.5, 4)}),
    "eigenvalue": ([STIFFNESS], None, {"k": np.diag([1030, 50])}, {"k": np.diag([1000, 50])}),
    "correlation": ([PAIR], None, {"c": [[1, 0.812], [0.812, 1]]}, {"c": [[1, 0.8], [0.8, 1]]}),
}


@pytest.mark.parametrize("case", SLIGHT)
def test_a_slight_difference_is_mended_and_said(case):
    configs, constraints, run, nearest = SLIGHT[case]
    (best, estimates, index, _), said = beside_a_poor_trial(configs, constraints, run)
    assert index == 1 and best.keys() == nearest.keys()
    for name, value in nearest.items():
        expected = value if isinstance(value, str) else pytest.approx(np.array(value), rel=1e-8)
        assert best[name] == expected
    assert_valid([c for c in configs if not isinstance(c, DerivedParameterConfig)], best)
    assert estimates["gain"][0] == 99 and math.isnan(estimates["gain"][1])
    assert said.startswith("Trial 1 was run at ") and "as measured" in said
    assert best.get("rate") in (None, 1.0, 0.003) and "rate = 0.003" not in said


FAR = [
    ([LOAD], None, {"load": 2.55}, "load = 2.55 is above its bound of 2.5"),
    ([RATE], None, {"rate": 5e-5}, "rate = 5e-05 is below its bound of 0.0001"),
    ([HEAT], None, {"heat": 84}, "heat = 84 is above its bound of 80"),
    ([SIZE], None, {"size": 36}, "size = 36 lies between its steps 20 and 50"),
    ([COUNT], None, {"count": 10}, "count = 10 is above its bound of 9"),
    ([mix(step_size=50)], None, {"mix": [70, 30, 0]}, "= [37]0 is no multiple of step_size=50"),
    ([mix(bounds=[(0, 100), (0, 100), (0, 1)])], None, {"mix": [60, 38.9, 1.1]}, "wax = 1.1 is ab"),
    ([mix(min_if_used=5)], None, {"mix": [99, 1, 0]}, "oil = 1 is below min_if_used=5"),
    ([mix(max_nonzero=2)], None, {"mix": [60, 39, 1]}, "mix has 3 ingredients, over max_nonzero=2"),
    (
        [LOAD, HEAT],
        ["heat * load <= 80"],
        {"load": 2.4, "heat": 41},
        re.escape("recommended: 'heat * load <= 80' does not hold at "),
    ),
    (SHARES, ["a+b <= 50"], {"a": 30, "b": 25, "c": 0}, "'a\\+b <= 50' does not hold at a = 30, b"),
    (
        [TOOL, LOAD],
        ["tool != 'saw' or load <= 2"],
        {"tool": "saw", "load": 2.2},
        "tool != 'saw' or load <= 2\" does not hold at tool = 'saw', load = 2.2",
    ),
    ([CAP], None, {"u": tilted(0.56)}, "u is 0.56 radians from its center, over max_angle=0.5"),
    ([WRIST], None, {"q": tilted(0.6, 4)}, "q is 1.2 radians from its center, over max_angle=1"),
    ([STIFFNESS], None, {"k": np.diag([900, 5])}, "eigenvalue of k = 5 is below its bound of 10"),
    ([PAIR], None, {"c": [[1, 0.95], [0.95, 1]]}, "of c = 0.05 is below its bound of 0.2"),
]


@pytest.mark.parametrize(("configs", "constraints", "run", "rule"), FAR)
def test_the_rule_that_keeps_a_better_trial_out_is_named(configs, constraints, run, rule):
    (_, _, index, _), said = beside_a_poor_trial(configs, constraints, run)
    assert index == 0 and re.match(f"Trial 1 measured better, but cannot be .*{rule}", said), said


def test_nothing_is_said_of_worse_trials_other_tasks_or_valid_integers():
    big = RangeParameterConfig("n", (1, 10**7), "int", scaling="log")
    client = make_client([LOAD, big, am.TaskParameterConfig("year", [1, 2], 2)], "gain")
    for load, year, gain in [(1.0, 2, 5), (2.51, 2, 4), (3.0, 2, 3), (2.51, 1, 9), (3.0, 1, 9)]:
        attach(client, {"load": load, "n": 123457, "year": year}, gain)
    (best, *_), said = with_remarks(client.get_best_parameterization, False)
    assert (best, said) == ({"load": 1.0, "n": 123457, "year": 2}, "")


def test_a_withdrawn_word_is_never_nearly_its_neighbour():
    grades = [f"g{number:02}" for number in range(30)]
    client = make_client([ChoiceParameterConfig("grade", grades, "str", True)], "gain")
    attach(client, {"grade": "g07"}, 9)
    client.update_parameters([ChoiceParameterConfig("grade", grades[:7] + grades[8:], "str", True)])
    with pytest.raises(DataRequiredError, match="grade = 'g07' is no longer among its values"):
        client.get_best_parameterization(False)


def test_a_trial_at_the_nearest_settings_themselves_outweighs_those_beside_them():
    client = make_client([HEAT], "gain")
    for heat, gain in [(41, 9.0), (39, 7.0), (60, 5.0)]:
        attach(client, {"heat": heat}, gain)
    (_, estimates, index, _), _ = with_remarks(client.get_best_parameterization, False)
    assert (index, estimates["gain"][0]) == (0, 8)
    attach(client, {"heat": 40}, 1.0)
    (best, *_), said = with_remarks(client.get_best_parameterization, False)
    assert best == {"heat": 60} and "Trial 0 measured better" in said and "did worse" in said


def test_a_formula_is_judged_at_the_settings_that_are_returned():
    client = make_client([HEAT], "gain", ["heat * 2 <= 87"])
    attach(client, {"heat": 43}, 9)  # 45 would cost 90
    attach(client, {"heat": 20}, 1)
    (best, *_), said = with_remarks(client.get_best_parameterization, False)
    assert best == {"heat": 20} and "heat = 43 lies between its steps 40 and 45" in said


def last_year(client):
    """No row is on the grid of 5. The best is at 62, and the truth at 60 is 96."""
    for heat in np.linspace(22, 77, 12).tolist():
        attach(client, {"heat": heat}, 100 - (heat - 62) ** 2)
    return client


def test_the_estimate_is_the_models_at_the_settings_that_are_returned():
    client, said = with_remarks(last_year, make_client([HEAT], "gain"))
    assert said == ""
    (best, estimates, _, _), said = with_remarks(client.get_best_parameterization)
    assert "run at heat = 62," in said and "recommended at heat = 60." in said
    mean, error = client.predict([best])[0]["gain"]
    assert estimates["gain"] == pytest.approx((mean, error**2), rel=1e-4)
    assert mean == pytest.approx(96, abs=2)


def test_the_search_has_the_same_incumbent():
    client = last_year(make_client([HEAT], "gain"))
    attach(client, {"heat": 20}, 100 - 42**2)
    client.predict([])
    campaign, none = client._generation_strategy.adapter.campaign, torch.zeros(0, 1).double()
    surrogates = {"gain": campaign.models.by_metric["gain"].surrogate}
    baseline = Baseline(surrogates, campaign.history.objective, none, campaign.columns.domain())
    assert baseline.values[baseline.counted].max() == pytest.approx(96, abs=3)


@pytest.mark.parametrize("modelled", [True, False])
def test_the_front_has_each_setting_once_and_names_what_would_add_to_it(modelled):
    client = make_client([HEAT], "a, b")
    for heat in [20, 31, 29, 40, 51, 60, 70, 95]:
        attach(client, {"heat": heat}, {"a": heat, "b": 100 - heat})
    front, said = with_remarks(client.get_pareto_frontier, modelled)
    assert [point["heat"] for point, *_ in front] == [70, 60, 50, 40, 30, 20]
    assert re.findall(r"Trial (\d) (was run|would add)", said) == [
        ("4", "was run"),
        ("1", "was run"),
        ("7", "would add"),
    ]


def test_a_member_of_a_pool_that_was_weighed_off_is_recommended_as_listed():
    client = make_client([mix(step_size=0.5)], "gain")
    pool = pd.DataFrame([[60, 30, 10], [20, 30, 50]], columns=NAMES)
    for index, point in client.get_next_trials(2, candidates=pool).items():
        if is_best := point["mix"][0] == 60:
            client.amend_trial(index, {"mix": [60.13, 29.87, 10]})
        client.complete_trial(index, {"gain": 99 if is_best else 10})
    (best, *_), said = with_remarks(client.get_best_parameterization)
    assert best["mix"].tolist() == [60, 30, 10] and "water = 60.13, oil = 29.87, and is" in said
    assert judged(client._store.study, None).lookup_data().df["mean"].max() == 99


@pytest.mark.parametrize("pooled", [True, False])
def test_a_plan_that_was_run_all_but_exactly_is_not_suggested_again(pooled):
    loads = [{"load": 1.0}, {"load": 2.0}] if pooled else None
    grid = RangeParameterConfig("load", (1, 2), "float", step_size=1)
    client = make_client([LOAD if pooled else grid], "gain")
    for index, point in client.get_next_trials(2, candidates=loads).items():
        client.amend_trial(index, {"load": 1.013 if point["load"] == 1 else 1.7})
        client.complete_trial(index, {"gain": 1.0})
    assert list(client.get_next_trials(2, candidates=loads).values()) == [{"load": 2.0}]


def test_a_stock_client_returns_only_arms_that_obey():
    client, space = stock_client([mix(step_size=0.5)], "gain")
    for water in np.linspace(10.13, 60.13, 11).tolist():
        attach(client, space.flatten({"mix": [water, 90 - water, 10]}), water)
    running = client.get_next_trials(2)
    with pytest.raises(DataRequiredError, match="no multiple of step_size"):
        client.get_best_parameterization()
    for index in running:
        client.mark_trial_abandoned(index)
    for water in (15.0, 25.0, 35.0, 45.0, 50.0):
        attach(client, {"water": water, "oil": 90 - water, "wax": 10.0}, water)
    client.get_next_trials(1)
    (best, *_), said = with_remarks(client.get_best_parameterization)
    assert best["water"] == 50 and "Trial 10 measured better" in said


def test_attaching_says_which_rule_is_broken_and_passes_over_slight_steps():
    rows = [(42, 50, 1.0), (40, 36, 1.0), (40, 50, 2.2), (40, 50, 2.4)]
    frame = pd.DataFrame(rows, columns=["heat", "size", "speed"]).assign(cost=1.0)
    _, said = with_remarks(make_client([HEAT, SIZE, SPEED]).attach_dataframe, frame)
    assert "'size' is far from its steps in trials [1]: size = 36 lies between" in said
    assert "in trials [2, 3]: in trial 2, speed = 2.2 is above its bound of 2." in said
    assert "heat" not in said
