"""Labels on values and on components decide the order of entries, or are refused."""

import numpy as np
import pandas as pd
import pytest

import ax_manifold as am
from tests.helpers import SPEED, ask, make_client

MIX = am.SimplexParameterConfig("p", 3, component_names=["water", "oil", "wax"])
UP, TURN = am.SphereParameterConfig("p", 3), am.RotationParameterConfig("p")
K = np.array([[4.0, 1, 2], [1, 5, 0], [2, 0, 6]])
JOINTS = ["hip", "knee", "hand"]
BY_JOINT = [f"k_{a}_{b}" for i, a in enumerate(JOINTS) for b in JOINTS[i:]]


def spd(names=None):
    return am.SPDParameterConfig("p", 3, (1, 10), names.split() if names else None)


def rotation(names, **options):
    return am.RotationParameterConfig("p", component_names=names.split(), **options)


def frame(names, rank=2):
    return am.StiefelParameterConfig("p", 3, rank, names.split())


def shuffled(matrix, labels):
    return pd.DataFrame(matrix, labels, labels).iloc[[2, 0, 1], [1, 2, 0]]


def read(config, value):
    space = am.ManifoldSpace([config])
    return space.unflatten(space.flatten({"p": value}))["p"].tolist()


@pytest.mark.parametrize("spell", [dict, pd.Series])
@pytest.mark.parametrize(
    ("config", "value", "expected"),
    [
        (MIX, {"oil": 0.2, "Water": 0.7, "wax": 0.1}, [0.7, 0.2, 0.1]),
        (UP, {"p_2": 0.6, "p_0": 0.8, "p_1": 0}, [0.8, 0, 0.6]),
        (UP, {"nz": 0.6, "nx": 0.8, "ny": 0}, [0.8, 0, 0.6]),
        (TURN, {"qw": 0.6, "qx": 0.8, "qy": 0, "qz": 0}, [0.8, 0, 0, 0.6]),
        (
            rotation("a b c d", scalar_first=True),
            {"x": 0.8, "y": 0, "z": 0, "w": 0.6},
            [0.6, 0.8, 0, 0],
        ),
        (am.TorusParameterConfig("p", 2), {"joint 2": 1, "joint 1": 3}, [3, 1]),
        (
            spd("xx xy xz yy yz zz"),
            {"xx": 4, "yy": 5, "zz": 6, "xy": 1, "xz": 2, "yz": 0},
            K.tolist(),
        ),
    ],
)
def test_a_labelled_value_is_read_by_its_labels(spell, config, value, expected):
    assert read(config, spell(value)) == expected


def test_a_labelled_matrix_is_read_by_its_labels():
    assert read(spd(), shuffled(K, list("xyz"))) == read(spd(), pd.DataFrame(K)) == K.tolist()
    assert read(spd(" ".join(BY_JOINT)), shuffled(K, JOINTS)) == K.tolist()
    assert read(TURN, shuffled(np.eye(3), list("xyz"))) == [0, 0, 0, 1]


@pytest.mark.parametrize(
    ("config", "value"),
    [
        (MIX, pd.Series({"oil": 0.2, "aqua": 0.7, "wax": 0.1})),
        (MIX, pd.Series([0.2, 0.7, 0.1]).sort_values()),
        (MIX, {"oil": 0.3, "water": 0.7}),
        (am.SimplexParameterConfig("p", 2), pd.Series({"PEG400": 0.3, "PEG200": 0.7})),
        (TURN, pd.Series({"q0": 1, "q1": 0, "q2": 0, "q3": 0})),
        (spd(), shuffled(K, JOINTS)),
        (spd(), [pd.Series(row, list("zyx")) for row in K]),
    ],
)
def test_labels_that_give_no_order_are_refused(config, value):
    with pytest.raises(am.ManifoldInputError, match=r"'p'.*plain array"):
        read(config, value)


