"""Bayesian optimisation over manifolds and large boxes, inside Ax."""

import sys

from ax_manifold import analysis
from ax_manifold.client import ManifoldClient
from ax_manifold.errors import ManifoldInputError, ManifoldWarning
from ax_manifold.generators.latent import latent_space
from ax_manifold.generators.registry import ManifoldGenerators
from ax_manifold.generators.strategy import manifold_generation_strategy
from ax_manifold.parameters import (
    CorrelationParameterConfig,
    DescribedChoiceParameterConfig,
    FidelityParameterConfig,
    GeooptParameterConfig,
    GrassmannParameterConfig,
    RotationParameterConfig,
    SimplexParameterConfig,
    SPDParameterConfig,
    SphereParameterConfig,
    StiefelParameterConfig,
    TaskParameterConfig,
    TorusParameterConfig,
    VectorParameterConfig,
    register_geometry,
)
from ax_manifold.parameters.space import ManifoldSpace

__version__ = "0.3.0"

__all__ = [
    "CorrelationParameterConfig",
    "DescribedChoiceParameterConfig",
    "FidelityParameterConfig",
    "GeooptParameterConfig",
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
    "TaskParameterConfig",
    "TorusParameterConfig",
    "VectorParameterConfig",
    "analysis",
    "latent_space",
    "manifold_generation_strategy",
    "register_geometry",
]

# The first release had these modules at the top, and programs may import from them there.
for _old, _new in {
    "checks": "parameters.checks",
    "expressions": "parameters.expressions",
    "latent": "generators.latent",
    "record": "parameters.record",
    "registry": "generators.registry",
    "runner": "client.loop",
    "space": "parameters.space",
    "strategy": "generators.strategy",
}.items():
    globals()[_old] = sys.modules[f"{__name__}.{_old}"] = sys.modules[f"{__name__}.{_new}"]
