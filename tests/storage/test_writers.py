"""Nothing is lost between databases, threads and processes, or to a write that is cut short."""

import copy
import pickle
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from multiprocessing import get_context

import psycopg2
import pytest
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.api.configs import StorageConfig
from ax.storage.sqa_store import db
from sqlalchemy import make_url
from sqlalchemy.exc import IntegrityError

import ax_manifold as am
from ax_manifold.benchmark.kills import kills
from ax_manifold.benchmark.rig import Reading, bundle, rig
from ax_manifold.storage import prepare_database
from tests.helpers import SPEED, ask, make_client, run


def sqlite(folder, name="a"):
    return StorageConfig(url=f"sqlite:///{folder}/{name}.db", registry_bundle=bundle())


@pytest.fixture(params=["sqlite", "postgresql"])
def config(request, tmp_path):
    if request.param is None:
        return None
    if request.param == "sqlite":
        return sqlite(tmp_path)
    return StorageConfig(url=request.getfixturevalue("database_server"), registry_bundle=bundle())


@pytest.fixture
def other(config, tmp_path, request):
    """A second database of the same kind."""
    if make_url(config.url).get_backend_name() == "sqlite":
        return sqlite(tmp_path, "other")
    return StorageConfig(url=request.getfixturevalue("new_database")(), registry_bundle=bundle())


def connect(config):
    url = make_url(config.url)
    if url.get_backend_name() == "sqlite":
        return sqlite3.connect(url.database)
    return psycopg2.connect(str(url.set(drivername="postgresql")))


def new(config, objective="-cost"):
    client = am.ManifoldClient(config, random_seed=0)
    client.configure_experiment([SPEED], name="a")
    client.configure_optimization(objective)
    return client


def load(config):
    return am.ManifoldClient.load_from_database("a", config)


def costs(client):
    table = client.summarize()
    return table["cost"].tolist() if "cost" in table else []


def run_trials(client, count, measure, **options):
    client.configure_runner(rig(measure))
    client.configure_metrics([Reading("cost")])
    client.run_trials(count, initial_seconds_between_polls=0, **options)


def in_threads(*calls):
    with ThreadPoolExecutor(len(calls)) as pool:
        return [future.result() for future in [pool.submit(call) for call in calls]]


# Several databases


def test_run_trials_keeps_to_its_own_database(config, other):
    first = new(config)
    run_trials(first, 0, None)
    run(new(other), 4, lambda p: 2.0)
    run_trials(first, 3, lambda index, p: {"cost": 1.0})
    assert (costs(load(config)), costs(load(other))) == ([1] * 3, [2] * 4)


def test_clients_on_threads_keep_to_their_own_databases(config, other):
    barrier = threading.Barrier(2)

    def work(database, value):
        client = new(database)
        for _ in range(3):
            barrier.wait(60)
            run(client, 1, lambda p: value)

    in_threads(lambda: work(config, 1.0), lambda: work(other, 2.0))
    assert (costs(load(config)), costs(load(other))) == ([1] * 3, [2] * 3)


def test_a_creator_gets_its_own_database(config, other):
    run(new(config), 1, lambda p: 1.0)
    run(new(StorageConfig(creator=lambda: connect(other))), 2, lambda p: 2.0)
    assert (costs(load(config)), costs(load(other))) == ([1], [2, 2])


