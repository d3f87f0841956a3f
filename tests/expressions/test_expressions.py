"""An objective or a limit means what it says, or is refused."""

import numpy as np
import pytest
from ax import Client

import ax_manifold as am
from ax_manifold.bridge.goals import has_formulas
from tests.helpers import CONFIGS, ask, make_client

SPHERE = CONFIGS["sphere"]
MISREAD_OBJECTIVES = [
    "-abs(v - 50)",
    "-(v - 50)**2",
    "1/v",
    "v**2",
    "a, sqrt(v + 1)",
    "2**0.5 * v**3",
]
MISREAD_LIMITS = [
    *("z >= baseline - 4", "b - c >= 0.9*baseline", "baseline_error <= 5", "z <= 2**(1/2)"),
    *("z + 1 >= 0.9 * baseline", "-b - c <= 0.9 * baseline", "z <= 3 / baseline"),
]


@pytest.mark.parametrize(
    ("objective", "limits"),
    [(text, []) for text in MISREAD_OBJECTIVES] + [("v", [text]) for text in MISREAD_LIMITS],
)
def test_what_ax_would_misread_is_a_formula_here_and_refused_on_a_stock_client(objective, limits):
    assert has_formulas(make_client([SPHERE], objective, limits)._experiment.optimization_config)
    space, stock = am.ManifoldSpace([SPHERE]), Client()
    stock.configure_experiment(space.parameter_configs())
    try:
        stock.configure_optimization(objective, limits)
    except ValueError:  # Ax refuses the names of SymPy's functions itself
        return
    stock.set_generation_strategy(am.manifold_generation_strategy(space))
    with pytest.raises(am.ManifoldInputError, match="Ax would read"):
        stock.get_next_trials(1)


@pytest.mark.parametrize(
    ("objective", "limit"),
    [
        ("2 * (a - b) / 3", "z / 4 <= 1e-12"),
        ("val/loss, -top-1", "3 >= z"),
        ("foam  height", "z >= baseline * 0.95"),
        ("-yield", "b - c <= 1.1 * baseline"),
        ("loss(train)", "0.9 * baseline <= b + c"),
        ("-a", "2 * b - c >= 3 - d"),
    ],
)
def test_what_ax_reads_as_written_is_taken(objective, limit):
    assert np.linalg.norm(ask(make_client([SPHERE], objective, [limit]))[1]["u"]) == pytest.approx(
        1
    )


def test_a_share_of_a_negative_baseline_is_spelled_out():
    client = make_client([SPHERE], "a", ["z >= 0.9 * baseline"])
    client.complete_trial(client.attach_baseline({"u": [0, 0, 1]}), {"a": 0.0, "z": -10.0})
    client.complete_trial(client.attach_trial({"u": [0, 1, 0]}), {"a": 1.0, "z": -10.5})
    with pytest.warns(am.ManifoldWarning, match="negative.* at -11"):
        assert client.get_best_parameterization(use_model_predictions=False)[2] == 1
