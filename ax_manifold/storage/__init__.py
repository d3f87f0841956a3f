"""Snapshots, databases, and what loading checks."""

from ax_manifold.storage.databases import prepare_database

__all__ = ["prepare_database"]
