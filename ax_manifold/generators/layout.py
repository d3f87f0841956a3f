"""How the columns of an Ax search space make up a product of manifolds."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

import pandas as pd
import torch
from ax.adapter.adapter_utils import (
    extract_equality_constraints,
    extract_inequality_constraints,
    extract_search_space_digest,
)
from ax.adapter.transforms.base import Transform
from ax.adapter.transforms.choice_encode import ChoiceToNumericChoice
from ax.adapter.transforms.log import Log
from ax.adapter.transforms.logit import Logit
from ax.adapter.transforms.remove_fixed import RemoveFixed
from ax.core.parameter import ChoiceParameter, ParameterType, RangeParameter
from ax.core.search_space import SearchSpace, SearchSpaceDigest

from ax_manifold.errors import ManifoldInputError
from ax_manifold.manifolds import Box, Manifold, Product
from ax_manifold.manifolds.categorical import Categorical
from ax_manifold.manifolds.linalg import as_double
from ax_manifold.manifolds.polytope import LinearConstraints
from ax_manifold.space import ManifoldSpace

# Nothing rescales or rounds components: they reach the generator in the user's units.
_ACTS_ON: dict[type[Transform], Callable[[Any], bool]] = {
    RemoveFixed: lambda p: not isinstance(p, RangeParameter | ChoiceParameter),
    ChoiceToNumericChoice: lambda p: isinstance(p, ChoiceParameter),
    Log: lambda p: getattr(p, "log_scale", False),
    Logit: lambda p: getattr(p, "logit_scale", False),
}
DESIGN_TRANSFORMS = list(_ACTS_ON)


def has_effect(transform: type[Transform], search_space: SearchSpace) -> bool:
    """Ax copies the search space several times for each transform, so idle ones are left out."""
    acts_on = _ACTS_ON.get(transform)
    return acts_on is None or any(map(acts_on, search_space.parameters.values()))


def column_order(space: ManifoldSpace, names: Collection[str]) -> list[str]:
    """An order of our own, so that a seed gives the same trials however columns are listed."""
    components = [c for config in space.manifolds.values() for c in config.components if c in names]
    return components + sorted(set(names) - set(components), key=lambda name: (len(name), name))


class Layout:
    """The manifolds of `space`, one box of all ordered parameters, and each unordered choice.

    `progression` names the column that Ax adds for learning curves. It is a factor of its own, so
    that its arrival changes no embedding.

    Attributes:
        manifold: Their product, over the digest's columns.
        names: The manifolds' names. They are the first factors.
        box: The box's index among the factors, if there is one.
    """

    def __init__(
        self, space: ManifoldSpace, digest: SearchSpaceDigest, progression: str | None = None
    ) -> None:
        self.space, self.names = space, list(space.manifolds)
        free = {name: column for column, name in enumerate(digest.feature_names)}
        factors: list[Manifold] = [config.manifold for config in space.manifolds.values()]
        columns = [[free.pop(name) for name in c.components] for c in space.manifolds.values()]
        apart = {*digest.categorical_features, free.get(progression or "")}
        ordered = column_order(space, free)
        ranges = [free[name] for name in ordered if free[name] not in apart]
        self.box = len(factors) if ranges else None
        if ranges:
            choices = digest.discrete_choices
            levels = {i: choices[column] for i, column in enumerate(ranges) if column in choices}
            factors.append(Box([digest.bounds[column] for column in ranges], levels))
            columns.append(ranges)
        for column in (free[name] for name in ordered if free[name] in apart):
            values = digest.discrete_choices.get(column)
            factors.append(Categorical(values) if values else Box([digest.bounds[column]]))
            columns.append([column])
        if not factors:
            raise ManifoldInputError("The experiment has no parameter that can vary. Add one.")
        self.manifold = Product(factors, columns)

    def domain(
        self, fixed: Mapping[int, float] | None, inequalities: Any, equalities: Any
    ) -> Product:
        """The part of `manifold` that meets Ax's fixed features and (matrix, limits) pairs."""
        fixed, factors = fixed or {}, list(self.manifold.factors)
        for index, columns in enumerate(self.manifold.columns):
            factor = factors[index]
            if isinstance(factor, Box):
                factor = _constrained(factor, columns, inequalities, equalities)
            held = torch.tensor([column in fixed for column in columns])
            if held.any():
                values = as_double([fixed.get(column, 0.0) for column in columns])
                if index < len(self.names):
                    self._check_fixed(self.names[index], held, values)
                if isinstance(factor, Box):
                    factor = factor.holding(held, values)
                else:
                    factor = Box(values.unsqueeze(-1).expand(-1, 2))
            factors[index] = factor
        return self.manifold.replacing(factors)

    def _check_fixed(self, name: str, held: torch.Tensor, values: torch.Tensor) -> None:
        config = self.space.manifolds[name]
        if not held.all():
            raise ManifoldInputError(f"Parameter {name!r} is fixed in part. Fix all of it or none.")
        if config.manifold.defect(values) > 1e-9 * values.norm():
            raise ManifoldInputError(
                f"Parameter {name!r} is fixed at a value off its manifold. Pass the value through "
                "space.flatten first."
            )
        if not config.manifold.contains(values):
            raise ManifoldInputError(
                f"Parameter {name!r} is fixed at a value outside its domain. Choose one inside."
            )


