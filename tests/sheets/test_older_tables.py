"""Older and foreign tables leave newer results alone, and saving a sheet loses nothing."""

import itertools

import openpyxl
import pandas as pd
import pytest
from ax.analysis import Summary
from ax.api.configs import StorageConfig
from ax.service.ax_client import AxClient, ObjectiveProperties

import ax_manifold as am
from ax_manifold.benchmark.soak_tables import table_episode
from tests.client.test_files import refused
from tests.helpers import reloaded
from tests.sheets.lab import (
    HEAT,
    MIX,
    PARTS,
    attach,
    campaign,
    results,
    settings,
    sheet_of,
    state,
    statuses,
    store,
    warns,
)

pytestmark = pytest.mark.filterwarnings("ignore::ax_manifold.ManifoldWarning")


@pytest.fixture(params=["sheet", "summary", "plain"])
def blank(request, tmp_path):
    """A campaign of three trials, and a function that gives their table with some cells."""

    def start(objective="foam"):
        client = campaign([HEAT], objective, running=3)
        if request.param == "summary":
            return client, client.summarize().assign
        sheet = sheet_of(client, tmp_path / "week.csv")
        return client, (sheet[["heat"]] if request.param == "plain" else sheet).assign

    return start


def year(*values):
    return am.TaskParameterConfig("year", list(values), target=values[-1])


@pytest.mark.parametrize("old", [99, "failed"])
def test_an_old_table_does_not_undo_a_correction_or_a_rerun(blank, tmp_path, old):
    client, table = blank()
    attach(client, table(foam=[1, old, 3]))
    attach(client, table(foam=[1, 0.99, 3]))
    client = reloaded(client, tmp_path)
    assert attach(client, table(foam=[1, old, 3])) == [0, 1, 2]
    assert state(client)[1:] == ("CCC", {"foam": {0: 1, 1: 0.99, 2: 3}})


def test_versions_that_were_read_change_nothing_in_any_order(blank):
    client, table = blank()
    versions = [
        table(foam=[1, 99, 3], foam_sem=[0.5, None, None]),
        table(foam=[1, "failed", 3], foam_sem=[0.25, None, None]),
        table(foam=[1, 2, 3]),
        table(foam=[1, 2, 3], trial_status=[None, None, "ABANDONED"]),
    ]
    for version in versions:
        client.attach_dataframe(version)
    client.attach_data(1, {"foam": 2.5})
    for pair in itertools.permutations(versions, 2):
        for version in pair:
            client.attach_dataframe(version)
        assert state(client)[1:] == ("CCA", {"foam": {0: 1, 1: 2.5}})
        assert client._experiment.lookup_data().df["sem"].max() == 0.25


@pytest.mark.parametrize("seed", range(3))
def test_random_tables_from_two_people_between_reloads_and_changes_of_plan(seed, tmp_path):
    assert table_episode(seed, tmp_path, calls=40)["tables: read_again"] > 0


@pytest.mark.parametrize("order", [1, -1])
def test_a_failure_outlasts_the_other_metric_until_a_rerun(blank, order):
    client, table = blank("foam, -cost")
    for each in [table(foam=[1, "failed", 3]), table(cost=[4, 5, 6])][::order]:
        attach(client, each)
    assert statuses(client) == "CFC" and results(client, "cost") == {0: 4, 1: 5, 2: 6}
    attach(client, table(foam=[1, 2, 3]))
    assert statuses(client) == "CCC"


@pytest.mark.parametrize("earlier", [None, 5])
def test_a_number_beside_a_failure_is_kept(blank, earlier):
    client, table = blank("foam, -cost")
    attach(client, table(foam=[1, earlier, 3], cost=[4, earlier, 6]))
    attach(client, table(foam=[1, "failed", 3], cost=[4, 5, 6]))
    assert state(client)[1:] == ("CFC", {"foam": {0: 1, 2: 3}, "cost": {0: 4, 1: 5, 2: 6}})


def test_a_computed_result_follows_corrections_and_reruns(blank):
    client, table = blank("foam/price")
    attach(client, first := table(foam=[2, 8, "failed"], price=2))
    assert statuses(client) == "CCF"
    old = client.summarize()
    attach(client, table(foam=[2, 4, 6], price=2))
    for each in (first, old):
        attach(client, each)
    assert statuses(client) == "CCC" and results(client) == {0: 2, 1: 4, 2: 6}
    assert client.summarize()["foam/price"].tolist() == [1, 2, 3]


