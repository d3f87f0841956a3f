"""A sheet goes out and comes back."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from ax import ChoiceParameterConfig, RangeParameterConfig
from ax.api.configs import DerivedParameterConfig

import ax_manifold as am
from tests.client.test_files import refused
from tests.helpers import CONFIGS, COUNT, RATE, RESTRICTED
from tests.sheets.lab import (
    GUM,
    HEAT,
    MIX,
    PARTS,
    attach,
    campaign,
    load,
    results,
    settings,
    sheet_of,
    state,
    statuses,
    store,
    warns,
)

pytestmark = pytest.mark.filterwarnings("error::ax_manifold.ManifoldWarning")

ODD_TEXT = ["=1+1", "+ve", "-", "@home", "'=x", "None", "01", 'é, "b"']
EVERY_KIND = [
    *(CONFIGS[kind] for kind in ("rotation", "grassmann", "stiefel", "torus")),
    RESTRICTED["bounded_sphere"],
    am.SPDParameterConfig("k", 2, (1e-3, 1e3)),
    am.CorrelationParameterConfig("c", 3),
    am.SimplexParameterConfig("recipe", 4, total=250, step_size=0.125, max_nonzero=3),
    am.TaskParameterConfig("supplier", ["old", "new"], target="new"),
    am.FidelityParameterConfig("rig", costs={"model": 1, "plant": 9}, target="plant"),
    am.DescribedChoiceParameterConfig("base", {"a": [1, 2], "b": [2, 0], "c": [5, 1]}),
    ChoiceParameterConfig("oven", ["on", "off"], "str", False, {"on": ["heat"]}),
    ChoiceParameterConfig("stirred", [True, False], "bool", True),
    ChoiceParameterConfig("thirds", [1 / 3, 2 / 3], "float", True),
    ChoiceParameterConfig("site", ["lab"], "str"),
    RangeParameterConfig("gap", (1e-12, 1e-3), "float", scaling="log"),
    RangeParameterConfig("load", (0, 1e7), "float"),
    DerivedParameterConfig("twice", "2 * load", "float"),
    *(HEAT, COUNT, RATE),
]


@pytest.fixture(params=["csv", "xlsx"])
def path(request, tmp_path):
    return tmp_path / f"week 1.{request.param}"


@pytest.fixture
def csv(tmp_path):
    return tmp_path / "week 1.csv"


def test_the_sheet_lists_the_running_trials_as_the_summary_does(path):
    client = campaign(objective="foam / cost - 3 * oil", outcome_constraints=["cost <= 5"])
    client.complete_trial(1, {"foam": 1.0, "cost": 2.0})
    client.attach_data(2, {"foam": 3.0})
    sheet, summary = sheet_of(client, path), client.summarize().drop(index=1)
    assert list(sheet) == list(summary) and sheet["trial_index"].tolist() == [0, 2, 3]
    assert sheet["foam"].fillna(0).tolist() == [0, 3, 0] and sheet["cost"].isna().all()
    np.testing.assert_allclose(sheet[PARTS].astype(float), summary[PARTS], atol=0.005)
    assert sheet["water"][0] == 33.33


def test_rounded_values_of_every_kind_are_the_plan(path):
    client = campaign(EVERY_KIND, running=6)
    plan, sheet = settings(client), sheet_of(client, path).assign(foam=range(6), Notes="fine")
    assert attach(client, store(sheet[::-1], path)) == [5, 4, 3, 2, 1, 0]
    assert state(client) == (plan, "C" * 6, {"foam": {n: n for n in range(6)}})


@pytest.mark.parametrize("decimals", [2, 3, 15])
def test_a_filled_summary_completes_its_trials(decimals):
    client = campaign([CONFIGS["sphere"], MIX, HEAT])
    client.complete_trial(0, {"foam": np.pi})
    plan, summary = settings(client), client.summarize().round(decimals)
    summary.loc[[1, 2], "foam"] = 5, 6
    assert attach(client, summary) == [0, 1, 2, 3]
    assert state(client) == (plan, "CCCR", {"foam": {0: np.pi, 1: 5, 2: 6}})


def test_text_stays_text(path):
    client = campaign([ChoiceParameterConfig("=tag", ODD_TEXT, "str", False)], running=8)
    plan = settings(client)
    client.save_sheet(path)
    if path.suffix == ".xlsx":
        sheet = openpyxl.load_workbook(path).active
        assert {cell.data_type for cell in sheet["F"]} == {"s"} and sheet.freeze_panes == "B2"
        assert {cell.value for cell in sheet["F"]} == {"=tag", *ODD_TEXT}
    else:
        cells = pd.read_csv(path, header=None, keep_default_na=False)[5]
        assert not any(cell.startswith(tuple("=+-@")) for cell in cells)
    other = campaign([ChoiceParameterConfig("=tag", ODD_TEXT, "str", False)], running=0)
    attach(other, path)
    assert settings(other) == plan
    attach(client, load(path).assign(foam=1))  # pandas loses the choice None
    assert settings(client) == plan and statuses(client) == "C" * 8


def test_words_in_place_of_results(path):
    client = campaign(running=6)
    sheet = sheet_of(client, path).assign(foam=["Failed.", "PENDING", "n.d.", None, 7, None])
    sheet.loc[[3, 5], "trial_status"] = "done", "Abandoned."
    attach(client, store(sheet, path))
    assert (statuses(client), results(client)) == ("FRRRCA", {4: 7})
    sheet["foam"] = [3, 4, None, None, "failed", None]
    with warns(r"trial 0 was FAILED.*trial 4 is now FAILED, and its results \{'foam': 7"):
        attach(client, store(sheet, path))
    assert (statuses(client), results(client)) == ("CCRRFA", {0: 3, 1: 4})


def test_a_trial_waits_for_its_other_metric(csv):
    client = campaign(objective="foam, -cost", running=3)
    sheet = sheet_of(client, csv)
    attach(client, sheet.assign(foam=[1, 2, 3], trial_status=["RUNNING", None, "COMPLETED"]))
    assert statuses(client) == "RRC"
    attach(client, sheet_of(client, csv).assign(cost=[4, 5]))
    assert state(client)[1:] == ("CCC", {"cost": {0: 4, 1: 5}, "foam": {0: 1, 1: 2, 2: 3}})


def test_a_changed_result_corrects_the_old_one_and_an_empty_cell_does_not(csv):
    client = campaign(running=2)
    attach(client, (sheet := sheet_of(client, csv)).assign(foam=[3.4, 99.94]))
    with warns(r"'foam' of trial 0 is now 3, not 3.4; 'foam' of trial 1 is now 99.9,") as caught:
        attach(client, sheet.assign(foam=[3, 99.9]))
    assert caught.pop(am.ManifoldWarning).filename.endswith("lab.py")
    attach(client, sheet)
    assert state(client)[1:] == ("CC", {"foam": {0: 3, 1: 99.9}})


def test_a_curve_in_a_summary_is_no_final_result_and_is_corrected_at_its_end():
    client = campaign(running=2)
    for index in (0, 1):
        client.attach_data(index, {"foam": 1.0}, progression=1)
    early = client.summarize()
    client.attach_data(0, {"foam": 2.0}, progression=2)
    client.complete_trial(1, {"foam": 3.0}, progression=2)
    attach(client, early)
    assert state(client)[1:] == ("RC", {"foam": {0: 2, 1: 3}})
    with warns("now 1, not 3"):
        attach(client, client.summarize().assign(foam=[2, 1]))
    assert results(client) == {0: 2, 1: 1}


@pytest.mark.parametrize("source", ["sheet", "summary"])
def test_amounts_as_weighed_replace_the_plan(csv, source):
    client = campaign()
    plan = settings(client)
    sheet = sheet_of(client, csv) if source == "sheet" else client.summarize()
    sheet["foam"] = [1, 2, 3, 4]
    sheet.loc[0, PARTS] = 33.5, 33.17, 33.33
    sheet.loc[1, PARTS] = weighed = sheet.loc[1, PARTS].astype(float).round(2) + np.array(
        [0.1, 0, 0]
    )
    sheet.loc[2, "heat"] = 90 if plan[2]["heat"] < 55 else 20
    with warns("'heat' of trial 2 is now"):
        attach(client, sheet)
    now = settings(client)
    assert now[0] == plan[0] | {"water": 33.5, "oil": 33.17, "wax": 33.33}
    np.testing.assert_allclose([now[1][p] for p in PARTS], 100 * weighed / weighed.sum(), atol=0.06)
    assert now[1] != plan[1] and sum(now[1][part] for part in PARTS) == pytest.approx(100)
    assert now[2:] == [plan[2] | {"heat": sheet["heat"][2]}, plan[3]] and statuses(client) == "CCCC"


def test_an_amendment_outlasts_old_copies(csv):
    client = campaign([HEAT], "foam, -cost", running=1)
    sheet = sheet_of(client, csv)
    attach(client, sheet.assign(heat=56.5, foam=1))
    attach(client, sheet.assign(cost=2))
    attach(client, sheet.assign(foam=1, cost=2))
    assert (settings(client), statuses(client)) == ([{"heat": 56.5}], "C")


@pytest.mark.parametrize("seconds", [[8, 9], [1, 1]])
def test_a_copied_row_is_a_repeat_of_the_very_point_in_any_order(csv, seconds):
    client = campaign(running=2)
    sheet = sheet_of(client, csv).iloc[[0, 1, 1, 1]].assign(foam=[0, 1, *seconds])
    assert attach(client, sheet) == [0, 1, 2, 3]
    before = state(client)
    assert before[0][1] == before[0][2] == before[0][3] and before[1] == "CCCC"
    attach(client, sheet[::-1])
    attach(client, sheet.iloc[[0, 3]])
    assert state(client) == before
    with warns("trial 1 is now 2, not 1"):
        attach(
            client,
            sheet.assign(foam=[0, 2, *seconds])[::-1]
            if 9 in seconds
            else sheet[1:2].assign(foam=2),
        )
    assert results(client) == {0: 0, 1: 2, 2: seconds[0], 3: seconds[1]}


def test_rows_that_the_lab_added_take_no_trial_that_was_suggested_since(csv):
    client = campaign(running=2)
    sheet = sheet_of(client, csv).iloc[[0, 1, 1, 1, 1]].reset_index(drop=True)
    client.get_next_trials(2)
    plan = settings(client)
    sheet = sheet.assign(trial_index=[0, 1, 2, None, 1], foam=range(5))
    sheet.loc[2:, "heat"] = 21, 22, 23
    assert attach(client, sheet) == [0, 1, 4, 5, 6]
    assert settings(client)[:4] == plan and statuses(client) == "CCRRCCC"
    with warns("trial 5 is now 9, not 3"):
        attach(client, sheet.assign(foam=[0, 1, 2, 9, 4]))
    assert len(settings(client)) == 7


@pytest.mark.parametrize(("seed", "source"), [(0, "sheet"), (1, "sheet"), (1, "summary")])
def test_another_campaign_completes_and_corrects_nothing(csv, seed, source):
    client, other = campaign(), campaign(seed=seed)
    client.complete_trial(0, {"foam": 50.0})
    sheet = sheet_of(other, csv) if source == "sheet" else other.summarize()
    with warns("complete none of those"):
        assert attach(client, sheet.assign(foam=range(4), trial_status=None)) == [4, 5, 6, 7]
    assert statuses(client) == "CRRRCCCC" and results(client)[0] == 50


def test_the_sheet_of_a_campaign_that_was_set_up_again_can_be_claimed(csv):
    client, sheet = campaign(), sheet_of(campaign(), csv).assign(foam=1)
    assert attach(client, sheet, columns={"generation_node": None}) == [0, 1, 2, 3]
    assert statuses(client) == "CCCC"


def test_a_trial_that_is_suggested_again_after_a_restart_takes_its_row(csv, tmp_path):
    client = campaign(running=0)
    client.save_to_json_file(snapshot := tmp_path / "campaign.json")
    client.get_next_trials(2)
    sheet = sheet_of(client, csv).assign(foam=1)
    same, other = (am.ManifoldClient.load_from_json_file(snapshot) for _ in range(2))
    same.get_next_trials(2)
    other.get_next_trials(2, {"heat": 30})
    assert attach(same, sheet) == [0, 1]
    with warns("complete none"):
        assert attach(other, sheet) == [2, 3]


def test_rows_that_were_numbered_anew_keep_their_trials(csv):
    client = campaign(running=3)
    sheet = sheet_of(client, csv)
    sheet = sheet.assign(trial_index=[1, 2, 3], foam=[5, 6, 7], heat=sheet["heat"] + 0.5)
    assert attach(client, sheet) == [0, 1, 2] and results(client) == {0: 5, 1: 6, 2: 7}


def test_a_sheet_is_read_whole_or_not_at_all(path):
    client = campaign()
    sheet, before = sheet_of(client, path).assign(foam=[1, 2, 3, 4]), state(client)
    swapped = sheet.copy()
    swapped.loc[[1, 2], [*PARTS, "heat", "gum"]] = sheet.loc[[2, 1], [*PARTS, "heat", "gum"]].values
    faulty = {
        "row 5, column 'foam': 'high'": sheet.assign(foam=[1, 2, 3, "high"]),
        r"(?s)week 1.*row 2: Parameter 'mix'.*sum to 1": sheet.assign(water=sheet["water"] + 9),
        "'water' is missing, of which trial 0 has": sheet.assign(water=None),
        "Check the decimal mark": sheet.assign(heat=sheet["heat"] * 1000),
        "names trial 1, but has the settings of trial 2": swapped,
    }
    for cause, frame in faulty.items():
        with refused(cause):
            client.attach_file(store(frame, path))
    assert state(client) == before


def test_a_summary_that_may_be_anothers_is_refused():
    client = campaign([MIX, HEAT])
    summary = client.summarize().assign(foam=1)
    summary.loc[3, [*PARTS, "heat"]] = 0, 0, 100, 20
    with refused("far from those of trial 3.*amend_trial"):
        client.attach_dataframe(summary)


def test_columns_that_a_sheet_lacks_are_those_of_its_trials(csv):
    client = campaign(running=2)
    plan, sheet = settings(client), sheet_of(client, csv).assign(foam=[1, 2])
    attach(client, sheet[["trial_index", "foam"]][:1])
    with warns(r"No column is named \['heat'\].*columns=\{'Oven heat': 'heat'\}"):
        attach(client, sheet.rename(columns={"heat": "Oven heat"}))
    assert state(client) == (plan, "CC", {"foam": {0: 1, 1: 2}})
    with refused("row 0, column 'heat': the value is missing.*defaults="):
        client.attach_dataframe(
            sheet[:1].drop(columns=["heat", "generation_node"]).assign(trial_index=7)
        )


def test_results_that_were_never_read_are_not_written_over(path):
    client = campaign([HEAT, GUM], running=2)
    sheet = sheet_of(client, path).assign(foam=[1, None])
    client.save_sheet(path)
    with warns("have results that were not read"):
        client.save_sheet(store(sheet, path))
    (kept,) = set(path.parent.iterdir()) - {path}
    attach(client, kept)
    client.save_sheet(kept)
    assert load(kept)["trial_index"].tolist() == [1] and len([*path.parent.iterdir()]) == 2


def test_a_path_that_cannot_be_a_sheet_is_refused(tmp_path):
    client = campaign(running=1)
    for path in (tmp_path / "a.xls", tmp_path / "no" / "a.csv", tmp_path, None):
        with refused("path must be|Name an .xlsx or .csv"):
            client.save_sheet(path)


def test_a_sheet_from_before_the_plan_changed(path):
    client = campaign([MIX, HEAT], running=3)
    sheet = sheet_of(client, path).iloc[[0, 1, 2, 2]].reset_index(drop=True)
    attach(client, store(sheet.assign(foam=[None, None, 3, 4]), path))
    more = am.SimplexParameterConfig("mix", 4, component_names=[*PARTS, "salt"], total=100)
    client.update_parameters([more, GUM], earlier_values={"gum": "agar"})
    plan = settings(client)
    sheet.loc[0, PARTS] = 33.5, 33.17, 33.33
    attach(client, store(sheet.assign(foam=[1, 2, 3, 4]), path))
    assert settings(client) == [plan[0] | {"water": 33.5, "oil": 33.17, "wax": 33.33}, *plan[1:]]
    client.get_next_trials(1)
    master = pd.concat([load(path), sheet_of(client, path).assign(foam=5)])
    assert attach(client, master) == [0, 1, 2, 3, 4] and statuses(client) == "CCCCC"
    assert settings(client)[1:4] == plan[1:]
