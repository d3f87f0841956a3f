"""A runner and a metric for `run_trials`, which a snapshot or a database can hold."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from ax.api.protocols.metric import IMetric
from ax.api.protocols.runner import IRunner
from ax.core.trial_status import TrialStatus
from ax.storage.registry_bundle import RegistryBundle


class Rig(IRunner):
    """Measures a trial at once.

    Attributes:
        measure: Takes an index and flat parameters to the outcomes. It is not stored.
    """

    measure: Callable[[int, Mapping[str, Any]], dict[str, Any]]

    def __init__(self) -> None:
        """Ax stores the arguments of this method."""

    def run_trial(self, trial_index: int, parameterization: Mapping[str, Any]) -> dict[str, Any]:
        return self.measure(trial_index, parameterization)

    def poll_trial(self, trial_index: int, trial_metadata: Mapping[str, Any]) -> TrialStatus:
        return TrialStatus.COMPLETED if trial_metadata else TrialStatus.FAILED

    def stop_trial(self, trial_index: int, trial_metadata: Mapping[str, Any]) -> dict[str, Any]:
        return {}


class Reading(IMetric):
    """The outcome of this name among those of a `Rig`, at their `step`."""

    def fetch(self, trial_index: int, trial_metadata: Mapping[str, Any]) -> tuple[int, float]:
        return trial_metadata.get("step", 0), trial_metadata[self.name]


def rig(measure: Callable[[int, Mapping[str, Any]], dict[str, Any]]) -> Rig:
    runner = Rig()
    runner.measure = measure
    return runner


def bundle() -> RegistryBundle:
    """What a `StorageConfig` needs to store the two."""
    return RegistryBundle(metric_clss={Reading: 9001}, runner_clss={Rig: 9001})
