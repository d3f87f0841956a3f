"""The part of the client that hands trials out as a sheet, and takes tables of results."""

from __future__ import annotations

import itertools
import math
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from ax.core.data import DataRow
from ax.core.trial_status import TrialStatus

from ax_manifold.client.amendments import AmendingClient
from ax_manifold.client.rules import warn_of_broken_rules
from ax_manifold.client.transactions import changes, reads
from ax_manifold.client.trials import logger, warn
from ax_manifold.errors import ManifoldInputError, listed
from ax_manifold.generators import internals
from ax_manifold.generators.goals import needed_metrics
from ax_manifold.progress import counted
from ax_manifold.sheets import ledger, writing
from ax_manifold.sheets.changes import Change, Changes
from ax_manifold.sheets.defaults import ResultNames
from ax_manifold.sheets.files import naming_file, read_file
from ax_manifold.sheets.frames import read_frame
from ax_manifold.sheets.matching import OnConflict
from ax_manifold.sheets.overwriting import unread_content
from ax_manifold.sheets.rows import LOST
from ax_manifold.sheets.units import remember_units
from ax_manifold.storage.snapshots import write_atomically

WRITERS = {".xlsx": writing.as_workbook, ".csv": writing.as_csv}


class TableClient(AmendingClient):
    """Sheets and frames. `ManifoldClient` adds the loop and what is read from the trials."""

    @reads
    def save_sheet(self, path: str | os.PathLike[str]) -> None:
        """Write the running trials as `.xlsx` or `.csv`, to be filled in and read by `attach_file`.

        It has one header row, then a row for each trial in the order of their indices, with the
        columns of `summarize()` and the results so far. An earlier file is replaced in one step. If
        that holds anything which the experiment lacks, a copy of it is kept, with a warning.
        """
        if not isinstance(path, str | os.PathLike):
            raise ManifoldInputError(f"path must be a file name, not {path!r:.80}.")
        target = Path(os.path.expanduser(path))
        if target.suffix.lower() not in WRITERS or target.is_dir() or not target.parent.is_dir():
            raise ManifoldInputError(
                f"The sheet cannot be written to {str(path)!r}. Name an .xlsx or .csv file in a "
                "folder that exists, such as 'week 1.xlsx'."
            )
        if not self._experiment.metrics:
            raise ManifoldInputError("A sheet needs a metric. Call configure_optimization first.")
        columns = writing.sheet_of(self.space, self._experiment)
        content = WRITERS[target.suffix.lower()](columns)
        if not columns[0].cells:
            logger.warning("No trial is running, so the sheet has no rows. Call get_next_trials.")
        try:
            if lost := unread_content(ResultNames(self.space, self._experiment), target):
                names = (target.with_stem(f"{target.stem} (kept {n})") for n in itertools.count(1))
                copy = shutil.copy2(target, next(name for name in names if not name.exists()))
                warn([f"{target.name!r} {lost}, so it is kept as '{copy}'."])
            write_atomically(target, content)
        except OSError as error:
            error.add_note("The sheet was not written. If it is open in a spreadsheet, close it.")
            raise

    @reads
    def get_comments(self) -> dict[int, list[str]]:
        """The texts that tables had beside each trial, such as `{3: ["Notes: split"]}`."""
        notes = {index: ledger.notes_of(trial) for index, trial in self._experiment.trials.items()}
        return {index: [*each["comments"]] for index, each in notes.items() if "comments" in each}

    @changes
    def attach_dataframe(
        self,
        frame: pd.DataFrame,
        *,
        columns: Mapping[Any, str | None] | None = None,
        defaults: Mapping[str, Any] | None = None,
        on_conflict: OnConflict = None,
    ) -> list[int]:
        """Attach a table of results, all or nothing, and return the trial index of each row.

        A row that stands for a trial of this experiment completes, fails or corrects it, and any
        other row becomes a new trial. Reading a table again changes nothing.

        Columns are matched by name: components, metrics, `{metric}_sem` for standard errors, and
        those of `summarize()`. Texts in other columns are kept for `get_comments`. A row with no
        outcome stays running, unless its `trial_status` says what became of it.

        Args:
            frame: The table.
            columns: What a column is, by its title, as in `{"Aqua": "water"}`. None leaves it out.
                Several columns for one metric are replicates, and give a mean and standard error.
            defaults: Values for missing columns and empty cells, as in `{"supplier": "old"}`.
            on_conflict: What a row without a mark is, if it has a trial's settings and another
                result: `"correct"` replaces the result, and `"repeat"` makes a new trial. By
                default the rest of the table must show which, or it is refused.
        """
        names = ResultNames(self.space, self._experiment, columns, defaults)
        return self._apply(Changes(names, read_frame(names, frame), on_conflict))

    @changes
    def attach_file(
        self,
        path: str | os.PathLike[str],
        sheet: str | int | None = None,
        *,
        columns: Mapping[Any, str | None] | None = None,
        defaults: Mapping[str, Any] | None = None,
        encoding: str | None = None,
        on_conflict: OnConflict = None,
    ) -> list[int]:
        """`attach_dataframe` for CSV and TSV files and workbooks, as people save them.

        Args:
            path: The file.
            sheet: A workbook's sheet, by name or position. By default the one that has the table.
            columns: What a column is, by its title, as in `attach_dataframe`.
            defaults: Values for missing columns and empty cells.
            encoding: Of a text file, such as `"cp1250"`. By default it is UTF-8, or else detected.
            on_conflict: `"correct"` or `"repeat"`, as in `attach_dataframe`.
        """
        names = ResultNames(self.space, self._experiment, columns, defaults)
        rows = read_file(names, path, sheet, encoding)
        with naming_file(path):
            found = Changes(names, rows, on_conflict)
        return self._apply(found)

    def _apply(self, found: Changes) -> list[int]:
        experiment = self._experiment
        fresh = itertools.count(max(experiment.trials, default=-1) + 1)
        by_index = {c.entry.index if c.entry else next(fresh): c for c in found.each}
        # Warnings come first, since a filter may turn them into errors.
        warn(found.cautions, stacklevel=5)
        if settings := {index: c.settings for index, c in by_index.items() if c.settings}:
            warn_of_broken_rules(self.space, experiment.search_space, settings)
        for remark in found.remarks:
            logger.warning(remark)
        self._track(sorted({metric for change in found.each for metric in change.outcomes}))
        if remember_units(experiment, found.units):
            self._save_experiment_to_db_if_possible(experiment)
        self._revise([change for change in found.each if change.entry])
        data = []
        for index, change in counted(list(by_index.items()), "Rows"):
            if change.entry is None:
                self._new_trial(change.settings or {}, is_planned=not change.outcomes)
            trial = experiment.trials[index]
            before = ledger.notes_of(trial)
            ledger.note(trial, **change.notes)
            for key, values in change.additions.items():
                ledger.add_to_note(trial, key, values)
            if change.outcomes or ledger.notes_of(trial) != before:
                self._save_trial(trial)
            data += self._rows_of(index, change)
        if data:
            self._attach_rows(data)
        self._settle(by_index)
        return list(by_index)

    def _revise(self, found: Sequence[Change]) -> None:
        """Replace settings, and withdraw the results of trials that a row fails or abandons."""
        settings, withdrawn = {}, set()
        for change in found:
            entry = change.entry
            assert entry is not None
            if change.settings:
                settings[entry.index] = change.settings
            if change.status in LOST and not entry.is_open and not entry.is_lost:
                withdrawn.add(entry.index)
        if settings:
            self._replace_settings(settings)
        if withdrawn:
            self._withdraw(withdrawn)

    def _rows_of(self, index: int, change: Change) -> list[DataRow]:
        trial, rows = self._experiment.trials[index], []
        for metric, outcome in change.outcomes.items():
            earlier = change.entry.results.get(metric) if change.entry else None
            # A finished curve is corrected at its last step.
            step = ledger.step_of(earlier[-1]) if earlier and trial.status.is_terminal else math.inf
            rows += self._data_rows(trial, {metric: outcome}, None if step == math.inf else step)
        return rows

    def _settle(self, by_index: Mapping[int, Change]) -> None:
        """A trial waits for all its metrics. Completed without one, it would count as a failure."""
        needed, waiting = set(needed_metrics(self._experiment.optimization_config)), []
        rows = internals.rows_of(self._experiment.data)
        known = {(row.trial_index, row.metric_signature) for row in rows}
        for index, change in by_index.items():
            status = change.status
            if change.completes:
                if all((index, metric) in known for metric in needed):
                    status = TrialStatus.COMPLETED
                else:
                    waiting.append(index)
            if status is not None:
                self._mark(self._experiment.trials[index], status)
        if waiting:
            logger.warning(
                f"Trials {listed(waiting)} stay running until they have all of "
                f"{listed(sorted(needed))}. To end them without, give them the status COMPLETED."
            )
        new = sum(change.entry is None for change in by_index.values())
        updated = sum(change.is_news for change in by_index.values()) - new
        logger.info(f"Of {len(by_index)} rows, {new} are new trials, and {updated} update one.")
