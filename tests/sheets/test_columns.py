"""The right column is read, or the user is told and shown the call to make."""

import ast
import io
import re

import numpy as np
import pandas as pd
import pytest
from ax import ChoiceParameterConfig, RangeParameterConfig

import ax_manifold as am
from tests.client.test_files import refused, workbook
from tests.helpers import make_client
from tests.sheets.lab import trials_of

pytestmark = pytest.mark.filterwarnings("error::ax_manifold.ManifoldWarning")

MIX = am.SimplexParameterConfig("mix", 2, component_names=["water", "oil"], total=100)
SUPPLIER = ChoiceParameterConfig("supplier", ["old", "new"], "str", is_ordered=False)
HEAT = RangeParameterConfig("heat", (20, 90), "float")


every_form = pytest.mark.parametrize("form", ["csv", "xlsx", "frame"])


@pytest.fixture
def form():
    """Most rules apply to cells whatever they came from, and are tested on a CSV file."""
    return "csv"


@pytest.fixture
def attach(form, tmp_path):
    """The trials of a new client that has read a table."""

    def trials(text, configs=(MIX,), **options):
        client, path = make_client(list(configs), "foam"), tmp_path / "runs"
        if form == "frame":
            client.attach_dataframe(pd.read_csv(io.StringIO(text)), **options)
        else:
            rows = [[cell or None for cell in line.split(",")] for line in text.splitlines()]
            path.write_bytes(workbook(A=rows) if form == "xlsx" else text.encode())
            client.attach_file(path, **options)
        return pd.DataFrame(trials_of(client).values())

    return trials


def calls_in(message):
    return [ast.literal_eval(each) for each in re.findall(r"columns=(\{.*?\})", str(message))]


def offered_calls(attach, text):
    with refused("columns=") as caught:
        attach(text)
    return calls_in(caught.value.message)


def outcomes(client):
    return client._experiment.lookup_data().df[["mean", "sem"]].to_numpy()


@pytest.mark.parametrize(
    "other", ["(target)", "[spec]", "(% RSD)", "(%RSD)", "(CV)", "(s.d.)", "(+/-)", "(goal) (mm)"]
)
def test_a_target_or_a_spread_is_never_the_result(attach, other):
    text = f"Water,Oil,Foam {other},Foam measured\n60,40,100,7\n"
    (call,) = offered_calls(attach, text)
    assert attach(text, columns=call)["foam"].tolist() == [7]
    with refused("No column is named after a metric"):
        attach(f"Water,Oil,Foam {other}\n60,40,100\n")


@pytest.mark.parametrize("title", ["Foam (mm)", "Foam (Ross-Miles)", "Foam (% of target)"])
def test_other_brackets_are_units_and_a_target_is_a_setting(attach, title):
    table = attach(f"Water (target),Oil (target),{title}\n60,40,7\n")
    assert table[["water", "foam"]].values.tolist() == [[60, 7]]


@pytest.mark.parametrize(
    "title", ["Foam (repeat)", "Foam rep 2", "Foam 2", "FoamRetest", "Foam", ""]
)
@every_form
def test_a_second_measurement_is_not_dropped(attach, title):
    text = f"Water,Oil,Foam,{title}\n60,40,7,9\n50,50,3,\n"
    both, last = offered_calls(attach, text)
    assert attach(text, columns=both)["foam"].tolist() == [8, 3]
    assert attach(text, columns=last)["trial_status"].tolist() == ["COMPLETED", "RUNNING"]


@pytest.mark.parametrize("title", ["Heat (actual)", "Actual heat (°C)", "heat as measured"])
def test_what_was_really_set_is_not_dropped(attach, title):
    text = f"Heat,{title},Foam\n60,61.5,7\n"
    with refused("may each hold 'heat'") as caught:
        attach(text, [HEAT])
    (call,) = calls_in(caught.value.message)
    assert attach(text, [HEAT], columns=call)["heat"].tolist() == [61.5]
    assert attach(text, [HEAT], columns={title: "heat"})["heat"].tolist() == [61.5]
    assert attach(text, [HEAT], columns={title: None})["heat"].tolist() == [60]


