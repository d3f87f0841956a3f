"""Which trial each row of a table stands for. No two rows stand for one trial.

A row that names a trial stands for it, once the table has proved to be of this campaign. Any other
row stands for a trial with its settings and results, or else is new. Without a mark, a row replaces
a result only in a table that repeats as many results unchanged, or if the user says so.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal

import numpy as np
from scipy.optimize import linear_sum_assignment

from ax_manifold.errors import listed
from ax_manifold.sheets.comparison import NEAR, Comparison
from ax_manifold.sheets.entries import Entry
from ax_manifold.sheets.rows import INDEX, NODE, Row, Table

OnConflict = Literal["correct", "repeat"] | None
LEAST_KEPT = 1 / 3  # of the values of a plan, in a row that has nothing else to vouch for it


class Matching:
    """The rows of one table, paired with trials.

    Args:
        table: The rows to pair.
        entries: The experiment's trials, by index.
        comparison: Compares the table's rows with the trials.
        needed: The metrics that the optimisation reads.
        on_conflict: What the user says of rows with a trial's settings and another result.

    Attributes:
        trials: The trial of each row that has one.
        originals: The trial that a row names, even if another row stands for that.
        foreign: The rows that name the trials of another campaign.
        table: The number of the earlier table that shares most rows with this one, if any.
        problems: Why the table cannot be attached.
        cautions: The warnings for the user.
    """

    def __init__(
        self,
        table: Table,
        entries: Mapping[int, Entry],
        comparison: Comparison,
        needed: set[str],
        on_conflict: OnConflict,
    ) -> None:
        self._rows, self._origin = table.rows, table.origin
        self._entries, self._compare = entries, comparison
        self._needed, self._on_conflict = needed, on_conflict
        self.trials: dict[Row, Entry] = {}
        self.originals: dict[Row, Entry] = {}
        self.foreign: set[Row] = set()
        self.problems: list[str] = []
        self.cautions: list[str] = []
        self._taken: set[Entry] = set()
        self._alike: dict[Row, list[Entry]] = {}
        self._reread: set[int | None] = set()  # tables whose rows are here despite other defaults
        self._marked = {e.notes["mark"]: e for e in entries.values() if "mark" in e.notes}
        named = self._by_mark() | self._by_index()
        self.originals |= named
        self._pair_named(named)
        self._check_order(named)
        self._pair_by_content()
        self.table = self._pair_with_earlier_tables()
        self._point_out_foreign_rows()

    @property
    def new(self) -> list[Row]:
        return [row for row in self._rows if row not in self.trials]

    def names(self, row: Row) -> bool:
        """Whether a row names the trial that it stands for."""
        return row in self.trials and self.originals.get(row) is self.trials[row]

    def _pair(self, rows: Iterable[Row], offers: Callable[[Row], Iterable[Entry]]) -> None:
        """Give each row that has no trial the first that it is offered, and that is free."""
        for row in (row for row in rows if row not in self.trials):
            if entry := next((each for each in offers(row) if each not in self._taken), None):
                self.trials[row] = entry
                self._taken.add(entry)

    def _with_settings_of(self, row: Row, any_defaults: bool = False) -> list[Entry]:
        """The trials with a row's settings. Another campaign's rows only fit what was imported."""
        if row not in self._alike:
            self._alike[row] = self._compare.with_settings_of(row)
        alike = self._alike[row]
        if row in self.foreign:
            alike = [entry for entry in alike if entry.is_imported]
        if row.defaults and not any_defaults:
            alike = [
                e for e in alike if _has_defaults(row, e) or e.notes.get("table") in self._reread
            ]
        return alike

    def _free(self, row: Row, any_defaults: bool = False) -> Iterable[Entry]:
        return (e for e in self._with_settings_of(row, any_defaults) if e not in self._taken)

    def _entry_at(self, row: Row) -> Entry | None:
        return None if row.index is None else self._entries.get(row.index)

    def _made_from(self, row: Row) -> list[Entry]:
        """The repeats that were made of rows with this row's index, mark and settings."""
        if row.claim is None:
            return []
        return [e for e in self._with_settings_of(row, True) if e.notes.get("claim") == row.claim]

    # Rows that name a trial

    def _by_mark(self) -> dict[Row, Entry]:
        """The trials that rows name by their marks. A row with another index is a copy."""
        has_indices, named = any(row.index is not None for row in self._rows), {}
        for row in (row for row in self._rows if row.mark):
            if (entry := self._marked.get(row.mark or "")) is None:
                self.foreign.add(row)
            elif row.index == entry.index or not has_indices:
                named[row] = entry
            else:
                self.originals[row] = entry
        return named

    def _by_index(self) -> dict[Row, Entry]:
        """The trials that unmarked rows name, if the table proves to be of this campaign."""
        rows = [row for row in self._rows if row.index is not None and not row.mark]
        if not rows:
            return {}
        compare, origin = self._compare, self._origin
        pairs = {row: entry for row in rows if (entry := self._entry_at(row))}
        near = {row: e for row, e in pairs.items() if compare.distance(row, e) <= NEAR}
        confirmed = set(near.values())
        far = {r: e for r, e in pairs.items() if e not in confirmed and not self._made_from(r)}
        unchanged = {entry for row, entry in near.items() if compare.repeats_results(row, entry)}
        changed = {
            row: entry
            for row, entry in near.items()
            if row.written and entry not in unchanged and compare.overwrites(row, entry)
            if not self._made_from(row)
        }
        if origin not in self._marked:
            # Ax named these, so they were not numbered by hand.
            unknown = [row for row in rows if row not in pairs and row.arm == f"{row.index}_0"]
            says_foreign = origin is not None or not all(map(_has_defaults, near, near.values()))
            if (
                not self._is_own(near, far, unknown)
                or (says_foreign and not unchanged)
                or (changed and (origin is not None or self._on_conflict == "repeat"))
                or any(self._came_as_foreign(r) for r, e in near.items() if e not in unchanged)
            ):
                self.foreign.update(rows)
                return {}
            if len(changed) > len(unchanged):
                self._refuse_conflicts(changed, "repeats or another campaign's")
        for row, entry in far.items():
            if row.arm not in (None, entry.arm):
                continue
            is_settled = bool(row.outcomes) and self._compare.same_outcome(row, entry)
            is_akin = self._compare.share_kept(row, entry) >= LEAST_KEPT
            if is_settled or (entry.is_open and is_akin and not changed):
                near[row] = entry
            else:
                self.problems.append(
                    f"row {row.label!r}: its settings are far from those of trial {entry.index}. "
                    "If that trial was run so, call amend_trial first. If the row is a new trial, "
                    f"clear its {INDEX}. If the table is another campaign's, pass "
                    f"columns={{{INDEX!r}: None}}"
                )
        return near

    def _came_as_foreign(self, row: Row) -> bool:
        """Whether this very row has been attached before, as another campaign's."""
        alike = self._with_settings_of(row, any_defaults=True) if row.outcomes else []
        made = (entry for entry in alike if entry.notes.get("foreign_claim") == row.claim)
        return any(e.index != row.index and self._compare.same_outcome(row, e) for e in made)

    def _refuse_conflicts(self, changed: Mapping[Row, Entry], other_reading: str) -> None:
        if self._on_conflict is None:
            self.problems.append(
                f"rows {listed([row.label for row in changed])} have the settings of trials "
                f"{listed([entry.index for entry in changed.values()])}, and other results. If "
                f"they are corrections, pass on_conflict='correct'. If they are {other_reading}, "
                "pass on_conflict='repeat'"
            )

    def _is_own(
        self, near: Mapping[Row, Entry], far: Mapping[Row, Entry], unknown: Sequence[Row]
    ) -> bool:
        """Whether most trials are as the table has them. All campaigns start at the centre."""
        agreeing, differing = set(near.values()), set(far.values())
        # An imported trial resembles the table that it came from, whoever's that is.
        if planned := {entry for entry in agreeing | differing if not entry.is_imported}:
            agreeing, differing = agreeing & planned, differing & planned
        shared = [row for row, entry in near.items() if entry in agreeing and row.outcomes]
        if planned and sum(self._compare.same_outcome(row, near[row]) for row in shared) > 1:
            return True
        return len(agreeing) > len(differing) + (len(unknown) if len(agreeing) == 1 else 0)

    def _pair_named(self, named: Mapping[Row, Entry]) -> None:
        """Give each trial the best fitting row among those that name it. The rest repeat it."""
        compare = self._compare
        distances = {row: compare.distance(row, entry) for row, entry in named.items()}
        rows = sorted(named, key=lambda row: (distances[row], row.is_blank))
        told = [row for row in rows if not row.is_blank and distances[row] == 0]
        told.sort(key=lambda row: len(compare.departures(row, named[row])))
        self._pair(told, lambda r: [named[r]] if compare.same_outcome(r, named[r]) else [])
        copies = [row for row in self._rows if not (row.is_blank and row in named)]
        self._pair(copies, lambda r: (e for e in self._made_from(r) if compare.same_outcome(r, e)))
        self._pair([row for row in rows if distances[row] > 0], self._made_from)
        rows.sort(key=lambda row: (distances[row], row.is_blank, self._clashes(row, named[row])))
        self._pair(rows, lambda row: [named[row]])
        self._pair(self._rows, self._made_from)

    def _clashes(self, row: Row, entry: Entry) -> int:
        """How many more of a row's results contradict a trial than its best fitting repeat."""
        fits = [len(self._compare.conflicts(row, each)) for each in self._made_from(row)]
        return len(self._compare.conflicts(row, entry)) - min(fits, default=0)

    def _check_order(self, named: Mapping[Row, Entry]) -> None:
        """Refuse rows that have each other's settings, as when only some columns were sorted."""
        moved = {
            entry: row
            for row, entry in self.trials.items()
            if row in named and self._compare.distance(row, entry) > NEAR
        }
        for entry, row in moved.items():
            if other := next((e for e in self._with_settings_of(row) if e in moved), None):
                self.problems.append(
                    f"row {row.label!r}: it names trial {entry.index}, but has the settings of "
                    f"trial {other.index}. If only some columns were sorted, undo that. If the "
                    "trials were really swapped, call amend_trial first"
                )

    # Other rows

    def _pair_by_content(self) -> None:
        """Pair the rows that contradict nothing: known results first, and then new ones."""
        compare, filled = self._compare, [row for row in self._rows if not row.is_blank]

        def same(row: Row) -> Iterable[Entry]:
            unaltered = (e for e in self._free(row) if "outdated_results" not in e.notes)
            return (
                e for e in unaltered if e.is_lost == row.is_lost and compare.same_outcome(row, e)
            )

        def waiting(row: Row) -> Iterable[Entry]:
            offers = [e for e in self._free(row) if self._awaits(e, row)]
            sure = set(compare.surely_with_settings_of(row)) if offers else set()
            return (e for e in offers if e in sure and not row.faults)

        def renumbered(row: Row) -> Iterable[Entry]:
            entry = self.originals.get(row)
            is_near = entry and entry.is_open and compare.distance(row, entry) <= NEAR
            return [entry] if entry and is_near else []

        self._pair(filled, same)
        self._pair_known(filled)
        if self._on_conflict != "repeat":
            # The defaults may be meant only for the new rows of a master sheet.
            old = [
                row for row in filled if row.defaults and row.outcomes and row not in self.trials
            ]
            self._pair_known(old, any_defaults=True)
            self._reread = {self.trials[r].notes.get("table") for r in old if r in self.trials} - {
                None
            }
            self._pair_known(filled if self._reread else [])
        self._pair([*filled, *self._rows], waiting)
        self._pair(filled, renumbered)

    def _pair_known(self, rows: Iterable[Row], any_defaults: bool = False) -> None:
        """Pair as many rows as possible with trials that have or had their results.

        Among repeats of one point, a value may be one trial's result and another's outdated one.
        """
        compare, groups = self._compare, defaultdict(list)
        for row in (row for row in rows if row not in self.trials):
            groups[tuple(self._free(row, any_defaults))].append(row)

        def gain(row: Row, entry: Entry) -> float:
            is_known = row.is_lost and compare.same_outcome(row, entry)
            if not (is_known or compare.repeats_results(row, entry)):
                return 0
            misfits = len(compare.departures(row, entry)) + (row.is_lost != entry.is_lost)
            return 1 + 0.01 / (1 + misfits + len(entry.metrics - row.outcomes.keys()))

        for offered, group in groups.items():
            if entries := [entry for entry in offered if entry not in self._taken]:
                gains = np.array([[gain(row, entry) for entry in entries] for row in group])
                for i, j in zip(*linear_sum_assignment(gains, maximize=True), strict=True):
                    if gains[i, j]:
                        self.trials[group[i]] = entries[j]
                        self._taken.add(entries[j])

    def _awaits(self, entry: Entry, row: Row) -> bool:
        """Whether a trial is running, or a row has only some metrics, which the trial lacks."""
        if entry.is_open:
            return not self._compare.conflicts(row, entry)
        is_part = bool(row.outcomes) and not row.is_lost and not self._needed <= row.outcomes.keys()
        return is_part and entry.metrics.isdisjoint(row.outcomes)

    def _pair_with_earlier_tables(self) -> int | None:
        """Pair the rows that correct an earlier version of the table, and return its number."""
        compare, tables = self._compare, defaultdict(list)
        for entry in (e for e in self._entries.values() if "table" in e.notes):
            tables[entry.notes["table"]].append(entry)
        # A summary names the trials of a master sheet, but is no version of it.
        shared: dict[int, dict[Row, Entry]] = defaultdict(dict)
        for row, entry in self.trials.items():
            if "table" in entry.notes and self.names(row) != entry.notes.get("unnamed", False):
                shared[entry.notes["table"]][row] = entry
        # A trial that some row named is not meant by a row that does not name it.
        earlier = {e: None for key in shared for e in tables[key] if e.notes.get("unnamed")}

        def corrected(row: Row) -> Iterable[Entry]:
            offers = (e for e in self._free(row) if e in earlier or self._on_conflict == "correct")
            return sorted(offers, key=lambda e: (e not in earlier, len(compare.conflicts(row, e))))

        def planned(row: Row) -> Iterable[Entry]:
            offers = [e for e in self._free(row) if e.notes.get("awaited") or not e.is_imported]
            sure = set(compare.surely_with_settings_of(row)) if offers else set()
            return [e for e in offers if e in sure] + [e for e in self._free(row) if e in earlier]

        def weighed(row: Row) -> Iterable[Entry]:
            free = (e for e in gone if e not in self._taken and row.written)
            fitting = (e for e in free if e.is_open or compare.same_outcome(row, e))
            return (e for e in fitting if compare.distance(row, e) <= NEAR)

        others = [row for row in self.new if not row.is_blank]
        self._pair(others if self._on_conflict != "repeat" else [], corrected)
        self._pair([row for row in self._rows if row.is_blank], planned)
        gone = [entry for entry in earlier if entry not in self._taken]
        self._pair([row for row in self._rows if row not in self.foreign], weighed)
        changed: dict[int | None, dict[Row, Entry]] = defaultdict(dict)
        for row in others:
            if row in self.trials and compare.overwrites(row, self.trials[row]):
                changed[self.trials[row].notes.get("table")][row] = self.trials[row]
        for key, pairs in shared.items():
            absent = [e.index for e in tables[key] if e in earlier and self._is_absent(e)]
            unchanged = {row: e for row, e in pairs.items() if compare.repeats_results(row, e)}
            if changed[key] and (absent or len(changed[key]) > len(unchanged)):
                self._refuse_conflicts(changed[key], "repeats")
            elif absent and unchanged and len(self.trials) < len(self._rows):
                self._point_out_partial_table(unchanged, absent)
        self._point_out_repeated_tables([each for key, each in tables.items() if key not in shared])
        return max(shared, key=lambda key: len(shared[key]), default=None)

    def _is_absent(self, entry: Entry) -> bool:
        return entry not in self._taken and not entry.is_lost

    def _point_out_partial_table(self, known: Mapping[Row, Entry], absent: Sequence[int]) -> None:
        self.cautions.append(
            f"Rows {listed([row.label for row in known])} have the settings and results of trials "
            f"{listed([entry.index for entry in known.values()])}, and are not attached again. If "
            f"they are repeats, use attach_trial. The rows of trials {listed(absent)} are no "
            "longer in this table. If new rows replace them, call mark_trial_abandoned."
        )

    def _point_out_repeated_tables(self, tables: Sequence[list[Entry]]) -> None:
        new = [row for row in self.new if row.outcomes and self._on_conflict is None]
        repeated = {entry for row in new for entry in self._with_settings_of(row)}
        for entries in tables:
            if all(e in repeated and e.notes.get("unnamed") and not e.is_lost for e in entries):
                self.cautions.append(
                    f"This table has other results for trials {listed([e.index for e in entries])}"
                    ", which are attached as repeats. If they are corrections, withdraw the "
                    "earlier ones with mark_trial_abandoned."
                )

    def _point_out_foreign_rows(self) -> None:
        pairs = ((row, self._entry_at(row)) for row in self.new if row in self.foreign)
        rows = {row: entry for row, entry in pairs if entry and not entry.is_imported}
        if not rows:
            return
        message = (
            f"Rows {listed([row.label for row in rows])} are not this experiment's trials of the "
            f"same {INDEX}, so they complete none of those, and are attached as new trials."
        )
        if all(self._compare.distance(row, entry) <= NEAR for row, entry in rows.items()):
            message += (
                " Their settings are alike, as in a campaign that was set up again with one seed. "
                "To complete its trials, load the experiment that wrote the sheet, or start afresh "
                f"and pass columns={{{NODE!r}: None}}."
            )
        self.cautions.append(message)


def _has_defaults(row: Row, entry: Entry) -> bool:
    """Whether a trial has the values that `defaults=` gives for a row's optional columns."""
    return all(entry.settings.get(name) == value for name, value in row.defaults.items())
