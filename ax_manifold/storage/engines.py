"""SQLAlchemy engines, their tables, and the lock that one writer holds at a time."""

from __future__ import annotations

import os
import re
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from functools import cache, lru_cache
from typing import Any

import sqlalchemy as sql
from ax.storage.sqa_store.sqa_classes import Base
from sqlalchemy.dialects.mysql import LONGTEXT
from sqlalchemy.exc import ArgumentError, OperationalError

from ax_manifold.errors import ManifoldInputError
from ax_manifold.progress import shown_if_slow

PATIENCE = 600  # seconds to wait for another writer
RECONNECTIONS = (1, 4, 10)  # seconds between attempts to reach a server
DIALECTS = {
    "sqlite3": "sqlite://",
    "psycopg2": "postgresql+psycopg2://",
    "psycopg": "postgresql+psycopg://",
    "pymysql": "mysql+pymysql://",
    "mysql": "mysql+mysqlconnector://",
}
LEGACY_TRANSACTION_CONTROL = -1  # as in sqlite3, which lacks the name before Python 3.12
_IN_MEMORY_LOCK = threading.RLock()


def is_in_memory(url: sql.URL) -> bool:
    return url.get_backend_name() == "sqlite" and (
        url.database in (None, "", ":memory:", "file::memory:") or url.query.get("mode") == "memory"
    )


def resolved(text: Any) -> sql.URL:
    """A checked URL that names the same file after a change of directory."""
    url = _parsed(text) if isinstance(text, str) else sql.make_url(text)
    if url.get_backend_name() != "sqlite" or is_in_memory(url) or "uri" in url.query:
        return url
    return url.set(database=os.path.abspath(url.database or ""))


def _parsed(text: str) -> sql.URL:
    """Refuse a URL that would be misread, or whose password a driver would quote in an error."""
    url = None
    # The error is raised outside this block, since the parser's own may quote the password.
    with suppress(ArgumentError, ValueError):
        url, typed = sql.make_url(text), sql.make_url(text.replace("%40", "_"))
    is_sqlite = url is not None and url.get_backend_name() == "sqlite"
    if url is None or (not is_sqlite and "@" in f"{typed.host}{typed.database}"):
        raise ManifoldInputError(
            "The database's URL cannot be read, and is not shown since it may hold a password. "
            "Write sqlite:///trials.db, or postgresql+psycopg2://user:password@host/database with "
            "%40 for each @ of the password."
        )
    _, has_options, options = text.partition("?")
    is_cut = has_options and not re.match(r"\w+=", options)
    if is_sqlite and (is_cut or "\N{REPLACEMENT CHARACTER}" in (url.database or "")):
        raise ManifoldInputError(
            f"As a URL, {text!r} names the file {url.database!r}. In a path, write %25 for % and "
            "%3F for ?."
        )
    return url


def url_for(creator: Callable[[], Any]) -> sql.URL:
    """A URL that names the dialect of a creator's connections. Ax takes all to be MySQL's."""
    with closing(creator()) as connection:
        packages = [kind.__module__.partition(".")[0] for kind in type(connection).__mro__]
    return sql.make_url(next((DIALECTS[p] for p in packages if p in DIALECTS), "mysql://"))


@cache
def _in_memory(url: sql.URL) -> sql.Engine:
    return sql.create_engine(
        url, poolclass=sql.StaticPool, connect_args={"check_same_thread": False}
    )


@lru_cache(maxsize=32)
def engine_for(url: sql.URL, creator: Callable[[], Any] | None) -> sql.Engine:
    """An engine without a pool, so that no connection goes stale or crosses a fork."""
    if creator is None and is_in_memory(url):
        return _in_memory(url)
    options: dict[str, Any] = {} if creator is None else {"creator": creator}
    if url.get_backend_name() != "sqlite":
        options["isolation_level"] = "READ COMMITTED"  # to see what the last writer did
    engine = sql.create_engine(url, poolclass=sql.NullPool, **options)
    if creator is not None and engine.name == "sqlite":
        sql.event.listen(engine, "connect", _reset_autocommit)
    return engine


