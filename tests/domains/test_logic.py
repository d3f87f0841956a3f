"""Rules that test choices and join conditions, against Python's evaluation of the same text."""

import itertools
import random

import numpy as np
import pandas as pd
import pytest
import torch
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.api.configs import StorageConfig
from ax.exceptions.core import SearchSpaceExhausted

import ax_manifold as am
from ax_manifold.bridge.reading import columns_of
from tests.helpers import CONFIGS, ask, make_client, run

SOLVENT = ChoiceParameterConfig("solvent", ["water", "oil", 'Bob\'s "mix" ^2'], "str", False)
HEAT = RangeParameterConfig("heat", (20, 150), "float")
TIME = RangeParameterConfig("time", (0, 10), "float")
PARTS = ["water", "oil", "wax"]
MIX = am.SimplexParameterConfig("mix", 3, component_names=PARTS, total=100)
RECIPE = am.SimplexParameterConfig("mix", 3, component_names=PARTS, total=100, step_size=0.5)
CHOICES = [
    SOLVENT,
    ChoiceParameterConfig("other", ["oil", "water"], "str", True),
    ChoiceParameterConfig("size", ["small", "medium", "large"], "str", True),
    ChoiceParameterConfig("mesh", [100, 1, 10], "int", True),
    ChoiceParameterConfig("dose", [-0.5, 0.1, 0.3], "float", False),
    ChoiceParameterConfig("stirred", [True, False], "bool", True),
]
BOILING = "solvent != 'water' or heat <= 95"


def obeys(point, *rules):
    values = point | dict(zip(PARTS, np.array(point.get("mix", [])).tolist(), strict=False))
    return all(eval(rule, {}, values) for rule in rules)


def random_rule(rng, depth):
    if depth > 0:
        left, right = (random_rule(rng, rng.randrange(depth)) for _ in range(2))
        joint = f"{left} {rng.choice(['and', 'or', 'or'])} {right}"
        return rng.choice([joint, f"({joint})", f"not ({joint})", f"not {joint}"])
    choice = rng.choice(CHOICES)
    one, two = rng.sample(choice.values, 2)
    tests = [f"{choice.name} {sign} {one!r}" for sign in ("==", "!=")]
    tests += [f"{choice.name} {sign} {[one, two]}" for sign in ("in", "not in")]
    tests += [f"{one!r} != {choice.name}", rng.choice(["stirred", "solvent == other"])]
    numbers = [
        "count != 2",
        "count in (1, 3)",
        "1 < count <= 2",
        "mesh * count >= 20",
        "dose < 0.3",
    ]
    return rng.choice([rng.choice(tests), rng.choice(tests), rng.choice(numbers)])


def test_any_rule_admits_just_the_points_that_python_does():
    configs = [*CHOICES, RangeParameterConfig("count", (1, 3), "int")]
    levels = {c.name: getattr(c, "values", [1, 2, 3]) for c in configs}
    grid = [dict(zip(levels, each, strict=True)) for each in itertools.product(*levels.values())]
    rng, sizes = random.Random(0), set()
    for _ in range(16):
        text = random_rule(rng, 4)
        code = compile(text, "", "eval")
        expected, client = [bool(eval(code, {}, point)) for point in grid], am.ManifoldClient()
        if not any(expected):
            with pytest.raises(am.ManifoldInputError, match="domain is empty"):
                client.configure_experiment(configs, [text])
            continue
        client.configure_experiment(configs, [text])
        columns = columns_of(client.space, client._experiment.search_space)
        x = columns.encode(grid)
        assert columns.domain().admits(x).tolist() == expected, text
        excess = columns.bound_rules.excess(x.numpy()).values
        excess = np.where(columns.bound_rules.equal, np.abs(excess), excess).max(-1)
        assert (excess[expected] < 1e-9).all() and (excess[~np.array(expected)] > -1e-9).all()
        drawn = columns.domain().sample(8, torch.Generator().manual_seed(0))
        assert all(obeys(columns.decode(row), text) for row in drawn.tolist()), text
        sizes.add(sum(expected))
    assert len(sizes) > 8


