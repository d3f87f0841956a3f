"""Which campaign a result belongs to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from ax_manifold.parameters.choices import SpecialChoiceConfig, checked_target, checked_values


@dataclass(frozen=True)
class TaskParameterConfig(SpecialChoiceConfig):
    """Names related campaigns, such as last year's with another supplier.

    Suggestions and recommendations are for the target. The others teach as much as they prove to
    have in common with it, in whatever units they were measured.

    Args:
        name: The parameter's name.
        values: The campaigns, all strings or all numbers.
        target: The one that is being run. A trial that gives no value belongs to it.
    """

    name: str
    values: Sequence[Any]
    target: Any
    kind: ClassVar[str] = "task"

    def _checked_fields(self) -> dict[str, Any]:
        values = checked_values("values", self.values)
        return {"values": tuple(values), "target": checked_target(self.target, values)}

    @property
    def _values(self) -> list[Any]:
        return list(self.values)

    def _stored(self) -> dict[str, Any]:
        return {"name": self.name, "values": self._values, "target": self.target}
