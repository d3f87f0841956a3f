"""Campaigns on known functions. Attaching trials is quicker than suggesting them."""

from base64 import b64decode
from functools import cache

import numpy as np
from ax import RangeParameterConfig
from ax.core.analysis_card import ErrorAnalysisCard
from scipy.spatial.transform import Rotation

import ax_manifold as am
from ax_manifold.analysis.view import CampaignView
from ax_manifold.bridge.campaigns import campaign_of
from tests.helpers import cost, make_client

TARGET = Rotation.from_euler("z", 90, degrees=True)  # its own x axis is the world's y axis


def filled(client, points, function):
    for point in points:
        index, result = client.attach_trial(point), function(point)
        client.complete_trial(index, result) if result else client.mark_trial_failed(index)
    return client


def exact_cost(point):
    """A cost without noise. Where the noise is unknown, forecasts average over many models."""
    return {"cost": (cost(point), 0.0)}


def card_of(client, analysis):
    (card,) = client.compute_analyses([analysis], display=False)
    assert not isinstance(card, ErrorAnalysisCard), card.blob
    return card


def view_of(client):
    """The client's campaign as the cards see it, with no model."""
    return CampaignView(campaign_of(client._experiment, None))


def traces(card, kind="scatter", name=None):
    found = card.get_figure().data
    return [t for t in found if t.type == kind and name in (None, t.name)]


def values(data):
    """An array of a figure that has been through JSON."""
    if not isinstance(data, dict):
        return np.array(data, dtype=float)
    flat = np.frombuffer(b64decode(data["bdata"]), data["dtype"])
    return flat.reshape([int(n) for n in data.get("shape", "-1").split(",")]).astype(float)


def field(trace):
    """The coordinates and the values of a map's pixels."""
    return *np.meshgrid(values(trace.x), values(trace.y)), values(trace.z)


def emulsion_yield(surfactant, salt):
    return 80 - ((surfactant - 0.065) / 0.012) ** 2 - ((salt - 0.013) / 0.003) ** 2


@cache
def emulsion():
    """A sliver of a triangle, with a constraint, an outcome constraint and a corner that fails."""
    bounds, names = [(0.85, 0.95), (0.02, 0.1), (0.005, 0.02)], ["water", "surfactant", "salt"]
    config = am.SimplexParameterConfig("w", 3, bounds, names)
    client = make_client([config], "yield", ["haze <= 9"], ["surfactant + 2 * salt >= 0.07"])
    grid = [(a, b) for a in np.linspace(0.05, 0.1, 6) for b in np.linspace(0.006, 0.02, 6)]

    def measure(point):
        _, a, b = point["w"]
        failed = a > 0.085 and b > 0.012
        return None if failed else {"yield": emulsion_yield(a, b), "haze": 100 * (a + b)}

    return filled(client, [{"w": [1 - a - b, a, b]} for a, b in [*grid, (0.065, 0.013)]], measure)


@cache
def grip():
    """The force rises 5% at 4.47 degrees about the tool's x axis, 10 about y, and never about z."""
    config = am.RotationParameterConfig(
        "grip", np.roll(TARGET.as_quat(), 1), np.radians(20), scalar_first=True
    )
    turns = np.r_[np.random.default_rng(0).uniform(-14, 14, (50, 3)), [[0, 0, 0]]]

    def measure(point):
        x, y, _ = (TARGET.inv() * point["grip"]).as_rotvec(degrees=True)
        return {"force": 20 + 0.05 * x**2 + 0.01 * y**2}

    points = [{"grip": TARGET * Rotation.from_rotvec(turn, degrees=True)} for turn in turns]
    return filled(make_client([config], "-force"), points, measure)


@cache
def angles():
    """A peak on the seam of phi. The terms' deviations are 3 / √2, 1 / √2 and 2 / √12."""
    config = am.TorusParameterConfig("t", 2, (360, 180), ["phi", "psi"], low=(-180, 0))
    draws = np.random.default_rng(0).uniform((-180, 0, 0), (180, 180, 1), (60, 3))

    def measure(point):
        phi, psi = np.radians(point["t"])
        return {"gain": 14 - 3 * np.cos(phi) - np.cos(2 * psi) + 2 * point["speed"]}

    points = [{"t": row[:2], "speed": row[2]} for row in [*draws, np.array([-180, 90, 1.0])]]
    client = make_client([config, RangeParameterConfig("speed", (0, 1), "float")], "gain")
    return filled(client, points, measure)


@cache
def concrete():
    """Five ingredients and two objectives. The strongest recipe lacks ash and slag."""
    names = ["sand", "clay", "lime", "ash", "slag"]
    config = am.SimplexParameterConfig("mix", 5, component_names=names, total=100)
    recipes = [*100 * np.random.default_rng(0).dirichlet(np.ones(5), 40), [50, 30, 20, 0, 0]]

    def measure(point):
        lost = np.sum((point["mix"] - np.array([50, 30, 20, 0, 0])) ** 2) / 100
        return {"strength": 100 - lost, "cost": float(point["mix"] @ np.array([3, 4, 5, 1, 1]))}

    return filled(make_client([config], "strength, -cost"), [{"mix": r} for r in recipes], measure)
