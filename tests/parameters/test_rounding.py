"""Values as people write them down are valid, and no two suggestions are the same experiment."""

import warnings

import numpy as np
import pandas as pd
import pytest
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.api.configs import DerivedParameterConfig
from ax.exceptions.core import SearchSpaceExhausted
from scipy.spatial.distance import pdist

import ax_manifold as am
from tests.helpers import CONFIGS, COUNT, RATE, RESTRICTED, ask, assert_valid, make_client, run

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SHARES = [RangeParameterConfig(name, (0, 100), "float") for name in "abc"]


def stored(client, point):
    index = client.attach_trial(point)
    return client.space.unflatten(client._experiment.trials[index].arm.parameters)


@pytest.mark.parametrize(
    ("bounds", "step", "values"),
    [
        ((0, 0.4), 0.1, [0, 0.1, 0.2, 0.3, 0.4]),
        ((1, 1.3), 0.1, [1, 1.1, 1.2, 1.3]),
        ((-0.6, 0.3), 0.3, [-0.6, -0.3, 0, 0.3]),
    ],
)
def test_a_grid_holds_the_numbers_that_people_write(bounds, step, values):
    config = RangeParameterConfig("x", bounds, "float", step_size=step)
    assert sorted(point["x"] for point in run(make_client([config]), len(values))) == values
    stock = Client()
    stock.configure_experiment(am.ManifoldSpace([config]).parameter_configs())
    assert stock._experiment.parameters["x"].values == values
    assert stored(make_client([config]), {"x": np.float32(values[-2])})["x"] == values[-2]


def test_a_long_grid_stays_linear_and_can_be_constrained():
    grid = RangeParameterConfig("x", (1, 200), "float", step_size=1)
    client = make_client([grid, COUNT], constraints=["x + count <= 50"])
    assert all(point["x"] + point["count"] <= 50 for point in run(client, 7))


def test_rounded_shares_meet_an_equality_and_wrong_ones_do_not():
    client = make_client(SHARES, constraints=["a + b + c == 100"])
    assert list(stored(client, dict.fromkeys("abc", 33.33)).values()) == pytest.approx(
        [100 / 3] * 3
    )
    with pytest.warns(am.ManifoldWarning, match="is broken"):
        assert stored(client, dict.fromkeys("abc", 33.3))["a"] == 33.3


def test_a_rounded_recipe_stays_in_its_domain_and_can_be_best():
    mix = am.SimplexParameterConfig("w", 3, bounds=(0.1, 1))
    client = make_client([mix])
    client.complete_trial(client.attach_trial({"w": [0.10, 0.45, 0.46]}), {"cost": 0.0})
    client.complete_trial(client.attach_trial({"w": [0.3, 0.3, 0.4]}), {"cost": 1.0})
    best, _, index, _ = client.get_best_parameterization()
    assert index == 0 and best["w"] == pytest.approx([0.1, 0.445, 0.455], abs=1e-3)
    assert_valid([mix], best)


@pytest.mark.parametrize("recipe", [[0.61, 0.39, 0], [0.603, 0.397, 0]])
def test_a_recipe_that_rounding_does_not_explain_is_left_outside(recipe):
    client = make_client([am.SimplexParameterConfig("w", 3, bounds=(0, 0.6))])
    with pytest.warns(RuntimeWarning, match="outside|out-of-design"):
        assert stored(client, {"w": recipe})["w"].tolist() == recipe


