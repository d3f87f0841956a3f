"""Values for the columns and cells that a table lacks."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from ax_manifold.errors import ManifoldInputError
from ax_manifold.parameters.contexts import task_targets
from ax_manifold.parameters.hierarchy import is_present
from ax_manifold.parameters.values import cast
from ax_manifold.sheets.cells import Unreadable
from ax_manifold.sheets.columns import read_columns
from ax_manifold.sheets.headers import Header, Names


class ResultNames(Names):
    """The names in a table of results, which may be older than some of the experiment's columns."""

    def missing(self, header: Header) -> list[str]:
        missing = super().missing(header)
        return [name for name in missing if not (self.history.trials and name in self.optional)]

    @cached_property
    def optional(self) -> set[str]:
        return optional_columns(self)


def optional_columns(names: Names) -> set[str]:
    """The tasks, and the columns that the experiment gained late. Only a new trial needs them."""
    tasks = task_targets(names.space, names.history.columns.search_space)
    return {*tasks, *(name for group in names.history.added for name in group)}


def read_defaults(names: Names) -> dict[str, Any]:
    """The defaults, each read as a cell of its column would be, but in the experiment's units."""
    defaults = {}
    for name, given in names.given_defaults.items():
        columns, _ = read_columns(names, {name: [given]}, {name: ""}, trusts_points=True)
        (value,) = columns[name]
        try:
            if value is None or isinstance(value, Unreadable):
                raise ValueError(value.cause if value else "it is empty. Give one, or leave it out")
            if name in names.parameters:
                value = cast(names.parameters[name], value)
            elif name in names.space.arrays:
                names.space._flatten({name: value}, False, [])
        except ValueError as error:
            cause = getattr(error, "message", str(error)).rstrip(".")
            raise ManifoldInputError(f"The default of {name!r} is not valid: {cause}.") from None
        defaults[name] = value
    return defaults


def fill_defaults(names: Names, defaults: Mapping[str, Any], values: dict[str, Any]) -> None:
    """Put defaults into a row's gaps, for the parameters that exist beside its choices."""

    def members(name: str) -> tuple[str, ...]:
        config = names.space.arrays.get(name)
        return tuple(config.components) if config else (name,)

    # A choice comes before what depends on it.
    for name in sorted(defaults, key=lambda n: len(names.conditions.get(members(n)[0], ()))):
        spellings = {name, *members(name), *names.space.owners_of([name])}
        is_gap = all(values.get(each) is None for each in spellings)
        if is_gap and is_present(names.conditions, members(name)[0], values):
            for part in members(name):
                values.pop(part, None)
            values[name] = defaults[name]
