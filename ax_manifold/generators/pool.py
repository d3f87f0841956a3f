"""A pool of candidates as rows of numbers, read a column at a time."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import torch
from ax.core.parameter import ChoiceParameter, RangeParameter
from torch import Tensor

from ax_manifold.errors import ManifoldInputError, listed
from ax_manifold.generators.columns import Columns
from ax_manifold.parameters import ManifoldParameterConfig

MOST_CANDIDATES = 2_000_000


def _refuse(rows: Any, frame: pd.DataFrame, cause: str) -> None:
    if np.any(rows := np.asarray(rows)):
        labels = listed(frame.index[rows].tolist())
        raise ManifoldInputError(f"Candidates {labels} {cause}. Mend them, or leave them out.")


def _as_frame(candidates: Any) -> pd.DataFrame:
    if not isinstance(candidates, pd.DataFrame):
        rows = list(candidates) if isinstance(candidates, Iterable) else [None]
        if not all(isinstance(row, Mapping) for row in rows):
            raise ManifoldInputError(
                f"candidates takes a list of dicts or a DataFrame, not {candidates!r:.80}."
            )
        candidates = pd.DataFrame(rows)
    if len(candidates) > MOST_CANDIDATES:
        raise ManifoldInputError(f"candidates has over {MOST_CANDIDATES} rows. Pass a part of it.")
    if repeated := candidates.columns[candidates.columns.duplicated()].tolist():
        raise ManifoldInputError(f"candidates has the columns {listed(repeated)} twice. Keep one.")
    return candidates


def _components(config: ManifoldParameterConfig, cells: np.ndarray) -> np.ndarray:
    """`n x width` components of whole values, and NaN for an empty cell."""
    manifold = config.manifold
    with suppress(TypeError, ValueError):
        stacked = torch.from_numpy(np.array(cells.tolist(), dtype=float))
        if stacked.shape[1:] == manifold.shape:
            packed = manifold.pack(stacked)
            # Values with more entries than components are otherwise checked one by one.
            if torch.allclose(manifold.unpack(packed), stacked, rtol=1e-9, atol=1e-12):
                return packed.numpy()
    rows = np.full((len(cells), manifold.width), np.nan)
    with config._naming_errors():
        for row, cell in zip(rows, cells, strict=True):
            if cell is not None and not (isinstance(cell, float) and cell != cell):
                row[:] = config._to_point(cell).numpy()
    return rows


class Pool:
    """The candidates that lie in the domain. Other columns of theirs are passed over.

    Args:
        columns: The experiment's.
        candidates: Parameterizations in either spelling, or a frame of them.
        fixed: Values that all suggestions have. They complete candidates that lack them.

    Attributes:
        x: `n x width` points, of which there may be none.
    """

    def __init__(self, columns: Columns, candidates: Any, fixed: Mapping[str, Any]) -> None:
        frame, space = _as_frame(candidates), columns.space
        table = {name: frame[name].to_numpy() for name in columns.names if name in frame}
        for name, values in table.items():
            if values.dtype == object and columns.search_space[name].is_numeric:
                table[name] = pd.to_numeric(values, errors="coerce")
        for name, config in space.arrays.items():
            if name in frame and name not in table:
                whole = _components(config, frame[name].to_numpy())
                for part, values in zip(config.components, whole.T, strict=True):
                    table[part] = np.where(np.isnan(values), table.get(part, np.nan), values)
        table = {name: np.full(len(frame), value) for name, value in fixed.items()} | table
        lacking = [n for n in columns.names if n not in table and not columns.conditions.get(n)]
        if lacking and len(frame) > 0:
            raise ManifoldInputError(
                f"The candidates lack the parameters {listed(space.owners_of(lacking))}. Add them, "
                f"or fix them. Found {listed(list(frame.columns))}."
            )
        absent = np.full(len(frame), np.nan)
        try:
            x = columns.encode_table(len(frame), lambda name: table.get(name, absent))
        except (TypeError, ValueError) as error:
            raise ManifoldInputError(
                f"A candidate holds a value that is not valid ({error})."
            ) from None
        for column, parameter in enumerate(columns.parameters):
            name, missing = parameter.name, x[:, column].isnan().numpy()
            # A choice that is not on offer only puts a candidate outside the domain.
            if isinstance(parameter, ChoiceParameter) and name in table:
                missing &= pd.isna(table[name])
            _refuse(missing, frame, f"have no valid value of {name!r}")
        rows = x.isfinite().all(-1).nonzero()[:, 0]
        x, frame, pairs = x[rows], frame.iloc[rows.numpy()], space.manifolds.items()
        for (name, config), own in zip(pairs, columns.layout.manifold.columns, strict=False):
            points, near = config.manifold.unround(x[:, own])
            if not near.all():
                first = config._diagnosis(x[~near][0, own])
                _refuse(
                    ~near, frame, f"lie off the manifold of {name!r}.{first} {config.requirement}"
                )
            x[:, own] = points
        domain = columns.domain(fixed)
        inside = domain.admits(x)
        self.x = x[inside]
        self._logarithmic = {
            p.name: table[p.name][rows[inside].numpy()]
            for p in columns.parameters
            if isinstance(p, RangeParameter) and p.log_scale and p.name in table
        }

    def exact_values(self, point: Tensor) -> dict[str, Any]:
        """The values of a member that its logarithms would not give back to the last bit."""
        if not self._logarithmic:
            return {}
        row = int((self.x == point[: self.x.shape[1]].cpu()).all(-1).int().argmax())
        return {name: values[row] for name, values in self._logarithmic.items()}
