"""What matters, how far one can stray, the front, convergence and trust, on known functions."""

import numpy as np
import pytest
from ax import RangeParameterConfig

import ax_manifold as am
from ax_manifold.analysis import (
    ForecastPlot,
    FrontPlot,
    ImportancePlot,
    ProgressPlot,
    TolerancePlot,
)
from tests.analysis import campaigns
from tests.analysis.campaigns import card_of, filled, traces, values
from tests.helpers import make_client

X = RangeParameterConfig("x", (0, 1), "float")


def on_a_line(places, function, objective="-cost", **goals):
    client = make_client([X], objective, **goals)
    return filled(client, [{"x": float(x)} for x in places], lambda p: function(p["x"]))


def test_effects_are_the_true_standard_deviations():
    effects = card_of(campaigns.angles(), ImportancePlot()).df.set_index("change")["effect"]
    truth = {"phi": 3 / 2**0.5, "psi": 1 / 2**0.5, "speed": 2 / 12**0.5, "as a whole": 5**0.5}
    assert effects.to_dict() == pytest.approx(truth, rel=0.12)


def test_a_spin_that_changes_nothing_does_not_matter():
    points = np.random.default_rng(0).normal(size=(80, 4))
    points = [{"q": q / np.linalg.norm(q)} for q in points]
    client = make_client([am.RotationParameterConfig("q")])
    # The height of the tip of the tool's own z axis.
    filled(client, points, lambda p: {"cost": 1 - 2 * np.sum(p["q"][:2] ** 2)})
    effects = card_of(client, ImportancePlot("q")).df.set_index("change")["effect"]
    assert effects["turn about its own z axis"] < 0.05
    assert effects["turn about its own x axis"] == pytest.approx(3**-0.5, rel=0.15)


def test_two_ranges_are_found_among_forty():
    rows, config = (
        np.random.default_rng(0).random((60, 40)),
        am.VectorParameterConfig("v", 40, (0, 1)),
    )
    points = [{"v": row} for row in rows]
    client = filled(make_client([config]), points, lambda p: {"cost": 2 * p["v"][31] + p["v"][7]})
    assert list(card_of(client, ImportancePlot()).df["change"][1:3]) == ["v_31", "v_7"]


def test_tolerances_are_the_true_angles():
    table = card_of(campaigns.grip(), TolerancePlot()).df
    np.testing.assert_allclose(table["high"], [20**0.5, 10, 20], rtol=0.03)
    np.testing.assert_allclose(table["low"], [-(20**0.5), -10, -20], rtol=0.03)
    assert list(table["stop_above"]) == ["loss", "loss", "outside the domain"]
    assert (table["sure_high"] <= table["high"]).all()
    wider = card_of(campaigns.grip(), TolerancePlot(amount=5)).df
    assert wider["high"][0] == pytest.approx(10, rel=0.03)


def test_a_tolerance_crosses_the_seam_and_stops_at_a_constraint():
    phi = card_of(campaigns.angles(), TolerancePlot("t")).df.iloc[0]
    reach = np.degrees(np.arccos(2 / 3))  # where 3 (1 - cos) is 5% of 20
    assert [phi["low"], phi["high"]] == pytest.approx([-180 - reach, -180 + reach], abs=1)
    table = card_of(campaigns.emulsion(), TolerancePlot()).df.set_index("change")
    assert table["stop_above"]["surfactant"] == "likely to miss haze ≤ 9"
    assert table["high"]["surfactant"] == pytest.approx(0.0772, abs=3e-4)


def test_a_best_value_near_zero_is_no_scale_for_a_loss():
    client = on_a_line(np.linspace(0, 1, 15), lambda x: {"cost": (x - 0.5) ** 2})
    card = card_of(client, TolerancePlot())
    assert "near zero" in card.subtitle
    assert card.df["high"][0] == pytest.approx(0.5 + (0.05 * 0.25**2) ** 0.5, abs=0.01)


def test_the_front_is_the_clients_with_its_recipes():
    client = campaigns.concrete()
    card, front = card_of(client, FrontPlot()), client.get_pareto_frontier()[::-1]
    assert list(card.df["trial_index"]) == [point[2] for point in front]
    np.testing.assert_allclose(card.df["cost"], [point[1]["cost"][0] for point in front])
    clay = values(traces(card, "bar", "clay")[0].y)
    assert [clay[0], clay[-1]] == pytest.approx([front[0][0]["mix"][1], 30])


def test_a_sum_of_metrics_is_drawn_as_the_sum():
    client = on_a_line(np.linspace(0, 1, 9), lambda x: {"a": x, "b": 2 * x**2}, "2 * a - b")
    assert card_of(client, ProgressPlot()).df["best_so_far"].iloc[-1] == pytest.approx(0.5)
    assert card_of(client, TolerancePlot()).df["high"][0] == pytest.approx(0.612, abs=0.01)


@pytest.mark.parametrize(
    ("places", "verdict"),
    [
        (np.linspace(0, 1, 5), "Too early"),
        (np.linspace(1, 0.35, 16), "Still improving"),
        ([0.3, *np.linspace(0, 1, 19)], "Probably converged"),
        (np.linspace(0.9, 1, 16), "Levelled off"),  # far from the optimum, and going away
    ],
)
def test_convergence(places, verdict):
    client = on_a_line(places, lambda x: {"cost": (x - 0.3) ** 2})
    assert card_of(client, ProgressPlot()).subtitle.startswith(verdict)


def test_the_best_so_far_keeps_to_the_constraints():
    goals = {"outcome_constraints": ["load <= 0.5"]}
    client = on_a_line([0.9, 0.2, 0.8, 0.4], lambda x: {"cost": -x, "load": x}, **goals)
    records = card_of(client, ProgressPlot()).df["best_so_far"]
    np.testing.assert_allclose(records, [np.nan, -0.2, -0.2, -0.4])


def test_forecasts_are_those_of_a_model_without_that_trial():
    noise = iter(np.random.default_rng(0).normal(0, 0.1, 60))
    client = on_a_line(np.linspace(0, 1, 60), lambda x: {"cost": np.sin(6 * x) + next(noise)})
    card = card_of(client, ForecastPlot())
    errors = card.df["outcome"] - card.df["forecast"]
    assert "forecasts well" in card.subtitle and errors.std() == pytest.approx(0.1, rel=0.25)
    assert (card.df["high"] - card.df["low"]).median() == pytest.approx(0.392, rel=0.25)


def test_pure_noise_is_not_trusted():
    noise = iter(np.random.default_rng(0).normal(size=30))
    client = on_a_line(np.linspace(0, 1, 30), lambda x: {"cost": next(noise)})
    for analysis in (ForecastPlot(), ImportancePlot(), TolerancePlot()):
        assert "forecasts poorly" in card_of(client, analysis).subtitle
    assert "converged" not in card_of(client, ProgressPlot()).subtitle


def test_a_small_cost_beside_large_ones_keeps_its_own_five_percent():
    client = on_a_line(np.linspace(0, 1, 31), lambda x: {"cost": 0.001 + (x - 0.5) ** 2})
    table = card_of(client, TolerancePlot()).df
    assert table["high"][0] - 0.5 == pytest.approx((0.05 * 0.001) ** 0.5, rel=0.1)
