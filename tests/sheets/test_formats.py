"""Workbooks other than .xlsx."""

import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from tests.client.test_files import refused
from tests.sheets.lab import GUM, HEAT, attach, campaign, results, settings

pytestmark = pytest.mark.filterwarnings("error::ax_manifold.ManifoldWarning")

# Saved by LibreOffice: a sheet of notes, and one with a title, a merged setting and percentages.
XLS = Path(__file__).parents[1] / "fixtures" / "runs.xls"


def write_ods(path, rows, kind="float"):
    def cell(value):
        if isinstance(value, str):
            attributes = 'office:value-type="string"'
        else:
            attributes = f'office:value-type="{kind}" office:value="{value}"'
        return f"<table:table-cell {attributes}><text:p>{value}</text:p></table:table-cell>"

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:spreadsheet><table:table table:name="A">{body}</table:table>'
            "</office:spreadsheet>",
        )
    return path


def test_an_xls_workbook():
    client = campaign([HEAT, GUM], running=0)
    attach(client, XLS)
    assert [each["heat"] for each in settings(client)] == [30, 30, 61.5]
    assert results(client) == {0: 0.25, 1: 0.5, 2: 0.125}
    with refused("No row names the columns"):
        client.attach_file(XLS, "notes")


def test_an_ods_workbook(tmp_path):
    client, rows = campaign([HEAT], running=0), [["Heat", "Foam"], [30, 0.5]]
    attach(client, write_ods(tmp_path / "runs.ods", rows))
    assert (settings(client), results(client)) == ([{"heat": 30}], {0: 0.5})
    with refused("row 3, column 'heat'"):
        client.attach_file(write_ods(tmp_path / "runs.ods", [*rows, ["hot", 1]]))


@pytest.mark.parametrize(
    "rows",
    [[["Heat", "Foam (%)"], [30, 0.5]], [["Heat", "Foam"], [0.3, 7]]],
    ids=["title", "range"],
)
def test_fractions_that_may_be_shown_as_percentages_are_refused(tmp_path, rows):
    with refused("does not tell whether 0.12 is shown as 12%"):
        campaign([HEAT], running=0).attach_file(write_ods(tmp_path / "a.ods", rows, "percentage"))


def test_fractions_beside_earlier_results_in_percent_are_refused():
    client = campaign([HEAT, GUM], running=0)
    client.attach_dataframe(pd.DataFrame({"heat": [50], "gum": "agar", "foam": 40}))
    with refused("'foam' are fractions"):
        client.attach_file(XLS)


def test_the_extra_is_named_where_it_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with refused(r"Save it as .xlsx.*\[sheets\]"):
        campaign([HEAT], running=0).attach_file(XLS)
