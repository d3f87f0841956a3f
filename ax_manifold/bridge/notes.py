"""Writing the `Notes` of a trial."""

from __future__ import annotations

import hashlib
import math
import string
import uuid
from collections.abc import Iterable, Mapping
from typing import Any, Unpack

from ax.core import Experiment
from ax.core.base_trial import BaseTrial
from ax.core.data import DataRow

from ax_manifold.bridge import internals, keys
from ax_manifold.campaign.notes import Notes, outdated_settings, step_of


def notes_of(trial: BaseTrial) -> Notes:
    return internals.properties(trial).get(keys.NOTES, {})


def note(trial: BaseTrial, **changes: Unpack[Notes]) -> None:
    """Change some notes of a trial. Empty ones are not kept."""
    notes: dict[str, Any] = {**notes_of(trial), **changes}
    kept = {key: value for key, value in notes.items() if value or key == "table"}
    internals.properties(trial)[keys.NOTES] = kept


def campaign_name(experiment: Experiment) -> str:
    """An experiment's random name, which tells apart two campaigns with one seed."""
    return internals.properties(experiment).setdefault(keys.CAMPAIGN, uuid.uuid4().hex)


def give_mark(trial: BaseTrial) -> None:
    """Give a trial the code that its rows in sheets bear. A restart gives it the same again."""
    text = f"{campaign_name(trial.experiment)} {trial.index} {trial.arms[0].signature}"
    # A spreadsheet would count digits up when the cell is dragged.
    letters = [string.ascii_lowercase[byte % 26] for byte in hashlib.sha256(text.encode()).digest()]
    note(trial, mark="".join(letters[:7]))


def add_to_note(trial: BaseTrial, key: str, values: Iterable[Any]) -> None:
    """Append to a note that is a list the values that it lacks."""
    notes: Any = notes_of(trial)
    known = notes.get(key, [])
    if new := [value for value in values if value not in known]:
        note(trial, **{key: [*known, *new]})  # type: ignore[arg-type]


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
    earlier = [
        dict.fromkeys(new) | each for each in (*outdated_settings(notes_of(trial), old), dict(old))
    ]
    note(trial, outdated_settings=earlier, plan={})