@pytest.mark.parametrize(
    "title", ["Foam (target)", "Foam stability", "Actual water temperature", "Oil2"]
)
def test_a_column_that_looks_alike_is_pointed_out(attach, title):
    text = f"Water,Oil,Foam,{title}\n60,40,7,9\n"
    with pytest.warns(am.ManifoldWarning, match=re.escape(f"{title!r} is passed over")) as caught:
        assert attach(text)["foam"].tolist() == [7]
    (warning,) = (each for each in caught if each.category is am.ManifoldWarning)
    assert warning.filename == __file__
    assert attach(text, columns=calls_in(warning.message)[0])["foam"].tolist() == [7]


@every_form
def test_comments_copies_and_empty_columns_need_no_word(attach):
    text = "Foam,,Foam notes,Water,Oil,Water (actual),Foam (repeat),Boiler\n"
    assert attach(text + "7,3 bubbles,fine,60,40,60,,5\n")["foam"].tolist() == [7]


@pytest.mark.parametrize("below", ["", ",,1,2,3\n", "g,g,Rep 1,Rep 2,Rep 3\n", ",,A,B,C\n"])
@every_form
def test_replicates_under_a_merged_header(attach, below):
    text = f"Water,Oil,Foam,,\n{below}60,40,1,2,3\n50,50,,4,8\n"
    assert attach(text, columns=offered_calls(attach, text)[0])["foam"].tolist() == [2, 6]


def test_a_header_merged_across_and_down(tmp_path):
    def merge(sheet):
        for cells in ("A1:A2", "B1:B2", "C1:D1"):
            sheet.merge_cells(cells)

    rows = [["Water", "Oil", "Foam"], [None, None, "first", "second"], [60, 40, 7, 9]]
    (path := tmp_path / "runs.xlsx").write_bytes(workbook(merge, A=rows))
    with refused("merged header"):
        make_client([MIX], "foam").attach_file(path)
    for columns in ({"Foam": "foam", "Foam.1": "foam"}, {"first": "foam", "second": "foam"}):
        (client := make_client([MIX], "foam")).attach_file(path, columns=columns)
        assert outcomes(client).tolist() == [[8, pytest.approx(1)]]


def test_replicates_give_a_mean_and_its_standard_error():
    rows = [[30, 1, 2, 6, None], [40, 5, 5, 5, None], [50, None, 4, None, None], [60, 1, 2, 3, 9]]
    frame = pd.DataFrame(rows, columns=["heat", "Foam 1", "Foam 2", "Foam 3", "foam_sem"])
    client = make_client([HEAT], "foam")
    with pytest.warns(am.ManifoldWarning, match="read as replicates") as caught:
        client.attach_dataframe(frame)
    client.attach_dataframe(frame, columns=calls_in(caught.pop(am.ManifoldWarning).message)[0])
    expected = [[3, np.sqrt(7 / 3)], [5, np.nan], [4, np.nan], [2, 9]]
    np.testing.assert_allclose(outcomes(client), expected)


def test_a_replicate_that_columns_does_not_name_is_refused(attach):
    with refused(r"\['Foam', 'Again'\] may each hold 'foam'"):
        attach("Heat,Foam,Again\n60,7,9\n", [HEAT], columns={"Again": "foam"})
    with refused(r"'R3'\] may each hold 'foam'"):
        attach("Heat,R1,R2,R3\n60,7,9,2\n", [HEAT], columns={"R1": "foam", "R2": "foam"})
    with refused("column 'foam': 'lost'"):
        attach("Heat,R1,R2\n60,7,lost\n", [HEAT], columns={"R1": "foam", "R2": "foam"})


@every_form
def test_columns_says_what_a_column_is(attach):
    columns = {"aqua (%)": "water", "Water": "oil", "Oil": None, "Height": "foam"}
    before = dict(columns)
    table = attach("Runs,,,\nAqua (%),Water,Oil,Height\n60,40,1,7\n", columns=columns)
    assert table[["water", "oil", "foam"]].values.tolist() == [[60, 40, 7]] and columns == before


