"""Maps and curves put the right values at the right places, in the user's units."""

import numpy as np
import pytest
from ax import RangeParameterConfig
from scipy.spatial.transform import Rotation

import ax_manifold as am
from ax_manifold.analysis import FramePlot, GeodesicSlicePlot, GlobePlot, TernaryPlot, TorusPlot
from tests.analysis import campaigns
from tests.analysis.campaigns import card_of, field, filled, traces, values
from tests.helpers import make_client


def test_a_narrow_mixture_fills_its_map_and_shows_what_is_ruled_out():
    card = card_of(campaigns.emulsion(), TernaryPlot())
    layout, (a, b, z) = card.get_figure().layout, field(traces(card, "heatmap")[0])
    assert (layout.xaxis.title.text, layout.yaxis.title.text) == ("surfactant", "salt")
    assert np.isfinite(z).mean() > 0.6
    tried = (a > 0.05) & (a < 0.08) & (b > 0.006) & (b < 0.02)
    assert np.abs(z - campaigns.emulsion_yield(a, b))[tried].max() < 0.2

    def region(name):
        return field(traces(card, "contour", name)[0])[2] > 50

    inside = (a + b > 0.05) & (a < 0.1) & (b > 0.005) & (b < 0.02)
    rule = region("breaks surfactant + 2 * salt &gt;= 0.07")
    assert (rule == (a + 2 * b < 0.07))[inside].mean() > 0.99
    assert (region("likely to miss haze ≤ 9") == (a + b > 0.09))[inside].mean() > 0.98
    failing = region("likely to fail")
    assert failing[(a > 0.092) & (b > 0.016)].all() and not failing[a < 0.075].any()
    assert len(values(traces(card, name="failed")[0].x)) == 6


def test_a_triangle_is_zoomed_to_its_bounds():
    config = am.SimplexParameterConfig("w", 3, (30, 100), total=100)
    recipes = 30 + 10 * np.r_[np.eye(3), np.random.default_rng(0).dirichlet(np.ones(3), 12)]
    points = [{"w": w} for w in recipes]
    client = filled(make_client([config]), points, lambda p: {"cost": p["w"][0]})
    _, height, z = field(traces(card_of(client, TernaryPlot()), "heatmap")[0])
    assert np.nanmedian(np.abs(z - (30 + 10 * height / np.sin(np.pi / 3)))) < 0.02


@pytest.mark.parametrize("cap", [5, None])
def test_a_sphere_is_drawn_in_true_degrees(cap):
    limits = {"center": (0, 0, 1), "max_angle": np.radians(cap)} if cap else {}
    turns = np.random.default_rng(0).uniform(-1, 1, (40, 3)) * [1, 1, 0] * (3.5 if cap else 150)
    points = [{"u": u} for u in Rotation.from_rotvec(turns, degrees=True).apply([0, 0, 1])]
    client = make_client([am.SphereParameterConfig("u", 3, **limits)], "gain")
    filled(client, [{"u": [0, 0, 1]}, *points], lambda p: {"gain": p["u"][0 if cap else 2]})
    maps = traces(card_of(client, GlobePlot()), "heatmap")
    x, y, z = field(maps[0])
    if cap:
        assert 5 < x.max() < 6.5
        assert np.abs(z - np.sin(np.radians(x)))[np.hypot(x, y) < 4].max() < 0.002
    else:
        height, inside = np.cos(np.radians(np.hypot(x, y))), np.hypot(x, y) < 90
        assert np.abs([z - height, field(maps[2])[2] + height])[:, inside].max() < 0.05


def test_a_rotation_turns_by_the_real_angle_about_its_own_axes():
    curves = card_of(campaigns.grip(), GeodesicSlicePlot()).df.query("allowed")
    for axis, weight in zip("xyz", (0.05, 0.01, 0), strict=True):
        curve = curves[curves["change"] == f"turn about its own {axis} axis"]
        assert curve["position"].max() == pytest.approx(20, abs=0.5)
        np.testing.assert_allclose(curve["mean"], 20 + weight * curve["position"] ** 2, atol=0.3)
    x, y, z = field(traces(card_of(campaigns.grip(), FramePlot()), "heatmap")[0])
    assert np.abs(z - 20 - 0.05 * x**2 - 0.01 * y**2)[np.hypot(x, y) < 15].max() < 0.2


