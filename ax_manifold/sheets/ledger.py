"""What a trial remembers, so that tables can be read again and in any order.

An old table goes on showing a result that was corrected, a failure that a rerun overcame, and a
plan that was amended. Each trial keeps what was replaced, and a cell that shows it changes nothing.
"""

from __future__ import annotations

import hashlib
import math
import string
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypedDict, Unpack

import pandas as pd
from ax.core import Experiment, Trial
from ax.core.base_trial import BaseTrial
from ax.core.data import DataRow
from ax.core.trial_status import TrialStatus

from ax_manifold.generators import internals
from ax_manifold.sheets.rows import LOST, ORIGIN

CAMPAIGN = f"{internals.KEY}_campaign"
NOTES = internals.NOTES


class Notes(TypedDict, total=False):
    """Plain data on a trial. Earlier settings hold None for a parameter that they lacked."""

    mark: str  # tells its rows from those of any other trial, here or in another campaign
    table: int  # is shared by the trials that were read from versions of one table
    unnamed: bool  # its row there does not name it
    imported: bool  # a row made it
    claim: str  # that row named one of our trials, but was a copy or was numbered by hand
    foreign_claim: str  # that row named a trial of another campaign
    awaited: bool  # that row had no result
    written: list[dict[str, Any]]  # its settings as rows spelled them, where they were adjusted
    comments: list[str]  # the texts in its rows' other columns
    losses: list[str]  # FAILED and ABANDONED, if it ever was or a row said so
    failed_metrics: list[str]  # those of which a row said `failed`
    outdated_settings: list[dict[str, Any]]  # those that were replaced, oldest first
    plan: dict[str, Any]  # the last of those, in experiments of format 3
    outdated_results: dict[str, list[float | None]]  # the means that were replaced or withdrawn
    outdated_errors: dict[str, list[float]]  # their standard errors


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


def add_to_note(trial: BaseTrial, key: str, values: Iterable[Any]) -> None:
    """Append to a note that is a list the values that it lacks."""
    notes: Any = notes_of(trial)
    known = notes.get(key, [])
    if new := [value for value in values if value not in known]:
        note(trial, **{key: [*known, *new]})  # type: ignore[arg-type]


def with_origin(summary: pd.DataFrame, experiment: Experiment) -> pd.DataFrame:
    """Put the experiment's first mark into the `attrs` of its summary, to know that again."""
    marks = (notes_of(experiment.trials[index]).get("mark") for index in sorted(experiment.trials))
    if mark := next(filter(None, marks), None):
        summary.attrs[ORIGIN] = mark
    return summary


def outdate_results(trial: BaseTrial, rows: Iterable[DataRow]) -> None:
    """Remember the last result of each metric among a trial's rows, which are being replaced."""
    notes = notes_of(trial)
    means, errors = dict(notes.get("outdated_results", {})), dict(notes.get("outdated_errors", {}))
    for name, row in {row.metric_name: row for row in sorted(rows, key=step_of)}.items():
        mean = None if row.mean is None or math.isnan(row.mean) else float(row.mean)
        means[name] = [*dict.fromkeys([*means.get(name, []), mean])]
        if row.se is not None and not math.isnan(row.se):
            errors[name] = [*dict.fromkeys([*errors.get(name, []), float(row.se)])]
    note(trial, outdated_results=means, outdated_errors=errors)


def outdate_replaced(experiment: Experiment, new: Iterable[DataRow]) -> None:
    """Remember the results that `new` ones replace. A running curve keeps its other steps."""
    steps = {(row.trial_index, row.metric_name): step_of(row) for row in new}
    replaced: dict[int, list[DataRow]] = {}
    for row in internals.rows_of(experiment.data):
        if (step := steps.get((row.trial_index, row.metric_name))) is not None:
            has_ended = experiment.trials[row.trial_index].status.is_terminal
            if has_ended or step_of(row) in (math.inf, step):
                replaced.setdefault(row.trial_index, []).append(row)
    for index, rows in replaced.items():
        outdate_results(experiment.trials[index], rows)


def outdate_settings(trial: BaseTrial, old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
    """Remember the settings `old`, which `new` replace."""
    earlier = [dict.fromkeys(new) | each for each in (*_outdated(notes_of(trial), old), dict(old))]
    note(trial, outdated_settings=earlier, plan={})


def _outdated(notes: Notes, settings: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Earlier settings, with the present values of the parameters that were added since."""
    earlier = (*notes.get("outdated_settings", ()), notes.get("plan"))
    return [{**settings, **each} for each in earlier if each]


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

    @cached_property
    def metrics(self) -> set[str]:
        """The metrics of which it has, or had, a result."""
        return {*self.results, *self.notes.get("outdated_results", ())}

    @property
    def losses(self) -> set[str]:
        """The names of the statuses in `LOST` that are no news of it."""
        return {*self.notes.get("losses", ()), *([self.trial.status.name] * self.is_lost)}

    @cached_property
    def versions(self) -> list[dict[str, Any]]:
        """Its settings, followed by those that it had before."""
        return [self.settings, *_outdated(self.notes, self.settings)]

    @cached_property
    def spellings(self) -> list[dict[str, Any]]:
        """All settings by which a row may know it."""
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