def test_results_under_a_longer_title_are_not_dropped():
    client = make_client([HEAT], "foam")
    client.configure_tracking_metrics(["cost"])
    frame = pd.DataFrame({"Heat": [30], "Cost": 2, "Foam height": 7})
    with refused("'Foam height' may hold 'foam'") as caught:
        client.attach_dataframe(frame)
    client.attach_dataframe(frame, columns=calls_in(caught.value.message)[0])
    assert client.summarize()["foam"].tolist() == [7]


@every_form
def test_a_column_named_status_is_read(attach):
    text = "Heat,Foam,Status\n30,7,OK\n40,,Failed\n50,,cancelled\n60,,ok\n"
    expected = ["COMPLETED", "FAILED", "ABANDONED", "RUNNING"]
    assert attach(text, [HEAT])["trial_status"].tolist() == expected
    with refused("'shipped' is not a status") as caught:
        attach(text := "Heat,Foam,Status\n30,7,shipped\n", [HEAT])
    assert attach(text, [HEAT], columns=calls_in(caught.value.message)[0])["foam"].tolist() == [7]
    with refused("No column is named after a metric"):
        attach("Heat,Height,Status\n30,7,done\n", [HEAT])


@pytest.mark.parametrize("titles", ["Run status,x", "Outcome,x", "Status,trial_status"])
def test_a_failure_in_another_column_is_not_passed_over(attach, titles):
    text = f"Water,Oil,Foam,{titles}\n60,40,,failed,running\n"
    with refused("may.* hold 'trial_status'"):
        attach(text)
    title, other = titles.split(",")
    table = attach(text, columns={title: "trial_status", other: None})
    assert table["trial_status"].tolist() == ["FAILED"]
    assert attach(text.replace(",,", ",failed,"))["trial_status"].tolist() == ["FAILED"]


@pytest.mark.parametrize("titles", ["q_w,q_x,q_y,q_z", "q_1,q_2,q_3,q_4"])
def test_the_hint_for_missing_components_pairs_no_axes_by_spelling(attach, titles):
    with refused("'q_3'], which hold x, y, z, w") as caught:
        attach(f"{titles},Foam\n1,0,0,0,7\n", [am.RotationParameterConfig("q")])
    assert calls_in(caught.value.message) == [{"its title": "q_0"}]


def test_a_frame_without_titles():
    client = make_client([HEAT], "foam")
    client.attach_dataframe(pd.DataFrame([[30, 1], [40, 0]]), columns={0: "heat", 1: "foam"})
    assert client.summarize()[["heat", "foam"]].values.tolist() == [[30, 1], [40, 0]]


@every_form
def test_defaults_fill_missing_columns_and_empty_cells(attach):
    text, configs = "Water,Oil,Heat,Foam\n60,40,,7\n50,50,30,8\n", [MIX, SUPPLIER, HEAT]
    with refused(r"defaults=\{'supplier'"):
        attach(text, configs)
    table = attach(text, configs, defaults={"supplier": "old", "heat": 25})
    assert table[["supplier", "heat"]].values.tolist() == [["old", 25], ["old", 30]]
    for text in ("Heat,Foam\n30,7\n", "Water,Oil,Heat,Foam\n,,30,7\n", "Mix,Heat,Foam\n,30,7\n"):
        assert attach(text, [MIX, HEAT], defaults={"mix": [70, 30]})["oil"].tolist() == [30]


@every_form
def test_a_default_is_not_scaled_with_its_column_and_not_given_to_a_note(attach):
    share = RangeParameterConfig("share", (0, 1), "float")
    with pytest.warns(am.ManifoldWarning, match="passed over as notes"):
        table = attach("Share (%),Foam\n40,7\n,8\nby Ana,\n", [share], defaults={"share": 0.1})
    assert table["share"].tolist() == [0.4, 0.1]