def test_a_relative_path_and_a_database_in_memory_stay_where_they_are(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    on_disk, in_memory = new(StorageConfig(url="sqlite:///a.db")), StorageConfig(url="sqlite://")
    (tmp_path / "other").mkdir()
    monkeypatch.chdir(tmp_path / "other")
    in_threads(lambda: run(new(in_memory), 2, lambda p: 2.0))
    run(on_disk, 1, lambda p: 1.0)
    assert (costs(load(sqlite(tmp_path))), costs(load(in_memory))) == ([1], [2, 2])


def test_a_stock_client_in_use_keeps_its_database(tmp_path):
    one, two = (StorageConfig(url=f"sqlite:///{tmp_path}/{name}.db") for name in ("one", "two"))
    stock = Client(prepare_database(one))
    stock.configure_experiment([SPEED], name="a")
    stock.configure_optimization("-cost")
    run(new(two), 2, lambda p: 2.0)
    stock.complete_trial(stock.attach_trial({"speed": 1.0}), {"cost": 1.0})
    assert (costs(load(one)), costs(load(two))) == ([1], [2, 2])
    assert costs(Client.load_from_database("a", prepare_database(two))) == [2, 2]


def test_a_stock_client_that_comes_after_ours_gets_its_own_database(tmp_path, monkeypatch):
    monkeypatch.setattr(db, "SESSION_FACTORY", None)  # as in a new process
    one, two = (StorageConfig(url=f"sqlite:///{tmp_path}/{name}.db") for name in ("one", "two"))
    new(one)
    ours = new(two)
    stock = Client.load_from_database("a", one)
    stock.complete_trial(stock.attach_trial({"speed": 1.0}), {"cost": 1.0})
    run(ours, 2, lambda p: 2.0)
    assert (costs(load(one)), costs(load(two))) == ([1], [2, 2])


def test_objects_of_one_database_cannot_write_over_another(tmp_path):
    first, second = new(sqlite(tmp_path, "one")), new(sqlite(tmp_path, "two"))
    run(first, 1, lambda p: 1.0)
    run(second, 2, lambda p: 2.0)
    with pytest.raises(am.ManifoldInputError, match="clone_reset"):
        second.set_generation_strategy(first._generation_strategy)
    with pytest.raises(am.ManifoldInputError, match="already holds"):
        second.set_experiment(first._experiment)
    assert costs(second) == costs(load(sqlite(tmp_path, "two"))) == [2, 2]


# Several writers


def test_an_idle_client_catches_up(config):
    first = new(config)
    run(first, 2, lambda p: 1.0)
    second = load(config)
    mine, theirs = ask(first), ask(second)
    assert (mine[0], theirs[0]) == (2, 3) and mine[1] != theirs[1]
    second.complete_trial(3, {"cost": 3.0})
    second.update_parameters([RangeParameterConfig("speed", (5, 6), "float")])
    first.complete_trial(2, {"cost": 2.0, "noise": 7.0})
    with pytest.raises(am.ManifoldInputError, match=r"not stored: \{'cost': 9.0\}"):
        second.complete_trial(2, {"cost": 9.0})
    assert costs(first) == costs(second) == costs(load(config)) == [1, 1, 2, 3]
    assert ask(first)[1]["speed"] >= 5


def test_processes_at_once_lose_nothing(config):
    new(config)
    context = get_context("fork")
    barrier = context.Barrier(2)

    def work(value):
        client = load(config)
        barrier.wait(60)
        run(client, 3, lambda p: value)

    workers = [context.Process(target=work, args=(value,)) for value in (1.0, 2.0)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    table = load(config).summarize()
    assert sorted(table["cost"]) == [1] * 3 + [2] * 3 and table["speed"].is_unique


@pytest.mark.parametrize("config", [None, "sqlite", "postgresql"], indirect=True)
def test_threads_that_share_a_client_get_different_trials(config):
    client, barrier = new(config), threading.Barrier(3)
    run(client, 5)

    def work():
        barrier.wait(60)
        return run(client, 2, lambda p: p["speed"])

    speeds = [point["speed"] for points in in_threads(work, work, work) for point in points]
    assert len(set(speeds)) == 6
    kept = costs(load(config) if config else client)[5:]
    assert sorted(kept) == pytest.approx(sorted(speeds))


def test_copies_and_stock_clients_count_as_other_writers(tmp_path):
    config = prepare_database(StorageConfig(url=f"sqlite:///{tmp_path}/a.db"))
    client = new(config)
    run(client, 1, lambda p: 1.0)
    twins = [copy.deepcopy(client), pickle.loads(pickle.dumps(client))]
    run(Client.load_from_database("a", config), 1, lambda p: 2.0)
    for value, each in zip((3.0, 4.0, 5.0), [client, *twins], strict=True):
        run(each, 1, lambda p, value=value: value)
    assert costs(load(config)) == [1, 2, 3, 4, 5]


def test_others_can_write_while_a_runner_runs(tmp_path):
    client = new(sqlite(tmp_path))
    second, waiting = load(sqlite(tmp_path)), []

    def measure(index, point):
        waiting.append(ask(second)[0])
        return {"cost": 1.0}

    run_trials(client, 2, measure)
    for index in waiting:
        second.complete_trial(index, {"cost": 2.0})
    assert costs(client) == [1, 2, 1, 2]


def test_a_trial_that_two_loops_ran_keeps_both_results(tmp_path):
    client = new(sqlite(tmp_path))

    def measure(point):
        load(sqlite(tmp_path)).optimize(lambda p: 1.0, 1)  # which takes it for unfinished
        return 2.0

    with pytest.warns(am.ManifoldWarning, match="kept as trial 1"):
        client.optimize(measure, 1)
    assert costs(load(sqlite(tmp_path))) == [1, 2]


# Writes that fail


def test_kills_in_the_middle_of_a_write(config):
    assert kills(config.url, 4, seed=1)["acknowledged results"] > 0


def test_a_write_that_fails_stores_nothing_and_can_be_repeated(tmp_path):
    def edit(statement):
        with closing(sqlite3.connect(tmp_path / "a.db")) as database, database:
            database.execute(statement)

    client = new(sqlite(tmp_path))
    index, _ = ask(client)
    edit(
        "CREATE TRIGGER full BEFORE INSERT ON data_v2 WHEN NEW.data_json LIKE '%cost%' "
        "BEGIN SELECT RAISE(ABORT, 'full'); END"
    )
    with pytest.raises(IntegrityError, match="not stored"):
        client.complete_trial(index, {"cost": 1.0})
    with pytest.raises(IntegrityError, match=r"complete_trial\(1, \{'cost': 2.0\}\)"):
        client.optimize(lambda p: 2.0, 1)
    assert load(sqlite(tmp_path)).summarize()["trial_status"].tolist() == ["RUNNING"] * 2
    edit("DROP TRIGGER full")
    client.complete_trial(0, {"cost": 1.0})
    client.complete_trial(1, {"cost": 2.0})
    assert costs(load(sqlite(tmp_path))) == [1, 2]


def test_a_client_whose_database_is_gone_can_still_be_saved(tmp_path):
    client = new(sqlite(tmp_path))
    run(client, 2, lambda p: 1.0)
    (tmp_path / "a.db").unlink()
    with pytest.warns(am.ManifoldWarning, match="own copy"):
        client.save_to_json_file(tmp_path / "a.json")
    assert costs(am.ManifoldClient.load_from_json_file(tmp_path / "a.json")) == [1, 1]


def test_a_refused_name_leaves_the_client_free(tmp_path):
    new(sqlite(tmp_path))
    client = am.ManifoldClient(sqlite(tmp_path))
    for name, cause in (("a", "already holds"), (None, "needs a name")):
        with pytest.raises(am.ManifoldInputError, match=cause):
            client.configure_experiment([SPEED], name=name)
    client.configure_experiment([SPEED], name="b")


# What comes back


def test_small_outcomes_of_run_trials_survive(config, other, tmp_path):
    client = new(config)
    run_trials(client, 2, lambda index, p: {"cost": (index + 1) * 1e-13, "step": 1 / 3})
    client.save_to_json_file(tmp_path / "a.json")
    moved = am.ManifoldClient.load_from_json_file(tmp_path / "a.json", other)
    assert costs(load(config)) == costs(moved) == costs(load(other)) == [1e-13, 2e-13]


def test_a_snapshot_that_a_database_would_change_is_refused_whole(config, tmp_path):
    new(None, "a + c, -b").save_to_json_file(tmp_path / "a.json")
    with pytest.raises(am.ManifoldInputError, match="cannot hold the sum"):
        am.ManifoldClient.load_from_json_file(tmp_path / "a.json", config)
    new(config)  # the name is still free
    new(None).save_to_json_file(tmp_path / "a.json")
    with pytest.raises(am.ManifoldInputError, match="already holds"):
        am.ManifoldClient.load_from_json_file(tmp_path / "a.json", config)


def test_a_snapshot_with_reserved_names_carries_on_in_a_database(tmp_path):
    def measure(point):
        return {"yield": 1.0, "cost": 2.0, "E": 3.0}

    client = new(None)
    client.configure_optimization("yield, -cost", ["E <= 5"])
    run(client, 1, measure)
    index, _ = ask(client)
    client.save_to_json_file(tmp_path / "a.json")
    client = am.ManifoldClient.load_from_json_file(tmp_path / "a.json", sqlite(tmp_path))
    client.complete_trial(index, measure(None))
    run(client, 1, measure)
    assert costs(load(sqlite(tmp_path))) == [2] * 3
    with closing(sqlite3.connect(tmp_path / "a.db")) as database:
        assert database.execute("SELECT count(*) FROM trial_v2").fetchone() == (3,)


@pytest.mark.parametrize("values", [[1, 2, 3], [False, True], [0.5, 2.0], ["1", "true"]])
def test_dependents_of_any_type_of_choice_come_back(values, tmp_path):
    kind = type(values[0]).__name__
    mode = ChoiceParameterConfig("mode", values, kind, True, {values[1]: ["speed"]})
    client = am.ManifoldClient(sqlite(tmp_path), random_seed=0)
    client.configure_experiment([mode, SPEED], name="a")
    client.configure_optimization("-cost")
    run(client, 1, lambda p: 1.0)
    load(sqlite(tmp_path)).update_parameters([RangeParameterConfig("speed", (5, 6), "float")])
    (point,) = client.get_next_trials(1, {"mode": values[1]}).values()
    assert point["speed"] >= 5
    assert load(sqlite(tmp_path))._experiment.parameters["mode"].dependents == {
        values[1]: ["speed"]
    }


def test_a_strategy_that_is_set_again_is_the_one_that_loads(tmp_path):
    client = new(sqlite(tmp_path))
    run(client, 1)
    first = client._generation_strategy
    client.configure_generation_strategy("random_search")
    client.set_generation_strategy(first)
    assert load(sqlite(tmp_path))._generation_strategy.name == "design+auto"


# After run_trials


def test_an_experiment_can_change_after_run_trials():
    client = make_client([SPEED], "-old")
    run(client, 1, lambda p: {"old": 1.0, "note": 1.0})
    client.configure_optimization("-cost")  # nothing fetches the two earlier metrics
    run_trials(client, 7, lambda index, p: {"cost": p["speed"]}, parallelism=7)
    client.update_parameters([RangeParameterConfig("speed", (5, 6), "float")])
    client.configure_optimization("cost")
    client.run_trials(1, initial_seconds_between_polls=0)
    table = client.summarize()[1:]
    assert table["cost"].tolist() == table["speed"].tolist() and table["speed"][8] >= 5
    client.configure_optimization("cost", ["note <= 1"])
    with pytest.warns(am.ManifoldWarning, match=r"Nothing fetches the metrics \['note'\]"):
        client.run_trials(0)


def test_a_snapshot_keeps_the_results_of_an_unregistered_runner(tmp_path):
    client, path = new(None), str(tmp_path / "a.json")
    run_trials(client, 2, lambda index, p: {"cost": 1e-13})
    with pytest.warns(am.ManifoldWarning, match=r"\['Reading', 'Rig'\]") as caught:
        client.save_to_json_file(path)
    assert caught[0].filename == __file__
    client.run_trials(1, initial_seconds_between_polls=0)  # it still has both
    assert costs(client) == [1e-13] * 3
    assert len(costs(Client.load_from_json_file(path))) == 2
    loaded = am.ManifoldClient.load_from_json_file(path)
    run_trials(loaded, 1, lambda index, p: {"cost": 2.0})
    assert costs(loaded) == [1e-13, 1e-13, 2]


def test_a_snapshot_that_needs_a_bundle_is_not_called_damaged(tmp_path):
    client = new(sqlite(tmp_path))
    run_trials(client, 1, lambda index, p: {"cost": 1.0})
    client.save_to_json_file(tmp_path / "a.json")
    with pytest.raises(am.ManifoldInputError, match=r"\['Reading', 'Rig'\].*registry_bundle"):
        am.ManifoldClient.load_from_json_file(tmp_path / "a.json")
