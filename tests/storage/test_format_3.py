"""Campaigns that release 0.2.0 stored, each beside its `summarize()`. Never write them again.

geometry: every array config and Ax's own. Trial 0 is the baseline, 1 was amended, 2 and 3 were
    withdrawn, and 4 was corrected.
lab: trials 0 to 2 came from a table. After trial 6 it gained `salt` and `days`. Trials 7 to 10 are
    on a sheet, which was read with 7 complete, 8 failed, 9 half filled and 10 empty.
ratio_*: the objective `foam/price` before any result, after results of `foam` and `price`, and
    after results of that very name.
"""

import shutil
from pathlib import Path

import geoopt
import openpyxl
import pandas as pd
import pytest
from ax.api.configs import RangeParameterConfig, StorageConfig
from botorch.acquisition import qUpperConfidenceBound

import ax_manifold as am
from tests.helpers import RATE, SPEED, ask, assert_valid

FIXTURES = Path(__file__).parents[1] / "fixtures"
SHEET = FIXTURES / "format_3_lab_sheet.xlsx"
GEOMETRY = [
    am.SphereParameterConfig("u", 3, center=(0, 0, 1), max_angle=1.0),
    am.RotationParameterConfig("q", scalar_first=True, symmetry="C2"),
    am.SPDParameterConfig("k", 2, (10, 1000)),
    am.CorrelationParameterConfig("r", 3, min_eigenvalue=0.1),
    am.GrassmannParameterConfig("g", 3, 1),
    am.StiefelParameterConfig("f", 3, 2),
    am.TorusParameterConfig("t", 2, [360, 120], low=[-180, 0]),
    am.VectorParameterConfig("v", 2, (-2, 3)),
    am.GeooptParameterConfig("h", geoopt.PoincareBall(c=0.5), (2,), radius=2.0),
]
INGREDIENTS = ["water", "oil", "wax", "salt"]
LAB = [
    am.SimplexParameterConfig("mix", 4, component_names=INGREDIENTS, total=100, step_size=0.5),
    am.DescribedChoiceParameterConfig("gum", {"guar": [1, 7], "agar": [2, None], "tara": [4, 5]}),
    am.TaskParameterConfig("year", [2025, 2026], 2026),
    am.FidelityParameterConfig("rig", {"bench": 1, "plant": 4}, "plant"),
]
CONFIGS = {"geometry": GEOMETRY, "lab": LAB}


@pytest.fixture(params=["json", "sql"])
def load(request, tmp_path):
    if request.param == "json":
        return lambda name: am.ManifoldClient.load_from_json_file(
            FIXTURES / f"format_3_{name}.json"
        )
    copy = shutil.copy(FIXTURES / "format_3_campaigns.sqlite", tmp_path)
    config = StorageConfig(url=f"sqlite:///{copy}")
    return lambda name: am.ManifoldClient.load_from_database(name, config)


def assert_as_stored(client, name):
    expected, table = pd.read_csv(FIXTURES / f"format_3_{name}_summary.csv"), client.summarize()
    table = table[expected.columns].map(lambda cell: float("nan") if cell is None else cell)
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-7, atol=0)


@pytest.mark.parametrize("name", [*CONFIGS, "ratio_open", "ratio_of_two", "ratio_as_name"])
def test_they_open_whole(load, name):
    client = load(name)
    assert_as_stored(client, name)
    configs = {config.name: config for config in client.space.parameters}
    assert configs == {config.name: config for config in CONFIGS.get(name, ())}


def test_the_geometry_carries_on_with_its_rules_and_its_acquisition_class(load, monkeypatch):
    betas, build = [], qUpperConfidenceBound.__init__

    def noting(self, model, beta, **options):
        betas.append(beta)
        build(self, model, beta, **options)

    client = load("geometry")
    monkeypatch.setattr(qUpperConfidenceBound, "__init__", noting)
    point = ask(client)[1]
    assert set(betas) == {4}
    assert_valid([*GEOMETRY[:-1], SPEED, RATE], point)
    speed, v = point["speed"], point["v"]
    assert v.sum() <= 3 + 1e-9 and speed * v[0] <= 2 + 1e-9
    assert point["double"] == pytest.approx(2 * speed)
    assert ("teeth" in point) == (point["tool"] == "saw")
    assert point["tool"] == "saw" or speed <= 1.5


def test_the_constraint_on_a_sum_still_reads_both_metrics(load):
    client = load("geometry")
    assert client.get_best_parameterization(use_model_predictions=False)[2] == 4
    client.attach_data(4, {"noise": 5.0})
    assert client.get_best_parameterization(use_model_predictions=False)[2] == 5


def test_the_lab_carries_on_with_its_rules_and_its_formulas(load):
    client = load("lab")
    point = ask(client)[1]
    assert_valid([*LAB[:2], RangeParameterConfig("days", (1, 28), "int")], point)
    _, oil, wax, salt = point["mix"]
    assert 3 * oil + 7 * wax <= 400 and (salt == 0 or point["heat"] <= 60)
    assert point["year"] == 2026 and not (point["mix"] % 0.5).any()
    client.complete_trial(10, {"foam": 2.0, "grit": 4.0})
    assert client.get_best_parameterization(use_model_predictions=False)[2] == 10
    client.attach_data(10, {"grit": 6.0})  # times a heat of 60, this breaks the limit of 300
    assert client.get_best_parameterization(use_model_predictions=False)[2] == 7


@pytest.mark.parametrize("file", [SHEET.name, "format_3_lab_sheet_blank.csv"])
def test_reading_the_old_sheet_again_changes_nothing(load, file):
    client = load("lab")
    assert client.attach_file(FIXTURES / file) == [7, 8, 9, 10]
    assert_as_stored(client, "lab")


def test_reading_the_imported_table_again_changes_nothing(load):
    client = load("lab")
    table = FIXTURES / "format_3_lab_table.csv"
    assert client.attach_file(table, defaults={"salt": 0, "days": 7}) == [0, 1, 2]
    assert_as_stored(client, "lab")


def test_filling_the_old_sheet_completes_its_trials(load, tmp_path):
    book = openpyxl.load_workbook(SHEET)
    header, *rows = book.active.iter_rows()
    half, empty = ({t.value: cell for t, cell in zip(header, r, strict=True)} for r in rows[2:])
    half["grit"].value, empty["foam"].value, empty["grit"].value = 1.5, 3.25, 2.5
    book.save(tmp_path / "filled.xlsx")
    client = load("lab")
    assert client.attach_file(tmp_path / "filled.xlsx") == [7, 8, 9, 10]
    table = client.summarize()[7:]
    assert table["trial_status"].tolist() == ["COMPLETED", "FAILED", "COMPLETED", "COMPLETED"]
    assert table[["foam", "grit"]].dropna().values.tolist() == [
        [2.25, 1.25],
        [1.75, 1.5],
        [3.25, 2.5],
    ]


@pytest.mark.parametrize("name", ["ratio_open", "ratio_of_two", "ratio_as_name"])
def test_a_ratio_keeps_its_meaning(load, name):
    def result(foam, price):
        if name == "ratio_as_name":
            return {"foam/price": foam / price}
        return {"foam": foam, "price": price}

    client = load(name)
    running = len(client.summarize()) - 1
    client.complete_trial(running, result(0.5, 0.25))
    client.complete_trial(client.attach_trial({"x": 0.9}), result(9.0, 9.0))
    assert set(client.summarize()["trial_status"]) == {"COMPLETED"}
    assert client.get_best_parameterization(use_model_predictions=False)[2] == running
    assert 0 <= ask(client)[1]["x"] <= 1
