"""The plain data that says which of an experiment's columns are manifolds."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

from ax.core import Experiment

from ax_manifold import parameters
from ax_manifold.errors import ManifoldInputError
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
        return ManifoldSpace(
            KINDS[entry["kind"]](**{key: value for key, value in entry.items() if key != "kind"})
            for entry in record["parameters"]
        )
    except (KeyError, TypeError, ValueError) as error:
        raise ManifoldInputError(
            f"The experiment's ax_manifold record is damaged ({error!r}). Restore it from a copy."
        ) from error


def space_of(experiment: Experiment) -> ManifoldSpace | None:
    """The space recorded on an experiment, if any."""
    return from_record(experiment._properties[KEY]) if KEY in experiment._properties else None
