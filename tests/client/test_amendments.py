"""What was really run, and results that are withdrawn."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from ax import ChoiceParameterConfig
from ax.api.configs import DerivedParameterConfig, StorageConfig

import ax_manifold as am
from tests.client.test_files import refused
from tests.helpers import make_client, reloaded
from tests.sheets.lab import (
    GUM,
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
)

pytestmark = pytest.mark.filterwarnings("error::ax_manifold.ManifoldWarning")


def test_an_amended_trial_keeps_its_name_its_result_and_its_other_values():
    client = campaign(running=2)
    plan = settings(client)
    client.complete_trial(1, {"foam": 9.0})
    client.amend_trial(1, given := {"mix": [60.13, 29.87, 10]})
    client.amend_trial(0, {"water": 60.1, "oil": 30, "wax": 10, "heat": 61})
    best, outcome, *named = client.get_best_parameterization(use_model_predictions=False)
    assert best["mix"].tolist() == given["mix"] and best["heat"] == plan[1]["heat"]
    assert (outcome["foam"][0], named, statuses(client)) == (9, [1, "1_0"], "RC")
    assert sum(settings(client)[0][part] for part in PARTS) == pytest.approx(100)
    before = state(client)
    for index, values, cause in [
        (0, {"water": 90}, "sum to 1"),
        (0, {"watr": 1}, "Unknown parameters"),
        (0, [1], "as a dict"),
        (2, {}, "no trial 2"),
    ]:
        with refused(cause):
            client.amend_trial(index, values)
    assert state(client) == before


def test_what_depends_on_an_amended_value_follows():
    oven = ChoiceParameterConfig("oven", ["on", "off"], "str", False, {"on": ["gum"]})
    client = campaign(
        [oven, GUM, HEAT, DerivedParameterConfig("d", "2 * heat", "float")], running=0
    )
    client.attach_trial({"oven": "on", "gum": "guar", "heat": 30})
    client.amend_trial(0, {"oven": "off", "heat": 40})
    assert settings(client) == [{"oven": "off", "heat": 40, "d": 80}]
    with refused(r"\['gum'\] are missing"):
        client.amend_trial(0, {"oven": "on"})


@pytest.fixture(params=["json", "sql"])
def stored(request, tmp_path):
    """A new client, and a function that carries a client over to another process."""
    storage = StorageConfig(url=f"sqlite:///{tmp_path}/ax.db") if request.param == "sql" else None
    client = am.ManifoldClient(storage, random_seed=0)
    client.configure_experiment([MIX, HEAT], name="foams")
    client.configure_optimization("foam")
    client.configure_generation_strategy(method="random_search")
    return client, partial(reloaded, folder=tmp_path)


def test_a_sheet_its_amendments_and_withdrawals_are_stored(stored, tmp_path):
    client, reloaded = stored
    client.get_next_trials(4)
    client, writer = reloaded(client), client
    sheet = sheet_of(writer, tmp_path / "week.csv").assign(foam=[1e-12, 2e-12, np.pi, 4])
    sheet.loc[0, "heat"] = 56
    client.attach_dataframe(sheet)
    client.amend_trial(2, {"heat": 21})
    client.mark_trial_failed(1, "wrong jar")
    client.mark_trial_abandoned(3)
    client.get_next_trials(1)  # which stores the strategy's copies of the runs
    expected, client = settings(client), reloaded(client)
    assert [each["heat"] for each in expected[:3:2]] == [56, 21]
    attach(client, sheet)
    assert state(client) == (expected, "CFCAR", {"foam": {0: 1e-12, 2: pytest.approx(np.pi)}})


def test_repeats_part_and_join_and_a_baseline_follows(stored):
    client, reloaded = stored
    points = [{"mix": [50, 30, 20], "heat": heat} for heat in (30, 40, 40, 50)]
    for index, point in enumerate(points):
        (client.attach_trial if index else client.attach_baseline)(point)
        client.complete_trial(index, {"foam": index + 1.0})
    for index, heat in ((0, 31), (1, 41), (3, 40)):
        client.amend_trial(index, {"heat": heat})
    client.attach_trial(points[3])
    for each in (client, reloaded(client)):
        summary = each.summarize()
        assert summary["arm_name"].tolist() == ["baseline", "1_1", "1_0", "1_0", "4_0"]
        assert summary["heat"].tolist() == [31, 41, 40, 40, 50]
        assert summary["foam"].tolist()[:4] == [1, 2, 3, 4]
        assert each._experiment.status_quo.parameters["heat"] == 31
    attach(each, summary)
    assert results(each) == {0: 1, 1: 2, 2: 3, 3: 4}


def test_the_model_and_the_recommendation_follow():
    client = make_client([HEAT], "foam")
    heats = [20, 30, 40, 50, 60, 70, 80, 90]
    client.attach_dataframe(pd.DataFrame({"heat": heats, "foam": [1, 2, 3, 4, 5, 6, 7, 12]}))

    def predicted(heat):
        return client.predict([{"heat": heat}])[0]["foam"][0]

    client.get_next_trials(1)
    assert predicted(90) > 10
    client.mark_trial_abandoned(7)
    assert predicted(90) < 9 and client.get_best_parameterization()[2] == 6
    for index in range(7):
        client.amend_trial(index, {"heat": heats[6 - index]})
    assert predicted(20) == pytest.approx(7, abs=0.3)
    assert client.get_best_parameterization()[0] == {"heat": 20}
    for index in range(7):
        client.mark_trial_abandoned(index)
    assert len(client.get_next_trials(1)) == 1
