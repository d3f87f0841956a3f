"""Maximising acquisition functions on manifolds, with geoopt's optimisers."""

from ax_manifold.optim.solvers import minimize
from ax_manifold.optim.suggest import optimize_acqf_manifold

__all__ = ["minimize", "optimize_acqf_manifold"]
