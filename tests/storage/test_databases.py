"""Any folder, connection and text works with a database, and its rows are Ax's own."""

import sqlite3
import sys
import traceback
from contextlib import closing
from io import StringIO

import numpy as np
import pandas as pd
import psycopg2
import pytest
from ax import Client
from ax.api.configs import StorageConfig

import ax_manifold as am
from ax_manifold.storage import prepare_database
from tests.helpers import SPEED, ask, run
from tests.storage.test_writers import costs, in_threads, load, new, sqlite

SINCE_3_12 = pytest.mark.skipif(sys.version_info < (3, 12), reason="sqlite3 has no autocommit yet")


def assert_has_transactions(creator):
    config = StorageConfig(creator=creator)
    new(config)
    in_threads(*(lambda v=v: run(load(config), 2, lambda p: v) for v in (1.0, 2.0)))
    assert sorted(costs(load(config))) == [1, 1, 2, 2]


@pytest.mark.parametrize(
    "options",
    [
        {"isolation_level": None},
        pytest.param({"autocommit": True}, marks=SINCE_3_12),
        pytest.param({"autocommit": False}, marks=SINCE_3_12),
    ],
)
def test_a_creator_of_sqlite_may_use_any_mode(options, tmp_path):
    assert_has_transactions(lambda: sqlite3.connect(tmp_path / "a.db", **options))


def test_a_server_takes_a_creator_in_autocommit_mode_and_any_error_text(database_server):
    def creator():
        connection = psycopg2.connect(database_server.replace("+psycopg2", ""))
        connection.autocommit = True
        return connection

    assert_has_transactions(creator)
    assert_stores_any_reason(
        load(StorageConfig(creator=creator)), StorageConfig(url=database_server)
    )


def assert_stores_any_reason(client, config):
    def measure(point):
        raise OSError("caf\udce9\0 é")

    with pytest.warns(am.ManifoldWarning, match="failed"):
        client.optimize(measure, 1)
    client.mark_trial_failed(ask(client)[0], "a\0\udc80")
    reasons = load(config).summarize()["status_reason"].tolist()[-2:]
    assert reasons == [r"OSError: caf\udce9\x00 é", r"a\x00\udc80"]


def test_sqlite_takes_any_error_text(tmp_path):
    assert_stores_any_reason(new(sqlite(tmp_path)), sqlite(tmp_path))


@pytest.mark.parametrize("name", ["10%Fe", "what?", "a%20b", "a:b@c #1", "why?a=b"])
def test_the_default_database_lies_in_any_folder(name, tmp_path, monkeypatch):
    (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / name)
    run(new(StorageConfig()), 1, lambda p: 1.0)
    assert costs(load(StorageConfig(url="sqlite:///ax_manifold.db?timeout=9"))) == [1]
    assert sorted(tmp_path.rglob("*")) == [tmp_path / name, tmp_path / name / "ax_manifold.db"]


@pytest.mark.parametrize("name", ["10%Fe.db", "what?/a.db", "what?.db"])
def test_a_url_that_names_another_file_than_it_seems_to_is_refused(name, tmp_path):
    with pytest.raises(am.ManifoldInputError, match="%25 for % and %3F for"):
        am.ManifoldClient(StorageConfig(url=f"sqlite:///{tmp_path}/{name}"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "rest", ["//ax:{}/lab", "//ax:{}", "///ax:{}@/lab", "//ax:a@{}@/lab", "ax:{}"]
)
def test_a_url_that_cannot_be_read_keeps_its_password_secret(rest, tmp_path):
    password = "swordfish"
    url = f"postgresql+psycopg2:{rest.format(password)}?host={tmp_path}"
    with pytest.raises(am.ManifoldInputError, match="user:password@host") as caught:
        am.ManifoldClient(StorageConfig(url=url))
    assert password not in "".join(traceback.format_exception(caught.value))
    assert caught.value.__context__ is None


def test_many_rows_are_stored_as_ax_stores_them(tmp_path):
    def stored(name):
        with closing(sqlite3.connect(tmp_path / f"{name}.db")) as database:
            counts = "(SELECT count(*) FROM trial_v2), (SELECT count(*) FROM arm_v2)"
            query = f"SELECT trial_index, data_json, structure_metadata_json, {counts} FROM data_v2"
            return sorted(database.execute(query))

    speeds = np.linspace(0.5, 2, 4).tolist()
    frame = pd.DataFrame({"speed": speeds, "cost": [1.5, 2.25, 3.0, 4.0]})
    ours = new(StorageConfig(url=f"sqlite:///{tmp_path}/ours.db"))
    ours.attach_dataframe(frame.assign(cost=9.0))
    for index, cost in enumerate(frame["cost"]):
        ours.attach_data(index, {"cost": cost})
    stock = Client(prepare_database(StorageConfig(url=f"sqlite:///{tmp_path}/stock.db")))
    stock.configure_experiment([SPEED], name="a")
    stock.configure_optimization("-cost")
    for speed, cost in frame.values.tolist():
        stock.complete_trial(stock.attach_trial({"speed": speed}), {"cost": cost})
    assert stored("ours") == stored("stock") != []
    ours.configure_optimization("cost")  # which writes the whole experiment again
    assert stored("ours") == stored("stock")


def test_results_that_an_older_ax_stored_in_several_frames_open_whole(tmp_path):
    run(new(sqlite(tmp_path)), 3, lambda p: {"cost": 1.0, "wear": 5.0})
    with closing(sqlite3.connect(tmp_path / "a.db")) as database, database:
        for index, time in ((0, 7), (1, 0)):
            where = f"FROM data_v2 WHERE trial_index = {index}"
            (text,) = database.execute(f"SELECT data_json {where}").fetchone()
            frame = pd.read_json(StringIO(text), dtype=False).drop(columns="step")
            database.execute(f"DELETE {where} AND time_created = {time}")
            database.execute(
                "INSERT INTO data_v2 (experiment_id, trial_index, time_created, data_json) "
                "VALUES (1, ?, ?, ?)",
                (index, time, frame.query("metric_name == 'cost'").assign(mean=2.0).to_json()),
            )
    table = load(sqlite(tmp_path)).summarize()
    assert table[["cost", "wear"]].fillna(0).values.tolist() == [[2, 5], [2, 0], [1, 5]]
