"""Saving a snapshot never loses what the file held, and the ordinary cycle makes no copies."""

import json
import threading

import pandas as pd
import pytest
from ax import RangeParameterConfig

import ax_manifold as am
from tests.helpers import SPEED, ask, make_client, run
from tests.storage.test_writers import costs, in_threads, load, new, sqlite

pytestmark = pytest.mark.filterwarnings("error::ax_manifold.ManifoldWarning")
opened = am.ManifoldClient.load_from_json_file
CHANGES = {
    "a result": lambda client: client.complete_trial(2, {"cost": 3.0}),
    "a failure": lambda client: client.mark_trial_failed(2),
    "a step": lambda client: client.attach_data(2, {"cost": 3.0}, progression=1),
    "a correction": lambda client: client.attach_data(0, {"cost": 2e-13}),
    "a standard error": lambda client: client.attach_data(1, {"cost": (1 / 3, 0.1)}),
    "another metric": lambda client: client.attach_data(1, {"wear": 1.0}),
    "a withdrawal": lambda client: client.mark_trial_abandoned(1),
    "an amendment": lambda client: client.amend_trial(1, {"speed": 0.125}),
    "a running trial": lambda client: client.attach_trial({"speed": 0.25}),
    "a parameter": lambda client: client.update_parameters(
        [RangeParameterConfig("days", (1, 9), "int")], earlier_values={"days": 7}
    ),
}


def started(config=None):
    """Two trials are completed, and a third is running."""
    client = new(config)
    for speed, cost in ((0.5, 1e-13), (1.0, 1 / 3)):
        client.complete_trial(client.attach_trial({"speed": speed}), {"cost": cost})
    client.attach_trial({"speed": 1.5})
    return client


@pytest.fixture
def path(tmp_path):
    started().save_to_json_file(tmp_path / "a.json")
    return tmp_path / "a.json"


def assert_is_kept(client, path, cause="this client lacks", number=1):
    earlier = path.read_bytes()
    with pytest.warns(am.ManifoldWarning, match=rf"{cause}.*a \(kept {number}\).json") as caught:
        client.save_to_json_file(path)
    assert caught.pop(am.ManifoldWarning).filename == __file__
    assert path.with_name(f"a (kept {number}).json").read_bytes() == earlier
    pd.testing.assert_frame_equal(opened(path).summarize(), client.summarize(), check_like=True)
    client.save_to_json_file(path)  # the file is now its own


@pytest.mark.parametrize("change", CHANGES)
def test_of_two_who_loaded_one_file_the_second_keeps_the_work_of_the_first(path, change):
    first, second = opened(path), opened(path)
    CHANGES[change](first)
    first.save_to_json_file(path)
    assert list(path.parent.iterdir()) == [path]
    assert_is_kept(second, path)


def test_each_foreign_file_gets_a_copy_of_its_own(path):
    other = make_client([SPEED], seed=1)
    run(other, 4)
    assert_is_kept(other, path, r"trials \[0, 1, 2\]")
    assert_is_kept(make_client([SPEED]), path, r"trials \[0, 1, 2, 3\]", number=2)


def test_a_client_that_takes_another_experiment_no_longer_owns_its_file(path):
    client = opened(path)
    client.set_experiment(new(None)._experiment)
    assert_is_kept(client, path)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"\xff\x00 notes",
        lambda content: b'{"results": [1, 2]}',
        lambda content: content[:-99],
        lambda content: content.replace(b'"version":', b'"version":9'),
    ],
)
def test_a_file_that_cannot_be_read_is_kept(path, damage):
    client = opened(path)
    path.write_bytes(damage(path.read_bytes()))
    assert_is_kept(client, path, "no snapshot")


def test_a_warning_that_is_an_error_loses_neither_side(path):
    client = make_client([SPEED])
    run(client, 1, lambda p: 7.0)
    with pytest.raises(am.ManifoldWarning, match="is saved"):
        client.save_to_json_file(path)
    assert costs(opened(path)) == [7]
    assert len(costs(opened(path.with_name("a (kept 1).json")))) == 3


def test_saves_at_the_same_moment_lose_nothing(path):
    clients, barrier = [opened(path) for _ in range(4)], threading.Barrier(4)

    def work(number):
        clients[number].complete_trial(2, {"cost": float(number)})
        barrier.wait(60)
        clients[number].save_to_json_file(path)

    with pytest.warns(am.ManifoldWarning, match="kept"):
        in_threads(*(lambda number=number: work(number) for number in range(4)))
    assert sorted(costs(opened(file))[2] for file in path.parent.iterdir()) == [0, 1, 2, 3]


def test_nothing_is_kept_where_nothing_is_lost(path):
    path.write_text(json.dumps(json.loads(path.read_text()), indent=2, sort_keys=True))
    again = started()  # the same script, run again and further
    for change in ("a result", "another metric", "a running trial", "a parameter"):
        CHANGES[change](again)
    again.save_to_json_file(path)
    path.write_text("")
    new(None).save_to_json_file(path)
    started().save_to_json_file(path)
    assert list(path.parent.iterdir()) == [path]


def test_a_client_of_a_database_replaces_its_own_exports(tmp_path):
    config, path = sqlite(tmp_path), tmp_path / "a.json"
    started(config).save_to_json_file(path)
    client = load(config)
    CHANGES["a correction"](client)
    client.save_to_json_file(path)
    CHANGES["a correction"](other := load(config))
    CHANGES["a withdrawal"](other)
    ask(client)
    client.save_to_json_file(path)
    assert list(tmp_path.glob("*.json")) == [path]
