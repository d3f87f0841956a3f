"""The plain data that says which of an experiment's columns are manifolds."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ax_manifold.errors import ManifoldInputError, warn
from ax_manifold.parameters.base import KINDS
from ax_manifold.parameters.choices import CHOICE_KINDS
from ax_manifold.parameters.space import ManifoldSpace

FORMAT_VERSION = 4


def to_record(space: ManifoldSpace) -> dict[str, Any]:
    """Our own configs and the rules of a space. Ax stores the rest itself."""
    configs: list[Any] = [*space.arrays.values(), *space.choices.values()]
    entries = [{"kind": config.kind, **config._stored()} for config in configs]
    rules = {"constraints": space.parameter_constraints, "offered": space.offered}
    return json.loads(json.dumps({"version": FORMAT_VERSION, "parameters": entries, **rules}))


def _config(entry: Mapping[str, Any], version: int) -> Any:
    fields = {key: value for key, value in entry.items() if key != "kind"}
    if version == 1 and entry["kind"] == "simplex" and fields.get("bounds") is not None:
        # Format 1 may hold bounds that no weight can reach, and that were never in force.
        stored = np.array(fields["bounds"], dtype=float)
        fields["bounds"] = stored.clip(0, 1)
        if not np.allclose(stored, fields["bounds"], rtol=0, atol=1e-9):
            message = f"Parameter {entry['name']!r} was stored with bounds outside [0, 1]."
            hint = "They are cut to that range. If they were percentages, they limit nothing."
            warn(f"{message} {hint}")
    return (KINDS | CHOICE_KINDS)[entry["kind"]]._from_stored(fields)


def from_record(record: Any) -> ManifoldSpace:
    """The inverse of `to_record`."""
    version: Any = record.get("version") if isinstance(record, Mapping) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ManifoldInputError(
            f"The experiment was stored in format version {version}, and this ax_manifold reads up "
            f"to version {FORMAT_VERSION}. Upgrade ax_manifold."
        )
    try:
        # Later formats only add fields, whose defaults mean what the earlier ones did.
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(f"its format version is {version!r}")
        configs = [_config(entry, version) for entry in record["parameters"]]
        space = ManifoldSpace(configs, parameter_constraints=record.get("constraints", ()))
        space.offered = {name: list(each) for name, each in dict(record.get("offered", {})).items()}
        return space
    except (KeyError, TypeError, ValueError) as error:
        if "register_geometry" in str(error):  # the record is whole, and the error has the fix
            raise
        raise ManifoldInputError(
            f"The experiment's ax_manifold record is damaged ({error!r}). Restore it from a copy."
        ) from error
