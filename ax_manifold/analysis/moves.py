"""Changes that a user can name, and that stay on the manifold: more clay, a turn about x."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, singledispatch
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from ax_manifold import parameters as configs
from ax_manifold.analysis import motions
from ax_manifold.analysis.text import direction, number
from ax_manifold.manifolds import Manifold
from ax_manifold.manifolds.linalg import as_double

Array = np.ndarray


@dataclass(frozen=True)
class Move:
    """A curve through any value of a parameter.

    Attributes:
        label: What changes, as plain text.
        axis: What a position on the curve is.
        limits: The least and the greatest position.
        apply: Takes `n x width` values and `n` positions to `n x width` values.
        read: Takes values to their positions. Without it, positions count from the value.
        unit: Written after a position.
        levels: The only positions that can be set.
        to_user: Takes positions to the user's units.
        log: Whether those are best drawn on a log scale.
        names: The levels' names, if they are no numbers.
        ordered: Whether one level lies next to another.
        wraps: Whether the limits are one point.
    """

    label: str
    axis: str
    limits: tuple[float, float]
    apply: Callable[[Array, Array], Array]
    read: Callable[[Array], Array] | None = None
    unit: str = ""
    levels: Array | None = None
    to_user: Callable[[Any], Any] = np.asarray
    log: bool = False
    names: dict[float, str] | None = None
    ordered: bool = True
    wraps: bool = False

    def origin(self, value: Array) -> float:
        return float(self.read(value[None])[0]) if self.read else 0.0

    def along(self, value: Array, positions: Array) -> Array:
        return self.apply(np.tile(value, (len(positions), 1)), positions)

    def spelled(self, position: float, within: float = np.nan) -> str:
        if self.names:
            return self.names[position]
        return number(float(self.to_user(position)), within) + self.unit


def component(name: str, index: int, limits: Any, **more: Any) -> Move:
    """One component changes alone."""
    more = {"apply": partial(motions.set_component, index)} | more
    axis = more.pop("axis", name)
    return Move(name, axis, tuple(limits), read=lambda values: values[:, index], **more)


def _turn(label: str, most: float, apply: Callable[[Array, Array], Array]) -> Move:
    return Move(label, f"{label} (°)", (-most, most), apply, unit="°")


def _diameter(manifold: Manifold) -> float:
    """A little more than the longest distance in a domain."""
    x = manifold.scatter(48, torch.Generator().manual_seed(0))
    return 1.25 * max(float(manifold.dist(x, x.roll(shift, 0)).max()) for shift in range(1, 13))


@singledispatch
def moves_of(config: configs.ManifoldParameterConfig, value: Array) -> Iterator[Move]:
    """The moves of a parameter, labelled as they are at `value`.

    In general they are the geodesics along which one component grows fastest.
    """
    reach = _diameter(config.manifold)
    for index, name in enumerate(config.components):
        apply = partial(motions.follow_geodesic, config.manifold, index)
        yield Move(f"towards more {name}", f"distance towards more {name}", (-reach, reach), apply)


@moves_of.register
def _(config: configs.VectorParameterConfig, value: Array) -> Iterator[Move]:
    for index, limits in enumerate(config.manifold.component_bounds().T.tolist()):
        yield component(config.components[index], index, limits)


@moves_of.register
def _(config: configs.CorrelationParameterConfig, value: Array) -> Iterator[Move]:
    for index, limits in enumerate(config.manifold.component_bounds().T.tolist()):
        yield component(config.components[index], index, limits)
    if config.size > 2:  # at the edge of the domain, often no correlation can change alone
        label = "all correlations scaled"
        yield Move(label, f"{label} (%)", (-100, 100), motions.scale, unit="%")


@moves_of.register
def _(config: configs.TorusParameterConfig, value: Array) -> Iterator[Move]:
    def turned(index: int, values: Array, angles: Array) -> Array:
        moved = motions.set_component(index, values, angles)
        return config.manifold.projx(as_double(moved)).numpy()

    for index, limits in enumerate(config.manifold.component_bounds().T.tolist()):
        name = config.components[index]
        yield component(name, index, limits, apply=partial(turned, index), wraps=True)


@moves_of.register
def _(config: configs.SimplexParameterConfig, value: Array) -> Iterator[Move]:
    bounds, step = config.manifold.component_bounds().numpy(), config.step_size
    for index, (low, high) in enumerate(bounds.T.tolist()):
        name, levels = config.components[index], None
        if step and (high - low) / step <= 10_000:
            levels = step * np.arange(np.ceil(low / step - 1e-7), high / step + 1e-7)

        def dosed(values: Array, amounts: Array, index: int = index) -> Array:
            return motions.dose(bounds, config.total, [index], values, amounts[:, None])

        if high - low > 1e-9 * config.total:
            axis = f"{name}, the rest in proportion"
            yield component(name, index, (low, high), apply=dosed, axis=axis, levels=levels)


@moves_of.register
def _(config: configs.RotationParameterConfig, value: Array) -> Iterator[Move]:
    def turned(axis: Array, values: Array, degrees: Array) -> Array:
        turns = Rotation.from_rotvec(degrees[:, None] * axis, degrees=True)
        moved = Rotation.from_quat(values, scalar_first=config.scalar_first) * turns
        return moved.as_quat(canonical=True, scalar_first=config.scalar_first)

    most = min(180.0, 2 * np.degrees(config.max_angle or np.pi))
    for name, axis in zip("xyz", np.eye(3), strict=True):
        yield _turn(f"turn about its own {name} axis", most, partial(turned, axis))


@moves_of.register
def _(config: configs.SphereParameterConfig, value: Array) -> Iterator[Move]:
    most, names = min(180.0, np.degrees(_diameter(config.manifold))), config.components
    if config.size == 2:
        apply = partial(motions.turn_rows, 2, 0, 1)
        yield _turn(f"turn from {names[0]} towards {names[1]}", most, apply)
        return
    # In a patch around one axis, the way towards that axis is another at every point.
    for index in np.flatnonzero(np.abs(value) < (0.9 if most < 90 else 1 - 1e-12)).tolist():
        yield _turn(f"tilt towards {names[index]}", most, partial(motions.tilt_vector, index))


@moves_of.register
def _(config: configs.GrassmannParameterConfig, value: Array) -> Iterator[Move]:
    for index in range(config.size):
        apply = partial(motions.tilt_subspace, config.size, index)
        yield _turn(f"tilt towards axis {index}", 90.0, apply)


def _planes(size: int) -> Iterator[tuple[int, int]]:
    return combinations(range(size), 2) if size <= 6 else pairwise(range(size))


@moves_of.register
def _(config: configs.StiefelParameterConfig, value: Array) -> Iterator[Move]:
    for first, second in _planes(config.size):
        apply = partial(motions.turn_rows, config.size, first, second)
        yield _turn(f"turn from axis {first} towards axis {second}", 180.0, apply)


@moves_of.register
def _(config: configs.SPDParameterConfig, value: Array) -> Iterator[Move]:
    spectra, size = motions.Spectra(config.manifold), config.size
    names = ["middle direction" if size == 3 else f"direction {k + 1}" for k in range(size)]
    names[-1], names[0] = "softest direction", "stiffest direction"
    axes = spectra.of(value[None])[1][0]

    def eigenvalue(k: int, values: Array) -> Array:
        return np.log10(spectra.of(values)[0][:, k])

    for k, name in enumerate(names):
        yield Move(
            name,
            f"{name}: eigenvalue along {direction(axes[:, k])}",
            tuple(np.log10(config.eigenvalue_bounds)),
            partial(spectra.set_eigenvalue, k),
            partial(eigenvalue, k),
            to_user=partial(np.power, 10.0),
            log=True,
        )
    for first, second in _planes(size):
        start, end = (names[k].removesuffix(" direction") for k in (first, second))
        apply = partial(spectra.turn_axes, first, second)
        yield _turn(f"turn of {start} towards {end}", 90.0, apply)
