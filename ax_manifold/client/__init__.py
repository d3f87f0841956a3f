"""`ManifoldClient`, and the loop of its `optimize`."""

from ax_manifold.client.client import ManifoldClient

__all__ = ["ManifoldClient"]