@pytest.mark.parametrize(
    "config",
    [
        *CONFIGS.values(),
        *RESTRICTED.values(),
        am.SPDParameterConfig("small", 3, (0.001, 5)),
        am.SimplexParameterConfig("long", 30, (0.005, 0.125)),
        am.VectorParameterConfig("thirds", 3, (-1 / 3, 2 / 3)),
        RATE,
        RangeParameterConfig("eighths", (0, 1), "float", step_size=0.125),
        ChoiceParameterConfig("ratio", [1 / 3, 2 / 3, 1.0, *range(2, 9)], "float", True),
    ],
    ids=lambda config: config.name,
)
def test_suggestions_rounded_to_two_decimals_attach_as_valid(config):
    warnings.filterwarnings("ignore", ".*rounded so coarsely")
    client = make_client([config], method="ebo")
    # A linear cost drives the suggestions to the boundary, where rounding matters.
    for point in run(client, 9, lambda p: float(np.sum(np.ravel(p[config.name])[::2]))):
        again = stored(client, {config.name: np.round(point[config.name], 2)})
        assert_valid([config], again)
        assert np.abs(again[config.name] - point[config.name]).max() < 0.03


def test_a_rounding_that_hides_most_of_a_range_is_pointed_out():
    client = make_client([RangeParameterConfig("dose", (0.001, 0.002), "float")])
    with pytest.warns(am.ManifoldWarning, match="'dose' is read as 0.001"):
        client.attach_trial({"dose": 0.0})


def test_a_derived_value_may_be_rounded_but_not_wrong():
    client = make_client([SHARES[0], DerivedParameterConfig("rest", "100 - a", "float")])
    assert stored(client, {"a": 33.333, "rest": 66.67})["rest"] == 100 - 33.333
    with pytest.raises(am.ManifoldInputError, match=r"'rest' is given as 50.0, but derives as 70"):
        client.attach_trial({"a": 30, "rest": 50})


@pytest.mark.parametrize("end", ["mark_trial_failed", "mark_trial_abandoned"])
@pytest.mark.parametrize("method", ["auto", "random_search", "hesbo"])
def test_a_discrete_point_without_a_result_never_comes_back(method, end):
    client, seen = make_client([COUNT, RangeParameterConfig("n", (0, 1), "int")], method=method), []
    for _ in range(18):
        index, point = ask(client)
        seen.append(tuple(point.values()))
        if point["count"] > 6:
            getattr(client, end)(index)
        else:
            client.complete_trial(index, {"cost": -point["count"]})
    assert len(set(seen)) == 18
    with pytest.raises(SearchSpaceExhausted):
        ask(client)


def test_no_two_recipes_differ_by_a_trace():
    client = make_client([am.SimplexParameterConfig("w", 4)])
    recipes = np.array([p["w"] for p in run(client, 25, lambda p: -p["w"][0])])
    assert [1, 0, 0, 0] in recipes.tolist() and pdist(recipes, "chebyshev").min() > 4e-4
    assert recipes[recipes > 0].min() > 9e-5


def test_neighbouring_integers_of_a_huge_range_are_different_experiments():
    client = make_client([RangeParameterConfig("n", (0, 10**12), "int")])
    values = [point["n"] for point in run(client, 9, lambda p: float(p["n"]))]
    assert min(values) == 0 and len(set(values)) == 9 and {type(v) for v in values} == {int}


TEN = am.SimplexParameterConfig("mix", 10, total=100)


@pytest.mark.parametrize("total", [1, 100, 250])
def test_a_sum_that_the_digits_do_not_explain_is_refused_on_every_way_in(total, tmp_path):
    config = am.SimplexParameterConfig("mix", 10, total=total)
    client, weights = make_client([config]), np.array([0.1] * 9 + [0.055]) * total
    frame = pd.DataFrame([weights], columns=config.components).assign(cost=1.0)
    frame.to_csv(tmp_path / "runs.csv")
    for call in (
        lambda: client.attach_trial({"mix": weights}),
        lambda: client.attach_dataframe(frame),
        lambda: client.attach_file(tmp_path / "runs.csv"),
        lambda: client.get_next_trials(1, candidates=frame),
        lambda: client.get_next_trials(1, {"mix": weights}),
        lambda: client.space.flatten({"mix": weights}),
    ):
        with pytest.raises(am.ManifoldInputError, match=f"sum to {0.955 * total:g} of {total}"):
            call()
    assert not client._experiment.trials


