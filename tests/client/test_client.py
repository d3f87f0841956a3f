"""The ask-and-tell loop, and everything that Ax users expect of it."""

import numpy as np
import pytest
import torch
from ax import ChoiceParameterConfig, RangeParameterConfig
from ax.adapter.cross_validation import cross_validate
from ax.api.configs import DerivedParameterConfig
from ax.api.protocols.metric import IMetric
from ax.api.protocols.runner import IRunner
from ax.core.trial_status import TrialStatus
from ax.exceptions.core import SearchSpaceExhausted, UnsupportedError
from botorch.acquisition import LogExpectedImprovement, qSimpleRegret
from scipy.spatial.distance import pdist

import ax_manifold as am
from ax_manifold.kernels import geodesic
from tests.helpers import (
    CONFIGS,
    COUNT,
    METHOD_SPACES,
    RATE,
    RESTRICTED,
    SPEED,
    TOOL,
    as_row,
    ask,
    assert_valid,
    cost,
    make_client,
    run,
    snapshot,
)

SPHERE, TARGET = CONFIGS["sphere"], np.array([0.6, 0, -0.8])


def to_target(p):
    return float(1 - p["u"] @ TARGET)


@pytest.mark.parametrize("method", ["auto", "gabo"])
@pytest.mark.parametrize("name", CONFIGS | RESTRICTED)
def test_every_suggestion_is_valid_and_can_be_attached_again(name, method, recwarn):
    config = (CONFIGS | RESTRICTED)[name]
    client = make_client([config], method=method)
    for point in run(client, 8):
        assert_valid([config], point)
        index = client.attach_trial(point)
        assert client._experiment.trials[index].arm.name == f"{index - 8}_0"
    assert not [w for w in recwarn if issubclass(w.category, RuntimeWarning)]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "ebo"},
        *(
            {"method": "gabo", "kernel": kernel}
            for kernel in ("matern", "heat", "geodesic", "laplace")
        ),
        *({"optimizer": name} for name in ("line_search", "conjugate_gradient", "trust_region")),
        *({"acquisition": name} for name in ("pi", "ucb", qSimpleRegret, LogExpectedImprovement)),
    ],
    ids=str,
)
def test_the_optimum_is_found(options):
    client = make_client([SPHERE], **options)
    run(client, 20 if options.get("kernel") in ("geodesic", "laplace") else 12, to_target)
    best, prediction, _, _ = client.get_best_parameterization()
    assert to_target(best) < 0.01
    assert prediction["cost"][0] == pytest.approx(to_target(best), abs=0.02)


def test_no_suggestion_waits_for_beta_min(monkeypatch):
    client = make_client([RESTRICTED["cap"]], method="gabo", kernel="geodesic")
    monkeypatch.setattr(geodesic, "estimate_beta_min", lambda *_: pytest.fail("estimated again"))
    assert len(run(client, 7)) == 7


def test_maximisation_and_the_latest_result_count():
    client = make_client([SPHERE], objective="cost")
    run(client, 7, lambda p: -to_target(p))
    index = client.attach_trial({"u": TARGET})
    client.complete_trial(index, {"cost": 0.0})
    assert client.get_best_parameterization()[2] == index


@pytest.mark.parametrize("method", ["auto", "gabo"])
def test_predictions_agree_on_all_spellings_of_a_point(method):
    client = make_client(
        [CONFIGS[name] for name in ("rotation", "grassmann", "torus")], method=method
    )
    point = run(client, 8)[0] | {"t": np.array([0.0, 20.0])}
    turn = np.array([[0.6, 0.8], [0.8, -0.6]])
    twin = {"q": -point["q"], "g": point["g"] @ turn, "t": np.array([360.0, 20.0])}
    first, second, flat = client.predict([point, twin, client.space.flatten(point)])
    assert second["cost"] == pytest.approx(first["cost"], rel=1e-8) and flat[
        "cost"
    ] == pytest.approx(first["cost"])


def test_results_do_not_depend_on_units():
    runs = []
    for unit in (1e-9, 1e3):
        client = make_client([am.SPDParameterConfig("k", 2, (0.1 * unit, 10 * unit))])

        def distance(p, unit=unit):
            return float(
                np.sum(np.log(np.linalg.eigvals(p["k"] / unit @ [[1, 0.5], [0.5, 1]])) ** 2)
            )

        points = run(client, 22, distance)
        assert min(map(distance, points)) < 0.01
        runs.append([point["k"] / unit for point in points[:6]])
    np.testing.assert_allclose(*runs, rtol=1e-3, atol=1e-3)