@every_form
def test_a_default_counts_only_where_its_parameter_exists(attach):
    oven = ChoiceParameterConfig("oven", ["on", "off"], "str", False, {"on": ["heat"]})
    table = attach("Oven,Foam\n,7\noff,8\n", [oven, HEAT], defaults={"heat": 50, "oven": "on"})
    np.testing.assert_array_equal(table["heat"], [50, np.nan])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"columns": ["Water"]}, "columns must be a dict"),
        ({"columns": {"Water": "watr"}}, "'watr'.*Is it 'water'"),
        ({"columns": {"Water": ["water"]}}, "no parameter or metric"),
        ({"columns": {"Aqua": "water"}}, r"\['Aqua'\], which the header lacks"),
        ({"columns": {"Fome": None}}, r"\['Fome'\], which the header lacks"),
        ({"columns": {"Water": "oil", "Oil": "oil"}}, "only a metric has replicates"),
        ({"defaults": {"Supplier": "old"}}, "Is it 'supplier'"),
        ({"defaults": {"supplier": "other"}}, "default of 'supplier'.*not among the choices"),
        ({"defaults": {"water": None}}, "default of 'water'.*empty"),
        ({"defaults": {"water": np.inf}}, "default of 'water'.*finite"),
        ({"defaults": {"mix": [1, 2]}}, "default of 'mix'.*sum to 3 of 100"),
    ],
)
def test_a_wrong_argument_is_named(options, cause):
    frame = pd.DataFrame({"Water": [60], "Oil": [40], "Supplier": ["new"], "Foam": [7]})
    with refused(cause):
        make_client([MIX, SUPPLIER], "foam").attach_dataframe(frame, **options)


@pytest.mark.parametrize(
    "titles",
    [
        "Heat °C,% Water,% Oil,Foam mm",
        "Heat / °C,wt% Water,Oil / wt%,Foam / mL/g",
        "Heat/℃,%water,Oil / g,Foam in s",
        "Heat deg C,Water / %,Oil in %,Foam mPa·s",
    ],
)
def test_units_outside_brackets(attach, titles):
    table = attach(f"{titles}\n30,60,40,7\n", [HEAT, MIX])
    assert table[["heat", "water", "oil", "foam"]].values.tolist() == [[30, 60, 40, 7]]


def test_a_percent_sign_in_front_scales_as_one_behind(attach):
    mix = am.SimplexParameterConfig("mix", 2, component_names=["water", "oil"])
    assert attach("% Water,% Oil,Foam\n60,40,7\n", [mix])["water"].tolist() == [0.6]


@pytest.mark.parametrize(
    "titles",
    ["Foam / oil,x", "Foam min,x", "% RSD foam,x", "Foam 5,Foam 10", "Foam 1 (mm),Foam 2 (s)"],
)
def test_what_is_no_unit_and_no_replicate_is_not_the_result(attach, titles):
    with refused("No column is named after a metric"):
        attach(f"Heat,{titles}\n30,7,9\n", [HEAT])


@pytest.mark.parametrize("title", ["Foam {}", "foam_{}", "Foam rep {} (mm)", "Foam (mm) #{}"])
def test_numbered_columns_are_replicates(attach, title):
    titles = ",".join(map(title.format, (1, 2, 3)))
    with pytest.warns(am.ManifoldWarning, match="read as replicates"):
        table = attach(f"Heat,{titles}\n30,7,failed,9\n40,failed,failed,\n", [HEAT])
    assert (table["foam"][0], table["trial_status"].tolist()) == (8, ["COMPLETED", "FAILED"])


def test_a_result_with_its_error():
    cells = ["3400 ± 50", "3,5+/-0,25 cP", "-2 cP +- 1", 7]
    client = make_client([HEAT], "foam")
    with pytest.warns(am.ManifoldWarning, match="standard errors of the mean"):
        client.attach_dataframe(pd.DataFrame({"heat": 30, "Foam (cP)": cells}))
    np.testing.assert_array_equal(outcomes(client), [[3400, 50], [3.5, 0.25], [-2, 1], [7, np.nan]])
    for cause, row in {
        "may be relative": {"foam": "3400 ± 5%"},
        "may be the mean's too": {"foam": "3.4 ± 0.1e3"},
        "an error of its own": {"foam": "3 ± 1", "foam_sem": 2},
        "column 'heat'": {"foam": 3, "heat": "30 ± 1"},
    }.items():
        with refused(cause):
            client.attach_dataframe(pd.DataFrame([{"heat": 30} | row]))
