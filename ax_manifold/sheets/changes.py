"""What a table changes in an experiment. All of it is worked out before anything is changed."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ax.core.parameter import DerivedParameter
from ax.core.trial_status import TrialStatus

from ax_manifold.errors import ManifoldInputError, listed
from ax_manifold.inputs import read_parameters
from ax_manifold.parameters import SimplexParameterConfig
from ax_manifold.parameters.hierarchy import conditions_of, is_present
from ax_manifold.parameters.space import ManifoldSpace
from ax_manifold.sheets.comparison import NEAR, Comparison, shows
from ax_manifold.sheets.digits import decimals_of
from ax_manifold.sheets.headers import Names
from ax_manifold.sheets.ledger import Entry, Notes, entries_of, notes_of, step_of
from ax_manifold.sheets.matching import Matching
from ax_manifold.sheets.quantities import span_of
from ax_manifold.sheets.rows import STATUS, Row, refuse_rows

MOST_PENDING = 12  # new rows that say so. More are a list of candidates.
MANY_RUNNING = 100
MOST_SHOWN = 8


@dataclass
class Change:
    """What a row does.

    Attributes:
        entry: Its trial, unless it makes a new one.
        settings: New ones, if any.
        outcomes: The results that are new or differ.
        status: The trial's new one, if any.
        completes: Whether the trial is completed, if it then has all that the optimisation reads.
        notes: For the ledger.
    """

    row: Row
    entry: Entry | None = None
    settings: dict[str, Any] | None = None
    outcomes: dict[str, Any] = field(default_factory=dict)
    status: TrialStatus | None = None
    completes: bool = False
    notes: Notes = field(default_factory=Notes)

    @property
    def is_news(self) -> bool:
        return bool(self.settings or self.outcomes or self.status or self.completes)


def amended(
    space: ManifoldSpace, search_space: Any, old: Mapping[str, Any], given: Mapping[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """`read_parameters` for values in either spelling that replace some of a trial's."""
    replaced = {part for name in given if name in space.arrays for part in space._columns(name)}
    conditions, values = conditions_of(search_space), {**old, **given}
    kept = {
        name: value
        for name, value in old.items()
        if name not in replaced
        and name in search_space.parameters
        and not isinstance(search_space[name], DerivedParameter)
        and is_present(conditions, name, values)
    }
    return read_parameters(space, search_space, kept | dict(given))


