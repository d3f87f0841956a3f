"""A pool has the rows that `attach_dataframe` takes, with the same values."""

import io

import numpy as np
import pandas as pd
import pytest
from ax import ChoiceParameterConfig, RangeParameterConfig
from ax.exceptions.core import SearchSpaceExhausted

import ax_manifold as am
from tests.helpers import RATE, TOOL, ask, make_client
from tests.sheets.lab import settings

pytestmark = pytest.mark.filterwarnings("error::ax_manifold.ManifoldWarning")

MIX = am.SimplexParameterConfig("mix", 3, (0, 0.7), list("abc"))
DOSE = RangeParameterConfig("dose", (0.1, 0.3), "float")
GRID = RangeParameterConfig("grid", (0, 1), "float", step_size=0.1)
LEVEL = ChoiceParameterConfig("level", [0.1, 0.7], "float", is_ordered=False)
STIR = ChoiceParameterConfig("stir", [True, False], "bool", is_ordered=False)
SHARES = [RangeParameterConfig(name, (0, 1), "float") for name in "abc"]
BLENDS = pd.DataFrame([[0.7, 0.1, 0.2], [0.1, 0.3, 0.6], [0.3, 0.7, 0.0]], columns=list("abc"))
THIRDS = pd.DataFrame([[0.33, 0.33, 0.33], [0.67, 0.17, 0.17]], columns=list("abc"))


def text(content):
    return pd.read_csv(io.StringIO(content), sep=";")


def single(**columns):
    return pd.DataFrame(columns, dtype="float32")


POOLS = {
    "choices": ([TOOL], pd.DataFrame({"tool": ["saw ", "DRILL", " File"]})),
    "categories": ([TOOL], pd.DataFrame({"Tool": pd.Categorical(["Saw", "drill"])})),
    "truths": ([STIR, DOSE], text("stir;dose\nyes;0.2\nNo;0.2")),
    "float32 at the bounds": ([DOSE, RATE], single(dose=[0.1, 0.3], rate=[1e-4, 0.3])),
    "float32 on grids": ([GRID, LEVEL], single(grid=[0.3, 0.7], level=[0.1, 0.7])),
    "float32 blends": ([MIX], BLENDS.astype("float32")),
    "float32 vectors": ([am.VectorParameterConfig("v", 2, (0, 0.3))], single(v_0=[0.3], v_1=[0])),
    "float32 at a limit": (SHARES, BLENDS.astype("float32"), "a + b + c <= 1"),
    "float32 at a limit of a blend": ([MIX], BLENDS.astype("float32"), "b + c >= 0.3"),
    "a rounded equation": (SHARES, THIRDS, "a + b + c == 1"),
    "a rounded blend at a limit": ([MIX], THIRDS, "b + c <= 0.66"),
    "titles": ([DOSE, TOOL], text(" Dose (g);TOOL;id\n0.2;saw;1\n0.3;saw;2")),
    "numbers as text": ([DOSE, GRID], text("dose;grid\n0.125;0.1\n;\n0.3;1").astype("string")),
    "decimal commas": ([DOSE], text("dose\n0,15\n0,25 ")),
    "percentages": ([MIX], text("a;b;c\n70%;10%;20%\n50%;50%;")),
    "percentages in the titles": ([MIX], text("a (%);b (%);c (%)\n70;10;20\n50;50;0")),
    "unused ingredients": ([MIX], BLENDS.replace(0, np.nan)),
    "arrays as text": ([MIX], text("mix\n[0.7 0.1 0.2]\n0.5, 0.5, 0")),
    "an index": ([DOSE, TOOL], text("dose;tool\n0.2;saw\n0.3;file").set_index("tool")),
    "an empty row": ([DOSE, TOOL], text("dose;tool\n0.2;saw\n;\n0.3;file")),
    "nullable types": ([DOSE, TOOL], text("dose;tool\n0.2;saw\n;\n0.3;file").convert_dtypes()),
    "a title and units": ([DOSE, GRID], text("Shelf;\ndose;grid\ng;mm\n0.2;0.1\n0.3;0.1")),
}


def points(client):
    names = list(client._experiment.parameters)
    return pd.DataFrame(settings(client))[names].sort_values(names).reset_index(drop=True)