def _reset_autocommit(connection: Any, _record: Any) -> None:
    """Give a connection of `sqlite3` its default transactions, which `lock` relies on.

    Since Python 3.12, `commit` does nothing under `autocommit=True`. Under False a transaction is
    always open, and holds no lock. For a server, setting the isolation level has the same effect.
    """
    if hasattr(connection, "autocommit"):
        connection.autocommit = True  # which ends any open transaction
        connection.autocommit = LEGACY_TRANSACTION_CONTROL


@contextmanager
def transaction(engine: sql.Engine, reconnect: bool = False) -> Iterator[sql.Connection]:
    """A connection that commits at the end of the block, or else rolls back."""
    shared = isinstance(engine.pool, sql.StaticPool)
    turn: AbstractContextManager[Any] = _IN_MEMORY_LOCK if shared else nullcontext()
    pauses = RECONNECTIONS if reconnect and engine.name != "sqlite" else ()
    with turn, _connect(engine, pauses) as connection, connection.begin():
        if engine.name == "sqlite":
            _set_timeout(connection, PATIENCE)
        yield connection


def _connect(engine: sql.Engine, pauses: tuple[int, ...]) -> sql.Connection:
    for pause in pauses:
        try:
            return engine.connect()
        except OperationalError:
            time.sleep(pause)
    return engine.connect()


def _set_timeout(connection: sql.Connection, seconds: int) -> None:
    connection.exec_driver_sql(f"PRAGMA busy_timeout = {1000 * seconds}")


def lock(connection: sql.Connection, name: str) -> None:
    """Keep other writers of an experiment out until the transaction ends, or its process does.

    It polls, since a driver that blocks would hold Ctrl-C back.
    """
    if _try_lock(connection, name):
        return
    deadline = time.monotonic() + PATIENCE
    with shown_if_slow("Waiting for another writer"):
        while not _try_lock(connection, name):
            if time.monotonic() > deadline:
                raise TimeoutError(
                    f"Another writer has held the database for {PATIENCE} seconds. Let it finish, "
                    "or end it."
                )
            time.sleep(0.002 if connection.engine.name == "sqlite" else 0.01)


def _try_lock(connection: sql.Connection, name: str) -> bool:
    if connection.engine.name == "postgresql":
        key = zlib.crc32(f"ax_manifold {name}".encode())
        return bool(connection.scalar(sql.select(sql.func.pg_try_advisory_xact_lock(key))))
    if connection.engine.name != "sqlite":
        if name:
            table = Base.metadata.tables["experiment_v2"]
            connection.execute(sql.select(table.c.id).where(table.c.name == name).with_for_update())
        return True
    # SQLite has one lock for the whole file.
    driver: Any = connection.connection.driver_connection
    if driver.in_transaction:
        return True
    _set_timeout(connection, 0)
    try:
        connection.exec_driver_sql("BEGIN IMMEDIATE")
    except OperationalError as error:
        if "locked" not in str(error.orig):
            raise
    _set_timeout(connection, PATIENCE)
    return driver.in_transaction


def create_tables(engine: sql.Engine) -> None:
    """Create those of Ax's tables that are missing, with column types that lose nothing.

    As Ax declares them, servers refuse some text columns, cut others at 4,096 characters, and
    keep bounds in single precision.
    """
    with transaction(engine) as connection:
        if Base.metadata.tables.keys() <= set(sql.inspect(connection).get_table_names()):
            return
        tables = sql.MetaData()
        for table in Base.metadata.tables.values():
            for column in table.to_metadata(tables).columns:
                kind = getattr(column.type, "impl_instance", column.type)
                if isinstance(kind, sql.Float):
                    column.type = sql.Double()
                elif isinstance(kind, sql.String) and not (column.index or column.unique):
                    column.type = sql.Text().with_variant(LONGTEXT(), "mysql", "mariadb")
        lock(connection, "")
        tables.create_all(connection)
