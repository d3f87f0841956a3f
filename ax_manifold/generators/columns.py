"""Between an Ax search space and rows of numbers."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from ax.core.data import MAP_KEY
from ax.core.parameter import (
    ChoiceParameter,
    DerivedParameter,
    FixedParameter,
    Parameter,
    ParameterType,
    RangeParameter,
)
from ax.core.search_space import SearchSpace, SearchSpaceDigest
from scipy.special import expit, logit
from torch import Tensor

from ax_manifold.errors import ManifoldInputError
from ax_manifold.generators.layout import Layout
from ax_manifold.manifolds import Product
from ax_manifold.manifolds.branched import Branch, Branched
from ax_manifold.manifolds.linalg import as_double
from ax_manifold.manifolds.polytope import LinearConstraints
from ax_manifold.parameters.hierarchy import conditions_of, is_present
from ax_manifold.parameters.space import ManifoldSpace

MOST_LEVELS = 10_000  # a finer grid than this is searched as if it were continuous, then rounded


def column_order(space: ManifoldSpace, names: Collection[str]) -> list[str]:
    """An order of our own, so that a seed gives the same trials however columns are listed."""
    components = [c for config in space.manifolds.values() for c in config.components if c in names]
    return components + sorted(set(names) - set(components), key=lambda name: (len(name), name))


def _to_numbers(parameter: Any, values: Sequence[Any]) -> np.ndarray:
    """Values on the scale that models see, and NaN for those that have no place on it."""
    if isinstance(parameter, ChoiceParameter):
        if not parameter.is_numeric:
            positions = {value: position for position, value in enumerate(parameter.values)}
            return np.array([positions.get(value, math.nan) for value in values], dtype=float)
        if not parameter.is_ordered:
            values = [value if value in parameter.values else None for value in values]
    numbers = np.array([None if isinstance(v, str) else v for v in values], dtype=float)
    if parameter.log_scale or getattr(parameter, "logit_scale", False):
        with np.errstate(all="ignore"):
            numbers = np.log10(numbers) if parameter.log_scale else logit(numbers)
    return np.where(np.isfinite(numbers), numbers, math.nan)


def _to_value(parameter: Any, number: float) -> Any:
    if isinstance(parameter, ChoiceParameter):
        return parameter.values[np.abs(_to_numbers(parameter, parameter.values) - number).argmin()]
    if parameter.log_scale or parameter.logit_scale:
        number = 10**number if parameter.log_scale else expit(number)
    number = round(number) if parameter.parameter_type == ParameterType.INT else number
    return parameter.cast(min(max(number, parameter.lower), parameter.upper))


def _levels(parameter: Any) -> Sequence[float] | None:
    """The numbers that a discrete parameter can take."""
    if isinstance(parameter, ChoiceParameter):
        return _to_numbers(parameter, parameter.values).tolist()
    low, high = parameter.lower, parameter.upper
    if parameter.parameter_type == ParameterType.INT:
        if not parameter.log_scale:
            return range(low, high + 1)
        # Every small value, and large ones as densely as a model can tell them apart.
        small = np.arange(low, min(high, low + MOST_LEVELS) + 1)
        values = np.union1d(small, np.geomspace(low, high, MOST_LEVELS).round())
        return np.log10(values).tolist()
    if parameter.digits is not None and (high - low) * 10**parameter.digits <= MOST_LEVELS:
        count = round((high - low) * 10**parameter.digits) + 1
        values = np.linspace(low, high, count).round(parameter.digits)
        return _to_numbers(parameter, values.tolist()).tolist()
    return None


class Columns:
    """The tunable parameters as the columns of a matrix. The search space is only read.

    Choices become numbers and log scales are applied. Components stay in the user's units.

    Args:
        space: The manifolds among the parameters.
        search_space: Ax's.
        progression: The range of a further, last column, for results at different steps.

    Attributes:
        names: The columns' names, without the progression.
        layout: The manifold that the columns make up.
    """

    def __init__(
        self,
        space: ManifoldSpace,
        search_space: SearchSpace,
        progression: tuple[float, float] | None = None,
    ) -> None:
        self.search_space, self.progression = search_space, progression
        self.conditions = conditions_of(search_space)
        self.names = column_order(space, search_space.tunable_parameters)
        self.parameters: list[Any] = [search_space.parameters[name] for name in self.names]
        self.index = {name: column for column, name in enumerate(self.names)}
        self.levels = {
            i: levels for i, p in enumerate(self.parameters) if (levels := _levels(p)) is not None
        }
        self.bounds = [self._bounds(column) for column in range(len(self.names))]
        self.bounds += [progression] if progression else []
        self.unordered = [
            i for i, p in enumerate(self.parameters) if not getattr(p, "is_ordered", True)
        ]
        self.layout = Layout(
            space,
            self.names,
            self.bounds,
            self.levels,
            self.unordered,
            self._branches(),
            self._constraints(),
        )

    def _bounds(self, column: int) -> tuple[float, float]:
        parameter = self.parameters[column]
        if isinstance(parameter, ChoiceParameter):
            return min(self.levels[column]), max(self.levels[column])
        ends = [parameter.lower, parameter.upper]
        if parameter.log_scale or parameter.logit_scale:
            ends = _to_numbers(parameter, ends).tolist()
        return ends[0], ends[1]

    def _branches(self) -> list[Branch]:
        members: dict[tuple[str, Any], list[int]] = {}
        for name, column in self.index.items():
            for choice, value in self.conditions.get(name, {}).items():
                members.setdefault((choice, value), []).append(column)
        return [
            Branch(self.index[choice], self._number(choice, value), columns)
            for (choice, value), columns in members.items()
        ]

    def _constraints(self) -> LinearConstraints | None:
        if not (constraints := self.search_space.parameter_constraints):
            return None
        matrix = torch.zeros(len(constraints), len(self.bounds), dtype=torch.float64)
        for row, constraint in zip(matrix, constraints, strict=True):
            weights = constraint.constraint_dict
            row[[self.index[name] for name in weights]] = as_double(list(weights.values()))
        limits, equal = zip(*((c.bound, c.is_equality) for c in constraints), strict=True)
        return LinearConstraints(matrix, as_double(limits), torch.tensor(equal))

    def _number(self, name: str, value: Any) -> float:
        return float(_to_numbers(self.search_space.parameters[name], [value])[0])

    def digest(self) -> SearchSpaceDigest:
        """The columns as Ax's `Acquisition` reads them."""
        return SearchSpaceDigest(
            feature_names=self.names + [MAP_KEY] * bool(self.progression), bounds=self.bounds
        )

    def encode(self, points: Sequence[Mapping[str, Any]]) -> Tensor:
        """`n x width` numbers, at the last step. A point that no model can read holds NaN."""
        x = np.empty((len(points), len(self.bounds)))
        for column, parameter in enumerate(self.parameters):
            name, backfill = parameter.name, parameter.backfill_value
            values = [point.get(name) for point in points]
            if backfill is not None:
                values = [backfill if value is None else value for value in values]
            x[:, column] = _to_numbers(parameter, values)
        if self.progression:
            x[:, -1] = self.progression[1]
        manifold, rows = self.layout.manifold, torch.from_numpy(x)
        rows = manifold.rested(rows) if isinstance(manifold, Branched) else rows
        for name, parameter in self.search_space.nontunable_parameters.items():
            if isinstance(parameter, FixedParameter) and points:
                rows[[p.get(name, parameter.value) != parameter.value for p in points]] = math.nan
        return rows

    def decode(self, row: Iterable[float]) -> dict[str, Any]:
        """The parameterization that a row stands for, without the parameters absent there."""
        values = {p.name: _to_value(p, x) for p, x in zip(self.parameters, row, strict=False)}
        for name, parameter in self.search_space.nontunable_parameters.items():
            values[name] = (
                parameter.compute(values)
                if isinstance(parameter, DerivedParameter)
                else parameter.value
            )
        names = self.search_space.parameters
        return {name: values[name] for name in names if is_present(self.conditions, name, values)}

    def domain(self, fixed: Mapping[str, Any] | None = None) -> Product:
        """Where suggestions lie. Fixing a dependent parameter fixes the choices that it needs."""
        disabled = {p.name: p.default_value for p in self.parameters if p.is_disabled}
        held = dict(fixed or {})
        for name, value in list(held.items()):
            self._check_fixed(name, value)
            for choice, needed in self.conditions.get(name, {}).items():
                if held.setdefault(choice, needed) != needed:
                    raise ManifoldInputError(
                        f"Parameter {name!r} is fixed, but exists only where {choice!r} is "
                        f"{needed!r}, not {held[choice]!r}. Fix one or the other."
                    )
        held = disabled | held
        numbers = {self.index[n]: self._number(n, v) for n, v in held.items() if n in self.index}
        if self.progression:
            numbers[len(self.names)] = self.progression[1]
        return self.layout.domain(numbers)

    def _check_fixed(self, name: str, value: Any) -> None:
        parameter: Parameter | None = self.search_space.parameters.get(name)
        if parameter is None:
            raise ManifoldInputError(f"The fixed parameter {name!r} is unknown. Check its name.")
        if isinstance(parameter, DerivedParameter):
            raise ManifoldInputError(
                f"Parameter {name!r} is derived, and cannot be fixed. Fix what it is derived from."
            )
        whole = isinstance(parameter, RangeParameter) and isinstance(value, int)
        if not parameter.validate(parameter.cast(value) if whole else value):
            raise ManifoldInputError(
                f"The fixed value {value!r:.80} is outside {parameter!r:.200}. Choose one inside."
            )
