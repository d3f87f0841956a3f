"""The client, its loop, and the checks on what users hand to it."""

from ax_manifold.client.client import ManifoldClient

__all__ = ["ManifoldClient"]
