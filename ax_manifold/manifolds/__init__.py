"""Manifolds with their domains, on geoopt."""

from ax_manifold.manifolds.base import Manifold
from ax_manifold.manifolds.box import Box
from ax_manifold.manifolds.correlation import Correlation
from ax_manifold.manifolds.grassmann import Grassmann
from ax_manifold.manifolds.product import Product
from ax_manifold.manifolds.rotation import Rotation
from ax_manifold.manifolds.simplex import Simplex
from ax_manifold.manifolds.spd import SPD
from ax_manifold.manifolds.sphere import Sphere
from ax_manifold.manifolds.stiefel import Stiefel
from ax_manifold.manifolds.symmetric_rotation import SymmetricRotation
from ax_manifold.manifolds.torus import Torus

__all__ = [
    "SPD",
    "Box",
    "Correlation",
    "Grassmann",
    "Manifold",
    "Product",
    "Rotation",
    "Simplex",
    "Sphere",
    "Stiefel",
    "SymmetricRotation",
    "Torus",
]