def test_exact_zeros_and_bounds_are_reached():
    client = make_client([CONFIGS["simplex"]])
    points = run(client, 14, lambda p: float(p["w"][0] + (p["w"][1] - 0.3) ** 2))
    assert any(point["w"][0] == 0 for point in points)
    cap = RESTRICTED["cap"]
    points = run(make_client([cap]), 14, lambda p: float(p["uc"][0]))
    assert min(point["uc"][0] for point in points) == pytest.approx(-np.sin(0.3), abs=1e-4)


@pytest.mark.parametrize("method", ["auto", "gabo", "hd_gabo", "rembo", "cep_hesbo"])
def test_manifolds_mix_with_every_kind_of_ax_parameter(method):
    steps = RangeParameterConfig("step", (0, 1), "float", step_size=0.25)
    load = RangeParameterConfig("load", (100, 5000), "float")
    configs = [
        COUNT,
        SPHERE,
        RATE,
        TOOL,
        SPEED,
        load,
        steps,
        ChoiceParameterConfig("fixed", [7], "int"),
    ]
    derived = DerivedParameterConfig("double", "2 * speed", "float")
    constraints = ["1000 * speed + load <= 2500", "count + 4 * step + speed <= 6"]
    client = make_client([*configs, derived], constraints=constraints, method=method)
    for p in run(client, 9, lambda p: to_target(p) - p["load"] / 1000 - p["speed"] - p["count"]):
        assert_valid(configs, p)
        assert p["double"] == pytest.approx(2 * p["speed"]) and p["step"] % 0.25 == 0
        assert 1000 * p["speed"] + p["load"] <= 2500 + 1e-8
        assert p["count"] + 4 * p["step"] + p["speed"] <= 6 + 1e-8
    assert client.predict([p])[0]["cost"][1] >= 0


def test_discrete_choices_are_optimised():
    client = make_client([SPHERE, TOOL, COUNT])
    run(client, 28, lambda p: to_target(p) + (p["tool"] != "file") + (p["count"] - 7) ** 2 / 10)
    best = client.get_best_parameterization()[0]
    assert (best["tool"], best["count"]) == ("file", 7)


def test_dependent_parameters_beside_a_manifold():
    dependents = {"saw": ["speed"], "drill": ["count"]}
    tool = ChoiceParameterConfig("tool", ["saw", "drill"], "str", False, dependents)
    client = make_client([SPHERE, tool, SPEED, COUNT])
    for point in run(client, 9):
        assert set(point) == {"u", "tool", *dependents[point["tool"]]}
        assert_valid([SPHERE], point)
    assert_valid([SPHERE], client.get_best_parameterization()[0])


def test_the_objective_can_change_during_a_run():
    client = make_client([SPHERE])
    run(client, 10, to_target)
    client.predict([{"u": TARGET}])
    client.configure_optimization("cost")
    assert to_target(ask(client)[1]) > 1.5


def test_an_equality_constraint_holds():
    client = make_client([SPHERE, CONFIGS["vector"]], constraints=["v_0 + 2 * v_1 == 1"])
    assert [p["v"][:2] @ [1, 2] for p in run(client, 7)] == pytest.approx([1] * 7, abs=1e-9)


def test_a_discrete_space_is_exhausted_without_repeats():
    client = make_client([COUNT])
    assert sorted(point["count"] for point in run(client, 9)) == list(range(1, 10))
    with pytest.raises(SearchSpaceExhausted):
        ask(client)


@pytest.mark.parametrize(
    ("constraint", "cause"),
    [
        ("u_0 + speed >= 3.5", "empty.*'u'"),
        ("u <= 1", "array 'u'"),
        ("speed + count <= 1", "empty"),
    ],
)
def test_a_constraint_that_cannot_be_honoured_is_refused_at_once(constraint, cause):
    client = am.ManifoldClient()
    with pytest.raises(am.ManifoldInputError, match=cause):
        client.configure_experiment([SPHERE, SPEED, COUNT], [constraint])
    client.configure_experiment([SPHERE])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "gp"}, "Choose from.*gabo"),
        ({"kernel": "matern"}, "does not apply.*acquisition"),
        ({"method": "random_search", "optimizer": "adam"}, "does not apply"),
        ({"method": "gabo", "kernel": "log_euclidean"}, "none of the parameters.*laplace"),
        ({"optimizer": "newton"}, "line_search"),
        ({"acquisition": len}, "BoTorch"),
        ({"method": "hd_gabo", "latent_size": 3}, "'u'.*from 2 to 2"),
        ({"method": "rembo"}, "range or vector"),
        ({"simplify_parameter_changes": True}, "plain box"),
    ],
)
def test_an_option_that_does_not_apply_lists_what_does(options, cause):
    with pytest.raises(am.ManifoldInputError, match=cause):
        make_client([SPHERE], **options)


