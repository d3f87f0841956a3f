"""One rule says what may be recommended."""

import numpy as np
import pytest
from ax import Client
from ax.core import ObservationFeatures
from ax.exceptions.core import DataRequiredError
from scipy.stats import norm

import ax_manifold as am
from tests.helpers import CONFIGS, SPEED, ask, assert_valid, make_client, run

pytestmark = pytest.mark.filterwarnings("ignore:.*(outside its domain|out-of-design)")
MIX, SPHERE = am.SimplexParameterConfig("w", 3, bounds=(0, 0.6)), CONFIGS["sphere"]
EITHER_WAY = pytest.mark.parametrize("modelled", [True, False])


def stock_client(configs, *goal):
    space, client = am.ManifoldSpace(configs), Client(random_seed=0)
    client.configure_experiment(space.parameter_configs())
    client.configure_optimization(*goal)
    client.set_generation_strategy(am.manifold_generation_strategy(space))
    return client, space


def recommended(client, modelled):
    if client._experiment.is_moo_problem:
        return client.get_pareto_frontier(modelled)
    return [client.get_best_parameterization(modelled)]


@pytest.mark.parametrize("objective", ["a", "a, b"])
@pytest.mark.parametrize(
    "flaw", ["manifold", "range", "failed", "abandoned", "running", "nan", "limit", None]
)
def test_a_flawed_trial_is_never_recommended_however_good(flaw, objective):
    """Without a flaw it is recommended, so it is not merely set aside as an outlier."""
    client = make_client([MIX, SPEED], objective, ["load <= 1"])
    run(client, 5, lambda p: {"a": p["w"][0], "b": p["w"][1], "load": 0.5})
    point = {
        "w": [1, 0, 0] if flaw == "manifold" else [0.5, 0.2, 0.3],
        "speed": 1 + 8 * (flaw == "range"),
    }
    index = client.attach_trial(point)
    client.attach_data(index, {"a": 9, "b": 9, "load": {"nan": np.nan, "limit": 2}.get(flaw, 0.5)})
    ends = {"failed": client.mark_trial_failed, "abandoned": client.mark_trial_abandoned}
    if flaw != "running":
        ends.get(flaw, client.complete_trial)(index)
    for modelled in (False, True):
        points = recommended(client, modelled)
        assert points and (index in [point[2] for point in points]) == (flaw is None)
        for point, *_ in points:
            assert_valid([MIX, SPEED], point)


def test_a_stock_clients_front_lies_in_the_domain():
    cap = am.SphereParameterConfig("u", 3, center=[0.6, 0, 0.8], max_angle=1.0)
    client, space = stock_client([cap], "a, b")
    outside = np.array([0.9, 0.7, 0.0]) / np.hypot(0.9, 0.7)
    client.complete_trial(client.attach_trial(space.flatten({"u": outside})), {"a": 9, "b": 9})
    run(client, 6, lambda p: {"a": p["u_0"], "b": p["u_1"]})
    for modelled in (False, True):
        front = client.get_pareto_frontier(modelled)
        assert front and 0 not in [point[2] for point in front]


@EITHER_WAY
@pytest.mark.parametrize("sem", [None, 0.1])
def test_replicates_are_judged_together(modelled, sem):
    client = make_client([CONFIGS["simplex"]])
    recipes = {
        (0.6, 0.2, 0.2): [0, 5, 5.2, 5.1],
        (0.2, 0.6, 0.2): [1, 1.1, 0.9, 1],
        (0.2, 0.2, 0.6): [3, 3],
    }
    for recipe, results in recipes.items():
        for result in results:
            client.complete_trial(client.attach_trial({"w": recipe}), {"cost": (result, sem)})
    best, estimates, index, _ = client.get_best_parameterization(modelled)
    assert best["w"].tolist() == [0.2, 0.6, 0.2] and index == 4
    if not modelled:
        variance = 0.1**2 if sem else np.var([1, 1.1, 0.9, 1], ddof=1)
        assert estimates["cost"] == pytest.approx((1, variance / 4))


