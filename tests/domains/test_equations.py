"""Linear equations and thin bands on curved manifolds, against laws known in closed form."""

import geoopt
import numpy as np
import pytest
import torch
from ax import RangeParameterConfig
from scipy.stats import ks_2samp

from ax_manifold import (
    CorrelationParameterConfig,
    GeooptParameterConfig,
    ManifoldClient,
    RotationParameterConfig,
    SPDParameterConfig,
    SphereParameterConfig,
    StiefelParameterConfig,
    TorusParameterConfig,
)


def client_of(configs, constraints, method="auto"):
    client = ManifoldClient(random_seed=0)
    client.configure_experiment(configs, parameter_constraints=constraints)
    client.configure_optimization(objective="y")
    client.configure_generation_strategy(method=method)
    return client


def design(config, constraints, count):
    trials = client_of([config], constraints, "random_search").get_next_trials(count)
    return np.array([trial["u"].ravel() for trial in trials.values()])


def quantiles(low, high):
    return np.linspace(low, high, 2001)


# A config, its constraints, the components that are zero, and the law of another. On a sphere of
# size 3 a component is uniform (Archimedes), and on a circle it is the sine of a uniform angle.
SPHERE = SphereParameterConfig("u", 3)
DESIGNS = {
    "equator": (SPHERE, ["u_2 == 0"], [2], 1, np.sin(quantiles(-np.pi, np.pi))),
    "half of it": (SPHERE, ["u_2 == 0", "u_0 >= 0"], [2], 0, np.sin(quantiles(0, np.pi))),
    "band": (SPHERE, ["-1e-4 <= u_2 <= 1e-4", "u_0 >= 0"], [], 0, np.sin(quantiles(0, np.pi))),
    "cap": (
        SphereParameterConfig("u", 3, center=[1, 0, 0], max_angle=0.5),
        ["u_2 == 0"],
        [2],
        1,
        np.sin(quantiles(-0.5, 0.5)),
    ),
    "rotations": (RotationParameterConfig("u"), ["u_0 == 0"], [0], 3, quantiles(0, 1)),
    "one axis": (
        RotationParameterConfig("u"),
        ["u_0 == 0", "u_1 == 0"],
        [0, 1],
        2,
        np.sin(quantiles(-np.pi, np.pi)),
    ),
    "frame": (StiefelParameterConfig("u", 4, 2), ["u_0_0 == 0"], [0], 2, quantiles(-1, 1)),
    "diagonal": (
        SPDParameterConfig("u", 2, (10, 1000)),
        ["u_0_1 == 0"],
        [1, 2],
        0,
        10 ** quantiles(1, 3),
    ),
    "angles": (TorusParameterConfig("u", 3), ["u_0 + u_1 == 0.1"], [], 0, quantiles(0, 0.1)),
    "hyperbolic": (
        GeooptParameterConfig("u", geoopt.PoincareBall(), (2,), radius=2.0),
        ["u_1 == 0"],
        [1],
        0,
        np.tanh(quantiles(-1, 1)),
    ),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_the_design_spreads_along_an_equation(name):
    config, constraints, zeros, free, law = DESIGNS[name]
    x = design(config, constraints, 20)
    assert (x[:, zeros] == 0).all()
    assert ks_2samp(x[:, free], law).pvalue > 1e-3


def test_the_design_takes_both_parts_of_an_or():
    x = design(SPHERE, ["u_2 == 0 or u_0 == 0"], 20)
    assert 4 <= (x[:, 2] == 0).sum() == 20 - (x[:, 0] == 0).sum() <= 16
    assert np.ptp(x[:, 1]) > 1.5


def test_equations_on_correlations_leave_the_others_free():
    x = design(CorrelationParameterConfig("u", 4), ["u_0_1 == 0.5", "u_2_3 == 0"], 10)
    assert x[:, 1] == pytest.approx(0.5, abs=1e-13) and (x[:, 11] == 0).all()
    assert np.ptp(x[:, 2]) > 0.5 and np.linalg.eigvalsh(x.reshape(-1, 4, 4)).min() > 0


def test_an_equation_joins_a_sphere_with_an_integer_and_a_fixed_range():
    ranges = [RangeParameterConfig("n", (0, 4), "int"), RangeParameterConfig("r", (0, 1), "float")]
    client = client_of([SPHERE, *ranges], ["u_2 + r == 0.2 * n"], "random_search")
    trials = client.get_next_trials(10, fixed_parameters={"r": 0.4}).values()
    assert all(p["u"][2] == pytest.approx(0.2 * p["n"] - 0.4, abs=1e-10) for p in trials)
    assert len({p["n"] for p in trials}) > 2 and np.ptp([p["u"][0] for p in trials]) > 1


def test_a_fixed_angle_in_an_equation_keeps_its_value():
    client = client_of([TorusParameterConfig("u", 3)], ["u_0 + u_1 + u_2 == 4"], "random_search")
    x = np.array([p["u"] for p in client.get_next_trials(8, {"u_2": 1.0}).values()])
    assert (x[:, 2] == 1).all() and x.sum(1) == pytest.approx(4) and np.ptp(x[:, 0]) > 1


@pytest.mark.parametrize(
    ("config", "constraint", "weights", "best"),
    [
        (SphereParameterConfig("u", 5), "u_2 == 0", [-0.6, 0, 5, 0.8, 0], 1.0),
        # The rim of the cap meets the equator at acos(cos(0.5) / 0.96) from the x axis.
        (
            SphereParameterConfig("u", 3, center=[0.96, 0, 0.28], max_angle=0.5),
            "u_2 == 0",
            [0, 1, 5],
            np.sqrt(1 - (np.cos(0.5) / 0.96) ** 2),
        ),
    ],
)
def test_the_search_reaches_the_optimum(config, constraint, weights, best):
    client, values = client_of([config], [constraint]), []
    for _ in range(14):
        ((index, parameters),) = client.get_next_trials(1).items()
        values.append(float(parameters["u"] @ weights))
        client.complete_trial(index, {"y": values[-1]})
    assert max(values) == pytest.approx(best, abs=0.01)


def test_a_zero_from_trigonometry_meets_an_equation():
    client = client_of([SPHERE], ["u_2 == 0"])
    index = client.attach_trial({"u": [np.cos(0.3), np.sin(0.3), np.cos(np.pi / 2)]})
    client.complete_trial(index, {"y": 1.0})
    assert client.get_best_parameterization(use_model_predictions=False)[0]["u"][2] == 0


def test_an_equation_that_misses_a_cap_is_refused():
    cap = SphereParameterConfig("u", 3, center=[0, 0, 1], max_angle=1.5)
    with pytest.raises(Exception, match="domain is empty"):
        client_of([cap], ["u_2 == 0"])


def test_a_cap_that_faces_away_from_the_bounds_is_empty_only_if_it_misses_them():
    center, bounds = np.array([-0.7, -0.3, -0.4]), np.array([(0.1, 1), (0.1, 0.4), (-0.3, 0)])
    center /= np.linalg.norm(center)
    y, z = np.meshgrid(*(np.linspace(*pair, 61) for pair in bounds[1:]))
    least = np.arccos((np.stack([np.sqrt(1 - y**2 - z**2), y, z], -1) @ center).max())
    with pytest.raises(Exception, match="domain is empty"):
        SphereParameterConfig("u", 3, bounds, center=center, max_angle=least - 0.01)
    config = SphereParameterConfig("u", 3, bounds, center=center, max_angle=least + 0.01)
    x = config.manifold.sample(20, torch.Generator().manual_seed(0)).numpy()
    assert np.arccos(x @ center).max() <= least + 0.01 + 1e-9 and len(np.unique(x, axis=0)) == 20
    assert (x >= bounds[:, 0] - 1e-9).all() and (x <= bounds[:, 1] + 1e-9).all()