class Changes:
    """The changes of one table, or a `TableError`.

    Attributes:
        each: One for every row that is not passed over.
        cautions: What the user must hear of.
        remarks: What is worth a line in the log.
    """

    def __init__(self, names: Names, rows: Sequence[Row]) -> None:
        self._names, entries = names, entries_of(names.experiment)
        self._compare = Comparison(names, rows, list(entries.values()))
        self._matching = matching = Matching(rows, entries, self._compare)
        self._problems = [
            f"row {row.label!r}: trial {row.index} has no single arm. Use attach_data"
            for row in rows
            if row.index in names.experiment.trials and row.index not in entries
        ]
        self._moved: dict[Any, str] = {}
        self._corrections: list[str] = []
        self.cautions, self.remarks = list(matching.cautions), list[str]()
        untried = self._untried()
        self.each = [
            self._update(row, matching.trials[row]) if row in matching.trials else self._new(row)
            for row in rows
            if row not in untried
        ]
        refuse_rows(matching.problems + self._problems)
        self._note_table()
        self._sum_up()

    def _untried(self) -> set[Row]:
        """As running trials, the candidates in a list could never be suggested."""
        blank = [row for row in self._matching.new if row.is_blank and row.status is None]
        pending = [row for row in blank if row.is_pending]
        if len(pending) > MOST_PENDING:
            self.cautions.append(
                f"{len(pending):,} rows say 'pending' and are no trials of this experiment, so "
                "they are passed over as untried. To choose among them, give the table to "
                f"get_next_trials as candidates. For those that are under way, write RUNNING in a "
                f"column {STATUS!r}."
            )
            return set(pending)
        if len(blank) > MANY_RUNNING:
            self.cautions.append(
                f"{len(blank):,} rows have no result, and become running trials, which are never "
                "suggested. If they are only candidates, start afresh without them, or write "
                "'pending' for their results."
            )
        return set()

    # New trials

    def _new(self, row: Row) -> Change:
        matching = self._matching
        original, settings = matching.originals.get(row), row.parameters
        if original and (not row.faults or self._compare.distance(row, original) == 0):
            # A repeat is the very same point, and not the one that its digits spell.
            same = [s for s in original.all_settings if not self._compare.differing(row, s)]
            settings = {n: v for n, v in same[0].items() if v is not None} if same else settings
        if settings is row.parameters:
            self._problems += [f"row {row.label!r}{fault}" for fault in row.faults]
            self._caution(row, row.cautions)
        status = row.status
        # Only in another experiment's summary is a result beside RUNNING an interim one.
        if status is None or (status.is_running and (row.mark or matching.originals)):
            status = TrialStatus.COMPLETED if row.outcomes else TrialStatus.RUNNING
        if status.is_early_stopped and not row.outcomes:
            status = TrialStatus.ABANDONED
        notes = Notes(imported=True, awaited=row.is_blank, lost_in_table=row.is_lost)
        if row.claim is not None and row not in matching.foreign:
            notes["claim"] = row.claim
        return Change(row, None, settings, row.outcomes, status, notes=notes)

    def _caution(self, row: Row, cautions: Sequence[str]) -> None:
        if cautions:
            self._moved[row.label] = cautions[0]

    # Existing trials

    def _update(self, row: Row, entry: Entry) -> Change:
        change = Change(row, entry)
        if row.is_lost:
            self._lose(change, entry)
        elif entry.is_lost:
            self._revive(change, entry)
        else:
            self._take_results(change, entry)
        try:
            self._amend(change, entry)
        except ManifoldInputError as error:
            self._problems.append(f"row {row.label!r}: {error.message}")
        return change

    def _lose(self, change: Change, entry: Entry) -> None:
        status = change.row.status
        if status is entry.trial.status or (entry.is_lost and "lost_in_table" not in entry.notes):
            return
        change.status, change.notes["lost_in_table"] = status, True
        if not entry.is_open and status is not None:
            means = {metric: rows[-1].mean for metric, rows in entry.results.items()}
            withdrawn = f", and its results {means} are withdrawn" if means else ""
            self._corrections.append(f"trial {entry.index} is now {status.name}{withdrawn}")

    def _revive(self, change: Change, entry: Entry) -> None:
        row = change.row
        if row.outcomes and (entry.notes.get("lost_in_table") or self._compare.news(row, entry)):
            change.outcomes, change.completes = row.outcomes, True
            change.status, change.notes["lost_in_table"] = TrialStatus.RUNNING, False
            self._corrections.append(
                f"trial {entry.index} was {entry.trial.status.name}, and now has {row.means}"
            )

    def _take_results(self, change: Change, entry: Entry) -> None:
        row, news = change.row, self._compare.news(change.row, entry)
        for metric, outcome in row.outcomes.items():
            last = entry.results[metric][-1] if metric in entry.results else None
            mean, sem = outcome if isinstance(outcome, tuple) else (outcome, None)
            if metric in news:
                change.outcomes[metric] = outcome
                if last and not (entry.is_open and math.isfinite(step_of(last))):  # a curve goes on
                    self._correct(entry, metric, last.mean, mean)
            elif last and sem is not None and shows(mean, last.mean, decimals_of(mean)):
                known = math.nan if last.se is None else last.se
                if not shows(sem, known, decimals_of(sem)):
                    change.outcomes[metric] = outcome
                    if not math.isnan(known):
                        self._correct(entry, f"{metric}_sem", known, sem)
        if not entry.is_open:
            return
        if row.status is not None and row.status.is_terminal:
            if row.outcomes or entry.results:
                change.status = row.status
            elif row.status.is_early_stopped:
                change.status = TrialStatus.ABANDONED
        elif row.outcomes:
            # A summary shows what a running trial has reported so far. A sheet does not.
            change.completes = bool(change.outcomes or row.mark or row.status is None)

    def _correct(self, entry: Entry, name: str, old: Any, new: Any) -> None:
        old, new = (f"{v:.10g}" if isinstance(v, float) else repr(v) for v in (old, new))
        self._corrections.append(f"{name!r} of trial {entry.index} is now {new}, not {old}")

    def _amend(self, change: Change, entry: Entry) -> None:
        row, compare, space = change.row, self._compare, self._names.space
        changed = differing = compare.differing(row, entry.settings)
        self._check_gaps(row, entry)
        # A row with all of the trial's results is the one that amended it, and not an old copy.
        is_latest = bool(entry.results) and row.outcomes.keys() >= entry.results.keys()
        for earlier in entry.outdated_settings + ([] if is_latest else entry.plans):
            changed = changed & compare.differing(row, earlier)
        if changed != differing and change.outcomes:
            self.remarks.append(
                f"Row {row.label!r} shows earlier values of {listed(sorted(differing - changed))}."
                f" Trial {entry.index} keeps those that it was amended to."
            )
        if not changed:
            return
        given = {n: v for n, v in row.written.items() if space.owners_of([n])[0] in changed}
        self._check_size(given)
        search_space = self._names.experiment.search_space
        settings, cautions = amended(space, search_space, entry.settings, given)
        if settings == entry.settings:
            return
        change.settings = settings
        self._caution(row, cautions)
        if not entry.is_open or compare.distance(row, entry) > NEAR:
            for name in (name for name in given if settings.get(name) != entry.settings.get(name)):
                self._correct(entry, name, entry.settings.get(name), settings.get(name))

    def _check_gaps(self, row: Row, entry: Entry) -> None:
        """An empty cell means the trial's value, but an empty ingredient may have been left out."""
        for config in self._names.space.arrays.values():
            gaps = [part for part in config.components if part not in row.written]
            used = [part for part in gaps if entry.settings.get(part)]
            if isinstance(config, SimplexParameterConfig) and used and gaps != [*config.components]:
                raise ManifoldInputError(
                    f"{used[0]!r} is missing, of which trial {entry.index} has "
                    f"{entry.settings[used[0]]:g}. Give the amount"
                )

    def _check_size(self, given: Mapping[str, Any]) -> None:
        """A spreadsheet that expects decimal commas makes 61372 of 61.372."""
        for name, value in given.items():
            parameter = self._names.parameters[name]
            span = span_of(parameter) if parameter.is_numeric else None
            if span and abs(value) > 10 * max(map(abs, span)):
                raise ManifoldInputError(
                    f"{name!r} is {value:g}, far beyond its range of {span[0]:g} to "
                    f"{span[1]:g}. Check the decimal mark. If it is right, use amend_trial"
                )

    # The table as a whole

    def _note_table(self) -> None:
        """Only a table that brings news becomes the one that its trials belong to."""
        if not any(change.is_news for change in self.each):
            return
        table = self._matching.table
        if table is None:
            trials = self._names.experiment.trials.values()
            table = 1 + max((notes_of(each).get("table", -1) for each in trials), default=-1)
        for change in self.each:
            if change.entry is None or "table" not in change.entry.notes:
                change.notes |= Notes(table=table, unnamed=not self._matching.names(change.row))

    def _sum_up(self) -> None:
        if self._moved:
            first, caution = next(iter(self._moved.items()))
            self.cautions.append(
                f"Rows {listed([*self._moved])} are not read as written. Row {first!r}: {caution}"
            )
        if corrections := self._corrections:
            more = len(corrections) - MOST_SHOWN
            shown = "; ".join(corrections[:MOST_SHOWN]) + (f"; and {more} more" * (more > 0))
            self.cautions.append(f"The table corrects the experiment: {shown}.")