def test_a_stock_client_goes_on_without_a_trial_whose_sum_is_far_off():
    space, stock = am.ManifoldSpace([TEN]), Client()
    stock.configure_experiment(space.parameter_configs())
    stock.configure_optimization("-cost")
    stock.set_generation_strategy(am.manifold_generation_strategy(space))
    for weights in ([9.55] * 10, *np.random.default_rng(0).dirichlet([1] * 10, 12) * 100):
        index = stock.attach_trial(dict(zip(TEN.components, map(float, weights), strict=True)))
        stock.complete_trial(index, {"cost": float(weights[0])})
    with pytest.warns(am.ManifoldWarning, match=r"Trials \[0\] lie off the manifold"):
        assert len(stock.get_next_trials(1)) == 1


@pytest.mark.parametrize(
    ("config", "value", "said"),
    [
        (TEN, [10] * 9 + [6], "sum to 96 of 100"),
        (TEN, [10] * 9 + [9.25], "sum to 99.25 of 100"),
        (am.SimplexParameterConfig("w", 2, total=0.02), [0.01, 0.02], "sum to 0.03 of 0.02"),
        (am.SimplexParameterConfig("w", 2, [(0.004, 0.02), (0, 1)]), [0, 1], "read as 0.(004|996)"),
        (am.SphereParameterConfig("u", 100), [0.096] * 100, "read as 0.1, not 0.096"),
        (am.VectorParameterConfig("v", 2, [(0, 0.006), (0, 9)]), [0.01, 5], "0.006, not 0.01"),
        (am.SPDParameterConfig("k", 2, (0.001, 0.006)), np.eye(2) / 100, "0.006, not 0.01"),
        (RATE, 0.0, "0.0001, not 0"),
        (ChoiceParameterConfig("c", [0.002, 0.006, 1.0], "float", True), 0.01, "0.006, not 0.01"),
        (ChoiceParameterConfig("c", [0.004], "float"), 0.0, "0.004, not 0"),
    ],
)
def test_a_value_is_not_moved_far_in_silence(config, value, said):
    with pytest.warns(am.ManifoldWarning, match=said):
        stored(make_client([config, COUNT]), {config.name: value, "count": 1})


@pytest.mark.parametrize("weights", [[33, 33, 33], [34, 34, 33], [15, 42.45, 42.66]])
def test_a_slight_miss_of_the_total_is_mended_quietly_and_within_bounds(weights):
    config = am.SimplexParameterConfig("w", 3, (15, 100), total=100)
    point = stored(make_client([config]), {"w": weights})
    assert_valid([config], point)
    assert point["w"] == pytest.approx(weights, rel=0.011)


def test_a_short_sum_is_no_licence_to_move_an_additive():
    config = am.SimplexParameterConfig("w", 3, [(0, 0.1), (0, 100), (0, 100)], total=100)
    with pytest.warns(am.ManifoldWarning, match="outside its domain"):
        point = stored(make_client([config]), {"w": [0.25, 60, 39.6]})
    assert point["w"][0] == pytest.approx(0.25, rel=0.002)


def test_no_component_is_moved_without_the_others():
    client = make_client([am.SimplexParameterConfig("w", 3, (0, 0.598))])
    with pytest.warns(am.ManifoldWarning, match="outside its domain"):
        assert stored(client, {"w": [0.6, 0.123, 0.277]})["w"].tolist() == [0.6, 0.123, 0.277]


def test_a_table_has_one_warning_for_all_rows_that_are_rescaled():
    frame = pd.DataFrame({"mix": [[10] * 9 + [last] for last in (10, 7, 6)], "cost": 1.0})
    with pytest.warns(am.ManifoldWarning, match=r"Rows \[1, 2\].*sum to 97 of 100") as caught:
        make_client([TEN]).attach_dataframe(frame)
    assert sum(each.category is am.ManifoldWarning for each in caught) == 1
