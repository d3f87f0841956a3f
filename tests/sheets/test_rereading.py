"""Tables that do not name their trials, read again as they grow and change."""

import numpy as np
import pandas as pd
import pytest
from ax import RangeParameterConfig

from tests.helpers import make_client
from tests.sheets.lab import (
    GUM,
    HEAT,
    attach,
    campaign,
    results,
    settings,
    state,
    statuses,
    warns,
)

pytestmark = pytest.mark.filterwarnings("error::ax_manifold.ManifoldWarning")

MASTER = [(30, "guar", 1), (30, "guar", 1), (40, "agar", 2), (50, "agar", None), (60, "guar", 5)]


def table(*rows):
    return pd.DataFrame(rows, columns=["heat", "gum", "foam"], dtype=object)


@pytest.fixture
def client():
    client = campaign([HEAT, GUM], running=0)
    assert attach(client, table(*MASTER)) == [0, 1, 2, 3, 4]
    return client


def test_a_master_sheet_grows_by_new_rows_repeats_and_late_results(client):
    grown = [*MASTER[:3], (50, "agar", 4), MASTER[4], (30, "guar", 1), (40, "agar", 3)]
    assert attach(client, table(*grown)) == list(range(7))
    before = state(client)
    assert before[1:] == ("C" * 7, {"foam": dict(enumerate([1, 1, 2, 4, 5, 1, 3]))})
    for rows in (grown[::-1], grown[2:4], MASTER):
        attach(client, table(*rows))
    assert state(client) == before


def test_another_result_corrects_in_the_same_table_and_repeats_in_another(client):
    with warns("trial 4 is now 6, not 5"):
        attach(client, table(*MASTER[:4], (60, "guar", 6)))
    assert attach(client, table((60, "guar", 7), (70, "guar", 8))) == [5, 6]
    assert results(client) == {0: 1, 1: 1, 2: 2, 4: 6, 5: 7, 6: 8}


def test_a_planned_repeat_does_not_take_the_trial_of_a_corrected_row(client):
    attach(client, table(*MASTER[:3], (50, "agar", 4), MASTER[4]))
    with warns("trial 3 is now 7, not 4"):
        attach(client, table((50, "agar", None), *MASTER[:3], (50, "agar", 7), MASTER[4]))
    assert statuses(client) == "CCCCCR"


def test_a_master_sheet_is_still_known_after_a_summary_was_read(client):
    client.get_next_trials(8)
    attach(client, client.summarize().fillna({"foam": 4}))
    with warns("trial 4 is now 6, not 5"):
        attach(client, table(*MASTER[:4], (60, "guar", 6)))


def test_what_could_be_either_is_pointed_out(client):
    with warns(r"Rows \[0\] have the settings and results of trials \[2\]"):
        assert attach(client, table((40, "agar", 2), (70, "guar", 8))) == [2, 5]
    attach(client, table((80, "guar", 1)))
    with warns(r"other results for trials \[6\], which are attached as repeats"):
        assert attach(client, table((80, "guar", 2))) == [7]


def test_a_setting_is_corrected_if_it_is_near_and_otherwise_pointed_out(client):
    with warns("'heat' of trial 4 is now 61, not 60"):
        assert attach(client, table(*MASTER[:4], (61, "guar", 5)))[-1] == 4
    with warns(r"trials \[4\] are no longer in this table"):
        assert attach(client, table(*MASTER[:4], (85, "guar", 5)))[-1] == 5


def test_a_table_does_not_undo_what_was_changed_by_a_call(client):
    client.mark_trial_abandoned(0)
    client.attach_data(2, {"foam": 9.0})
    client.mark_trial_failed(3)
    client.amend_trial(4, {"heat": 75, "gum": "agar"})
    before = state(client)
    assert sorted(attach(client, table(*MASTER))) == [0, 1, 2, 3, 4]
    assert state(client) == before


def test_rows_with_the_settings_of_running_trials_complete_them():
    client = campaign([HEAT, GUM], running=3)
    plan = settings(client)
    rows = pd.DataFrame(plan).round(3).assign(foam=[1, "failed", None])
    assert attach(client, rows) == [0, 1, 2]
    assert (settings(client), statuses(client)) == (plan, "CFR")


def test_two_decimals_of_one_range_may_agree_by_chance():
    client = campaign([RangeParameterConfig("x", (0, 1), "float")], running=0)
    client.attach_trial({"x": 0.2537})
    assert attach(client, pd.DataFrame({"x": [0.25], "foam": 1})) == [1]


def test_a_summary_of_another_campaign_grows_beside_our_own_trials():
    client, other = campaign(running=0), campaign(seed=1)
    attach(client, other.summarize().assign(foam=1, trial_status=None))
    client.get_next_trials(2)
    other.get_next_trials(2)
    with warns("complete none"):
        indices = attach(client, other.summarize().assign(foam=1, trial_status=None))
    assert indices == [0, 1, 2, 3, 6, 7] and statuses(client) == "CCCCRRCC"


def test_a_long_list_of_pending_rows_stays_a_pool():
    client = make_client([HEAT, GUM], "foam", method="random_search")
    pool = table(*((heat, "guar", "PENDING") for heat in range(20, 50)), (50, "agar", 1))
    with warns("30 rows say 'pending'.*candidates"):
        assert attach(client, pool) == [0]
    chosen = [each["heat"] for each in client.get_next_trials(2, candidates=pool).values()]
    pool.loc[pool["heat"] == chosen[0], "foam"] = 7
    with warns("28 rows say 'pending'"):
        attach(client, pool)
    assert statuses(client) == "CCR"
    attach(client, table((90, "agar", "pending")))
    assert statuses(client) == "CCRR"


def test_any_history_of_a_master_sheet_ends_as_its_last_version():
    rng = np.random.default_rng(0)
    for _ in range(8):
        client, rows = campaign([HEAT, GUM], running=0), []
        for _ in range(5):
            rows = [(h, g, int(rng.integers(3)) if f is None else f) for h, g, f in rows]
            for _ in range(rng.integers(1, 5)):
                result = [0, 1, 2, None][rng.integers(4)]
                rows.append((int(rng.choice([30, 60])), GUM.values[rng.integers(2)], result))
            client.attach_dataframe(table(*(rows[at] for at in rng.permutation(len(rows)))))
            known = results(client)
            found = [(s["heat"], s["gum"], known.get(n)) for n, s in enumerate(settings(client))]
            assert sorted(found, key=as_key) == sorted(rows, key=as_key)


def as_key(row):
    return (*row[:2], -1 if row[2] is None else row[2])
