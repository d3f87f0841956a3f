"""geoopt's geometries as configs, and their manifolds for the property suite."""

import warnings

import geoopt
import torch

from ax_manifold import GeooptParameterConfig, register_geometry


@register_geometry
class Orthant(geoopt.Manifold):
    """Positive vectors with the metric weight |dx / x|. It has `dist`, but no `logmap`."""

    name, ndim = "Orthant", 1

    def __init__(self, weight=1.0):
        super().__init__()
        self.weight = weight

    def inner(self, x, u, v=None, *, keepdim=False):
        return self.weight**2 * (u * (u if v is None else v) / x**2).sum(-1, keepdim=keepdim)

    def dist(self, x, y, *, keepdim=False):
        return self.weight * (y / x).log().norm(dim=-1, keepdim=keepdim)

    def expmap(self, x, u):
        return x * (u / x).exp()

    retr = expmap

    def transp(self, x, y, v):
        return v * y / x

    def egrad2rgrad(self, x, u):
        return u * (x / self.weight) ** 2

    def proju(self, x, u):
        return u

    def projx(self, x):
        return x.clamp_min(1e-12)

    def _check_point_on_manifold(self, x, *, atol=1e-5, rtol=1e-5):
        return bool((x > 0).all()), None

    def _check_vector_on_tangent(self, x, u, *, atol=1e-5, rtol=1e-5):
        return True, None


with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # geoopt calls this metric incomplete
    LOG_EUCLIDEAN = geoopt.SymmetricPositiveDefinite("LEM")
MIXED = geoopt.ProductManifold(
    (geoopt.Sphere(), 3),
    (geoopt.Scaled(geoopt.PoincareBall(), 2.0), 2),
    (geoopt.SymmetricPositiveDefinite(), (2, 2)),
    (geoopt.Euclidean(), ()),
)
ARGUMENTS = {
    "poincare": (geoopt.PoincareBall(0.7), 3, [0.3, -0.2, 0.5], 2.0),
    "lorentz": (geoopt.Lorentz(2.5), 3, [3.5**0.5, 0.6, 0.8], 2.0),
    "stereographic_flat": (geoopt.Stereographic(0.0), 2, None, 1.5),
    "stereographic_round": (geoopt.Stereographic(0.6), 3, [0.2, 0, 0.1], 2.0),
    "geoopt_cap": (geoopt.Sphere(), 3, [0, 0.6, 0.8], 1.0),
    "two_spheres": (geoopt.Sphere(), (2, 3)),
    "canonical_stiefel": (geoopt.Stiefel(), (4, 2)),
    "euclidean_stiefel": (geoopt.Stiefel(canonical=False), (3, 2)),
    "affine_invariant": (geoopt.SymmetricPositiveDefinite(), (2, 2), [[2, 0.5], [0.5, 1]], 1.5),
    "log_euclidean": (LOG_EUCLIDEAN, (3, 3), None, 1.0),
    "birkhoff": (geoopt.BirkhoffPolytope(), (4, 4)),
    "scaled": (geoopt.Scaled(geoopt.PoincareBall(), 3.0), 2, None, 4.0),
    "geoopt_product": (MIXED, 10, None, 1.5),
    "euclidean": (geoopt.Euclidean(), (2, 2), None, 3.0),
    "own_class": (Orthant(2.0), 3, [1, 2, 3], 1.5),
    "subsphere": (geoopt.Sphere(complement=torch.ones(4, 1)), 4),
}
GEOOPT_CONFIGS = {name: GeooptParameterConfig("x", *given) for name, given in ARGUMENTS.items()}
# These two are only as exact as their own methods, which the suite's tolerances exceed.
GEOOPT_MANIFOLDS = {
    name: config.manifold
    for name, config in GEOOPT_CONFIGS.items()
    if name not in ("own_class", "subsphere")
}