@pytest.mark.parametrize(
    ("configs", "rule", "outcome", "best"),
    [
        ([SOLVENT, HEAT], BOILING, lambda p: -p["heat"] - 80 * (p["solvent"] == "water"), -175),
        (
            [CHOICES[2], HEAT],
            "size != 'large' or not heat > 60",
            lambda p: -p["heat"] - 100 * ["small", "medium", "large"].index(p["size"]),
            -260,
        ),
        # A part of an `or` may be tiny, have no volume, or lie out of reach.
        (
            [HEAT, TIME],
            "heat <= 100 or (heat >= 149 and 4 <= time <= 4.1)",
            lambda p: -p["heat"] - 10 * p["time"] + 0.9 * p["time"] ** 2,
            -175.871,
        ),
        ([MIX], "wax == 0 or oil <= 30", lambda p: (p["mix"][1] - 70) ** 2 / 30 - 100, -100),
        ([HEAT, TIME], "heat <= 19 or time <= 2", lambda p: p["heat"] - 50 * p["time"], -80),
        (
            [SOLVENT, RECIPE],
            "solvent != 'water' or oil + 2 * wax == 41",
            lambda p: -p["mix"][1] - 100 * (p["solvent"] == "water"),
            -141,
        ),
        (
            [RangeParameterConfig("count", (1, 5), "int"), HEAT],
            "count != 3",
            lambda p: 30 * (p["count"] - 3.1) ** 2 + (p["heat"] - 71) ** 2 / 20 - 124.3,
            -100,
        ),
    ],
)
def test_the_optimum_is_reached_on_any_boundary_and_in_any_part(configs, rule, outcome, best):
    client = make_client(configs, constraints=[rule])
    points = run(client, 12, lambda p: float(outcome(p)))
    assert all(obeys(point, rule) for point in points)
    assert outcome(client.get_best_parameterization()[0]) == pytest.approx(best, rel=4e-3)


def test_a_rule_on_a_described_choice_holds_in_batches_after_a_reload(tmp_path):
    rule, gums = "thickener != 'xanthan' or oil <= 30", {"xanthan": [1], "guar": [2], "agar": [5]}
    config = StorageConfig(url=f"sqlite:///{tmp_path}/a.db")
    client = am.ManifoldClient(config, random_seed=0)
    thickener = am.DescribedChoiceParameterConfig("thickener", gums)
    client.configure_experiment([RECIPE, thickener], [rule], name="foam")
    client.configure_optimization("-cost")

    def cost(p):
        return float(-p["mix"][1] - 90 * (p["thickener"] == "xanthan"))

    am.ManifoldClient.load_from_database("foam", config).save_to_json_file(tmp_path / "a.json")
    client = am.ManifoldClient.load_from_json_file(tmp_path / "a.json")
    points = run(client, 8, cost)
    points += client.get_next_trials(3).values()
    assert all(obeys(point, rule) for point in points) and min(map(cost, points)) == -120
    with pytest.warns(am.ManifoldWarning, match="xanthan.*is broken"):
        index = client.attach_trial({"mix": [10, 80, 10], "thickener": "xanthan"})
    client.complete_trial(index, {"cost": -170})
    assert obeys(client.get_best_parameterization()[0], rule)
    assert obeys(client.get_predicted_optimum()[0], rule)
    assert ask(client, fixed_parameters={"oil": 50})[1]["thickener"] != "xanthan"
    with pytest.raises(am.ManifoldInputError, match=r"empty.*fixed values"):
        ask(client, fixed_parameters={"oil": 50, "thickener": "xanthan"})


def test_a_value_gets_its_share_of_the_design_however_little_room_it_has():
    rule = "solvent != 'water' or heat <= 21"
    client = make_client([SOLVENT, HEAT, TIME], constraints=[rule], method="random_search")
    points = client.get_next_trials(30).values()
    assert all(obeys(p, rule) for p in points) and sum(p["solvent"] == "water" for p in points) > 7


def test_rules_on_choices_alone_give_each_of_the_few_combinations_that_they_leave():
    names = [f"c{i}" for i in range(9)]
    configs = [ChoiceParameterConfig(name, list("abcde"), "str", False) for name in names]
    rules = [*(f"{a} == {b}" for a, b in itertools.pairwise(names)), "c4 not in ['b', 'e']"]
    client = make_client(configs, constraints=rules)
    assert {"".join(p.values()) for p in run(client, 3)} == {9 * letter for letter in "acd"}
    with pytest.raises(SearchSpaceExhausted):
        ask(client)


