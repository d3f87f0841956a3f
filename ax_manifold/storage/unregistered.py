"""Runners and metrics whose classes are not in Ax's JSON registries."""

from __future__ import annotations

from collections.abc import Container
from typing import Any

from ax.core import Experiment, Metric
from ax.core.map_metric import MapMetric
from ax.storage.json_store.encoder import object_to_json
from ax.storage.json_store.encoders import metric_to_dict

from ax_manifold.errors import ManifoldInputError, listed, warn


def encode_without_unregistered(
    experiment: Experiment, encoders: dict[type, Any], class_encoders: dict[type, Any]
) -> dict[str, Any]:
    """An experiment as JSON. An unregistered runner is left out, and a metric keeps its data.

    Ax would refuse to save any of it.
    """
    metrics = {type(metric) for metric in experiment.metrics.values()} - encoders.keys()
    stand_ins: dict[type, Any] = dict.fromkeys(metrics, _placeholder_to_dict)
    drop_runner = experiment.runner is not None and type(experiment.runner) not in encoders
    if drop_runner:
        stand_ins[type(experiment.runner)] = lambda runner: {}
    encoded = object_to_json(experiment, encoders | stand_ins, class_encoders)
    if drop_runner:
        for owner in (encoded, *encoded["trials"].values()):
            owner["runner"] = None
        encoded["_trial_type_to_runner"] = dict.fromkeys(encoded["_trial_type_to_runner"])
    if stand_ins:
        warn(
            f"The snapshot has all trials and results, but not the unregistered classes "
            f"{listed(sorted(kind.__name__ for kind in stand_ins))}. After loading it, call "
            "configure_runner and configure_metrics again before run_trials."
        )
    return encoded


def _placeholder_to_dict(metric: Metric) -> dict[str, Any]:
    kind = MapMetric if isinstance(metric, MapMetric) else Metric
    signature = None if metric.signature == metric.name else metric.signature
    return metric_to_dict(kind(metric.name, metric.lower_is_better, signature_override=signature))


def check_registered(encoded: dict[str, Any], decoders: Container[str]) -> None:
    """Name the runner or metrics that cannot be decoded. The file is not damaged."""
    entries = [encoded.get("runner"), *encoded.get("tracking_metrics", ())]
    names = {entry["__type"] for entry in entries if entry}
    if unknown := sorted(name for name in names if name not in decoders):
        raise ManifoldInputError(
            f"The snapshot holds the classes {listed(unknown)}, which are not registered. Pass a "
            "storage_config whose registry_bundle has them."
        )
