"""What has been read of an experiment, kept for as long as it cannot have changed."""

from __future__ import annotations

import json
import weakref
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np
import torch
from ax.core import Arm, Experiment, SearchSpace
from ax.core.parameter import ChoiceParameter, DerivedParameter, FixedParameter, RangeParameter
from torch import Tensor

from ax_manifold.generators import internals
from ax_manifold.parameters.columns import Columns
from ax_manifold.parameters.rules import rule_of
from ax_manifold.parameters.space import ManifoldSpace

T = TypeVar("T")
_KEPT: dict[int, dict[str, tuple[Any, Any]]] = {}  # by the `id` of a living owner
_SHARED = ("name", "parameter_type", "backfill_value", "default_value", "is_hierarchical")
_FIELDS = {
    RangeParameter: attrgetter(*_SHARED, "lower", "upper", "log_scale", "logit_scale", "digits"),
    ChoiceParameter: attrgetter(*_SHARED, "is_ordered", "log_scale"),
    FixedParameter: attrgetter(*_SHARED, "value"),
    DerivedParameter: attrgetter("name", "parameter_type", "expression_str"),
}


def _kept(owner: Any, label: str, key: Any, make: Callable[[], T]) -> T:
    """What `make` gave the last time, if `key` is still equal."""
    if id(owner) not in _KEPT:
        _KEPT[id(owner)] = {}
        weakref.finalize(owner, _KEPT.pop, id(owner), None)
    kept = _KEPT[id(owner)]
    if label not in kept or kept[label][0] != key:
        kept[label] = key, make()
    return kept[label][1]


def recorded_space(experiment: Experiment) -> ManifoldSpace | None:
    """`internals.space_of`, without building the configs anew."""
    text = json.dumps(internals.properties(experiment).get(internals.KEY))
    return _kept(experiment, "space", text, lambda: internals.space_of(experiment))


def _contents(search_space: SearchSpace) -> list[Any]:
    """All that `Columns` reads. Ax's parameters can be changed in place."""
    contents: list[Any] = [repr(each) for each in search_space.parameter_constraints]
    for p in search_space.parameters.values():
        contents += [(_FIELDS.get(type(p)) or repr)(p), tuple(getattr(p, "values", ()))]
        contents += [repr(p.dependents)] if p.is_hierarchical else []
    return contents


def columns_of(space: ManifoldSpace, search_space: SearchSpace, has_steps: bool = False) -> Columns:
    """The columns, and with them all that has been worked out about their domain."""

    def make() -> Columns:
        linear = [
            rule_of(each, internals.text_of(each)) for each in search_space.parameter_constraints
        ]
        # A plain copy, since one that referred to its original would keep that alive for ever.
        parameters = [each.clone() for each in search_space.parameters.values()]
        constraints = [each.clone() for each in search_space.parameter_constraints]
        return Columns(space, SearchSpace(parameters, constraints), linear, has_steps)

    rules = space.parameter_constraints, space.offered
    key = space.arrays, space.choices, rules, _contents(search_space)
    return _kept(search_space, f"columns {has_steps}", key, make)


def projected(columns: Columns, points: Sequence[Mapping[str, Any]]) -> tuple[Tensor, np.ndarray]:
    """`n x width` points, projected where rounding moved them off their manifolds.

    Returns:
        The points, and for each the position of the first manifold that it is far from, or -1.
    """
    x, off = columns.encode(points), np.full(len(points), -1)
    rows = np.flatnonzero(x.isfinite().all(-1))
    pairs = zip(columns.space.manifolds.values(), columns.layout.manifold.columns, strict=False)
    for position, (config, own) in reversed(list(enumerate(pairs))):
        x[rows[:, None], own], near = config.manifold.unround(x[rows[:, None], own])
        off[rows[~near.numpy()]] = position
    return x, off


def points_of(columns: Columns, arms: Sequence[Arm]) -> tuple[Tensor, np.ndarray]:
    """The `projected` points of some arms, each worked out once."""
    known: dict[int, tuple[Arm, np.ndarray, int]] = _kept(columns, "arms", None, dict)
    if new := [arm for arm in arms if id(arm) not in known]:
        x, off = projected(columns, [internals.values_of(arm) for arm in new])
        # An arm cannot be changed, and holding it keeps its `id` from being reused.
        known |= {id(entry[0]): entry for entry in zip(new, x.numpy(), off, strict=True)}
    entries = [known[id(arm)] for arm in arms]
    points = np.array([entry[1] for entry in entries]).reshape(len(arms), len(columns.bounds))
    return torch.from_numpy(points), np.array([entry[2] for entry in entries], dtype=int)
