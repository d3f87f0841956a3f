"""Ax's one session factory for the whole process, and how each client gets round it."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sql
from ax.storage.sqa_store import db
from sqlalchemy.orm import Session, scoped_session

from ax_manifold.storage import engines

_LOCK = threading.RLock()
_BORROWERS: list[object] = []  # the calls that use a factory which no stock client has asked for


def _factory() -> scoped_session[Session]:
    db.init_engine_and_session_factory(url="sqlite://")  # unless there is one
    assert db.SESSION_FACTORY is not None
    return db.SESSION_FACTORY


def _is_unclaimed() -> bool:
    """Whether Ax would still heed the URL of a stock client."""
    return db.SESSION_FACTORY is None or bool(_BORROWERS)


@contextmanager
def _borrowed_factory() -> Iterator[scoped_session[Session]]:
    """Ax's factory. One that is made for the block ends with it, or Ax would ignore later URLs."""
    token = object()
    with _LOCK:
        if _is_unclaimed():
            _BORROWERS.append(token)
        factory = _factory()
    try:
        yield factory
    finally:
        with _LOCK:
            if token in _BORROWERS:
                _BORROWERS.remove(token)
                if not _BORROWERS:
                    db.SESSION_FACTORY = None


@contextmanager
def routed_to(connection: sql.Connection) -> Iterator[Session]:
    """Send what Ax reads and writes on this thread through a connection's open transaction.

    Ax commits after each step of a save. This session leaves the commit to the transaction.
    """
    with _borrowed_factory() as factory:
        registry = factory.registry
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


def point_stock_clients_at(url: sql.URL, creator: Callable[[], Any] | None, asked: bool) -> None:
    """Give Ax's one connection another database, which Ax itself never does.

    A stock client that is in use would then write over the rows that have the same ids as its own.
    So unless the user has `asked`, this only serves a database that no URL leads to, and only
    while no stock client has connected.
    """
    with _LOCK:
        needs_our_engine = creator is not None or engines.is_in_memory(url)
        if not (asked or (needs_our_engine and _is_unclaimed())):
            return
        factory, current = _factory(), db.get_engine()
        _BORROWERS.clear()
        if needs_our_engine:
            engine = engines.engine_for(url, creator)
        else:
            engine = current if current.url == url else sql.create_engine(url, pool_recycle=10)
        if engine is not current:
            factory.remove()
            factory.configure(bind=engine)
            if not isinstance(current.pool, sql.StaticPool):  # which holds a whole database
                current.dispose()
