"""Ax's one session factory for the whole process, and how each client gets round it."""

from __future__ import annotations

import gc
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sql
from ax.storage.sqa_store import db
from ax.storage.sqa_store.structs import DBSettings
from sqlalchemy.orm import Session, scoped_session

from ax_manifold.storage import engines

_LOCK = threading.RLock()


def _factory() -> scoped_session[Session]:
    with _LOCK:
        db.init_engine_and_session_factory(url="sqlite://")  # unless there is one
        assert db.SESSION_FACTORY is not None
        return db.SESSION_FACTORY


@contextmanager
def routed_to(connection: sql.Connection) -> Iterator[Session]:
    """Send what Ax reads and writes on this thread through a connection's open transaction.

    Ax commits after each step of a save. This session leaves the commit to the transaction.
    """
    registry = _factory().registry
    earlier = registry() if registry.has() else None
    session = Session(connection, expire_on_commit=False, join_transaction_mode="rollback_only")
    registry.set(session)
    try:
        with _quietly():
            yield session
    finally:
        session.close()
        registry.clear()
        if earlier is not None:
            registry.set(earlier)


@contextmanager
def _quietly() -> Iterator[None]:
    """Hold back Ax's warnings about its own tables."""
    with warnings.catch_warnings():
        # Some of Ax's column types lack a flag that only SQLAlchemy's query cache reads.
        warnings.filterwarnings(
            "ignore", r"TypeDecorator (JSONEncoded\w*|IntEnum)\(\) will not produce"
        )
        warnings.filterwarnings("ignore", "`sort_values` is not specified")  # nor stored
        yield


def point_stock_clients_at(url: sql.URL, creator: Callable[[], Any] | None, force: bool) -> None:
    """Ax keeps the first database that it is given, and ignores any later one. So switch it.

    Without `force`, a stock client that is in use keeps its database. In another, it would write
    over the rows that have the same ids as its own.
    """
    with _LOCK:
        is_free = db.SESSION_FACTORY is None
        factory, current = _factory(), db.get_engine()
        if creator is not None or engines.is_in_memory(url):
            engine = engines.engine_for(url, creator)
        elif current.url == url:
            return
        else:
            engine = sql.create_engine(url, pool_recycle=10)  # as Ax would
        if engine is not current and (force or is_free or not _has_stock_client()):
            factory.remove()
            factory.configure(bind=engine)
            if not isinstance(current.pool, sql.StaticPool):  # which holds a whole database
                current.dispose()


def _has_stock_client() -> bool:
    """Whether any `DBSettings` are in use. Ax keeps no list, and our own clients hold none."""

    def any_settings() -> bool:
        return any(isinstance(each, DBSettings) for each in gc.get_referrers(DBSettings))

    if not any_settings():
        return False
    gc.collect()
    return any_settings()