def _constrained(box: Box, columns: list[int], inequalities: Any, equalities: Any) -> Box:
    pairs = [(pair, equal) for pair, equal in ((inequalities, False), (equalities, True)) if pair]
    if not pairs:
        return box
    matrix = torch.cat([torch.as_tensor(a).double().cpu()[:, columns] for (a, _), _ in pairs])
    limits = torch.cat([torch.as_tensor(b).double().cpu().flatten() for (_, b), _ in pairs])
    equal = torch.tensor([equal for (a, _), equal in pairs for _ in a])
    if not matrix.any():
        return box
    levels = {column: values.tolist() for column, values in box.levels.items()}
    return Box(box.component_bounds().T, levels, LinearConstraints(matrix, limits, equal))


def check_not_empty(domain: Product) -> None:
    for factor in domain.factors:
        if isinstance(factor, Box) and factor.constraints is not None:
            try:
                factor.feasible_point()
            except ValueError as error:
                raise ManifoldInputError(f"The domain is empty: {error}.") from None


def layout_of(space: ManifoldSpace, search_space: SearchSpace) -> Layout:
    """The layout that generators will meet, so that an empty domain is refused at configuration."""
    search_space = search_space.flatten() if search_space.is_hierarchical else search_space.clone()
    for transform in DESIGN_TRANSFORMS:
        search_space = transform(search_space=search_space).transform_search_space(search_space)
    names, constraints = list(search_space.parameters), search_space.parameter_constraints
    layout = Layout(space, extract_search_space_digest(search_space, names))
    inequalities = extract_inequality_constraints(constraints, names)
    equalities = extract_equality_constraints(constraints, names)
    check_not_empty(layout.domain(None, inequalities, equalities))
    return layout


def check_search_space(space: ManifoldSpace, search_space: SearchSpace) -> None:
    """Refuse an experiment whose columns or constraints would push suggestions off a manifold."""
    constrained = {name for c in search_space.parameter_constraints for name in c.constraint_dict}
    for config in space.manifolds.values():
        needed = config.manifold.component_bounds().T.tolist()
        with config._naming_errors():
            for name, (low, high) in zip(config.components, needed, strict=True):
                _check_column(search_space.parameters.get(name), name, low, high)
                if name in constrained:
                    raise ValueError(
                        f"a linear constraint involves its component {name!r}, and cannot be "
                        "honoured on a manifold. Use the config's bounds, or an outcome constraint"
                    )


def _check_column(column: Any, name: str, low: float, high: float) -> None:
    if column is None:
        raise ValueError(
            f"the experiment has no column {name!r}. Set component_names to its columns"
        )
    if not isinstance(column, RangeParameter) or column.parameter_type != ParameterType.FLOAT:
        raise ValueError(f"column {name!r} must be a float range")
    if column.log_scale or column.logit_scale or column.digits is not None:
        raise ValueError(f"column {name!r} must be linear and not rounded to digits")
    slack = 1e-12 * max(abs(low), abs(high))
    if column.lower > low + slack or column.upper < high - slack:
        raise ValueError(
            f"column {name!r} spans [{column.lower:g}, {column.upper:g}], but the domain reaches "
            f"[{low:g}, {high:g}], and Ax would clip suggestions. Widen it, or narrow the domain"
        )


def usable_rows(search_space: SearchSpace, arms: pd.DataFrame) -> pd.Series:
    """Which arms a model can read. Unlike Ax's own test, it lets values out of range pass."""
    arms = arms.reindex(columns=list(search_space.parameters))
    usable = arms.notna().all(axis=1)
    for name, parameter in search_space.parameters.items():
        if getattr(parameter, "log_scale", False):
            usable &= arms[name] > 0
        elif getattr(parameter, "logit_scale", False):
            usable &= arms[name].between(0, 1, inclusive="neither")
        elif isinstance(parameter, ChoiceParameter):
            usable &= arms[name].isin(parameter.values) | (
                parameter.is_numeric and parameter.is_ordered
            )
        elif not isinstance(parameter, RangeParameter) and hasattr(parameter, "value"):
            usable &= arms[name] == parameter.value
    return usable