def test_labels_count_in_trials_tables_and_candidates():
    value = pd.Series({"oil": 0.2, "water": 0.7, "wax": 0.1})
    client = make_client([MIX])
    client.get_next_trials(1, candidates=[{"p": value}])
    client.attach_trial({"p": value})
    client.attach_dataframe(pd.DataFrame([{"p": value, "cost": 1}]))
    assert set(client.summarize()["water"]) == {0.7}
    _, fixed = ask(make_client([MIX, SPEED]), fixed_parameters={"p": value})
    assert fixed["p"].tolist() == [0.7, 0.2, 0.1]


def test_labelled_arguments_of_a_config():
    names, bounds = ["water", "oil"], {"oil": (0, 0.3), "water": (0.5, 1)}
    expected = am.SimplexParameterConfig("p", 2, [(0.5, 1), (0, 0.3)], names, min_if_used=[0, 0.1])
    least = pd.Series({"oil": 0.1, "water": 0})
    for each in (bounds, pd.Series(bounds), pd.DataFrame(bounds, ["min", "max"]).T):
        assert am.SimplexParameterConfig("p", 2, each, names, min_if_used=least) == expected
    center = pd.Series({"z": 1, "x": 0, "y": 0})
    assert am.SphereParameterConfig("p", 3, None, center, 1).center == (0, 0, 1)
    assert am.VectorParameterConfig("p", 3, pd.Series({"min": 0, "max": 2})).bounds == (0, 2)


@pytest.mark.parametrize(
    ("make", "names", "right"),
    [
        (rotation, "qw qx qy qz", "qx qy qz qw"),
        (rotation, "real q_i q_j q_k", "q_i q_j q_k real"),
        (lambda names: rotation(names, scalar_first=True), "X Y Z W", "W X Y Z"),
        (spd, "Dxx Dxy Dyy Dxz Dyz Dzz", "Dxx Dxy Dxz Dyy Dyz Dzz"),
        (spd, "k11 k22 k33 k32 k31 k21", "k11 k21 k31 k22 k32 k33"),
        (spd, "var_n var_e var_d cov_ne cov_nd cov_ed", "var_n cov_ne cov_nd var_e cov_ed var_d"),
        (spd, " ".join(np.take(BY_JOINT, [0, 1, 3, 2, 4, 5])), " ".join(BY_JOINT)),
        (
            lambda names: am.CorrelationParameterConfig("p", 4, component_names=names.split()),
            "r12 r13 r23 r14 r24 r34",
            "r12 r13 r14 r23 r24 r34",
        ),
        (frame, "u_x u_y u_z v_x v_y v_z", "u_x v_x u_y v_y u_z v_z"),
        (
            lambda names: frame(names, 3),
            "r11 r21 r31 r12 r22 r32 r13 r23 r33",
            "r11 r12 r13 r21 r22 r23 r31 r32 r33",
        ),
    ],
)
def test_component_names_in_another_order_are_refused(make, names, right):
    with pytest.raises(am.ManifoldInputError, match="component_names") as caught:
        make(names)
    assert str(right.split()) in caught.value.message
    assert make(right).components == tuple(right.split())


def test_component_names_that_say_no_order_are_taken_as_listed():
    for config in (spd("f e d c b a"), spd("k1 k2 k3 k4 k5 k6"), rotation("q0 q1 q2 q3")):
        assert config.components == config.component_names
    numbered = [f"w{at:02}" for at in range(20)]
    assert am.StiefelParameterConfig("p", 10, 2, numbered).components == tuple(numbered)


def test_stored_component_names_keep_their_meaning(tmp_path):
    client, path = make_client([rotation("AAA BBB CCC DDD")]), tmp_path / "run.json"
    client.attach_trial({"p": [0.6, 0, 0, 0.8]})
    client.save_to_json_file(str(path))
    text = path.read_text()
    for old, new in {"AAA": "qw", "BBB": "qx", "CCC": "qy", "DDD": "qz"}.items():
        text = text.replace(old, new)
    path.write_text(text)
    with pytest.warns(am.ManifoldWarning, match="keep their meaning"):
        loaded = am.ManifoldClient.load_from_json_file(str(path))
        loaded.update_parameters([am.RotationParameterConfig("p", [0.6, 0, 0, 0.8], 0.1)])
    assert loaded.space.flatten({"p": [0.6, 0, 0, 0.8]})["qw"] == 0.6