def test_fast_is_axs_own_on_a_box_and_auto_on_a_manifold():
    assert "MBM" in make_client([CONFIGS["vector"]], method="fast")._generation_strategy.name
    assert make_client([SPHERE], method="quality")._generation_strategy.name == "design+auto"


@pytest.mark.parametrize("method", METHOD_SPACES)
def test_batches_and_pending_trials_are_distinct(method):
    client = make_client(METHOD_SPACES[method], method=method)
    points = run(client, 5)
    points += [*client.get_next_trials(10).values(), ask(client)[1]]
    assert len(points) == 16 and pdist([as_row(point) for point in points]).min() > 1e-5
    for point in points:
        assert_valid(METHOD_SPACES[method], point)


@pytest.mark.parametrize("sem", [None, 0.1, "mixed"])
def test_noise_known_or_not(sem):
    rng, client = np.random.default_rng(0), make_client([SPHERE])

    def measure(p):
        value = to_target(p) + 0.1 * rng.normal()
        return value if sem is None or (sem == "mixed" and rng.random() < 0.5) else (value, 0.1)

    run(client, 22, measure)
    assert to_target(client.get_best_parameterization()[0]) < 0.08
    assert 0.01 < client.predict([{"u": TARGET}])[0]["cost"][1] < 0.15


@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_an_outcome_constraint_is_met_at_its_optimum(unit):
    client = make_client([SPHERE], outcome_constraints=["height >= 0"])
    run(client, 15, lambda p: {"cost": unit * to_target(p), "height": unit * float(p["u"][2])})
    best = client.get_best_parameterization()[0]
    assert best["u"][2] > -1e-3 and to_target(best) < 0.45


@pytest.mark.parametrize("method", ["auto", "gabo", "hd_gabo", "rembo", "alebo", "cep_rembo"])
def test_several_objectives_with_a_constraint(method):
    client = make_client(METHOD_SPACES[method], "-cost, speed2", ["load <= 1.8"], method=method)

    def measure(p):
        return {"cost": cost(p) + 2 * p["speed"], "speed2": p["speed"] ** 2, "load": p["speed"]}

    points = run(client, 7, measure) + list(client.get_next_trials(2).values())
    assert pdist([as_row(point) for point in points]).min() > 1e-5
    frontier = client.get_pareto_frontier(use_model_predictions=False)
    assert frontier
    for point, _, index, _ in frontier:
        assert_valid(METHOD_SPACES[method], point)
        assert point["speed"] <= 1.8 and np.array_equal(as_row(point), as_row(points[index]))


def test_the_frontier_lies_between_the_objectives_optima():
    client = make_client([SPHERE], "a, b")
    run(client, 14, lambda p: {"a": float(p["u"][0]), "b": float(p["u"][1])})
    frontier = np.array([point["u"] for point, *_ in client.get_pareto_frontier()])
    assert len(frontier) >= 4 and np.median(np.abs(frontier[:, 2])) < 0.1


@pytest.mark.parametrize("method", ["auto", "hd_gabo", "hesbo"])
def test_fixed_parameters_take_a_whole_manifold(method):
    client = make_client([SPHERE, SPEED, COUNT, TOOL, CONFIGS["vector"]], method=method)
    for _ in range(8):
        index, point = ask(
            client, fixed_parameters={"u": TARGET, "count": 3, "tool": "saw", "v_1": 1}
        )
        assert (point["u"].tolist(), point["count"], point["tool"], point["v"][1]) == (
            TARGET.tolist(),
            3,
            "saw",
            1,
        )
        client.complete_trial(index, {"cost": cost(point)})
    with pytest.raises(am.ManifoldInputError, match=r"'u'.*missing"):
        ask(client, fixed_parameters={"u_0": 1.0})


def test_baseline_with_a_relative_constraint():
    client = make_client([SPHERE], outcome_constraints=["load <= 1.1 * baseline"])

    def measure(p):
        return {"cost": to_target(p), "load": 2 + float(p["u"][0])}

    client.complete_trial(client.attach_baseline({"u": [0, 1, 0]}), measure({"u": np.eye(3)[1]}))
    run(client, 10, measure)
    assert client.get_best_parameterization()[0]["u"][0] <= 0.21


