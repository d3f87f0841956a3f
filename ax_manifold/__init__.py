"""Bayesian optimisation over manifolds and large boxes, inside Ax."""

from ax_manifold import analysis
from ax_manifold.client import ManifoldClient
from ax_manifold.errors import ManifoldInputError, ManifoldWarning
from ax_manifold.latent import latent_space
from ax_manifold.parameters import (
    GrassmannParameterConfig,
    RotationParameterConfig,
    SimplexParameterConfig,
    SPDParameterConfig,
    SphereParameterConfig,
    StiefelParameterConfig,
    TorusParameterConfig,
    VectorParameterConfig,
)
from ax_manifold.registry import ManifoldGenerators
from ax_manifold.space import ManifoldSpace
from ax_manifold.strategy import manifold_generation_strategy

__version__ = "0.1.0"

__all__ = [
    "GrassmannParameterConfig",
    "ManifoldClient",
    "ManifoldGenerators",
    "ManifoldInputError",
    "ManifoldSpace",
    "ManifoldWarning",
    "RotationParameterConfig",
    "SPDParameterConfig",
    "SimplexParameterConfig",
    "SphereParameterConfig",
    "StiefelParameterConfig",
    "TorusParameterConfig",
    "VectorParameterConfig",
    "analysis",
    "latent_space",
    "manifold_generation_strategy",
]
