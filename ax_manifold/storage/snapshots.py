"""JSON snapshots that survive a crash or a formatter, and run no code."""

from __future__ import annotations

import copy
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ax.api.configs import StorageConfig
from ax.core import Data, Experiment
from ax.exceptions.core import AxError
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.storage.json_store.decoder import generation_strategy_from_json, object_from_json
from ax.storage.json_store.encoder import object_to_json
from ax.storage.json_store.registry import (
    CORE_CLASS_ENCODER_REGISTRY,
    CORE_DECODER_REGISTRY,
    CORE_ENCODER_REGISTRY,
)

from ax_manifold.bridge import internals, keys
from ax_manifold.bridge.goals import as_stored
from ax_manifold.bridge.reserved_names import needs_own_encoding
from ax_manifold.errors import ManifoldInputError
from ax_manifold.storage import results
from ax_manifold.storage.guard import refuse_code
from ax_manifold.storage.outcomes import keep_small_outcomes
from ax_manifold.storage.unregistered import check_registered, encode_without_unregistered


def parse_snapshot(content: bytes) -> dict[str, Any]:
    """The contents of a JSON snapshot, checked to hold nothing that Ax would execute."""
    snapshot = json.loads(content, object_hook=refuse_code)
    if not isinstance(snapshot, dict) or not isinstance(snapshot.get("experiment"), dict):
        raise ValueError("it holds no experiment")
    _undo_formatting(snapshot)
    experiment = snapshot["experiment"]
    arm, parameters = experiment.get("status_quo"), experiment["search_space"]["parameters"]
    # Earlier releases stored a baseline without a dependent parameter where Ax refuses it.
    if arm and len(arm["parameters"]) < len(parameters):
        experiment["properties"][keys.BASELINE] = {key: arm[key] for key in ("name", "parameters")}
        experiment["status_quo"] = None
    experiment["data_by_trial"] = results.merged(experiment["data_by_trial"])
    return snapshot


def encode(
    experiment: Experiment, strategy: GenerationStrategy | None, config: StorageConfig | None
) -> bytes:
    """The snapshot of an experiment and its strategy, in the form that Ax's `Client` reads."""
    encoders, class_encoders = CORE_ENCODER_REGISTRY, CORE_CLASS_ENCODER_REGISTRY
    if config is not None and config.registry_bundle is not None:
        known = config.registry_bundle.sqa_config
        encoders, class_encoders = known.json_encoder_registry, known.json_class_encoder_registry
    keep_small_outcomes(experiment, experiment.trials.values())
    # Copies without the results, and without the second experiment that no loader reads.
    bare, unbound = copy.copy(experiment), copy.copy(strategy)
    bare.data = Data()
    if unbound is not None:
        internals.bind(unbound, None)
    with as_stored(bare):
        encoded = encode_without_unregistered(bare, encoders, class_encoders)
        if (goals := bare.optimization_config) is not None and needs_own_encoding(goals):
            encoded["optimization_config"] = object_to_json(goals)
    snapshot = {
        "_type": "ManifoldClient",
        "experiment": encoded | {"data_by_trial": results.by_trial(experiment.data)},
        "generation_strategy": object_to_json(unbound, encoders, class_encoders),
    }
    return json.dumps(snapshot, separators=(",", ":")).encode()


def decode(
    snapshot: dict[str, Any], config: StorageConfig | None
) -> tuple[Experiment, GenerationStrategy | None]:
    """A snapshot's experiment and strategy, with any classes that the config registers."""
    registries: dict[str, Any] = {}
    if config is not None and config.registry_bundle is not None:
        known = config.registry_bundle.sqa_config
        registries["decoder_registry"] = known.json_decoder_registry
        registries["class_decoder_registry"] = known.json_class_decoder_registry
    decoders = registries.get("decoder_registry", CORE_DECODER_REGISTRY)
    check_registered(snapshot["experiment"], decoders)
    experiment = object_from_json(snapshot["experiment"], **registries)
    if (strategy := snapshot.get("generation_strategy")) is None:
        return experiment, None
    return experiment, generation_strategy_from_json(strategy, experiment=experiment, **registries)


def _undo_formatting(snapshot: dict[str, Any]) -> None:
    """Restore the order of keys and the floats that Ax needs, which JSON tools may change."""
    experiment = snapshot["experiment"]
    experiment["trials"] = dict(sorted(experiment["trials"].items(), key=lambda item: int(item[0])))
    floats = {
        parameter["name"]: parameter["parameter_type"]["name"] == "FLOAT"
        for parameter in experiment["search_space"]["parameters"]
    }
    waiting: list[Any] = [snapshot]
    while waiting:
        entry = waiting.pop()
        if isinstance(entry, dict) and entry.get("__type") == "Arm":
            values = entry["parameters"]
            entry["parameters"] = {
                name: float(values[name])
                if is_float and type(values[name]) is int
                else values[name]
                for name, is_float in floats.items()
                if name in values
            } | {name: value for name, value in values.items() if name not in floats}
        else:
            parts = entry.values() if isinstance(entry, dict) else entry
            waiting += [part for part in parts if isinstance(part, dict | list)]


@contextmanager
def reporting_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn whatever Ax's decoder trips over into an error about the file."""
    try:
        yield
    except ManifoldInputError:
        raise
    except (
        AxError,
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        AssertionError,
        RecursionError,
    ) as error:
        raise ManifoldInputError(
            f"{os.fspath(path)!r} is damaged or is no snapshot ({error!r:.300}). "
            "Restore it from a copy."
        ) from error
