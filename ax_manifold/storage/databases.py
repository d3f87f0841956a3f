"""Opening a database. SQLAlchemy is an extra, so what needs it is imported only here."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ax.api.configs import StorageConfig

from ax_manifold.errors import import_extra

if TYPE_CHECKING:
    from ax_manifold.storage.transactions import Database

DEFAULT_DATABASE = "ax_manifold.db"


def prepare_database(config: StorageConfig) -> StorageConfig:
    """Create Ax's tables in a database, SQLite by default, and point all stock clients at it.

    Ax has one connection for them, so call this only while none of another database is in use.
    """
    config = with_default(config)
    open_database(config, asked=True)
    return config


def with_default(config: StorageConfig) -> StorageConfig:
    if config.url is None and config.creator is None:
        path = str(Path(DEFAULT_DATABASE).resolve()).replace("%", "%25").replace("?", "%3F")
        return replace(config, url=f"sqlite:///{path}")
    return config


def open_database(config: StorageConfig, asked: bool = False) -> Database:
    import_extra("sqlalchemy", "sql")
    import_extra("tabulate", "sql")
    from ax_manifold.storage.transactions import Database

    return Database(config, asked)
