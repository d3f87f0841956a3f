"""From a geoopt geometry to the manifold that is searched, checked against the geometry itself."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import geoopt
import torch
from torch import Tensor

from ax_manifold.manifolds.base import Manifold
from ax_manifold.manifolds.foreign.ball import Ball, View
from ax_manifold.manifolds.foreign.birkhoff import Birkhoff
from ax_manifold.manifolds.foreign.cone import AffineInvariant, LogEuclidean
from ax_manifold.manifolds.foreign.constant_curvature import Flat, Hyperboloid, Stereographic
from ax_manifold.manifolds.foreign.generic import Generic, implements
from ax_manifold.manifolds.linalg import as_double, normal, normalize
from ax_manifold.manifolds.product import Product
from ax_manifold.manifolds.sphere import Sphere
from ax_manifold.manifolds.stiefel import Stiefel

MOST_COPIES = 64  # of a geometry along the leading axes of a shape
Reach = float | None


def _needed(geometry: Any, reach: Reach) -> float:
    if reach is None:
        raise ValueError(
            f"{type(geometry).__name__} is not compact in its coordinates. Give a radius: the "
            "largest distance from center to search"
        )
    return reach


def _single(value: Tensor, label: str) -> float:
    if value.numel() != 1 or not value.isfinite().all():
        raise ValueError(f"the geometry's {label} is {value.tolist()}. Give it one finite number")
    return float(value)


def _stereographic(geometry: Any, pole: Tensor, reach: Reach) -> Manifold:
    return Stereographic(_single(geometry.k, "curvature"), pole, _needed(geometry, reach))


def _lorentz(geometry: Any, pole: Tensor, reach: Reach) -> Manifold:
    return Hyperboloid(_single(geometry.k, "k"), pole, _needed(geometry, reach))


def _sphere(geometry: Any, pole: Tensor, reach: Reach) -> Manifold:
    return Sphere(len(pole)) if geometry.projector is None else Generic(geometry, pole, reach)


def _cone(geometry: Any, pole: Tensor, reach: Reach) -> Manifold:
    metric = geometry.default_metric.value
    if metric == "SM":
        raise ValueError("the Stein divergence has no geodesics. Use the metric 'AIM' or 'LEM'")
    return (AffineInvariant if metric == "AIM" else LogEuclidean)(pole, _needed(geometry, reach))


def _scaled(geometry: Any, pole: Tensor, reach: Reach) -> Manifold:
    scale = _single(geometry.scale, "scale")
    if scale <= 0:
        raise ValueError(f"the geometry's scale is {scale:g}. Give it a positive one")
    return View(_translate(geometry.base, pole, reach and reach / scale), tuple(pole.shape), scale)


def _product(geometry: Any, pole: Tensor, reach: Reach) -> Manifold:
    parts = zip(geometry.manifolds, geometry.unpack_tensor(pole), strict=True)
    return Product([_translate(factor, part, reach) for factor, part in parts])


def _generic(geometry: Any, pole: Tensor, reach: Reach) -> Manifold:
    manifold = Generic(geometry, pole, reach)
    if reach is None and not manifold.is_compact():
        _needed(geometry, reach)
    return manifold


# By exact class: a subclass may have changed anything, and is asked itself.
_KNOWN: dict[type, Callable[[Any, Tensor, Reach], Manifold]] = {
    geoopt.Stereographic: _stereographic,
    geoopt.StereographicExact: _stereographic,
    geoopt.PoincareBall: _stereographic,
    geoopt.PoincareBallExact: _stereographic,
    geoopt.SphereProjection: _stereographic,
    geoopt.SphereProjectionExact: _stereographic,
    geoopt.Lorentz: _lorentz,
    geoopt.Sphere: _sphere,
    geoopt.SphereExact: _sphere,
    geoopt.CanonicalStiefel: lambda _, pole, __: Stiefel(*pole.shape),
    geoopt.EuclideanStiefel: lambda _, pole, __: Stiefel(*pole.shape),
    geoopt.EuclideanStiefelExact: lambda _, pole, __: Stiefel(*pole.shape),
    geoopt.SymmetricPositiveDefinite: _cone,
    geoopt.BirkhoffPolytope: lambda _, pole, __: Birkhoff(len(pole)),
    geoopt.Euclidean: lambda geometry, pole, reach: Flat(pole, _needed(geometry, reach)),
    geoopt.Scaled: _scaled,
    geoopt.ProductManifold: _product,
    geoopt.StereographicProductManifold: _product,
}
BUILT_IN = tuple(_KNOWN)


def _translate(geometry: Any, pole: Tensor, reach: Reach) -> Manifold:
    build = _KNOWN.get(type(geometry), _generic)
    if pole.ndim == 0:
        pole = pole.unsqueeze(0)
    if geometry.ndim in (0, pole.ndim) or type(geometry) is geoopt.Euclidean:
        return build(geometry, pole, reach)
    copies = pole.reshape(-1, *pole.shape[-geometry.ndim :])
    if len(copies) > MOST_COPIES:
        raise ValueError(f"shape holds {len(copies)} points. Give at most {MOST_COPIES}")
    factors = [build(geometry, part, reach) for part in copies]
    return factors[0] if len(factors) == 1 else Product(factors)


def check_shape(geometry: Any, shape: tuple[int, ...]) -> None:
    """Raise a `ValueError` unless points of `geometry` can have `shape`."""
    if isinstance(geometry, geoopt.Scaled):
        return check_shape(geometry.base, shape)
    if not isinstance(geometry.ndim, int):
        raise ValueError("the geometry lacks `ndim`. Set it to the number of axes of a point")
    fits, reason = len(shape) >= geometry.ndim, f"a point has {geometry.ndim} axes"
    if fits:
        fits, reason = geometry._check_shape(shape, "shape")
    if fits and isinstance(geometry, geoopt.SymmetricPositiveDefinite):
        fits, reason = shape[-1] == shape[-2], "a point is a square matrix"
    if fits and isinstance(geometry, geoopt.Lorentz | geoopt.BirkhoffPolytope):
        fits, reason = shape[-1] > 1, "it leaves a single point"
    if fits and isinstance(geometry, geoopt.Stiefel):
        fits, reason = shape[-2] > 1, "it leaves two points"
    if not fits:
        name = type(geometry).__name__
        raise ValueError(f"shape {shape} does not suit {name} ({reason}). Give that of a point")
    if isinstance(geometry, geoopt.ProductManifold):
        for factor, own in zip(geometry.manifolds, geometry.shapes, strict=True):
            check_shape(factor, tuple(own))


def _origin(geometry: Any, shape: tuple[int, ...], essential: bool) -> Tensor:
    # geoopt's own origin is random for Scaled, and fails for a product that holds matrices.
    if isinstance(geometry, geoopt.Scaled):
        return _origin(geometry.base, shape, essential)
    if isinstance(geometry, geoopt.ProductManifold):
        parts = zip(geometry.manifolds, geometry.shapes, strict=True)
        point = torch.cat([_origin(part, own, essential).flatten() for part, own in parts])
        return point.expand(shape).clone()
    try:
        point = geometry.origin(*shape or (1,), dtype=torch.float64)
    except NotImplementedError:
        if essential:
            name = type(geometry).__name__
            raise ValueError(f"{name} does not implement `origin`. Give a center") from None
        point = geometry.projx(normal(*shape, generator=torch.Generator().manual_seed(0)))
    return as_double(point.as_subclass(Tensor)).reshape(shape)


def checked_center(geometry: Any, center: Tensor) -> Tensor:
    """`center` with any rounding undone, or a `ValueError` if it is off the manifold."""
    projected = geometry.projx(center.clone()).as_subclass(Tensor)
    gap = float((projected - center).norm())
    size = float(center.norm())
    if not gap <= min(0.0075 * math.sqrt(center.numel()), 0.05, 0.05 * size) + 1e-6 * size:
        raise ValueError(
            f"center is off the manifold, at distance {gap:.3g}. Give a point of it, such as "
            "geometry.projx(center)"
        )
    # A stored center keeps its bits, even where `projx` is not exact.
    settled = (geometry.projx(projected.clone()) - projected).norm() <= 1e-13 * size
    return projected if settled and gap > 1e-12 * size else center


def _distances(geometry: Any, pole: Tensor, points: Tensor) -> Tensor:
    """The geometry's own `n` distances from `pole`, over all the points that a value holds."""
    values = points.reshape(-1, *pole.shape)
    parts = geometry.dist(pole.expand_as(values).clone(), values.clone())
    return parts.as_subclass(Tensor).reshape(len(points), -1).norm(dim=-1)