def test_failed_and_abandoned_points_are_not_suggested_again():
    client = make_client([SPHERE])
    run(client, 6, to_target)
    points = []
    for mark in [client.mark_trial_failed, client.mark_trial_abandoned] * 2:
        index, point = ask(client)
        mark(index)
        points.append(point["u"])
    assert pdist(points).min() > 1e-3


def test_progressions_and_early_stopping():
    client = make_client(METHOD_SPACES["rembo"], method="rembo")
    for number in range(9):
        index, point = ask(client)
        assert_valid(METHOD_SPACES["rembo"], point)
        client.attach_data(index, {"cost": cost(point) + 1}, progression=1)
        if number % 3 == 2:
            client.mark_trial_early_stopped(index)
        else:
            client.complete_trial(index, {"cost": cost(point)}, progression=5)
    assert client.get_best_parameterization()[2] % 3 != 2


def test_cross_validation():
    client = make_client([SPHERE], initialization_budget=20)
    run(client, 21, to_target)
    for folds in (-1, 3):
        results = cross_validate(client._generation_strategy.adapter, folds=folds)
        errors = [abs(r.observed.data.means[0] - r.predicted.means[0]) for r in results]
        assert len(errors) == 20 and 1e-9 < np.median(errors) < 0.05


def test_bad_input_leaves_the_experiment_as_it_was():
    client = make_client([SPHERE, SPEED])
    run(client, 2)
    index, _ = ask(client)
    before = snapshot(client)
    for call in (
        lambda: client.attach_trial({"u": [1, 1, 1], "speed": 1}),
        lambda: client.attach_trial({"u": TARGET}),
        lambda: client.attach_trial({"u": TARGET, "speed": np.nan}),
        lambda: client.attach_trial({"u": TARGET, "speed": 1, "sped": 1}),
        lambda: client.attach_trial({"u": TARGET, "speed": 1}, arm_name="0_0"),
        lambda: client.attach_baseline({"u": [0, 0, 0], "speed": 1}),
        lambda: client.get_next_trials(1, {"speed": 9}),
        lambda: client.complete_trial(index, {"new": 1.0, "cost": "high"}),
        lambda: client.complete_trial(0, {"cost": 1.0}),
        lambda: client.complete_trial(99, {"cost": 1.0}),
        lambda: client.configure_generation_strategy(method="rembo", latent_size=5),
    ):
        with pytest.raises(am.ManifoldInputError):
            call()
    with pytest.raises(UnsupportedError, match="no model"):
        client.predict([{"u": TARGET, "speed": 1}])
    assert repr(snapshot(client)) == repr(before)


def test_a_point_outside_the_domain_is_kept_and_modelled_but_never_recommended():
    cap = RESTRICTED["cap"]
    client = make_client([cap])
    with pytest.warns(am.ManifoldWarning, match="'uc' lies outside"):
        client.complete_trial(client.attach_trial({"uc": [-1, 0, 0, 0]}), {"cost": -1.0})
    for point in run(client, 10, lambda p: float(p["uc"][0])):
        assert_valid([cap], point)
    assert_valid([cap], client.get_best_parameterization()[0])
    assert_valid([cap], client.get_best_parameterization(use_model_predictions=False)[0])
    assert client.predict([{"uc": [-1, 0, 0, 0]}])[0]["cost"][0] == pytest.approx(-1, abs=0.05)


def test_global_random_state_is_left_alone():
    client = make_client([SPHERE], outcome_constraints=["load <= 1"])
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    run(client, 6, lambda p: {"cost": to_target(p), "load": float(p["u"][0])})
    assert torch.get_rng_state().equal(states[0]) and (np.random.get_state()[1] == states[1]).all()


def test_run_trials_with_a_runner_and_a_metric():
    client = make_client([SPHERE])

    class Rig(IRunner):
        def run_trial(self, trial_index, parameterization):
            return {"cost": to_target(client.space.unflatten(parameterization))}

        def poll_trial(self, trial_index, trial_metadata):
            return TrialStatus.COMPLETED

    class Cost(IMetric):
        def fetch(self, trial_index, trial_metadata):
            return 0, trial_metadata["cost"]

    client.configure_runner(Rig())
    client.configure_metrics([Cost("cost")])
    client.run_trials(max_trials=12, parallelism=2, initial_seconds_between_polls=0)
    assert to_target(client.get_best_parameterization()[0]) < 0.01
