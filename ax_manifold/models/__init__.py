"""BoTorch models on manifolds, and their fitting."""

from ax_manifold.models.auto import fit_manifold_gp
from ax_manifold.models.gp import ManifoldGP
from ax_manifold.models.nested import fit_nested_gp

__all__ = ["ManifoldGP", "fit_manifold_gp", "fit_nested_gp"]
