"""Every suggestion obeys every rule, checked here as a user would check it."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import torch
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.api.configs import DerivedParameterConfig, StorageConfig
from ax.exceptions.core import SearchSpaceExhausted
from scipy.stats import kstest

import ax_manifold as am
from ax_manifold.engine import methods
from tests.helpers import CONFIGS, RATE, SPEED, TOOL, ask, cost, make_client, run

Mix = am.SimplexParameterConfig
NAMES = ["sand", "clay", "lime", "ash", "slag"]
MORTAR = [
    Mix("mix", 5, (0, 60), NAMES, total=100, step_size=0.5, max_nonzero=4),
    RangeParameterConfig("heat", (20, 90), "float"),
]
LIMITS = ["ash + slag <= 30", "lime <= 0.5 * sand", "heat * lime <= 1500"]


def assert_mortar(p):
    sand, _, lime, ash, slag = weights = p["mix"].tolist()
    assert sum(weights) == 100 and 0 in weights and max(weights) <= 60
    assert all(weight % 0.5 == 0 for weight in weights)
    assert ash + slag <= 30 and lime <= 0.5 * sand and p["heat"] * lime <= 1500


def limy(p):
    return float(-p["mix"][2] * p["heat"] - 10 * p["mix"][3])


def design(configs, constraints=None, count=200):
    client = make_client(configs, constraints=constraints, method="random_search")
    return list(client.get_next_trials(count).values())


@pytest.mark.parametrize("store", ["json", "sql"])
def test_all_rules_hold_in_the_design_in_batches_and_after_a_reload(store, tmp_path):
    config = StorageConfig(url=f"sqlite:///{tmp_path}/a.db") if store == "sql" else None
    client = am.ManifoldClient(config, random_seed=0)
    client.configure_experiment(MORTAR, LIMITS, name="mortar")
    client.configure_optimization("-cost")
    points = run(client, 14, limy)
    client.save_to_json_file(tmp_path / "a.json")
    if store == "json":
        loaded = am.ManifoldClient.load_from_json_file(tmp_path / "a.json")
    else:
        loaded = am.ManifoldClient.load_from_database("mortar", config)
    batch = list(loaded.get_next_trials(4).values())
    for point in [*points, *batch]:
        assert_mortar(point)
    assert min(map(limy, points)) < -1750  # the optimum is -1800, on two of the limits
    again = am.ManifoldClient.load_from_json_file(tmp_path / "a.json")
    assert store == "sql" or ask(client)[1]["heat"] == ask(again)[1]["heat"] == batch[0]["heat"]


def test_the_rules_hold_after_a_failed_fit(monkeypatch):
    client = make_client(MORTAR, constraints=LIMITS)
    run(client, 6, limy)
    monkeypatch.setattr(methods, "fit_outcome", lambda *_: torch.zeros(2, 2).inverse())
    with pytest.warns(am.ManifoldWarning, match="fit failed"):
        assert_mortar(ask(client)[1])


@pytest.mark.parametrize("method", ["auto", "gabo", "ebo"])
def test_a_stock_client_obeys_the_space(method):
    space = am.ManifoldSpace(MORTAR, parameter_constraints=LIMITS[1:])
    client = Client(random_seed=0)
    client.configure_experiment(space.parameter_configs(), LIMITS[:1])
    client.configure_optimization("-cost")
    client.set_generation_strategy(am.manifold_generation_strategy(space, method))
    for flat in run(client, 7, lambda flat: limy(space.unflatten(flat))):
        assert_mortar(space.unflatten(flat))


@pytest.mark.parametrize(
    ("step", "most", "least", "bounds"),
    list(itertools.product([None, 0.005], [None, 3], [None, 0.07], [None, (0, 0.4)])),
)
def test_dosing_rules_in_any_combination(step, most, least, bounds):
    config = Mix("w", 30, bounds, step_size=step, max_nonzero=most, min_if_used=least)
    for point in run(make_client([config]), 7):
        used = point["w"][point["w"] != 0]
        assert math.fsum(used) == pytest.approx(1, abs=1e-12) and len(used) <= (most or 30)
        assert (least or 0) <= used.min() and used.max() <= (bounds or (0, 1))[1]
        assert not step or all(round(w, 3) == w and round(w * 1000) % 5 == 0 for w in used.tolist())


def test_the_search_finds_which_ingredients_belong():
    best = np.zeros(12)
    best[[2, 7, 9]] = 50, 30, 20
    client = make_client([Mix("w", 12, total=100, step_size=0.5, max_nonzero=3)])
    run(client, 35, lambda p: float(np.sum((p["w"] - best) ** 2)))
    np.testing.assert_allclose(client.get_best_parameterization()[0]["w"], best, atol=4)


def test_only_a_carrier_can_make_up_the_total():
    config = Mix("w", 8, [(0, 100), *[(0, 5)] * 7], total=100, max_nonzero=3, min_if_used=1)
    weights = np.array([point["w"] for point in design([config], count=40)])
    assert 91 < np.median(weights[:, 0]) < 97 and (weights > 0).any(0).all()


@pytest.mark.parametrize(
    ("config", "rule", "outcome", "best"),
    [
        (CONFIGS["spd"], "k_0_0 + k_1_1 <= 400", lambda p: -np.linalg.det(p["k"]) / 4e4, -1),
        (CONFIGS["sphere"], "u_0 * u_1 >= 0.25", lambda p: -p["u"][2], -(0.5**0.5)),
        (CONFIGS["sphere"], "u_0 == 2 * u_1", lambda p: -p["u"][0], -(0.8**0.5)),
        (CONFIGS["rotation"], "q_0 <= -0.6", lambda p: -p["q"][3], -0.8),
        (CONFIGS["simplex"], "w_0 / w_1 <= 3", lambda p: -p["w"][0], -0.75),
        (
            CONFIGS["torus"],
            "t_0 + t_1 <= 90",
            lambda p: -np.sin(np.radians(p["t"])).sum(),
            -(2**0.5),
        ),
        (CONFIGS["stiefel"], "abs(f_0_0) < 0.5", lambda p: -p["f"][0, 0], -0.5),
        (RATE, "sqrt(rate) <= 0.1", lambda p: -np.log10(p["rate"]), 2),
    ],
)
def test_an_optimum_on_a_constraint_is_reached(config, rule, outcome, best):
    client = make_client([config], constraints=[rule])
    points = run(client, 20, lambda p: float(outcome(p)))
    assert min(map(outcome, points)) == pytest.approx(best, abs=3e-3)
    for flat in map(client.space.flatten, points):
        if "==" in rule:
            assert flat["u_0"] == pytest.approx(2 * flat["u_1"], abs=1e-9)
        else:
            assert eval(rule, {"sqrt": math.sqrt}, flat)


def test_the_design_is_uniform_on_a_millionth_of_the_space():
    ball = " + ".join(f"(v_{i} - 0.3)**2" for i in range(6)) + " <= 0.0058"
    points = np.array([p["v"] for p in design([am.VectorParameterConfig("v", 6, (0, 1))], [ball])])
    volumes = (np.sum((points - 0.3) ** 2, 1) / 0.0058) ** 3
    assert volumes.max() <= 1 and kstest(volumes, "uniform").statistic < 0.15
    weights = np.array([p["w"] for p in design([Mix("w", 4)], ["w_0 >= 0.99"])])
    np.testing.assert_allclose(weights[:, 1:].mean(0), 0.0025, rtol=0.25)


@pytest.mark.parametrize("other", ["w_0 + w_1 >= 0.4", "w_2 + w_3 <= 0.6"])
def test_limits_that_leave_no_room_between_them_act_as_an_equation(other):
    client = make_client([Mix("w", 4)], constraints=["w_0 + w_1 <= 0.4", other])
    points = np.array(
        [p["w"] for p in run(client, 15, lambda p: float(np.sum((p["w"] - 0.3) ** 2)))]
    )
    np.testing.assert_allclose(points[:, :2].sum(1), 0.4, atol=1e-9)
    assert np.abs(points - [0.2, 0.2, 0.3, 0.3]).max(1).min() < 0.01


def test_a_grid_is_used_up_before_it_is_called_exhausted():
    config = Mix("w", 4, step_size=0.1, max_nonzero=2, min_if_used=0.2)
    client, seen = make_client([config], constraints=["w_0 + w_1 <= 0.7"]), set()
    with pytest.raises(SearchSpaceExhausted):
        while True:
            for index, point in client.get_next_trials(4).items():
                seen.add(tuple(round(10 * w) for w in point["w"]))
                client.complete_trial(index, {"cost": cost(point)})
    grid = itertools.product([0, *range(2, 11)], repeat=4)
    assert seen == {w for w in grid if sum(w) == 10 and w.count(0) >= 2 and w[0] + w[1] <= 7}


def test_a_sum_that_floating_point_puts_over_its_limit_is_passed_over():
    points = design([Mix("w", 3, step_size=0.1)], ["w_0 + w_1 <= 0.3"], 8)
    assert all(point["w"][0] + point["w"][1] <= 0.3 for point in points)


@pytest.mark.parametrize(
    ("constraints", "named", "innocent"),
    [
        (["ash <= 50", "sand >= 55", "clay >= 50"], ["sand >= 55", "clay >= 50"], "ash <= 50"),
        (["heat * lime >= 6000", "ash <= 9"], ["heat * lime >= 6000"], "ash <= 9"),
        ([f"{name} >= 1" for name in NAMES], ["slag >= 1", "max_nonzero"], "heat"),
        (["0.1 <= ash <= 0.4"], ["ash <= 0.4", "step_size"], "heat"),
        (["heat >= 50", "heat <= 80", "heat <= 40"], [">= 50", "<= 40"], "<= 80"),
    ],
)
def test_rules_in_conflict_are_named(constraints, named, innocent):
    with pytest.raises(am.ManifoldInputError, match="empty") as caught:
        make_client(MORTAR, constraints=constraints)
    assert all(rule in str(caught.value) for rule in named) and innocent not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": (0, 0.3), "max_nonzero": 3, "step_size": 0.1}, "bounds and max_nonzero=3\\."),
        ({"bounds": (0.1, 1), "min_if_used": 0.3}, "bounds and min_if_used"),
        ({"step_size": 0.3}, "does not divide"),
        ({"bounds": (0, 60)}, "total=100"),
        ({"max_nonzero": 0}, "max_nonzero"),
        ({"bounds": [(0, 1)] * 4 + [(0, 0.01)], "min_if_used": 0.1}, "ingredient 4 can never"),
    ],
)
def test_a_mixture_that_cannot_be_made_is_refused(options, cause):
    with pytest.raises(am.ManifoldInputError, match=f"'w'.*{cause}"):
        Mix("w", 5, **options)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').getcwd() <= 1", "more than arithmetic"),
        ("speed.real <= 1", "more than arithmetic"),
        ("sped <= 1", "no parameter 'sped'.*'speed'"),
        ("speed + 1", "no comparison"),
        ("speed * speed == 1", "must be linear"),
        ("speed <= -9**9**9**9", "empty"),
        ("g_0_0 <= 0.5", "mean nothing"),
        ("tool <= 1", "no plain number"),
        ("(" * 99 + "speed" + ")" * 99 + " <= 1", "brackets"),
    ],
)
def test_text_that_is_no_constraint_is_refused(text, cause):
    with pytest.raises(am.ManifoldInputError, match=cause):
        make_client([SPEED, TOOL, CONFIGS["grassmann"]], constraints=[text])


def test_names_may_be_reserved_words_phrases_or_derived():
    configs = [Mix("w", 3, component_names=["fly ash", "lambda", "SiO2 (fine)"]), SPEED]
    configs.append(DerivedParameterConfig("twice", "2 * speed + 1", "float"))
    for p in design(configs, ["fly ash + lambda <= 0.3", "SiO2 (fine) * twice <= 1.5"], 10):
        assert p["w"][0] + p["w"][1] <= 0.3 and p["w"][2] * p["twice"] <= 1.5


def test_a_method_that_cannot_honour_a_rule_refuses_it():
    with pytest.raises(am.ManifoldInputError, match=r"cannot honour 'v_0 \* v_1"):
        make_client([CONFIGS["vector"]], constraints=["v_0 * v_1 <= 1"], method="rembo")
    client = make_client([CONFIGS["vector"]], constraints=["v_0 * v_1 <= 1"])
    with pytest.raises(am.ManifoldInputError, match="own generators cannot honour"):
        client.set_generation_strategy(am.manifold_generation_strategy(None, "fast"))
    with pytest.raises(am.ManifoldInputError, match="cannot honour feasible"):
        ask(make_client([SPEED], method="fast"), feasible=bool)


def test_earlier_results_that_break_a_rule_teach_but_are_never_recommended():
    rows = [[20, 20, 20, 20, 20], [30, 65, 0, 5, 0], [10, 50, 40, 0, 0], [50, 40, 10, 0, 0]]
    frame = pd.DataFrame(rows, columns=NAMES).assign(heat=30.0, cost=[0, 1, 2, 3])
    client = make_client(MORTAR, constraints=LIMITS, initialization_budget=2)
    with pytest.warns(
        am.ManifoldWarning, match=r"'mix'.*\[0, 1\].*0.5 \* sand.*\[0, 2\]"
    ) as caught:
        client.attach_dataframe(frame)
    assert len(caught) == 1 and client.summarize()[NAMES].to_numpy().tolist() == rows
    assert {client.get_best_parameterization(modelled)[2] for modelled in (True, False)} == {3}
    assert client.predict([{"mix": rows[0], "heat": 30}])[0]["cost"][0] < 1
    assert_mortar(ask(client)[1])


@pytest.mark.filterwarnings("error::ax_manifold.ManifoldWarning")
def test_a_suggestion_on_a_limit_attaches_as_valid_when_rounded():
    client = make_client(MORTAR, constraints=LIMITS)
    index = client.attach_trial({"mix": [47, 0, 23, 17, 13], "heat": round(1500 / 23, 2)})
    client.complete_trial(index, {"cost": 0})
    assert_mortar(client.get_best_parameterization()[0])


def test_some_weights_and_angles_can_be_fixed():
    client = make_client([*MORTAR, CONFIGS["torus"]], constraints=LIMITS)
    for _ in range(8):
        index, point = ask(client, fixed_parameters={"lime": 20, "t_1": -30})
        client.complete_trial(index, {"cost": cost(point)})
        assert_mortar(point)
        assert point["mix"][2] == 20 and point["t"][1] == 330
    for fixed, cause in [({"lime": 20.2}, "no recipe"), ({"lime": 40}, r"0.5 \* sand.*fixed")]:
        with pytest.raises(am.ManifoldInputError, match=cause):
            ask(client, fixed_parameters=fixed)


def test_feasible_is_obeyed_and_its_edge_is_reached():
    client, heights = make_client([CONFIGS["sphere"]]), []
    for _ in range(15):
        index, point = ask(client, feasible=lambda p: p["u"][2] < 0.6)
        client.complete_trial(index, {"cost": -point["u"][2]})
        heights.append(point["u"][2])
    assert 0.598 < max(heights) < 0.6
    for test, cause in [(lambda p: False, "refused all"), (lambda p: None, "True or False")]:
        with pytest.raises(am.ManifoldInputError, match=cause):
            ask(client, feasible=test)
    assert len(client.summarize()) == 15


@pytest.mark.parametrize("as_frame", [False, True])
def test_a_pool_gives_its_own_untried_members_until_none_is_left(as_frame):
    rng, client = (
        np.random.default_rng(0),
        make_client([Mix("w", 3), RATE], constraints=["w_0 <= 0.5"]),
    )
    pool = [{"w": w, "rate": rng.uniform(0.01, 1)} for w in rng.dirichlet([1] * 3, 16)]
    given = pd.DataFrame(map(client.space.flatten, pool)).assign(id="x") if as_frame else pool
    seen = []
    with pytest.raises(SearchSpaceExhausted, match="No candidate is left"):
        while True:
            for index, point in client.get_next_trials(3, candidates=given).items():
                seen.append((*point["w"], point["rate"]))
                client.complete_trial(index, {"cost": cost(point)})
    assert sorted(seen) == sorted((*p["w"], p["rate"]) for p in pool if p["w"][0] <= 0.5)
    assert len(client.summarize()) == len(seen)


def test_the_model_picks_from_a_large_pool():
    weights = np.random.default_rng(0).dirichlet([1] * 4, 20_000)
    pool, client = (
        pd.DataFrame(weights, columns=[f"w_{i}" for i in range(4)]),
        make_client([Mix("w", 4)]),
    )
    for _ in range(18):
        index, point = ask(client, candidates=pool)
        client.complete_trial(index, {"cost": float(np.sum((point["w"] - 0.25) ** 2))})
    assert client.summarize()["cost"].min() < np.quantile(np.sum((weights - 0.25) ** 2, 1), 0.002)
    for bad, cause in [(pool * 2, "off the manifold"), (pool.iloc[:, 1:], "lack"), ([1], "dicts")]:
        with pytest.raises(am.ManifoldInputError, match=cause):
            ask(client, candidates=bad)


@pytest.mark.parametrize("store", ["json", "sql"])
@pytest.mark.filterwarnings("error::ax_manifold.ManifoldWarning")
def test_updated_domains_bind_and_lose_no_trial(store, tmp_path):
    config = StorageConfig(url=f"sqlite:///{tmp_path}/a.db") if store == "sql" else None
    client = am.ManifoldClient(config, random_seed=0)
    client.configure_experiment([Mix("w", 3, None, list("abc")), SPEED, TOOL], name="run")
    client.configure_optimization("-cost")
    points = run(client, 12, lambda p: -p["w"][0] - p["speed"] - (p["tool"] == "saw"))
    client.update_parameters(
        [
            Mix("w", 3, (0, 0.5), step_size=0.1),
            RangeParameterConfig("speed", (0, 1), "float"),
            ChoiceParameterConfig("tool", ["drill", "laser"], "str"),
        ]
    )
    client.save_to_json_file(tmp_path / "a.json")
    if store == "json":
        loaded = am.ManifoldClient.load_from_json_file(tmp_path / "a.json")
    else:
        loaded = am.ManifoldClient.load_from_database("run", config)
    assert loaded.predict(points[-1:])[0]["cost"][0] == pytest.approx(
        client.summarize()["cost"][11], abs=0.05
    )
    later = run(loaded, 4)
    with pytest.warns(am.ManifoldWarning, match="measured better.*is no longer among its values"):
        best, *_ = loaded.get_best_parameterization()
    for p in [*later, best]:
        assert p["w"].max() <= 0.5 and p["speed"] <= 1 and p["tool"] in ("drill", "laser")
    assert len(loaded.summarize()) == 16


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (Mix("mix", 4, total=100), "size cannot change"),
        (Mix("mix", 5), "total cannot change"),
        (am.SphereParameterConfig("mix", 5), "is a SimplexParameterConfig"),
        (RangeParameterConfig("sand", (0, 1), "float"), "no such parameter"),
        (RangeParameterConfig("heat", (20, 90), "int"), "same kind and type"),
        (Mix("mix", 5, [(0, 60)] * 3 + [(20, 60)] * 2, total=100), r"ash \+ slag"),
    ],
)
def test_an_update_that_does_not_fit_changes_nothing(config, cause):
    client = make_client(MORTAR, constraints=LIMITS)
    with pytest.raises(am.ManifoldInputError, match=cause):
        client.update_parameters([config])
    assert_mortar(ask(client)[1])
