"""Maps from a large domain to a small one, and back."""

from ax_manifold.embeddings.linear import (
    ClippedEmbedding,
    CondensingEmbedding,
    HashingEmbedding,
    PolytopeEmbedding,
    gaussian_matrix,
    hashing_matrix,
)
from ax_manifold.embeddings.nested import NestedSPD, NestedSphere
from ax_manifold.embeddings.partial import FactorEmbedding
from ax_manifold.embeddings.zonotope import Zonotope

__all__ = [
    "ClippedEmbedding",
    "CondensingEmbedding",
    "FactorEmbedding",
    "HashingEmbedding",
    "NestedSPD",
    "NestedSphere",
    "PolytopeEmbedding",
    "Zonotope",
    "gaussian_matrix",
    "hashing_matrix",
]
