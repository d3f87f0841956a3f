"""Correlation matrices, symmetries and uneven angles, as a user meets them."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ax_manifold as am
from ax_manifold.parameters.record import from_record, to_record
from tests.helpers import assert_valid, make_client, run

CUBE = Rotation.create_group("O")
NUT = am.RotationParameterConfig(
    "q", (0.5, 0.5, -0.5, 0.5), 0.7, scalar_first=True, symmetry=Rotation.create_group("D6", "X")
)
LINKS = am.CorrelationParameterConfig("c", 3, 0.05)
ANGLES = am.TorusParameterConfig("t", 2, [360, 120], low=[-180, 0])


def rotation(symmetry):
    return am.RotationParameterConfig("p", symmetry=symmetry)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: rotation("cube"), "names no group"),
        (lambda: rotation("C0"), "names no group"),
        (lambda: rotation("C100000"), "Treat the part as round"),
        (lambda: rotation(6), "Give a name"),
        (lambda: rotation([]), "Give a name"),
        (lambda: rotation(CUBE[:23]), "not a group"),
        (lambda: rotation(CUBE * Rotation.from_rotvec([0.1, 0, 0])), "not a group"),
        (lambda: rotation(Rotation.from_rotvec([0, 0, np.pi])), "not a group"),
        (lambda: rotation(Rotation.from_rotvec([[0, 0, 0], [0, 0, 3.13]])), "not a group"),
        (lambda: rotation([np.eye(3), -np.eye(3)]), "reflection"),
        (lambda: rotation(2 * CUBE.as_quat()), "wrong length"),
        (lambda: am.TorusParameterConfig("p", 2, [360, 0]), "period must be a positive"),
        (lambda: am.TorusParameterConfig("p", 2, low=[0, 1, 2]), "low has shape"),
        (lambda: am.TorusParameterConfig("p", 2, low=1e18), "lose their digits"),
        (lambda: am.CorrelationParameterConfig("p", 1), "size"),
        (lambda: am.CorrelationParameterConfig("p", 3, 1), "below 1"),
    ],
)
def test_bad_configs_are_refused(make, cause):
    with pytest.raises(am.ManifoldInputError, match=f"'p'.*{cause}"):
        make()


@pytest.mark.parametrize("name", ["O", "I", "D5"])
def test_every_spelling_of_a_group_gives_that_group_exactly(name):
    group = Rotation.create_group(name)
    signed = np.r_[group.as_quat(), -group.as_quat()]
    for spelling in (list(group), signed, group.as_quat().round(2), group.as_matrix().round(2)):
        config = rotation(spelling)
        found = Rotation.from_quat(config.symmetry)
        assert len(found) == len(group)
        assert max((found * each.inv()).magnitude().min() for each in group) < 0.02
        assert max((found * each.inv()).magnitude().min() for each in found * found[5]) < 1e-12
        assert from_record(to_record(am.ManifoldSpace([config]))).parameters == (config,)


def test_records_come_back_equal_and_old_ones_get_the_defaults():
    space = am.ManifoldSpace([NUT, LINKS, ANGLES, rotation("C1")])
    assert from_record(to_record(space)) == space
    old = [
        {"kind": "rotation", "name": "p"},
        {"kind": "torus", "name": "t", "size": 2, "period": 9},
    ]
    expected = (rotation(None), am.TorusParameterConfig("t", 2, [9, 9], low=[0, 0]))
    assert from_record({"version": 1, "parameters": old}).parameters == expected


def test_correlation_values():
    space = am.ManifoldSpace([am.CorrelationParameterConfig("c", 3)])
    matrix = np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
    assert space.flatten({"c": matrix}) == {"c_0_1": 0.1, "c_0_2": 0.2, "c_1_2": 0.3}
    assert set(space.flatten({"c": np.eye(3)}).values()) == {0}
    wrong = {
        "covariance": 2 * matrix,
        "symmetric": np.triu(matrix),
        "contradict": 1.9 * np.eye(3) - 0.9,
    }
    for cause, value in wrong.items():
        with pytest.raises(am.ManifoldInputError, match=f"'c'.*{cause}"):
            space.flatten({"c": value})


@pytest.mark.parametrize("size", [3, 6, 15])
def test_rounded_correlations_on_the_bound_are_moved_inside(size):
    config, rng = am.CorrelationParameterConfig("c", size), np.random.default_rng(0)
    space = am.ManifoldSpace([config])
    for rank in [1, 2, size - 1] * 4:
        rows = rng.normal(size=(size, rank))
        rows /= np.linalg.norm(rows, axis=-1, keepdims=True)
        rounded = (0.999 * rows @ rows.T + 0.001 * np.eye(size)).round(2)
        point = space.unflatten(space.flatten({"c": rounded}))
        assert_valid([config], point, 1e-12)
        assert np.abs(point["c"] - rounded).max() < 0.015


def test_one_angle_may_be_a_plain_number():
    client = make_client([am.TorusParameterConfig("t", 1, 360, low=-180)])
    for given, kept in [(-12.3, -12.3), (180, -180), (np.float32(270), -90)]:
        index = client.attach_trial({"t": given})
        assert client._experiment.trials[index].arms[0].parameters == {"t_0": kept}
    with pytest.raises(am.ManifoldInputError, match="shape"):
        am.ManifoldSpace([ANGLES]).flatten({"t": 3.0})


@pytest.mark.parametrize("method", ["auto", "ebo", "gabo"])
def test_suggestions_are_valid(method):
    configs = [NUT, LINKS, ANGLES]
    for point in run(make_client(configs, method=method, initialization_budget=4), 6):
        assert_valid(configs, point)