def test_two_spellings_of_a_point_are_replicates():
    client = make_client([CONFIGS["rotation"]])
    for q, result in [([0, 0, 0, 1], 0.0), ([0, 0, 0, -1], 4.0), ([1, 0, 0, 0], 1.0)]:
        client.complete_trial(client.attach_trial({"q": q}), {"cost": result})
    assert client.get_best_parameterization(False)[2] == 2


@pytest.mark.parametrize("stock", [False, True])
def test_a_metric_that_is_reported_once(stock):
    client = stock_client([SPHERE], "-cost")[0] if stock else make_client([SPHERE])
    costs = []
    for number in range(9):
        index, point = ask(client)
        costs.append(point["u_0"] if stock else point["u"][0])
        client.complete_trial(index, {"cost": costs[-1]} | ({"noise": 1.0} if number == 2 else {}))
    assert costs[client.get_best_parameterization()[2]] < -0.9


def test_the_front_is_the_undominated_set_beyond_the_thresholds():
    client, rng = make_client([SPEED], "a, -b", ["a >= 0.2"]), np.random.default_rng(0)
    results = np.sort(rng.random((30, 2)), axis=1)
    for speed, (a, b) in zip(np.linspace(0.2, 1.9, 30), results, strict=True):
        client.complete_trial(client.attach_trial({"speed": speed}), {"a": a, "b": b})
    beaten = [any(c >= a and d <= b and (c, d) != (a, b) for c, d in results) for a, b in results]
    expected = {i for i, (a, _) in enumerate(results) if a >= 0.2 and not beaten[i]}
    assert {point[2] for point in client.get_pareto_frontier(False)} == expected != set()


@EITHER_WAY
def test_nothing_feasible_is_said_so(modelled):
    client = make_client([SPHERE], outcome_constraints=["load <= 0"])
    run(client, 6, lambda p: {"cost": p["u"][0], "load": 2 + p["u"][1]})
    with pytest.raises(DataRequiredError, match="feasible"):
        client.get_best_parameterization(modelled)


def test_a_constraint_on_a_sum_holds_and_is_stored_whole(tmp_path):
    client = make_client([SPHERE], "cost", ["a + 2 * b <= 0"])
    run(client, 9, lambda p: {"cost": p["u"][1], "a": p["u"][0], "b": p["u"][1]})
    client.save_to_json_file(tmp_path / "a.json")
    for each in (client, am.ManifoldClient.load_from_json_file(tmp_path / "a.json")):
        assert each._experiment.optimization_config.metric_names == {"cost", "a", "b"}
        assert each.get_best_parameterization()[0]["u"][:2] @ [1, 2] <= 0


def test_ax_evaluates_the_expected_improvement():
    client = make_client([SPHERE], method="ebo")
    points = run(client, 6, lambda p: (float(p["u"][0]), 0.2))
    others = [{"u": u} for u in np.eye(3)]
    estimates = np.array([each["cost"] for each in client.predict(points + others)])
    gain, deviation = estimates[:6, 0].min() - estimates[6:, 0], estimates[6:, 1]
    expected = gain * norm.cdf(gain / deviation) + deviation * norm.pdf(gain / deviation)
    features = [ObservationFeatures(client.space.flatten(point)) for point in others]
    values = client._generation_strategy.adapter.evaluate_acquisition_function(features)
    unit = np.std([point["u"][0] for point in points], ddof=1)
    np.testing.assert_allclose(values, np.log(expected / unit), rtol=1e-5)


def test_ax_evaluates_the_acquisition_function_of_several_objectives():
    client = make_client([SPHERE], "a, b")
    run(client, 7, lambda p: {"a": p["u"][0], "b": p["u"][1]})
    good, bad = ({"u_0": 0.6 * sign, "u_1": 0.8 * sign, "u_2": 0.0} for sign in (1, -1))
    values = client._generation_strategy.adapter.evaluate_acquisition_function(
        [[ObservationFeatures(good)], [ObservationFeatures(bad)]]
    )
    assert values[0] > values[1] + 1
