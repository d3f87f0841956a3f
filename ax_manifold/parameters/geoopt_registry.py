"""geoopt geometries as plain data. Only registered classes are ever rebuilt."""

from __future__ import annotations

import math
from typing import Any, TypeVar

import geoopt
import numpy as np
import torch
from geoopt.manifolds.symmetric_positive_definite import SPDMetric

from ax_manifold.errors import ManifoldInputError
from ax_manifold.manifolds.foreign.translate import BUILT_IN

Geometry = TypeVar("Geometry", bound=type)

_BUILT_IN = {f"geoopt.{cls.__name__}": cls for cls in BUILT_IN}
_REGISTERED: dict[str, type] = {}
_MODULE_STATE = frozenset(vars(torch.nn.Module()))
_DTYPES = {
    str(dtype): dtype
    for dtype in (torch.float16, torch.float32, torch.float64, torch.int32, torch.int64, torch.bool)
}


def _name(cls: type) -> str:
    return f"geoopt.{cls.__name__}" if cls in BUILT_IN else f"{cls.__module__}.{cls.__qualname__}"


def register_geometry(cls: Geometry) -> Geometry:
    """Let `GeooptParameterConfig` use and store your subclass of `geoopt.Manifold`.

    Call it, or use it as a decorator, in every program that configures or loads the experiment.
    An instance is stored as its attributes, and rebuilt from them without a call to `__init__`.
    """
    if not (isinstance(cls, type) and issubclass(cls, geoopt.Manifold)):
        raise ManifoldInputError(
            f"register_geometry takes a subclass of geoopt.Manifold, not {cls!r:.80}. "
            "Give the class itself."
        )
    if cls not in BUILT_IN:
        _REGISTERED[_name(cls)] = cls
    return cls


def registered() -> tuple[type, ...]:
    """The geometry classes that users have registered."""
    return tuple(_REGISTERED.values())


def _lookup(name: str) -> type:
    if cls := _BUILT_IN.get(name) or _REGISTERED.get(name):
        return cls
    # A class may have moved since, as from a notebook to a module.
    short = name.rpartition(".")[2]
    matches = [cls for cls in _REGISTERED.values() if cls.__name__ == short]
    if len(matches) != 1:
        raise ValueError(
            f"the geometry {name!r:.100} is not registered. Define or import its class, and call "
            "ax_manifold.register_geometry on it before loading"
        )
    return matches[0]


def describe(geometry: geoopt.Manifold) -> dict[str, Any]:
    """The class and the state of a geometry, for JSON."""
    cls = type(geometry)
    if cls.__module__.startswith("geoopt.manifolds.siegel"):
        raise ValueError(f"{cls.__name__} has complex points. Give a geometry with real ones")
    if cls not in BUILT_IN and _REGISTERED.get(_name(cls)) is not cls:
        raise ValueError(
            f"the geometry's class is not registered. Call register_geometry({cls.__name__}) first"
        )
    if cls is geoopt.Scaled:  # its constructor makes its methods
        state = {"base": geometry.base, "scale": geometry.scale}
    else:
        state = {key: value for key, value in vars(geometry).items() if key not in _MODULE_STATE}
        state |= (
            vars(geometry)["_parameters"] | vars(geometry)["_buffers"] | vars(geometry)["_modules"]
        )
    return {"class": _name(cls), "state": {key: _encode(key, state[key]) for key in sorted(state)}}


def _encode(key: str, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, geoopt.Manifold):
        return describe(value)
    if isinstance(value, torch.Tensor) and str(value.dtype) in _DTYPES:
        return {"tensor": _encode(key, value.tolist()), "dtype": str(value.dtype)}
    if isinstance(value, np.ndarray) and value.dtype.kind in "bif":
        return {"array": _encode(key, value.tolist())}
    if isinstance(value, SPDMetric):
        return {"metric": value.value}
    if isinstance(value, slice):
        return {"slice": [value.start, value.stop, value.step]}
    if isinstance(value, dict):
        return {"dict": [_encode(key, list(item)) for item in value.items()]}
    if isinstance(value, list | tuple | torch.nn.ModuleList):
        items = [_encode(key, item) for item in value]
        if isinstance(value, list):
            return items
        return {"tuple" if isinstance(value, tuple) else "modules": items}
    raise ValueError(
        f"the geometry's attribute {key!r} is a {type(value).__name__}, which cannot be stored. "
        "Keep numbers, strings, arrays and geometries in attributes, and make functions methods"
    )


def rebuild(description: Any, double: bool = False) -> geoopt.Manifold:
    """The inverse of `describe`, on the CPU. `double` gives the same numbers in float64."""
    match description:
        case {"class": str(name), "state": dict(stored)}:
            cls = _lookup(name)
        case _:
            raise ValueError(f"{description!r:.80} describes no geometry")
    state = {key: _decode(value, double) for key, value in stored.items()}
    if cls is geoopt.Scaled:
        scaled = geoopt.Scaled(state["base"])
        scaled.register_buffer("_scale", state["scale"])
        return scaled
    geometry: geoopt.Manifold = object.__new__(cls)
    torch.nn.Module.__init__(geometry)
    for key, value in state.items():
        if key in _MODULE_STATE or key.startswith("__") or callable(getattr(cls, key, None)):
            raise ValueError(f"the geometry's attribute {key!r:.60} would hide a method. Rename it")
        if isinstance(value, torch.Tensor):
            geometry.register_buffer(key, value)
        elif isinstance(value, torch.nn.Module):
            geometry.add_module(key, value)
        else:
            vars(geometry)[key] = value
    return geometry


def _decode(value: Any, double: bool) -> Any:
    match value:
        case list():
            return [_decode(item, double) for item in value]
        case {"float": text}:
            return float(text)
        case {"tensor": numbers, "dtype": dtype}:
            tensor = torch.tensor(_decode(numbers, double), dtype=_DTYPES[dtype])
            return tensor.double() if double and tensor.is_floating_point() else tensor
        case {"array": numbers}:
            return np.array(_decode(numbers, double))
        case {"metric": metric}:
            return SPDMetric(metric)
        case {"slice": limits}:
            return slice(*limits)
        case {"dict": items}:
            return dict(_decode(items, double))
        case {"tuple": items}:
            return tuple(_decode(items, double))
        case {"modules": items}:
            return torch.nn.ModuleList(_decode(items, double))
        case dict():
            return rebuild(value, double)
    return value
