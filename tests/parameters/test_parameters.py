import numpy as np
import pytest
import torch
from ax import ChoiceParameterConfig, RangeParameterConfig
from scipy.spatial.transform import Rotation

import ax_manifold as am
from tests.helpers import CONFIGS, RESTRICTED, assert_valid, make_client, run

SPACE = am.ManifoldSpace(CONFIGS.values())


@pytest.mark.parametrize(
    ("kind", "arguments", "cause"),
    [
        ("Sphere", {"size": 1}, "size"),
        ("Sphere", {"size": 2.5}, "whole number"),
        ("Sphere", {"size": 10**12}, "limits"),
        ("Sphere", {"size": 3, "bounds": [(0, 1)] * 2}, "shape"),
        ("Sphere", {"size": 3, "bounds": (0.7, 1)}, "empty"),
        ("Sphere", {"size": 3, "bounds": (-0.1, 0.1)}, "empty"),
        ("Sphere", {"size": 2, "bounds": [(1.5, 2), (-1, 1)]}, "empty"),
        ("Sphere", {"size": 2, "bounds": (0, 1), "center": (-1, 0), "max_angle": 0.5}, "empty"),
        ("Sphere", {"size": 3, "center": (0, 0, 1)}, "both"),
        ("Sphere", {"size": 3, "center": (0, 0, 2), "max_angle": 1}, "unit vector"),
        ("Sphere", {"size": 3, "center": (0, 0, 1), "max_angle": 30}, "radians"),
        ("Sphere", {"size": 3, "component_names": ["a", "b"]}, "3 non-empty"),
        ("Sphere", {"size": 3, "component_names": "xyz"}, "list"),
        ("Sphere", {"size": 2, "component_names": ["a", "a"]}, "repeats"),
        ("Rotation", {"center": -np.eye(3), "max_angle": 1}, "reflection"),
        ("Rotation", {"center": np.eye(3), "max_angle": 0}, "positive"),
        ("SPD", {"size": 2, "eigenvalue_bounds": (0, 1)}, "positive"),
        ("SPD", {"size": 2, "eigenvalue_bounds": (2, 1)}, "empty"),
        ("SPD", {"size": 2, "eigenvalue_bounds": (1, np.inf)}, "finite"),
        ("SPD", {"size": 2, "eigenvalue_bounds": (1e-9, 1e9)}, "float64"),
        ("SPD", {"size": 10**6, "eigenvalue_bounds": (1, 2)}, "limits"),
        ("Grassmann", {"size": 3, "rank": 3}, "rank"),
        ("Stiefel", {"size": 3, "rank": 4}, "rank"),
        ("Stiefel", {"size": 10**4, "rank": 10**4}, "limits"),
        ("Torus", {"size": 2, "period": -1}, "period"),
        ("Simplex", {"size": 3, "bounds": (0.4, 1)}, "empty"),
        ("Simplex", {"size": 3, "bounds": (0, 0.3)}, "empty"),
        ("Vector", {"size": 3, "bounds": (0, 1e-9)}, "apart"),
        ("Vector", {"size": 10**10, "bounds": (0, 1)}, "limits"),
    ],
)
def test_a_wrong_config_names_the_parameter_and_the_cause(kind, arguments, cause):
    with pytest.raises(am.ManifoldInputError, match=f"'grip'.*{cause}"):
        getattr(am, f"{kind}ParameterConfig")("grip", **arguments)


def test_components_are_named_by_index_and_spd_keeps_its_upper_triangle():
    assert SPACE.flatten({"k": [[30, 1], [1, 40]], "u": [0, 1, 0], "other": "x"}) == {
        **{"k_0_0": 30, "k_0_1": 1, "k_1_1": 40, "u_0": 0, "u_1": 1, "u_2": 0},
        "other": "x",
    }


def test_components_are_matched_by_name():
    space = am.ManifoldSpace(
        [am.RotationParameterConfig("q", component_names=["x", "y", "z", "w"])]
    )
    assert space.unflatten({"w": 0.8, "z": 0.0, "x": 0.6, "y": 0.0})["q"].tolist() == [
        0.6,
        0,
        0,
        0.8,
    ]