def _ball(geometry: Any, original: Any, pole: Tensor, radius: float) -> Manifold:
    if not implements(geometry, "dist", pole, pole):
        raise ValueError(
            f"radius is measured by `dist`, which {geometry.name or type(geometry).__name__} does "
            "not implement. Leave radius out, or make each factor of a product its own parameter"
        )
    space, middle = _translate(geometry, pole, radius), pole.flatten()
    directions = normal(64, space.width, generator=torch.Generator().manual_seed(0))
    directions = normalize(space.proju(middle, directions))
    rim, step = (
        space.expmap(middle, radius * directions),
        space.expmap(middle, radius / 4 * directions),
    )
    theirs = _distances(geometry, pole, torch.cat([rim, step]))
    ours = space.logmap(middle, torch.cat([rim, step])).norm(dim=-1)
    error = float((theirs - ours).abs().max().maximum(theirs.max() - radius))
    if not error <= 0.01 * radius:
        raise ValueError(
            f"the geometry's `dist` disagrees with its `expmap`, `logmap` and `egrad2rgrad` by "
            f"{error:.3g} within radius {radius:g}. Check that they describe one metric, or give "
            "a radius at which `dist` is accurate"
        )
    # The user's float32 curvature measures a little differently, where it takes float64 at all.
    with suppress(RuntimeError):
        error = max(error, float((_distances(original, pole, rim) - theirs[:64]).abs().max()))
    margin = min(2 * error + 1e-7 * radius, 0.02 * radius)
    if isinstance(space, Sphere):  # whose cap keeps the kernels of a sphere
        cap = Sphere(space.width, None, middle, min(radius - margin, math.pi))
        return cap if cap.shape == pole.shape else View(cap, tuple(pole.shape))
    return Ball(space, pole, radius, margin)