def test_a_late_result_revives_an_abandoned_trial_only_if_its_row_says_so(tmp_path):
    client = campaign([HEAT], running=1)
    sheet = sheet_of(client, tmp_path / "week.csv").assign(foam=7)
    client.mark_trial_abandoned(0)
    with warns("stays ABANDONED.*COMPLETED"):
        attach(client, sheet)
    assert statuses(client) == "A"
    attach(client, sheet.assign(trial_status="COMPLETED"))
    assert state(client)[1:] == ("C", {"foam": {0: 7}})
    client.mark_trial_abandoned(0)
    attach(client, sheet.assign(trial_status="COMPLETED"))
    assert statuses(client) == "A"


def test_a_repeat_may_have_the_value_that_was_corrected():
    client = campaign([HEAT], running=0)
    for foam in ([1, 5], [1, 6], [1, 5, 6], [1, 5]):
        attach(client, pd.DataFrame({"heat": [30, 40, 40][: len(foam)], "foam": foam}))
    assert results(client) == {0: 1, 1: 6, 2: 5}


@pytest.mark.parametrize(
    ("choice", "expected"), [("correct", [1, 9, 3, 4]), ("repeat", [1, 2, 3, 4, 9])]
)
def test_a_changed_result_in_a_part_of_a_table_needs_the_users_word(choice, expected):
    client = campaign([HEAT], running=0)
    attach(client, pd.DataFrame({"heat": [30, 40, 50, 60], "foam": [1, 2, 3, 4]}))
    part = pd.DataFrame({"heat": [30, 40], "foam": [1, 9]})
    with refused(r"rows \[1\] have the settings of trials \[1\].*on_conflict='correct'"):
        client.attach_dataframe(part)
    with refused("on_conflict must be"):
        client.attach_dataframe(part, on_conflict=True)
    assert attach(client, part, on_conflict=choice) == attach(client, part)
    assert results(client) == dict(enumerate(expected))


def test_the_summary_of_a_campaign_with_the_same_seed_replaces_nothing(tmp_path):
    client, other = campaign(running=3), campaign(running=3)
    for index in range(3):
        other.complete_trial(index, {"foam": 10.0 + index})
    for index in range(2):
        client.complete_trial(index, {"foam": float(index)})
    table = store(other.summarize(), tmp_path / "theirs.csv")
    with refused("another campaign's, pass on_conflict='repeat'"):
        client.attach_file(table)
    client.attach_file(table, on_conflict="repeat")
    assert attach(client, table) == [3, 4, 5]
    assert state(client)[1:] == ("CCRCCC", {"foam": {0: 0, 1: 1, 3: 10, 4: 11, 5: 12}})


def test_a_summary_frame_knows_its_campaign():
    client, other = campaign(running=2), campaign(running=2)
    assert attach(client, other.summarize().assign(foam=[8, 9], trial_status=None)) == [2, 3]
    own = client.summarize()[:2]
    for foam in ([1, 2], [3, 4]):
        assert attach(client, own.assign(foam=foam)) == [0, 1]
    assert results(client) == {0: 3, 1: 4, 2: 8, 3: 9}


def test_the_summary_of_an_ax_client_with_a_baseline_can_be_read_back(tmp_path):
    old = AxClient(verbose_logging=False)
    old.create_experiment(
        [{"name": "heat", "type": "range", "bounds": [20.0, 90.0]}],
        objectives={"foam": ObjectiveProperties(minimize=False)},
        status_quo={"heat": 30.0},
    )
    for heat, foam in ((30.0, 4.0), (50.0, 5.0)):
        old.complete_trial(old.attach_trial({"heat": heat})[1], {"foam": (foam, 0.0)})
    old.save_to_json_file(str(tmp_path / "old.json"))
    client = am.ManifoldClient.load_from_json_file(tmp_path / "old.json")
    assert client.summarize()["foam"].tolist() == [4, 5]
    attach(client, client.summarize())
    with refused("relative"):
        client.attach_dataframe(Summary().compute(old.experiment).df)
    assert results(client) == {0: 4, 1: 5}


# Tasks and changes of plan


def test_a_new_row_must_say_its_task_and_a_known_one_need_not(tmp_path):
    client = campaign([HEAT, year("old", "new")], running=0)
    table = pd.DataFrame({"heat": [30, 40], "foam": [1, 2]})
    for _ in range(2):
        for each in (table, table.assign(season="old"), table.assign(year=["old", None])):
            with refused(r"defaults=\{'year'"):
                client.attach_dataframe(each)
        client.get_next_trials(1)
    sheet = sheet_of(client, tmp_path / "week.csv").assign(foam=3, year=None)
    assert attach(client, sheet[:1], defaults={"year": "old"}) == [0]
    assert attach(client, sheet[["heat", "foam"]][1:]) == [1]
    assert attach(client, table, defaults={"year": "old"}) == attach(client, table) == [2, 3]
    assert attach(client, table.assign(foam=[5, 6]), defaults={"year": "new"}) == [4, 5]
    assert [each["year"] for each in settings(client)] == ["new"] * 2 + ["old"] * 2 + ["new"] * 2