@pytest.mark.parametrize("case", POOLS)
def test_a_pool_gives_the_trials_that_attaching_it_would(case):
    configs, frame, *rules = POOLS[case]
    before = frame.copy()
    chooser, reader = (make_client(configs, constraints=rules) for _ in range(2))
    count = len(reader.attach_dataframe(frame, defaults={"cost": 1.0}))
    assert len(chooser.get_next_trials(5, candidates=frame)) == count > 0
    pd.testing.assert_frame_equal(points(chooser), points(reader), rtol=0, atol=1e-7)
    with pytest.raises(SearchSpaceExhausted, match=f"{count} have been tried"):
        ask(reader, candidates=frame)
    pd.testing.assert_frame_equal(frame, before)


def test_a_list_may_mix_both_spellings():
    pool = [{"mix": [0.5, 0.5, 0]}, {"a": 0.2, "b": 0.2, "c": 0.6}]
    trials = make_client([MIX]).get_next_trials(3, candidates=pool)
    assert sorted(p["mix"].tolist() for p in trials.values()) == [[0.2, 0.2, 0.6], [0.5, 0.5, 0]]


@pytest.mark.parametrize("fixed", [{"dose": 0.2}, {"a": 0.1}])
def test_a_fixed_value_is_found_in_float32(fixed):
    pool = BLENDS.assign(dose=[0.3, 0.2, 0.1]).astype("float32")
    (point,) = make_client([MIX, DOSE]).get_next_trials(3, fixed, candidates=pool).values()
    assert [*point["mix"], point["dose"]] == pytest.approx([0.1, 0.3, 0.6, 0.2])


def test_candidates_outside_are_not_moved_in_and_not_called_tried():
    only = ChoiceParameterConfig("site", ["here"], "str")
    client = make_client([*SHARES[:2], only], constraints=["a + b <= 1"])
    pool = text("a;b;site\n0.51;0.5;here\n1.2;0;here\n0.1;0.1;Here \n0.2;0.2;there")
    assert [p["a"] for p in client.get_next_trials(4, candidates=pool).values()] == [0.1]
    with pytest.raises(SearchSpaceExhausted, match="Of 4, 1 have been tried and 3 lie outside"):
        ask(client, candidates=pool)


@pytest.mark.parametrize(
    ("pool", "said"),
    [
        (text("dose;tool\n0.2;saw\n0.2;sow"), r"\[1\] are left out: 'sow' is not among"),
        (text("dose;tool;Dose (actual)\n0.2;saw;0.21"), r"'Dose \(actual\)' is passed over"),
    ],
)
def test_what_a_pool_passes_over_is_pointed_out(pool, said):
    with pytest.warns(am.ManifoldWarning, match=said):
        assert len(make_client([DOSE, TOOL]).get_next_trials(2, candidates=pool)) == 1


def test_a_rescaled_candidate_is_pointed_out():
    client = make_client([am.SimplexParameterConfig("mix", 10, total=100)])
    with pytest.warns(am.ManifoldWarning, match=r"Candidates \[0\].*sum to 96 of 100"):
        ask(client, candidates=[{"mix": [10] * 9 + [6]}])


@pytest.mark.parametrize(
    ("pool", "cause"),
    [
        (text("dose;tool\n0.2;saw\nmuch;saw"), r"\[1\] have no valid value of 'dose': 'much'"),
        (text("dose;tool\n0.2;saw\n;saw"), r"\[1\] have no valid value of 'dose'"),
        (text("dose;tool\n0.2;saw\n0.2;"), r"\[1\] have no valid value of 'tool'"),
        (text("dose (g);dose (oz);tool\n0.2;0.1;saw"), "do not name one parameter each"),
    ],
)
def test_a_fault_in_a_pool_is_named(pool, cause):
    with pytest.raises(am.ManifoldInputError, match=cause):
        ask(make_client([DOSE, TOOL]), candidates=pool)


def test_a_large_pool_is_read_a_column_at_a_time(monkeypatch):
    weights = np.random.default_rng(0).dirichlet([1] * 3, 2_000).astype("float32")
    pool = pd.DataFrame(weights, columns=["A (g)", "B (g)", "C (g)"]).assign(Tool="Saw ")
    pool = pool.astype({"A (g)": str})
    monkeypatch.delattr("ax_manifold.sheets.candidates.read_columns")  # reads cell by cell
    assert ask(make_client([MIX, TOOL]), candidates=pool)[1]["tool"] == "saw"
