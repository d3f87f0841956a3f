"""What one call of a client asks of our generators, past Ax, which would copy or drop it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ax_manifold.generators.pool import Pool
from ax_manifold.parameters.columns import Columns
from ax_manifold.parameters.contexts import Role


@dataclass
class Ask:
    """A call of `ManifoldClient.get_next_trials`.

    Attributes:
        feasible: Takes a flat parameterization to whether it may be suggested.
        pool: The candidates to choose among.
        fidelities: The values of the fidelity that can be paid for. None stands for all.
        batch: The points suggested so far, which are not yet trials.
    """

    feasible: Callable[[Mapping[str, Any]], bool] | None = None
    pool: Pool | None = None
    fidelities: Collection[Any] | None = None
    batch: list[Tensor] = field(default_factory=list)

    def spelled(self, columns: Columns, point: Tensor) -> dict[str, Any]:
        values = columns.decode(point.tolist())
        exact = self.pool.exact_values(point, columns.with_role(Role.SEARCHED)) if self.pool else {}
        return values | {
            name: type(values[name])(v)
            for name, v in exact.items()
            if name in values and name not in columns.contexts
        }


CURRENT: ContextVar[Ask | None] = ContextVar("ask", default=None)


@contextmanager
def asking(ask: Ask) -> Iterator[None]:
    token = CURRENT.set(ask)
    try:
        yield
    finally:
        CURRENT.reset(token)
