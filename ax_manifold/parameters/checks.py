"""Checks on what users pass to configs. They raise `ValueError`; callers add the name."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import torch

from ax_manifold.parameters.labels import is_labelled

Pair = tuple[float, float]
MOST_AT_ONCE = 10_000  # trials or points from one call


def whole_number(label: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ValueError(f"{label} must be a whole number, not {value!r}")
    if not least <= int(value) <= most:
        raise ValueError(f"{label} is {value}, outside its limits. Choose from {least} to {most}")
    return int(value)


def positive_number(label: str, value: Any, most: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{label} must be a positive finite number, not {value!r}")
    if float(value) > most:
        raise ValueError(f"{label} is {value}, but must be at most {most:.6g} (radians)")
    return float(value)


def _untensored(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.tolist()
    if is_labelled(value):  # whose labels nobody has read
        raise TypeError
    return [_untensored(item) for item in value] if isinstance(value, list | tuple) else value


def finite_array(label: str, value: Any) -> np.ndarray:
    """A new float64 array from a list, tuple, array or tensor."""
    try:
        array = np.asarray(_untensored(value))
        if array.dtype.kind not in "iufO":
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{label} must be a plain array of real numbers, not {value!r:.80}"
        ) from None
    if not np.isfinite(array).all():
        raise ValueError(f"{label} holds NaN, infinity or None. Give finite numbers")
    return array


def pairs(label: str, value: Any, size: int, allow_equal: bool = False) -> tuple[Pair, ...]:
    """One (low, high) pair for each component, from one pair or from `size` of them."""
    is_pair = isinstance(value, pd.Series) and value.dtype.kind != "O"  # such as min and max
    array = finite_array(label, value.to_numpy() if is_pair else value)
    if array.shape not in ((2,), (size, 2)):
        many = f" or {size} such pairs" if size > 1 else ""
        raise ValueError(f"{label} has shape {array.shape}. Give one (low, high) pair{many}")
    result = tuple((low, high) for low, high in np.broadcast_to(array, (size, 2)).tolist())
    for low, high in result:
        if low > high or (low == high and not allow_equal):
            raise ValueError(f"{label} holds the empty range ({low}, {high}). Put the lower first")
    return result
