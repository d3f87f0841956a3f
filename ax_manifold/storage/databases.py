"""Databases whose tables lose nothing."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from ax.api.configs import StorageConfig

from ax_manifold.errors import ManifoldInputError, import_extra
from ax_manifold.generators import internals
from ax_manifold.storage.guard import checking_rows

DEFAULT_DATABASE = "ax_manifold.db"


def prepare_database(config: StorageConfig) -> StorageConfig:
    """Connect to the configured database, SQLite by default, and create Ax's tables in it."""
    import_extra("sqlalchemy", "sql")
    import_extra("tabulate", "sql")
    if config.url is None and config.creator is None:
        config = replace(config, url=f"sqlite:///{Path(DEFAULT_DATABASE).resolve()}")
    select_database(config)
    if config.creator is None:
        _create_tables()
    return config


def _create_tables() -> None:
    """Create those of Ax's tables that are missing, with column types that lose nothing.

    As Ax declares them, servers refuse some text columns, cut others at 4,096 characters, and
    keep bounds in single precision.
    """
    import sqlalchemy as sql
    from ax.storage.sqa_store.db import get_engine
    from ax.storage.sqa_store.sqa_classes import Base
    from sqlalchemy.dialects.mysql import LONGTEXT

    tables = sql.MetaData()
    for table in Base.metadata.tables.values():
        for column in table.to_metadata(tables).columns:
            kind = getattr(column.type, "impl_instance", column.type)
            if isinstance(kind, sql.Float):
                column.type = sql.Double()
            elif isinstance(kind, sql.String) and not (column.index or column.unique):
                column.type = sql.Text().with_variant(LONGTEXT(), "mysql", "mariadb")
    tables.create_all(get_engine())


def select_database(config: StorageConfig) -> None:
    """Ax keeps one connection for the process and ignores any later URL, so switch it by force."""
    from ax.storage.sqa_store.db import get_engine, init_engine_and_session_factory
    from sqlalchemy import make_url

    init_engine_and_session_factory(url=config.url, creator=config.creator)
    if config.url is not None and get_engine().url != make_url(config.url):
        init_engine_and_session_factory(url=config.url, force_init=True)


def check_new_name(name: str | None, db_settings: Any) -> None:
    """Refuse a name under which a database cannot hold a new experiment."""
    if not name:
        raise ManifoldInputError("An experiment in a database needs a name. Pass name=...")
    if internals.is_stored(name, db_settings):
        raise ManifoldInputError(
            f"The database already holds an experiment named {name!r}. Resume it with "
            "ManifoldClient.load_from_database, or choose another name."
        )


@contextmanager
def loading() -> Iterator[None]:
    """Check what Ax reads from a database."""
    with checking_rows(), quietly():
        yield


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back Ax's warnings about its own tables."""
    with warnings.catch_warnings():
        # One of Ax's column types lacks a flag that only SQLAlchemy's query cache reads.
        warnings.filterwarnings("ignore", r"TypeDecorator JSONEncoded\w*\(\) will not produce")
        warnings.filterwarnings("ignore", "`sort_values` is not specified")  # nor stored
        yield
