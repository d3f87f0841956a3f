"""Results that are missing, late, repeated, tied, or reported at several steps."""

import itertools

import numpy as np
import pytest
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.adapter.cross_validation import cross_validate

import ax_manifold as am
from tests.helpers import CONFIGS, ask, make_client, run

SPHERE = CONFIGS["sphere"]
SQUARE = [RangeParameterConfig(name, (0, 1), "float") for name in "xy"]


def stock_client(objective, configs=SQUARE):
    client = Client(random_seed=0)
    client.configure_experiment(configs)
    client.configure_optimization(objective)
    client.set_generation_strategy(am.manifold_generation_strategy(initialization_random_seed=0))
    return client


def tell(client, point, results):
    index = client.attach_trial(point)
    client.complete_trial(index, results)
    return index


def test_trials_from_before_a_metric_was_named_are_no_failures():
    client = make_client([SPHERE], "a")
    run(client, 16, lambda p: {"a": float(p["u"][2])})
    client.attach_data(2, {"b": float(client.summarize()["u_2"][2])})
    client.configure_optimization("b")
    points = run(client, 12, lambda p: {"b": float(p["u"][2])})
    assert max(p["u"][2] for p in points) > 0.999


@pytest.mark.parametrize(
    ("make", "gap"),
    [(stock_client, {"b": float("nan")}), (lambda text: make_client(SQUARE, text), {})],
)
def test_a_region_in_which_one_objective_has_no_value_is_learned(make, gap):
    def measure(p):
        return {"a": p["x"] - (p["y"] - 0.5) ** 2} | (
            gap if p["x"] > 0.6 else {"b": 1 - p["x"] ** 2}
        )

    points = run(make("a, b"), 30, measure)
    assert sum(p["x"] > 0.6 for p in points) < 14


@pytest.mark.parametrize(("objective", "limits"), [("a, b", []), ("a", ["b >= 0.5"])])
@pytest.mark.parametrize("budget", [None, 4])
def test_each_metric_may_come_on_a_row_of_its_own(objective, limits, budget):
    client = make_client(SQUARE, objective, limits, initialization_budget=budget)
    for x, y in np.random.default_rng(0).random((8, 2)).tolist():
        tell(client, {"x": x, "y": y}, {"a": x})
        tell(client, {"x": x, "y": y}, {"b": y})
    point = ask(client)[1]
    assert point["x"] > 0.9 and point["y"] > 0.5


def screen(background):
    factors = {"ligand": "abcdefgh", "base": "ijkl", "solvent": "mno"}
    configs = [ChoiceParameterConfig(n, list(v), "str", False) for n, v in factors.items()]
    client, rng = make_client(configs, "y"), np.random.default_rng(1)
    rows = rng.permutation(list(itertools.product(*factors.values())))[:24].tolist()
    for number, row in enumerate(rows):
        y = 62.0 if number == 9 else background(rng)
        tell(client, dict(zip(factors, row, strict=True)), {"y": y})
    return client, rows[9]


@pytest.mark.parametrize("background", [lambda rng: 0.0, lambda rng: abs(rng.normal())])
def test_the_one_hit_of_a_screen_is_recommended_and_followed_up(background):
    client, hit = screen(background)
    assert client.get_doubtful_trials() == {} and client.get_best_parameterization()[2] == 9
    followers = run(client, 5, lambda p: {"y": 0.0})
    assert sum(len(set(p.values()) & set(hit)) == 2 for p in followers) >= 3
    assert client.get_best_parameterization()[2] == 9


def test_a_hit_on_a_plateau_is_believed_until_a_repeat_contradicts_it():
    client = make_client(SQUARE, "z")
    for x, y in itertools.product(np.linspace(0, 1, 5).tolist(), repeat=2):
        tell(client, {"x": x, "y": y}, {"z": 62.0 * (x == y == 0.25)})
    assert client.get_best_parameterization()[2] == 6
    for _ in range(2):
        tell(client, {"x": 0.25, "y": 0.25}, {"z": 0.0})
    assert client.get_doubtful_trials() == {6: ["z"]}