def test_a_master_sheet_outlasts_a_new_task_target_and_ingredient():
    client = campaign([MIX], running=0)
    rows = [(33.3, 33.3, 33.3, 1), (50, 30, 20, "failed"), (10, 10, 80, None), (5, 5, 90, 4)]
    attach(client, master := pd.DataFrame(rows, columns=[*PARTS, "foam"]))
    salted = am.SimplexParameterConfig("mix", 4, component_names=[*PARTS, "salt"], total=100)
    for config, earlier in [(year(1, 2), {"year": 1}), (year(1, 2, 3), None), (salted, None)]:
        client.update_parameters([config], earlier_values=earlier)
        before = state(client)
        assert (
            attach(client, master) == attach(client, master, defaults={"year": 2}) == [0, 1, 2, 3]
        )
        assert state(client) == before
    master.loc[4] = 20, 20, 60, 5
    with refused(r"row 4, column '(year|salt)'"):
        client.attach_dataframe(master)
    assert attach(client, master, defaults={"year": 3, "salt": 0}) == [0, 1, 2, 3, 4]
    assert [each["year"] for each in settings(client)] == [1, 1, 1, 1, 3]


# Units and comments


def test_units_and_comments_are_stored_and_another_unit_is_refused(tmp_path):
    storage = StorageConfig(url=f"sqlite:///{tmp_path}/ax.db")
    client = am.ManifoldClient(storage)
    client.configure_experiment([HEAT], name="masses")
    client.configure_optimization("mass")
    first = pd.DataFrame({"Heat (°C)": [30], "mass (g)": 1, "Notes": "wet", "jar": 3})
    for note in ("wet", "dried", "wet"):
        client.attach_dataframe(first.assign(Notes=note))
    client = am.ManifoldClient.load_from_database("masses", storage)
    assert client.get_comments() == {0: ["Notes: wet", "Notes: dried"]}
    for cells in ({"mass (mg)": 2}, {"mass": "2 mg"}, {"mass": 2, "mass_sem (mg)": 1}):
        with refused("'mass' is given in 'mg' here, and in 'g' elsewhere"):
            client.attach_dataframe(pd.DataFrame({"heat": [40], **cells}))
    with refused("'heat' is given in 'k'"):
        client.attach_dataframe(pd.DataFrame({"heat / K": [40], "mass": 2}))
    for heat, titles in enumerate([("heat deg C", "Mass [grams]"), ("heat", "mass")], 40):
        client.attach_dataframe(pd.DataFrame([[heat, 2]], columns=titles))
    assert statuses(client) == "CCC"


# Saving


def test_a_sheet_shows_results_so_far_and_does_not_take_them_for_final(tmp_path):
    client = campaign([HEAT], running=2)
    client.attach_data(0, {"foam": 1e6 / 0.7})
    client.attach_data(1, {"foam": 1 / 3}, progression=1)
    for suffix in ("csv", "xlsx"):
        client.save_sheet(tmp_path / f"week.{suffix}")
    client.attach_data(0, {"foam": 5.0})
    client.attach_data(1, {"foam": 2.0}, progression=2)
    for path in tmp_path.iterdir():
        attach(client, path)
    assert state(client)[1:] == ("RR", {"foam": {0: 5, 1: 2}})


ADDITIONS = {
    "tab": lambda book: book.create_sheet("Raw").append([1, 2]),
    "comment": lambda book: [book.active.cell(1, 7, "Notes"), book.active.cell(2, 7, "split")],
    "title": lambda book: [book.active.cell(1, 7, "Schaum"), book.active.cell(2, 7, 4.5)],
    "renamed": lambda book: [book.active.cell(1, 5, "Schaum"), book.active.cell(2, 5, 4.5)],
    "row": lambda book: book.active.cell(9, 1, "Oven was cold"),
    "note": lambda book: setattr(book.active["A2"], "comment", openpyxl.comments.Comment("x", "y")),
    "other": lambda book: [book.active.delete_rows(1, 9), book.active.append(["Budget", 5])],
}


@pytest.mark.parametrize("addition", ADDITIONS)
def test_what_a_sheet_would_destroy_is_kept_beside_it(tmp_path, addition):
    client, path = campaign([HEAT], running=2), tmp_path / "week.xlsx"
    client.save_sheet(path)
    ADDITIONS[addition](book := openpyxl.load_workbook(path))
    book.save(path)
    content = path.read_bytes()
    with warns("is kept as"):
        client.save_sheet(path)
    client.save_sheet(path)
    (kept,) = set(tmp_path.iterdir()) - {path}
    assert kept.read_bytes() == content
