"""Cards and the report show the target, and say how far the other sources agree with it."""

import numpy as np
import pytest
from scipy.stats import spearmanr

import ax_manifold as am
from ax_manifold.analysis import (
    AgreementPlot,
    GeodesicSlicePlot,
    GlobePlot,
    ImportancePlot,
    ProgressPlot,
    TolerancePlot,
)
from ax_manifold.analysis.agreement import rank_correlation
from tests.analysis.campaigns import card_of, filled
from tests.helpers import make_client

pytestmark = pytest.mark.filterwarnings(
    "error::ax_manifold.ManifoldWarning", "error::RuntimeWarning"
)

SPHERE = am.SphereParameterConfig("u", 3)
RIG = am.FidelityParameterConfig("rig", {"<i>sim": 1, "robot": 20}, "robot")
# Over the sphere, two linear functions have the cosine of their angle as their correlation.
GAINS = {
    "new": lambda u: u[0],
    "twin": lambda u: 500 + 100 * u[0],
    "cousin": lambda u: 0.6 * u[0] + 0.8 * u[1],
    "stranger": lambda u: u[2],
    "mirror": lambda u: -np.exp(u[0]),
}


def directions(count, seed=0, around=(0, 0, 0)):
    draws = np.random.default_rng(seed).normal(size=(count, 3)) + around
    return draws / np.linalg.norm(draws, axis=1, keepdims=True)


def with_tasks(sources, on_target):
    client = make_client([SPHERE, am.TaskParameterConfig("year", ["new", *sources], "new")], "gain")
    points = [{"u": u, "year": year} for year in sources for u in directions(20)]
    points += [{"u": u, "year": "new"} for u in on_target]
    return filled(client, points, lambda p: {"gain": GAINS[p["year"]](p["u"])})


def test_agreement_is_the_true_rank_correlation():
    sources, everywhere = list(GAINS)[1:], directions(20_000).T
    table = card_of(with_tasks(sources, directions(60, 1)), AgreementPlot()).df
    verdicts = ["agrees closely", "agrees in part", "no sign that it agrees", "reversed"]
    assert list(table["verdict"]) == verdicts
    for source, row in zip(sources, table.itertuples(), strict=True):
        truth = spearmanr(GAINS["new"](everywhere), GAINS[source](everywhere)).statistic
        assert row.source == f"year = {source}" and row.results == 20
        assert row.low - 0.01 <= truth <= row.high + 0.01 and row.high - row.low < 0.7


@pytest.mark.parametrize("count", [6, 15, 50])
@pytest.mark.parametrize("pearson", [0.0, 0.8])
def test_the_range_holds_the_truth_about_95_times_in_100(count, pearson):
    rng, truth = np.random.default_rng(0), 6 / np.pi * np.arcsin(pearson / 2)
    draws = rng.multivariate_normal([0, 0], [[1, pearson], [pearson, 1]], (600, count))
    found = np.array([rank_correlation(*pair.T, np.ones(count)) for pair in draws])
    assert 0.92 < np.mean((found[:, 1] <= truth) & (truth <= found[:, 2])) < 0.995


def test_a_huddle_of_trials_is_little_evidence():
    # Within one small patch, any two smooth functions are closely correlated.
    client = with_tasks(["stranger"], directions(25, 1, around=(30, 0, 30)))
    assert list(card_of(client, AgreementPlot()).df["verdict"]) == ["too early to say"]


def test_trials_that_a_source_finds_equally_good_do_not_speak_against_it():
    # On this ring the cousin predicts nearly one value, so the target's order is lost on it.
    turns, rng = np.linspace(0, 2 * np.pi, 30, endpoint=False), np.random.default_rng(0)
    ring = np.c_[0.02 * rng.normal(size=30), np.cos(turns), np.sin(turns)]
    ring = ring @ [[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]]
    client = with_tasks(["cousin"], ring / np.linalg.norm(ring, axis=1, keepdims=True))
    (row,) = card_of(client, AgreementPlot()).df.itertuples()
    assert abs(row.correlation) < 0.3 and row.verdict == "too early to say"


def test_only_the_target_is_shown_and_a_task_has_no_effect(words):
    client = with_tasks(["twin"], directions(12, 1))
    client.mark_trial_failed(client.attach_trial({"u": [0, 0, 1], "year": "twin"}))
    for card in (ProgressPlot(), GlobePlot()):
        table = card_of(client, card).df
        assert sorted(table["trial_index"]) == list(range(20, 32)) and table["outcome"].max() < 1
    for card in (ImportancePlot(), TolerancePlot()):
        assert set(card_of(client, card).df["parameter"]) == {"u"}
    with pytest.raises(am.ManifoldInputError, match="parameter 'year'"):
        card_of(client, GeodesicSlicePlot("year"))
    text, index = words(client), client.get_best_parameterization()[2]
    assert "The target is year = new, with 12 trials." in text
    assert f"Use the settings of trial {index}." in text
    assert "year = twin gain 20 agrees closely" in text and "0 of them on the target" in text


def test_every_stage(words):
    client = make_client([SPHERE, RIG], "-abs(gain - 0.5)", ["load <= 2"])
    assert "The target is rig = robot, with 0 trials." in words(client)

    def run(rig, points):
        points = [{"u": u, "rig": rig} for u in points]
        filled(client, points, lambda p: {"gain": p["u"][0], "load": p["u"][1]})
        return words(client)

    assert "None yet: the target has no result" in (text := run("<i>sim", directions(12)))
    assert "rig = <i>sim gain 12 too early to say" in text and "converged" not in text
    assert "Use the settings of trial 12." in (text := run("robot", directions(1, 1)))
    assert "too early to say" in text and "The trials cost 32, of which 20 went on 1 trial" in text


def test_progress_is_drawn_against_the_cost_of_this_campaign():
    client = make_client([SPHERE, RIG, am.TaskParameterConfig("year", [1, 2], 2)], "gain")
    runs = [("robot", 1), ("<i>sim", 2), ("<i>sim", 2), ("robot", 2), ("robot", 2), ("robot", 2)]
    points = [{"u": u, "rig": r, "year": y} for u, (r, y) in zip(directions(6), runs, strict=True)]
    results = iter([{"gain": 9.0}, {"gain": 8.0}, None, {"gain": 1.0}, None, {"gain": 2.0}])
    card = card_of(filled(client, points, lambda p: next(results)), ProgressPlot())
    assert card.df[["cost_so_far", "best_so_far"]].values.tolist() == [[22, 1], [62, 2]]
    assert card.get_figure().layout.xaxis.title.text == "cost so far"