def test_a_limit_may_hold_on_one_rig_or_for_one_task():
    rig = am.FidelityParameterConfig("rig", {"simulator": 1, "robot": 4}, "robot")
    task = am.TaskParameterConfig("site", ["old", "new"], "new")
    rules = ["rig != 'robot' or heat <= 60", "site == 'old' or time <= 5"]
    client, points = make_client([HEAT, TIME, rig, task], constraints=rules), []
    client.optimize(lambda p: points.append(p) or -p["heat"] - p["time"], 10)
    assert all(obeys(point, *rules) for point in points) and max(p["heat"] for p in points) > 60
    assert client.get_best_parameterization()[0]["heat"] == pytest.approx(60)
    assert client.get_predicted_optimum({"rig": "simulator"})[0]["heat"] == 150


def test_a_rule_may_name_a_dependent_parameter_where_it_exists():
    tool = ChoiceParameterConfig("tool", ["saw", "drill"], "str", False, {"drill": ["bit"]})
    bit = ChoiceParameterConfig("bit", ["steel", "gem"], "str", False, {"gem": ["time"]})
    rules = ["bit != 'gem' or time <= 2", "bit == 'steel' or heat <= 50"]
    client = make_client([tool, bit, TIME, HEAT], constraints=rules)
    points = run(client, 11, lambda p: -p["heat"] / 50 - 3 * p.get("time", 0))
    assert all(obeys({"bit": None} | point, *rules) for point in points)
    best = client.get_best_parameterization()[0]
    assert (best["time"], best["heat"]) == pytest.approx((2, 50))
    with pytest.raises(
        am.ManifoldInputError, match=r"'time', which some trials lack.*bit != 'gem'"
    ):
        make_client([tool, bit, TIME, HEAT], constraints=["tool != 'drill' or time <= 2"])


def test_a_pool_gives_only_the_members_that_obey():
    pool = pd.DataFrame(itertools.product(SOLVENT.values, [95, 96]), columns=["solvent", "heat"])
    points = make_client([SOLVENT, HEAT], constraints=[BOILING]).get_next_trials(9, candidates=pool)
    assert len(points) == 5 and all(obeys(point, BOILING) for point in points.values())


@pytest.mark.parametrize("method", ["gabo", "hd_gabo"])
def test_a_stock_client_obeys_under_other_methods(method):
    rule = "solvent == 'oil' or u_0 <= -0.2 or u_1 * u_2 >= 0.4"
    space = am.ManifoldSpace([CONFIGS["sphere"], SOLVENT], parameter_constraints=[rule])
    client = Client(random_seed=0)
    client.configure_experiment(space.parameter_configs())
    client.configure_optimization("-cost")
    client.set_generation_strategy(am.manifold_generation_strategy(space, method))
    assert all(obeys(p, rule) for p in run(client, 6, lambda p: (p["solvent"] == "oil") - p["u_0"]))


def test_a_method_that_cannot_honour_logic_refuses_it_or_gives_way():
    with pytest.raises(am.ManifoldInputError, match=r"cannot honour .solvent"):
        make_client([SOLVENT, HEAT], constraints=[BOILING], method="rembo")
    for rule in ["not(heat > 21)", "not heat > 21", "heat <= 21 and time <= 1", "time in (0,)"]:
        client = make_client([HEAT, TIME], constraints=[rule], method="fast")
        assert all(obeys(point, rule) for point in client.get_next_trials(2).values())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("solvent != 'Watter' or heat <= 95", r"no value 'Watter'.*mean 'water'.*'oil'"),
        ("mesh in [1, 2]", r"no value 2.*1, 10, 100"),
        ("mesh == '10'", "no value '10'.*mean 10"),
        ("solvent != ethanol", "'water', 'oil'.*in quotes"),
        ("solvent != water", "'water', 'oil'.*in quotes"),
        ("solvnt != 'water'", "no parameter 'solvnt'.*'solvent'"),
        ("'solvent' != 'water'", "no choice"),
        ("heat == 'high'", "no choice"),
        ("solvent in ('water')", "needs a list"),
        ("solvent == 'water' or 'oil'", "no comparison"),
        ("solvent is 'water'", "no comparison"),
        ("heat or stirred", "no comparison"),
        ("size <= 'medium'", "==, != or in"),
        ("size == solvent", "share no value"),
        ("stirred * heat <= 3", "no plain number"),
        ("stirred or print('x') == 1", "more than arithmetic"),
        ("stirred and not stirred", "empty"),
        (f"heat in {list(range(300))}", "over 200 comparisons"),
    ],
)
def test_logic_that_cannot_be_meant_is_refused(text, cause):
    with pytest.raises(am.ManifoldInputError, match=cause):
        am.ManifoldClient().configure_experiment([*CHOICES, HEAT, MIX], [text])
