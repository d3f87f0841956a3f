"""Which candidates lie in the domain, once their rounding is undone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from ax.core.parameter import ChoiceParameter, FixedParameter, RangeParameter
from scipy.spatial import KDTree
from torch import Tensor

from ax_manifold.campaign.history import History
from ax_manifold.campaign.request import Pool
from ax_manifold.domains.constrained import Constrained
from ax_manifold.errors import ManifoldInputError, listed
from ax_manifold.manifolds import Product
from ax_manifold.parameters.columns import Columns
from ax_manifold.parameters.rounding import unrounded_column
from ax_manifold.parameters.values import as_written, onto_rules

SINGLE_PRECISION = 2e-7  # the relative error of a number that was held as float32


def refuse(rows: Any, labels: pd.Index, cause: str) -> None:
    """Raise an error that names the candidates in a mask, if there are any."""
    if np.any(rows := np.asarray(rows)):
        shown = listed(labels[rows].tolist())
        raise ManifoldInputError(f"Candidates {shown} {cause}. Mend them, or leave them out.")


def pool_of(
    history: History,
    table: Mapping[str, np.ndarray],
    labels: pd.Index,
    fixed: Mapping[str, Any],
    offered: int,
) -> tuple[Pool, list[str]]:
    """The candidates that lie in the domain, and warnings of values that were moved far.

    Args:
        history: The experiment.
        table: The values of each parameter and component.
        labels: What the user calls each row.
        fixed: Values that all suggestions have.
        offered: How many rows the user gave.
    """
    columns = history.columns
    parameters, absent = columns.search_space.parameters, np.full(len(labels), np.nan)
    on_manifolds = {c for config in columns.space.manifolds.values() for c in config.components}
    values = {
        name: column if name in on_manifolds else unrounded_column(parameters[name], column)
        for name, column in table.items()
        if name in columns.index or isinstance(parameters[name], FixedParameter)
    }
    x = columns.encode_table(len(labels), lambda name: values.get(name, absent))
    rows = _comparable(columns, x, values, labels)
    written = columns.encode_table(len(rows), lambda name: table.get(name, absent)[rows])
    encoded, domain = x[rows], columns.domain(fixed)
    x, cautions = _onto_manifolds(columns, encoded, labels[rows])
    if columns.rules:
        x = _onto_rules(history, columns, x, written)
    if fixed:
        x = _onto_fixed(columns, domain, x, fixed)
    inside = domain.admits(x)
    logarithmic = {}
    for at, p in enumerate(columns.parameters):
        if isinstance(p, RangeParameter) and p.log_scale and p.name in values:
            exact = np.where(x[:, at] == encoded[:, at], values[p.name][rows], 10 ** x[:, at])
            logarithmic[p.name] = exact[inside.numpy()]
    return Pool(x[inside], logarithmic, offered), cautions


def _comparable(
    columns: Columns, x: Tensor, values: Mapping[str, np.ndarray], labels: pd.Index
) -> np.ndarray:
    """The rows whose choices the experiment has. A gap in any row is an error."""
    for at, parameter in enumerate(columns.parameters):
        name, missing = parameter.name, x[:, at].isnan().numpy()
        if isinstance(parameter, ChoiceParameter) and name in values:
            missing &= pd.isna(values[name])
        refuse(missing, labels, f"have no valid value of {name!r}")
    kept = x.isfinite().all(-1).numpy()
    for name, parameter in columns.search_space.nontunable_parameters.items():
        if isinstance(parameter, FixedParameter) and name in values:
            kept &= pd.isna(values[name]) | (values[name] == parameter.value)
    return np.flatnonzero(kept)


def _onto_manifolds(columns: Columns, x: Tensor, labels: pd.Index) -> tuple[Tensor, list[str]]:
    points, cautions = x.clone(), []
    pairs = zip(columns.space.manifolds.items(), columns.layout.manifold.columns, strict=False)
    for (name, config), own in pairs:
        given = x[:, own]
        moved, near = config.manifold.unround(given)
        if not near.all():
            cause = f"lie off the manifold of {name!r}.{config._diagnosis(given[~near][0])}"
            refuse(~near, labels, f"{cause} {config.requirement}")
        if (far := config.manifold.moved_far(given, moved)).any():
            cautions.append(
                f"Candidates {listed(labels[far.numpy()].tolist())} are not read as written. "
                + config._caution(given[far][0], moved[far][0])
            )
        points[:, own] = moved
    return points, cautions


def _onto_rules(history: History, columns: Columns, x: Tensor, written: Tensor) -> Tensor:
    """`n x width` points, moved onto the constraints that they miss only through rounding.

    Rounded decimals excuse a missed equation, but only float32 excuses a broken inequality: the
    candidate (0.51, 0.5) under a limit of 1 on the sum does not stand for (0.505, 0.495).
    """
    domain = Constrained(columns.layout.narrowed({}), columns.bound_rules)
    rows = (domain.base.admits(x) & ~domain.contains(x)).nonzero()[:, 0]
    if len(rows) == 0:
        return x
    given, error = as_written(columns, x[rows], written[rows])
    slight = error.minimum(SINGLE_PRECISION * given.abs().clamp_min(error))
    equations = torch.as_tensor(domain.rules.equal)
    near = (domain.could_obey(given, slight) | equations).all(-1)
    points, rows = x.clone(), rows[near]
    if len(rows) > 0:
        given, error = given[near], error[near]
        points[rows] = onto_rules(domain, x[rows], given, error)
        # A trial that rounds to a candidate is that candidate, wherever it met the rules.
        tried = columns.encode([trial.settings for trial in history.trials])
        if len(tried := tried[tried.isfinite().all(-1)]) > 0:
            nearest = tried[KDTree(tried.numpy()).query(given.numpy())[1]]
            same = ((nearest - given).abs() <= error).all(-1) & domain.contains(nearest)
            points[rows[same]] = nearest[same]
    return points


def _onto_fixed(columns: Columns, domain: Product, x: Tensor, fixed: Mapping[str, Any]) -> Tensor:
    """`n x width` points, moved onto the `fixed` values that they miss by float32's error."""
    held = [columns.index[name] for name in fixed if name in columns.index]
    target = columns.encode([fixed])[:, held]
    alike = torch.isclose(x[:, held], target, rtol=2 * SINGLE_PRECISION, atol=0).all(-1)
    points, rows = x.clone(), alike & ~domain.admits(x)
    if rows.any():
        nearest = domain.snap(domain.confine(x[rows]))
        slight = (nearest - x[rows]).norm(dim=-1) <= 10 * SINGLE_PRECISION * x[rows].norm(dim=-1)
        points[rows] = torch.where(slight[:, None], nearest, x[rows])
    return points