def _try_out(geometry: Any, manifold: Manifold) -> None:
    """Do once what a search does, so that a faulty geometry fails now."""
    generator = torch.Generator().manual_seed(0)
    x = manifold.scatter(16, generator)
    moved = manifold.perturb(x, torch.full_like(x[:, :1], 0.5), generator)
    for points, source in ((x, "`projx` or `expmap`"), (moved, "`expmap`")):
        values = manifold.unpack(points)
        if not (values.isfinite().all() and all(map(geometry.check_point_on_manifold, values))):
            raise ValueError(
                f"points from the geometry's {source} fail its `check_point_on_manifold`. Mend "
                "that method, or give a smaller radius"
            )
    with torch.enable_grad():
        (slope,) = torch.autograd.grad(manifold.embed(x.requires_grad_()).sum(), x)
    if not (slope.isfinite().all() and manifold.component_bounds().isfinite().all()):
        raise ValueError("the geometry's `logmap` or `dist` has no finite gradient. Mend it")


def domain(
    geometry: Any, original: Any, shape: tuple[int, ...], center: Tensor | None, radius: Reach
) -> Manifold:
    """The ball of `radius` around `center`, or all of a compact geometry.

    Args:
        geometry: A geoopt manifold in float64.
        original: The same in the user's dtype.
        shape: That of a value.
        center: A point of `shape`, or None for the origin.
        radius: By the geometry's own `dist`.
    """
    pole = _origin(geometry, shape, radius is not None) if center is None else center
    if radius is not None:
        manifold = _ball(geometry, original, pole, radius)
    else:
        manifold = _translate(geometry, pole, None)
        if center is not None or manifold.shape != shape or isinstance(manifold, Product):
            manifold = View(manifold, shape, pole=center)
    _try_out(geometry, manifold)
    return manifold
