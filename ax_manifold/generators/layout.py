"""How columns of numbers make up a product of manifolds."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import torch

from ax_manifold.errors import ManifoldInputError
from ax_manifold.manifolds import Box, Manifold, Product
from ax_manifold.manifolds.branched import Branch, Branched
from ax_manifold.manifolds.categorical import Categorical
from ax_manifold.manifolds.linalg import as_double
from ax_manifold.manifolds.polytope import LinearConstraints
from ax_manifold.parameters.space import ManifoldSpace


class Layout:
    """The manifolds of `space`, one box of all ordered parameters, and each unordered choice.

    Args:
        space: The manifolds among the columns.
        names: The columns' names.
        bounds: Their ranges. One more than there are names is the step of a learning curve. It is
            a factor of its own, so that its arrival changes no embedding.
        levels: The values of each discrete column.
        unordered: The columns whose values have no order.
        branches: The columns that depend on a choice.
        constraints: Linear constraints on all columns, which involve only the box.

    Attributes:
        manifold: The product, without the constraints.
        names: The manifolds' names. They are the first factors.
        box: The box's index among the factors, if there is one.
    """

    def __init__(
        self,
        space: ManifoldSpace,
        names: Sequence[str],
        bounds: Sequence[tuple[float, float]],
        levels: Mapping[int, Sequence[float]],
        unordered: Collection[int],
        branches: Sequence[Branch],
        constraints: LinearConstraints | None,
    ) -> None:
        self.space, self.names, self.constraints = space, list(space.manifolds), constraints
        free = {name: column for column, name in enumerate(names)}
        factors: list[Manifold] = [config.manifold for config in space.manifolds.values()]
        columns = [[free.pop(name) for name in c.components] for c in space.manifolds.values()]
        ranges = [column for column in free.values() if column not in unordered]
        self.box = len(factors) if ranges else None
        if ranges:
            stepped = {i: levels[column] for i, column in enumerate(ranges) if column in levels}
            factors.append(Box([bounds[column] for column in ranges], stepped))
            columns.append(ranges)
        if not factors and not unordered:
            raise ManifoldInputError("The experiment has no parameter that can vary. Add one.")
        for column in (*unordered, *range(len(names), len(bounds))):
            factors.append(Categorical(levels[column]) if column in levels else Box([bounds[-1]]))
            columns.append([column])
        self.manifold = Product(factors, columns)
        if branches:
            resting = self.manifold.join([_resting(factor) for factor in factors])
            self.manifold = Branched(factors, columns, branches, resting)

    def domain(self, fixed: Mapping[int, float]) -> Product:
        """The part of `manifold` that meets the constraints and has the `fixed` columns."""
        if not fixed and self.constraints is None:
            return self.manifold
        factors = list(self.manifold.factors)
        for index, columns in enumerate(self.manifold.columns):
            factor = factors[index]
            if isinstance(factor, Box) and index == self.box and self.constraints is not None:
                matrix, limits, equal = self.constraints
                factor = factor.under(LinearConstraints(matrix[:, columns], limits, equal))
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


def _resting(factor: Manifold) -> torch.Tensor:
    middle = factor.center()
    return factor.sample(1, torch.Generator().manual_seed(0))[0] if middle is None else middle


def check_not_empty(domain: Product) -> None:
    for factor in domain.factors:
        if isinstance(factor, Box) and factor.constraints is not None:
            try:
                factor.feasible_point()
            except ValueError as error:
                raise ManifoldInputError(f"The domain is empty: {error}.") from None