@pytest.mark.parametrize("corrected", [False, True])
def test_a_wrong_reading_is_found_whenever_it_arrives(corrected):
    client = make_client([SPHERE])
    run(client, 2, lambda p: float(1 + p["u"][2]))
    index, point = ask(client)
    if corrected:
        client.complete_trial(index, {"cost": float(1 + point["u"][2])})
    run(client, 22, lambda p: float(1 + p["u"][2]))
    (client.attach_data if corrected else client.complete_trial)(index, {"cost": -5.0})
    assert client.get_doubtful_trials() == {index: ["cost"]}
    with pytest.warns(am.ManifoldWarning, match="look wrong"):
        assert client.get_best_parameterization()[2] != index


@pytest.mark.parametrize("method", ["auto", "ebo"])
@pytest.mark.parametrize("reading", [5000.0, (5000.0, 0.0)])
def test_a_gross_reading_is_predicted_as_measured_or_else_listed(method, reading):
    client = make_client(SQUARE, "a", ["load <= 0.5"], method=method)
    points = np.random.default_rng(0).random((14, 2)).tolist()
    for x, y in points:
        load = reading if [x, y] == points[5] else y if reading == 5000 else (y, 0.0)
        tell(client, {"x": x, "y": y}, {"a": x, "load": load})
    spoiled, sound = client.predict([dict(zip("xy", points[i], strict=True)) for i in (5, 6)])
    listed = client.get_doubtful_trials() == {5: ["load"]}
    assert listed or spoiled["load"][0] == pytest.approx(5000, rel=1e-3)
    assert sound["load"][0] == pytest.approx(points[6][1], abs=0.1)


@pytest.mark.parametrize(
    ("repeats", "expected"),
    [
        ([(1, 0), (9, 10)], (1, 0)),
        ([(1, 0), 9], (1, 0)),
        ([(1, 1), (6, 2)], (2, 0.8)),
        ([1, 9], (5, 16)),
    ],
)
def test_repeats_are_weighted_by_their_precision(repeats, expected):
    client = make_client(SQUARE, "a")
    for reading in repeats:
        tell(client, {"x": 0.5, "y": 0.5}, {"a": reading})
    assert client.get_best_parameterization(False)[1]["a"] == pytest.approx(expected)


def test_each_metric_has_its_own_steps():
    client = make_client(SQUARE, "a", ["b <= 100"])
    for _ in range(12):
        index, p = ask(client)
        client.attach_data(index, {"b": (4 + p["y"], 0.0)}, progression=0)
        client.attach_data(index, {"a": (p["x"], 0.0)}, progression=100)
        client.complete_trial(index)
    mean, error = client.predict([p])[0]["b"]
    assert mean == pytest.approx(4 + p["y"], abs=1e-3) and error < 1e-2


def stopped_early(objective):
    client = stock_client(objective)
    for number in range(16):
        index, p = ask(client)
        last = 50 * (1 + number % 3)
        for step in range(10, last + 1, 20):
            results = {"a": p["x"] + 150 / step, "b": 1 - p["x"] + p["y"] + 150 / step}
            client.attach_data(index, results, progression=step)
        client.complete_trial(index) if last == 150 else client.mark_trial_early_stopped(index)
    ask(client)
    return client


def test_cross_validation_reads_steps_on_axs_scale():
    results = cross_validate(stopped_early("-a")._generation_strategy.adapter)
    for observed, predicted in results:
        assert predicted.means_dict["a"] == pytest.approx(observed.data.means_dict["a"], abs=0.15)
    assert len(results) == 5


def test_a_stock_client_has_a_front_when_trials_stop_early():
    front = stopped_early("-a, -b").get_pareto_frontier()
    assert front
    for p, estimates, *_ in front:
        assert estimates["a"][0] == pytest.approx(p["x"] + 1, abs=0.05)


@pytest.mark.parametrize("make", [stock_client, lambda text: make_client(SQUARE, text)])
def test_a_tie_keeps_no_beaten_trial_on_the_front(make):
    def measure(p):
        return {"conversion": 80 * p["x"] * (p["y"] > 0.3) * p["y"], "cost": float(int(4 * p["x"]))}

    client = make("conversion, -cost")
    points = [{"x": x, "y": y} for x, y in np.random.default_rng(0).random((20, 2)).tolist()]
    for point in points:
        tell(client, point, measure(point))
    points += run(client, 4, measure)
    ask(client)
    front = [measure(points[index]) for _, _, index, _ in client.get_pareto_frontier()]
    assert len(front) == len({each["cost"] for each in front}) >= 3
