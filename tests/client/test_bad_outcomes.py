"""The loop goes on, on the manifold, whatever the results."""

import numpy as np
import pytest
import torch
from ax import ChoiceParameterConfig

import ax_manifold as am
from ax_manifold.benchmark.soak import episode
from ax_manifold.engine import methods
from tests.helpers import CONFIGS, METHOD_SPACES, ask, assert_valid, make_client, run

SPHERE = CONFIGS["sphere"]


def height(p):
    return float(1 + p["u"][2])


@pytest.mark.parametrize("method", ["auto", "gabo", "hd_gabo", "rembo", "cep_rembo"])
def test_duplicate_points_and_constant_outcomes(method):
    client = make_client(METHOD_SPACES[method], method=method)
    point = run(client, 1, lambda p: 3.0)[0]
    for _ in range(5):
        client.complete_trial(client.attach_trial(point), {"cost": 3.0})
    points = run(client, 3, lambda p: 3.0)
    client.complete_trial(client.attach_trial(point), {"cost": 4.0})
    for point in [*points, *run(client, 2), client.get_best_parameterization()[0]]:
        assert_valid(METHOD_SPACES[method], point)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e12, 0), (1, 1e9)])
def test_outcomes_of_any_size(scale, offset):
    client = make_client([SPHERE])
    run(client, 12, lambda p: offset + scale * height(p))
    assert height(client.get_best_parameterization()[0]) < 1e-2


@pytest.mark.parametrize(
    "bad",
    [
        {0: 1e30},
        {1: 1e30},
        {1: np.nan, 7: -np.inf, 9: np.inf},
        dict(enumerate([np.nan, np.inf, -np.inf] * 2)),  # the whole design
    ],
    ids=["huge first", "huge", "scattered", "all at first"],
)
def test_bad_outcomes_poison_nothing(bad):
    client, numbers = make_client([SPHERE]), iter(range(99))
    for point in run(client, 18, lambda p: bad.get(next(numbers), height(p))):
        assert_valid([SPHERE], point)
    for modelled in (True, False):
        best, _, index, _ = client.get_best_parameterization(modelled)
        assert height(best) < 1e-2 and index not in bad


def test_an_initial_design_that_all_failed():
    client = make_client([SPHERE])
    for index in client.get_next_trials(5):
        client.mark_trial_failed(index)
    assert min(map(height, run(client, 12, height))) < 1e-2


def test_a_failed_fit_warns_and_falls_back(monkeypatch):
    client = make_client([SPHERE])
    run(client, 6, height)

    def fail(*arguments):
        raise torch.linalg.LinAlgError("no convergence")

    with monkeypatch.context() as patch, pytest.warns(am.ManifoldWarning, match="fit failed"):
        patch.setattr(methods, "fit_outcome", fail)
        assert_valid([SPHERE], run(client, 1, height)[0])
    assert min(map(height, run(client, 6, height))) < 1e-2


def test_a_run_that_has_long_since_converged():
    circle = am.SphereParameterConfig("u", 2)
    client = make_client([circle])
    points = run(client, 70, lambda p: float(p["u"][0]))
    points += [ask(client)[1] for _ in range(3)]
    assert len({tuple(point["u"]) for point in points}) == 73
    for point in points:
        assert_valid([circle], point)


# Short episodes of the soak, whose own command runs hundreds.
@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 6, 9])
def test_random_sequences_of_calls(seed, tmp_path):
    counts = episode(seed, tmp_path, calls=25, check=assert_valid)
    assert counts["suggestions"] > 0


@pytest.mark.parametrize("method", ["auto", "ebo", "gabo"])
def test_a_space_of_unordered_choices_alone(method):
    choices = [ChoiceParameterConfig(name, list("abc"), "str", False) for name in "xy"]
    points = run(
        make_client(choices, method=method, initialization_budget=2), 9, lambda p: ord(p["x"])
    )
    assert len({(point["x"], point["y"]) for point in points}) == 9
