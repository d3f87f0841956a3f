"""The plain data that says which of an experiment's columns are manifolds."""

from __future__ import annotations

import dataclasses
import json
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from ax.core import Experiment

from ax_manifold import parameters
from ax_manifold.errors import ManifoldInputError, ManifoldWarning
from ax_manifold.space import ManifoldSpace

KEY = "ax_manifold"
FORMAT_VERSION = 1
KINDS: dict[str, type[Any]] = {
    "sphere": parameters.SphereParameterConfig,
    "rotation": parameters.RotationParameterConfig,
    "spd": parameters.SPDParameterConfig,
    "grassmann": parameters.GrassmannParameterConfig,
    "stiefel": parameters.StiefelParameterConfig,
    "torus": parameters.TorusParameterConfig,
    "simplex": parameters.SimplexParameterConfig,
    "vector": parameters.VectorParameterConfig,
}


def to_record(space: ManifoldSpace) -> dict[str, Any]:
    """The array-valued configs of a space. Ax stores the ordinary parameters itself."""
    kinds = {config_class: kind for kind, config_class in KINDS.items()}
    configs: list[Any] = list(space.arrays.values())
    entries = [{"kind": kinds[type(c)], **dataclasses.asdict(c)} for c in configs]
    return {"version": FORMAT_VERSION, "parameters": json.loads(json.dumps(entries))}


def _config(entry: Mapping[str, Any]) -> Any:
    fields = {key: value for key, value in entry.items() if key != "kind"}
    if entry["kind"] == "simplex" and fields.get("bounds") is not None:
        # Format 1 may hold bounds that no weight can reach, and that were never in force.
        stored = np.array(fields["bounds"], dtype=float)
        fields["bounds"] = stored.clip(0, 1)
        if not np.allclose(stored, fields["bounds"], rtol=0, atol=1e-9):
            message = f"Parameter {entry['name']!r} was stored with bounds outside [0, 1]."
            hint = "They are cut to that range. If they were percentages, they limit nothing."
            warnings.warn(f"{message} {hint}", ManifoldWarning, stacklevel=2)
    return KINDS[entry["kind"]](**fields)


def from_record(record: Any) -> ManifoldSpace:
    """The inverse of `to_record`."""
    version = record.get("version") if isinstance(record, Mapping) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ManifoldInputError(
            f"The experiment was stored in format version {version}, and this ax_manifold reads up "
            f"to version {FORMAT_VERSION}. Upgrade ax_manifold."
        )
    try:
        if version != FORMAT_VERSION:
            raise ValueError(f"its format version is {version!r}")
        return ManifoldSpace([_config(entry) for entry in record["parameters"]])
    except (KeyError, TypeError, ValueError) as error:
        raise ManifoldInputError(
            f"The experiment's ax_manifold record is damaged ({error!r}). Restore it from a copy."
        ) from error


def space_of(experiment: Experiment) -> ManifoldSpace | None:
    """The space recorded on an experiment, if any."""
    return from_record(experiment._properties[KEY]) if KEY in experiment._properties else None
