"""A plan that changes loses nothing, and what it adds is searched."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.api.configs import DerivedParameterConfig, StorageConfig

import ax_manifold as am
from tests.helpers import CONFIGS, RATE, SPEED, TOOL, ask, make_client, reloaded, run, snapshot

HEAT = RangeParameterConfig("heat", (20, 90), "float")


def mix(*names, **options):
    return am.SimplexParameterConfig("mix", len(names), component_names=names, total=100, **options)


OLD, NEW = mix("water", "oil", "wax"), mix("water", "soap", "oil", "wax")


def foam(p):
    *_, oil, wax = p["mix"]
    soap = p["mix"][1] if len(p["mix"]) == 4 else 0.0
    gaps = np.array([oil - 30, wax - 10, soap - 15, p.get("heat", 20) - 60])
    return {"foam": float(50 - gaps @ gaps / 100)}


@pytest.mark.parametrize("store", ["json", "sql"])
def test_an_ingredient_and_a_parameter_join_with_nothing_lost(store, tmp_path):
    config = StorageConfig(url=f"sqlite:///{tmp_path}/a.db") if store == "sql" else None
    first = am.ManifoldClient(config, random_seed=0)
    first.configure_experiment([OLD], ["wax <= 50"], name="foam")
    first.configure_optimization("foam - wax / 1000", ["foam >= baseline"])
    first.complete_trial(first.attach_baseline({"mix": [90, 5, 5]}), foam({"mix": [90, 5, 5]}))
    run(first, 9 if store == "json" else 5, foam)
    failed, running = first.get_next_trials(2)
    first.mark_trial_failed(failed)
    before, client = first.summarize(), reloaded(first, tmp_path)

    client.update_parameters([NEW, HEAT], earlier_values={"heat": 20})
    twin, client = client, reloaded(client, tmp_path)
    after = client.summarize()
    pd.testing.assert_frame_equal(after[before.columns], before, rtol=1e-9)
    assert (after["soap"] == 0).all() and (after["heat"] == 20).all()
    baseline = {"water": 90, "soap": 0, "oil": 5, "wax": 5, "heat": 20}
    assert client._experiment.status_quo.parameters == baseline
    best, results, index, _ = client.get_best_parameterization()
    assert best["mix"][1] == 0 and results["foam"][0] == pytest.approx(after["foam"][index], 0.1)
    client.complete_trial(running, foam({"mix": after.loc[running, list(OLD.components)].tolist()}))
    if store == "json":
        twin.complete_trial(running, {"foam": client.summarize()["foam"][running]})
        assert ask(twin)[1]["heat"] == pytest.approx(ask(copy.deepcopy(client))[1]["heat"])

        assert all(point["mix"][3] <= 50 for point in run(client, 12, foam))
        best = client.get_best_parameterization()[0]
        assert (best["mix"][1], best["heat"]) == pytest.approx((15, 60), abs=5)
    else:
        client = first  # which has to catch up
        assert ask(client)[1]["mix"].shape == (4,)
    assert client._experiment.trials[client.attach_trial(baseline)].arm.name == "baseline"


@pytest.mark.filterwarnings("ignore:The constraint .gum")
def test_parameters_of_every_kind_join():
    client = make_client([SPEED])
    run(client, 6)
    hand = ChoiceParameterConfig("hand", ["left", "right"], "str", True, {"right": ["heat"]})
    configs = [CONFIGS["sphere"], CONFIGS["spd"], OLD, TOOL, RATE, hand, HEAT]
    configs += [
        am.DescribedChoiceParameterConfig("gum", {"guar": [1], "agar": [2], "none": [0]}),
        am.TaskParameterConfig("site", ["old", "new"], "new"),
        am.FidelityParameterConfig("rig", {"simulator": 1, "robot": 1.2}, "robot"),
        DerivedParameterConfig("twice", "2 * speed", "float"),
    ]
    earlier = {"u": [0, 0, 1], "k": 100 * np.eye(2), "mix": [50, 30, 20], "tool": "saw"}
    earlier |= {"rate": 0.01, "hand": "left", "gum": "none", "site": "old", "rig": "robot"}
    client.update_parameters(
        configs, earlier_values=earlier, parameter_constraints=["gum != 'none'"]
    )
    table = client.summarize()
    assert (table["twice"] == 2 * table["speed"]).all() and "heat" not in table
    (predicted,) = client.predict([earlier | {"speed": table["speed"][1]}])
    assert predicted["cost"][0] == pytest.approx(table["cost"][1], abs=0.05)
    for p in run(client, 3):
        assert p["site"] == "new" and p["gum"] != "none" and ("heat" in p) == (p["hand"] == "right")


def test_a_new_parameter_gets_three_levels_unless_it_is_held():
    def cost(p):
        return (p["speed"] - 1) ** 2 - p.get("heat", 55) / 100

    client = make_client([SPEED])
    run(client, 10, cost)
    client.update_parameters([HEAT], earlier_values={"heat": 55})
    for held in ({"fixed_parameters": {"heat": 55}}, {"feasible": lambda p: 50 < p["heat"] < 60}):
        twin, unaware = copy.deepcopy(client), copy.deepcopy(client)
        del unaware._experiment._properties["ax_manifold"]["added"]
        assert ask(twin, **held) == ask(unaware, **held)
    heats = sorted([55, *(point["heat"] for point in run(client, 2, cost))])
    assert np.diff(heats).min() > 9 and run(client, 3, cost)[-1]["heat"] == 90


def test_a_dependent_mixture_grows_and_a_choice_gains_a_dependent():
    def form(*wet):
        return ChoiceParameterConfig("form", ["dry", "wet"], "str", True, {"wet": ["mix", *wet]})

    client = make_client([form(), OLD, SPEED])
    run(client, 6)
    client.update_parameters([NEW])
    client.update_parameters([form("heat"), HEAT], earlier_values={"heat": 20})
    run(client, 2)
    table = client.summarize()
    assert table["form"].nunique() == 2
    assert ((table["form"] == "wet") == table[["soap", "heat"]].notna().T).all(axis=None)


def test_constraints_are_replaced_kept_and_removed(tmp_path):
    client = make_client([SPEED, HEAT], constraints=["heat <= 80"])
    run(client, 8, lambda p: -p["heat"] - p["speed"])

    def hottest():
        client.save_to_json_file(tmp_path / "a.json")
        loaded = am.ManifoldClient.load_from_json_file(tmp_path / "a.json")
        return pytest.approx(loaded.get_predicted_optimum({"speed": 2})[0]["heat"])

    with pytest.warns(am.ManifoldWarning, match="speed <= 0.5 or heat <= 40. is broken in trials"):
        client.update_parameters([], parameter_constraints=["speed <= 0.5 or heat <= 40"])
    best = client.get_best_parameterization()[0]
    assert best["speed"] <= 0.5 or best["heat"] <= 40
    assert client.predict([{"speed": 2, "heat": 80}])[0]["cost"][0] == pytest.approx(-82, abs=0.5)
    client.update_parameters([SPEED])
    assert hottest() == 40
    with pytest.warns(am.ManifoldWarning, match="is broken"):
        client.update_parameters([], parameter_constraints=["heat <= 50"])
    assert hottest() == 50
    client.update_parameters([], parameter_constraints=[])
    assert hottest() == 90


def test_axs_own_strategy_takes_a_range_and_refuses_a_manifold(tmp_path):
    client = make_client([SPEED], method="fast")
    run(client, 3)
    with pytest.raises(am.ManifoldInputError, match="cannot honour parameter 'mix'"):
        client.update_parameters([OLD], earlier_values={"mix": [50, 30, 20]})
    client.update_parameters([HEAT], earlier_values={"heat": 20})
    assert all(point["heat"] > 20 for point in run(client, 1))
    client.save_to_json_file(tmp_path / "a.json")
    assert Client.load_from_json_file(tmp_path / "a.json").summarize()["heat"][0] == 20


@pytest.mark.parametrize(
    ("configs", "options", "cause"),
    [
        ([NEW, HEAT], {}, r"earlier_values=\{'heat': \.\.\.\}"),
        ([NEW], {"earlier_values": {"soap": 5}}, "'soap', which is settled"),
        ([NEW], {"earlier_values": {"speed": 1}}, "'speed', which is settled"),
        ([HEAT], {"earlier_values": {"heet": 20}}, "Unknown parameters"),
        ([HEAT], {"earlier_values": {"heat": "cold"}}, "takes a finite float"),
        ([HEAT], {"earlier_values": [20]}, "maps each"),
        ([TOOL], {"earlier_values": {"tool": "axe"}}, "'axe' has no place"),
        ([RATE], {"earlier_values": {"rate": -1}}, "has no place"),
        ([CONFIGS["sphere"]], {"earlier_values": {"u": [1, 1, 1]}}, "from the manifold"),
        ([mix("water", "soap", "oil", "lard")], {}, "must list.*'wax'"),
        ([mix("water", "oil", "wax", "speed")], {}, "'speed' is taken"),
        ([mix("water", "oil", "wax", "cost")], {}, "name of a metric"),
        ([NEW], {"parameter_constraints": ["soap >= 60", "oil >= 60"]}, "empty"),
        ([NEW], {"parameter_constraints": "soap <= 5"}, "list of strings"),
        ([], {"parameter_constraints": ["soap <= 5"]}, "no parameter 'soap'"),
        (
            [ChoiceParameterConfig("on", [False, True], "bool", True, {True: ["speed"]})],
            {"earlier_values": {"on": False}},
            "Earlier trials have 'speed'",
        ),
    ],
)
def test_a_change_that_cannot_be_made_changes_nothing(configs, options, cause):
    client = make_client([OLD, SPEED], constraints=["wax <= 50"])
    run(client, 1)
    before = snapshot(client), copy.deepcopy(client.space)
    with pytest.raises(am.ManifoldInputError, match=cause), warnings.catch_warnings():
        warnings.simplefilter("error", am.ManifoldWarning)
        client.update_parameters(configs, **options)
    assert str(snapshot(client)) == str(before[0]) and client.space == before[1]