def test_each_ingredient_has_a_curve_even_if_the_best_recipe_lacks_it():
    curves = card_of(campaigns.concrete(), GeodesicSlicePlot()).df
    names, best = ["sand", "clay", "lime", "ash", "slag"], np.array([50, 30, 20, 0, 0])
    for index, name in enumerate(names):
        curve = curves[curves["change"] == name]
        assert (curve["position"].min(), curve["position"].max()) == (0, 100)
        expected = np.outer(100 - curve["position"], best) / (100 - best[index])
        expected[:, index] = curve["position"]
        np.testing.assert_allclose(curve[names], expected, atol=1e-8)


def test_a_matrix_is_scaled_and_turned_along_its_own_directions():
    axes = Rotation.from_euler("z", 30, degrees=True).as_matrix()[:2, :2]
    best = axes @ np.diag([400, 50]) @ axes.T
    points = [{"k": k} for k in [best, *(np.diag([20 * n, 900 / n]) for n in range(1, 8))]]
    client = make_client([am.SPDParameterConfig("k", 2, (10, 1000))])
    filled(client, points, lambda p: {"cost": np.linalg.norm(p["k"] - best)})
    curves = card_of(client, GeodesicSlicePlot()).df
    for _, row in curves[::17].iterrows():
        t, change = row["position"], row["change"]
        spectrum = {"stiffest direction": [t, 50], "softest direction": [400, t]}
        turn = Rotation.from_euler("z", 30 + t * (change not in spectrum), degrees=True)
        own = turn.as_matrix()[:2, :2]
        expected = own @ np.diag(spectrum.get(change, [400, 50])) @ own.T
        entries = row[["k_0_0", "k_0_1", "k_1_1"]].astype(float)
        np.testing.assert_allclose(entries, expected[np.triu_indices(2)], atol=1e-6)


def test_a_subspace_tilts_by_its_principal_angle():
    rng, client = np.random.default_rng(0), make_client([am.GrassmannParameterConfig("g", 4, 2)])
    points = [{"g": np.linalg.qr(rng.normal(size=(4, 2)))[0]} for _ in range(10)]
    filled(client, points, lambda p: {"cost": np.sum(p["g"][0] ** 2)})
    best = client.get_best_parameterization()[0]["g"]
    curves = card_of(client, GeodesicSlicePlot()).df
    cosines = np.linalg.svd(best.T @ curves.iloc[:, :8].to_numpy().reshape(-1, 4, 2))[1]
    np.testing.assert_allclose(cosines[:, 1], np.cos(np.radians(curves["position"])), atol=1e-9)


def test_the_map_of_two_angles_wraps():
    card = card_of(campaigns.angles(), TorusPlot())
    phi, psi, z = field(traces(card, "heatmap")[0])
    assert phi.min() < -230 and psi.max() > 200
    assert np.abs(z - 16 + 3 * np.cos(np.radians(phi)) + np.cos(np.radians(2 * psi))).max() < 0.1
    assert sorted(values(traces(card, name="trial 60")[0].x)) == [-180, 180]


def test_trials_from_before_a_narrower_domain_still_give_a_map_of_it():
    speed, rng = RangeParameterConfig("speed", (0, 1), "float"), np.random.default_rng(0)
    points = [{"w": rng.dirichlet([2, 2, 2]), "speed": 0.8 * rng.random()} for _ in range(25)]
    client = make_client([am.SimplexParameterConfig("w", 3), speed])
    filled(client, points, lambda p: {"cost": p["w"][0] + p["speed"]})
    client.update_parameters([RangeParameterConfig("speed", (0.8, 1), "float")])
    card = card_of(client, TernaryPlot())
    _, height, z = field(traces(card, "heatmap")[0])
    assert "moved into the domain" in card.subtitle
    assert not traces(card, "contour", "outside the domain")
    assert np.nanmedian(np.abs(z - 0.8 - height / np.sin(np.pi / 3))) < 0.02
