"""What a trial remembers, so that a table can be read again and again.

A master sheet goes on showing a result that was withdrawn, and a plan that was amended. Such cells
are no news, so each trial keeps what was replaced.
"""

from __future__ import annotations

import hashlib
import math
import string
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict, Unpack

from ax.core import Experiment, Trial
from ax.core.base_trial import BaseTrial
from ax.core.data import DataRow
from ax.core.trial_status import TrialStatus

from ax_manifold.generators import internals
from ax_manifold.sheets.rows import LOST

CAMPAIGN = f"{internals.KEY}_campaign"
NOTES = internals.NOTES


class Notes(TypedDict, total=False):
    """Plain data on a trial. Earlier settings hold None for a parameter that they lacked."""

    mark: str  # tells its rows from those of any other trial, here or in another campaign
    table: int  # is shared by the trials that were read from versions of one table
    unnamed: bool  # its row there does not name it
    imported: bool  # a row made it
    claim: str  # that row named a trial, but was a copy or was numbered by hand
    awaited: bool  # that row had no result
    lost_in_table: bool  # a row said that it failed
    plan: dict[str, Any]  # the settings that a row replaced
    outdated_settings: list[dict[str, Any]]  # those that a call replaced
    outdated_results: dict[str, list[float | None]]  # those that a call replaced or withdrew


def notes_of(trial: BaseTrial) -> Notes:
    return internals.properties(trial).get(NOTES, {})


def note(trial: BaseTrial, **changes: Unpack[Notes]) -> None:
    """Change some notes. Empty ones are not kept."""
    notes: dict[str, Any] = {**notes_of(trial), **changes}
    kept = {key: value for key, value in notes.items() if value or key == "table"}
    internals.properties(trial)[NOTES] = kept


def campaign_of(experiment: Experiment) -> str:
    """A random name, since two campaigns of one seed have all else in common."""
    return internals.properties(experiment).setdefault(CAMPAIGN, uuid.uuid4().hex)


def give_mark(trial: BaseTrial) -> None:
    """A trial that is suggested again after a restart gets the same mark."""
    text = f"{campaign_of(trial.experiment)} {trial.index} {trial.arms[0].signature}"
    # A spreadsheet would count digits up when the cell is dragged.
    letters = [string.ascii_lowercase[byte % 26] for byte in hashlib.sha256(text.encode()).digest()]
    note(trial, mark="".join(letters[:7]))


def outdate_results(trial: BaseTrial, rows: Iterable[DataRow]) -> None:
    """Remember the last result of each metric among a trial's rows, which a call replaces."""
    outdated = dict(notes_of(trial).get("outdated_results", {}))
    for row in {row.metric_name: row for row in sorted(rows, key=step_of)}.values():
        mean = None if row.mean is None or math.isnan(row.mean) else float(row.mean)
        outdated[row.metric_name] = [*outdated.get(row.metric_name, []), mean]
    note(trial, outdated_results=outdated)


def as_earlier(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as the notes keep them."""
    return dict.fromkeys(new) | dict(old)


@dataclass(eq=False)
class Entry:
    """A trial as a row is compared with it.

    Attributes:
        results: By metric, in the order of their steps.
    """

    trial: Trial
    arm: str
    settings: dict[str, Any]
    notes: Notes
    results: dict[str, list[DataRow]] = field(default_factory=dict)

    @property
    def index(self) -> int:
        return self.trial.index

    @property
    def is_open(self) -> bool:
        return not self.trial.status.is_terminal

    @property
    def is_lost(self) -> bool:
        return self.trial.status in LOST

    @property
    def is_imported(self) -> bool:
        """Whether it came from a table. Before there were notes, any attached trial may have."""
        if "mark" in self.notes or "imported" in self.notes:
            return self.notes.get("imported", False)
        return internals.generator_key(self.trial.generator_runs[0]) in (None, "Manual")

    @property
    def metrics(self) -> set[str]:
        """Those of which it has, or had, a result."""
        return {*self.results, *self.notes.get("outdated_results", ())}

    @property
    def outdated_settings(self) -> list[dict[str, Any]]:
        return [self.settings | each for each in self.notes.get("outdated_settings", ())]

    @property
    def plans(self) -> list[dict[str, Any]]:
        """The settings that a row replaced, if one did."""
        return [self.settings | self.notes["plan"]] if "plan" in self.notes else []

    @property
    def all_settings(self) -> list[dict[str, Any]]:
        return [self.settings, *self.outdated_settings, *self.plans]

    def known_means(self, metric: str, status: TrialStatus | None) -> list[float]:
        """The values that are no news in a row of this status."""
        rows = self.results.get(metric, [])
        # The summary of a running trial may be from any of its steps.
        means = [row.mean for row in (rows if status is TrialStatus.RUNNING else rows[-1:])]
        outdated = self.notes.get("outdated_results", {}).get(metric, [])
        return [math.nan if mean is None else mean for mean in (*means, *outdated)]


def entries_of(experiment: Experiment) -> dict[int, Entry]:
    """The trials of one arm, by index."""
    entries = {
        index: Entry(trial, arm.name, internals.values_of(arm), notes_of(trial))
        for index, trial in sorted(experiment.trials.items())
        if isinstance(trial, Trial) and (arm := internals.arm_of(trial))
    }
    for row in sorted(internals.rows_of(experiment.data), key=step_of):
        if row.trial_index in entries:
            entries[row.trial_index].results.setdefault(row.metric_name, []).append(row)
    return entries


def step_of(row: DataRow) -> float:
    """No step counts as the last."""
    return math.inf if row.step is None or math.isnan(row.step) else row.step
