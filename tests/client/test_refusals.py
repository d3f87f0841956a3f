"""What cannot be honoured is refused at once and by name, and what can be is never dropped."""

import numpy as np
import pandas as pd
import pytest
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.api.configs import DerivedParameterConfig, StorageConfig
from ax.core import Experiment, ParameterType, RangeParameter, SearchSpace

import ax_manifold as am
from tests.helpers import CONFIGS, SPEED, ask, make_client, run

SPHERE = CONFIGS["sphere"]


@pytest.mark.parametrize("bounds", [[(0, 60), (0, 30), (0, 20)], (-0.2, 1)])
def test_weights_take_bounds_between_zero_and_one(bounds):
    with pytest.raises(am.ManifoldInputError, match=r"'mix'.*between 0 and 1"):
        am.SimplexParameterConfig("mix", 3, bounds)


def test_bounds_that_a_unit_vector_cannot_reach_are_pointed_out():
    with pytest.warns(am.ManifoldWarning, match=r"'u'.*limit nothing"):
        am.SphereParameterConfig("u", 3, (0, 90))


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        (RangeParameterConfig("x", (1, 9), "float", scaling="logarithmic"), "scaling"),
        (RangeParameterConfig("x", (0, 9), "int", step_size=0.5), "whole"),
        (RangeParameterConfig("x", (0, 1), "float", step_size=1e-12), "over 1000 values"),
        (RangeParameterConfig("x", (0, 1), "float", step_size=0.3), "does not divide"),
        (RangeParameterConfig("x", (0, np.inf), "float"), "finite"),
        (ChoiceParameterConfig("x", [1, 1.5, 2], "int", True), "fraction"),
        (DerivedParameterConfig("x", "9**9**9 * speed", "float"), "digits"),
    ],
)
def test_ax_configs_that_would_be_misread(config, cause):
    with pytest.raises(am.ManifoldInputError, match=f"'x'.*{cause}"):
        am.ManifoldClient().configure_experiment([SPEED, config])


@pytest.mark.parametrize("kind", [am.ManifoldClient, Client])
def test_a_method_that_cannot_honour_a_fidelity_refuses_it_by_name(kind):
    epochs = RangeParameter("epochs", ParameterType.FLOAT, 1, 9, is_fidelity=True, target_value=9)
    client = kind()
    client.set_experiment(
        Experiment(SearchSpace([epochs, RangeParameter("x", ParameterType.FLOAT, 0, 1)]))
    )
    client.configure_optimization("-cost")
    with pytest.raises(am.ManifoldInputError, match="'epochs' is a fidelity"):
        strategy = am.manifold_generation_strategy(method="botorch", initialization_budget=0)
        client.set_generation_strategy(strategy)
        client.get_next_trials(1)


def test_a_metric_in_another_case_is_read_from_a_frame_and_refused_in_a_call():
    client = make_client([SPEED], outcome_constraints=["load <= 1"])
    client.attach_dataframe(pd.DataFrame({"Speed ": [1.0], "Cost": [2.0], "load": [0.0]}))
    assert client.summarize()["cost"].tolist() == [2.0]
    with pytest.warns(am.ManifoldWarning, match=r"'cost'.*Is it 'costs'"):
        client.attach_dataframe(pd.DataFrame({"speed": [1.5], "costs": [2.0], "load": [0.0]}))
    with pytest.raises(am.ManifoldInputError, match=r"no metric 'Cost'. Write 'cost'"):
        client.complete_trial(ask(client)[0], {"Cost": 1.0, "load": 0.0})


def test_a_summary_is_imported_with_what_became_of_each_trial():
    client = make_client([SPHERE], method="random_search")
    ends = [
        "complete_trial",
        "mark_trial_failed",
        "mark_trial_abandoned",
        "mark_trial_early_stopped",
        None,
    ]
    for index, end in zip(client.get_next_trials(5), ends, strict=True):
        client.attach_data(index, {"cost": -float(index)})
        if end:
            getattr(client, end)(index)
    client.mark_trial_failed(ask(client)[0])
    other = make_client([SPHERE])
    other.attach_dataframe(client.summarize())
    pd.testing.assert_frame_equal(
        *(c.summarize()[["trial_status", "cost", "u_0"]] for c in (client, other))
    )
    assert other.get_best_parameterization()[2] == 0


def test_an_error_about_many_rows_is_short():
    frame = pd.DataFrame({"u_0": [2.0] * 900, "u_1": 0.0, "u_2": 0.0, "cost": 1.0})
    with pytest.raises(am.ManifoldInputError, match=r"(?s)row 0:.*and 890 more") as caught:
        make_client([SPHERE]).attach_dataframe(frame)
    assert len(str(caught.value)) < 2500


@pytest.mark.parametrize(
    "call",
    [
        lambda c: c.get_next_trials(10**9),
        lambda c: c.get_next_trials(-1),
        lambda c: c.get_next_trials(2.5),
        lambda c: c.run_trials(-3),
        lambda c: c.run_trials(3, parallelism=0),
        lambda c: c.configure_generation_strategy(min_observed_initialization_trials=10**12),
        lambda c: c._generation_strategy.gen(c._experiment, n=10**9),
        lambda c: c.configure_optimization("y + 9**9**9*z"),
        lambda c: c.configure_optimization("((9**99)**99)**99 * y"),
        lambda c: c.configure_optimization("1e999999999 * y"),
        lambda c: c.configure_optimization("y", ["z <= 1 << 10**10"]),
        lambda c: c.configure_optimization("(" * 500 + "y" + ")" * 500),
        lambda c: c.configure_optimization(" + ".join(f"m{i}" for i in range(10**5))),
        lambda c: c.configure_optimization("yield (%)"),
    ],
)
def test_counts_and_expressions_beyond_the_limits(call):
    client = make_client([SPHERE], method="random_search")
    with pytest.raises(am.ManifoldInputError) as caught:
        call(client)
    assert len(str(caught.value)) < 600 and not client._experiment.trials


def test_no_trials_means_none_and_a_long_sum_is_within_the_limits():
    wide = am.VectorParameterConfig("v", 300, (0, 1))
    client = make_client(
        [wide], constraints=[" + ".join(f"0.5 * {c}" for c in wide.components) + " <= 99"]
    )
    assert client.get_next_trials(0) == {} and not client._experiment.trials


@pytest.mark.parametrize(
    ("objective", "constraints"),
    [
        ("yield", ["E <= 0.9"]),
        ("yield, -lambda", ["yield >= -0.5"]),
        ("-max", []),
        ("2 * yield - E", []),
    ],
)
def test_metrics_with_names_that_python_or_sympy_reserve(objective, constraints, tmp_path):
    def measure(p):
        return {"yield": p["u"][0], "max": -p["u"][0], "E": p["u"][1], "lambda": p["u"][2]}

    database = None if "*" in objective else StorageConfig(url=f"sqlite:///{tmp_path}/a.db")
    client = am.ManifoldClient(database, random_seed=0)
    client.configure_experiment([SPHERE], name="a")
    client.configure_optimization(objective, constraints)
    run(client, 8, measure)
    if database:
        client = am.ManifoldClient.load_from_database("a", database)
    client.save_to_json_file(tmp_path / "a.json")
    client = am.ManifoldClient.load_from_json_file(tmp_path / "a.json")
    run(client, 1, measure)
    several = "," in objective
    best = client.get_pareto_frontier()[0] if several else client.get_best_parameterization()
    assert best[1]["yield"][0] > 0.6 and "yield" in client.summarize()
    assert len(client.compute_analyses(display=False)) > 2
