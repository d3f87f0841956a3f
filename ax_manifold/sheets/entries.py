"""The trials of a history, as the rows of a table are compared with them."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

from ax.core.data import DataRow
from ax.core.trial_status import TrialStatus

from ax_manifold.campaign.history import History, Trial
from ax_manifold.campaign.notes import LOST, outdated_settings, step_of


class Entry:
    """A trial of one arm, with its results.

    Attributes:
        results: Its results by metric, in the order of their steps.
    """

    def __init__(self, trial: Trial) -> None:
        self.trial, self.index, self.arm, self.status = trial, trial.index, trial.arm, trial.status
        self.settings, self.notes = trial.settings, trial.notes
        self.results: dict[str, list[DataRow]] = {}

    @property
    def is_open(self) -> bool:
        return not self.status.is_terminal

    @property
    def is_lost(self) -> bool:
        return self.status in LOST

    @property
    def is_imported(self) -> bool:
        """Whether a table made the trial. In an old experiment, any attached trial counts."""
        if "mark" in self.notes or "imported" in self.notes:
            return self.notes.get("imported", False)
        return self.trial.is_attached

    @cached_property
    def metrics(self) -> set[str]:
        """The metrics of which the trial has, or had, a result."""
        return {*self.results, *self.notes.get("outdated_results", ())}

    @property
    def losses(self) -> set[str]:
        """Which of FAILED and ABANDONED the trial has ever been, or a row has said of it."""
        return {*self.notes.get("losses", ()), *([self.status.name] * self.is_lost)}

    @cached_property
    def versions(self) -> list[dict[str, Any]]:
        """The trial's settings, followed by those that it had before."""
        return [self.settings, *outdated_settings(self.notes, self.settings)]

    @cached_property
    def spellings(self) -> list[dict[str, Any]]:
        """The trial's present and earlier settings, and those that rows wrote before adjustment."""
        return self.versions + [self.versions[-1] | each for each in self.notes.get("written", ())]

    def has_open_curve(self, metric: str) -> bool:
        """Whether the trial is running and reports the metric by steps, so that more may follow."""
        rows = self.results.get(metric)
        return bool(self.is_open and rows and math.isfinite(step_of(rows[-1])))

    def means(self, metric: str, status: TrialStatus | None) -> list[float]:
        """The values of a metric that are up to date in a row of this status."""
        rows = self.results.get(metric, [])
        # The summary of a running trial may be from any of its steps.
        return [row.mean for row in (rows if status is TrialStatus.RUNNING else rows[-1:])]

    def outdated_means(self, metric: str) -> list[float]:
        outdated = self.notes.get("outdated_results", {}).get(metric, [])
        return [math.nan if mean is None else mean for mean in outdated]


def entries_of(history: History) -> dict[int, Entry]:
    """The trials of one arm, by index."""
    entries = {trial.index: Entry(trial) for trial in history.trials if not trial.is_in_batch}
    for row in sorted(history.results, key=step_of):
        if row.trial_index in entries:
            entries[row.trial_index].results.setdefault(row.metric_name, []).append(row)
    return entries
