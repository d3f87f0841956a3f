import io

import numpy as np
import pandas as pd
import pytest

import ax_manifold as am
from tests.helpers import CONFIGS, COUNT, TOOL, assert_valid, make_client, run

SHEET = """notes, cost ,u_2,tool,u_0,count,u_1,cost_sem
first,1.5,0.577,saw,0.577,3,0.577,0.1
,,,,,,,
no result yet,n/a,1, drill ,0,4.0,0,
,\N{MINUS SIGN}2e-3,0,file,0,5,-1,
"""


@pytest.fixture
def client():
    return make_client([CONFIGS["sphere"], TOOL, COUNT])


@pytest.mark.parametrize("dtype", [None, str])
def test_a_spreadsheet_as_people_keep_it(client, dtype):
    assert client.attach_dataframe(pd.read_csv(io.StringIO(SHEET), dtype=dtype)) == [0, 1, 2]
    table = client.summarize()
    assert table["trial_status"].tolist() == ["COMPLETED", "RUNNING", "COMPLETED"]
    assert table["count"].tolist() == [3, 4, 5] and table["tool"].tolist() == [
        "saw",
        "drill",
        "file",
    ]
    assert table["u_0"][0] == pytest.approx(3**-0.5, abs=1e-12)
    data = client._experiment.lookup_data().df
    np.testing.assert_array_equal(data[["mean", "sem"]], [[1.5, 0.1], [-0.002, np.nan]])


def test_every_bad_row_is_named_and_nothing_is_attached(client):
    sheet = SHEET + ',1,1,saw,1,3,1,\n,"1,5,2",1,axe,0,2.5,,\n'
    with pytest.raises(am.ManifoldInputError) as caught:
        client.attach_dataframe(pd.read_csv(io.StringIO(sheet)))
    assert "row 4: Parameter 'u': the value is at distance 0.732" in str(caught.value)
    for column in ("cost", "tool", "count", "u_1"):
        assert f"row 5, column '{column}'" in str(caught.value)
    assert not client._experiment.trials


@pytest.mark.parametrize(
    ("dropped", "cause"), [("u_1", r"\['u_1'\] are missing"), (" cost ", "metric")]
)
def test_missing_columns_are_named(client, dropped, cause):
    with pytest.raises(am.ManifoldInputError, match=cause):
        client.attach_dataframe(pd.read_csv(io.StringIO(SHEET)).drop(columns=dropped))


def test_whole_arrays_and_a_summary_can_be_attached(client):
    points = run(client, 5)
    for frame in (client.summarize(), pd.DataFrame(points).assign(cost=client.summarize()["cost"])):
        other = make_client([CONFIGS["sphere"], TOOL, COUNT])
        other.attach_dataframe(frame)
        pd.testing.assert_frame_equal(
            *(c.summarize()[["u_0", "tool", "cost"]] for c in (client, other))
        )


def test_names_with_spaces_dots_and_accents(tmp_path):
    configs = [
        am.SphereParameterConfig("tool axis", 3),
        am.SPDParameterConfig("raideur.épaule", 2, (1, 9)),
    ]
    client = make_client(configs)
    run(client, 6)
    client.save_to_json_file(tmp_path / "names.json")
    assert_valid(configs, run(am.ManifoldClient.load_from_json_file(tmp_path / "names.json"), 1)[0])