@pytest.mark.parametrize(
    "other",
    [
        RangeParameterConfig("a_0_1", (0, 1), "float"),
        am.TorusParameterConfig("a_0", 2),
        am.TorusParameterConfig("a", 1),
    ],
)
def test_colliding_names_are_refused(other):
    with pytest.raises(am.ManifoldInputError, match=r"'a' and .* both use"):
        am.ManifoldSpace([am.SPDParameterConfig("a", 2, (1, 2)), other])


@pytest.mark.parametrize(
    "spell",
    [
        list,
        tuple,
        np.float32,
        torch.tensor,
        lambda q: torch.tensor(q, requires_grad=True),
        Rotation.from_quat,
        lambda q: Rotation.from_quat(q).as_matrix().round(3),
    ],
)
def test_a_rounded_rotation_is_read_in_every_spelling(spell):
    value = SPACE.unflatten(SPACE.flatten({"q": spell([0.408, 0.408, 0.0, 0.816])}))["q"]
    np.testing.assert_allclose(value, np.array([1, 1, 0, 2]) / 6**0.5, atol=1e-3)
    assert np.linalg.norm(value) == pytest.approx(1, abs=1e-12)


def test_scalar_first_applies_to_values_and_to_the_center():
    turn = Rotation.from_rotvec([0, 0, 1])
    config = am.RotationParameterConfig("q", center=turn, max_angle=0.1, scalar_first=True)
    assert config.center == pytest.approx([np.cos(0.5), 0, 0, np.sin(0.5)])
    for point in run(make_client([config]), 7):
        assert (
            Rotation.from_quat(point["q"], scalar_first=True) * turn.inv()
        ).magnitude() < 0.1 + 1e-9


def test_rounded_values_are_projected_and_exact_ones_keep_their_bits():
    for point in run(make_client(CONFIGS.values(), method="random_search"), 20):
        exact = SPACE.unflatten(SPACE.flatten(point))
        assert all(np.array_equal(exact[name], point[name]) for name in point)
        for decimals in (2, 3):
            rounded = {name: value.round(decimals) for name, value in point.items()}
            mended = SPACE.unflatten(SPACE.flatten(rounded))
            assert_valid([c for c in CONFIGS.values() if c.name != "k"], mended)
            assert all(np.abs(mended[name] - point[name]).max() < 0.02 for name in point)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ({"u": [1, 1, 0]}, "distance 0.414.*divide it by its norm"),
        ({"u": [0, 0, 0]}, "distance 1 "),
        ({"u": [1, 0]}, "shape"),
        ({"u": [np.nan, 0, 1]}, "NaN"),
        ({"u": "north"}, "real numbers"),
        ({"u": [1j, 0, 0]}, "real numbers"),
        ({"u_0": 1.0}, "missing"),
        ({"u": [1, 0, 0], "u_0": 1.0}, "both"),
        ({"q": 2 * np.eye(3)}, "distance"),
        ({"k": [[20, 9], [0, 20]]}, "symmetric"),
        ({"k": [[20, 30], [30, 20]]}, "positive definite"),
        ({"g": np.ones((4, 2))}, "orthonormal"),
        ({"w": [20, 30, 50]}, "sum to 1"),
        ({"w": [1.2, -0.2, 0]}, "non-negative"),
    ],
)
def test_a_wrong_value_names_the_parameter_and_the_cause(value, cause):
    with pytest.raises(am.ManifoldInputError, match=f"'{next(iter(value))[0]}'.*{cause}"):
        SPACE.flatten(value)


def test_angles_wrap():
    assert SPACE.flatten({"t": [-1e-20, 450]}) == {"t_0": 0, "t_1": 90}


def test_service_dicts_make_the_same_search_space():
    from ax.api.utils.instantiation.from_config import parameter_from_config
    from ax.service.utils.instantiation import InstantiationBase

    space = am.ManifoldSpace(
        [
            *RESTRICTED.values(),
            RangeParameterConfig("rate", (1, 100), "int", scaling="log"),
            RangeParameterConfig("step", (0, 1), "float", step_size=0.25),
            ChoiceParameterConfig("tool", ["b", "a", "c"], "str", is_ordered=False),
            ChoiceParameterConfig("only", [3], "int"),
        ]
    )
    from_dicts = [InstantiationBase.parameter_from_json(entry) for entry in space.parameter_dicts()]
    assert list(map(repr, from_dicts)) == [
        repr(parameter_from_config(c)).replace("np.float64", "") for c in space.parameter_configs()
    ]
