"""Which trial each row of a table stands for. No two rows stand for one trial.

A row that names a trial stands for it, once the table has proved to be of this campaign. Any other
row stands for a trial with its settings and results, or else is new.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

from ax_manifold.errors import listed
from ax_manifold.sheets.comparison import NEAR, Comparison
from ax_manifold.sheets.ledger import Entry
from ax_manifold.sheets.rows import INDEX, NODE, Row

LEAST_KEPT = 1 / 3  # of the values of a plan, in a row that has nothing else to vouch for it


class Matching:
    """The rows of one table, paired with trials.

    Attributes:
        trials: The trial of each row that has one.
        originals: The trial that a row names, even if another row stands for that.
        foreign: The rows that name the trials of another campaign.
        table: What the notes call an earlier version of this table, if one was read.
        problems: Why the table cannot be attached.
        cautions: What the user should hear of.
    """

    def __init__(
        self, rows: Sequence[Row], entries: Mapping[int, Entry], comparison: Comparison
    ) -> None:
        self._rows, self._entries, self._compare = rows, entries, comparison
        self.trials: dict[Row, Entry] = {}
        self.originals: dict[Row, Entry] = {}
        self.foreign: set[Row] = set()
        self.table: int | None = None
        self.problems: list[str] = []
        self.cautions: list[str] = []
        self._taken: set[Entry] = set()
        self._alike: dict[Row, list[Entry]] = {}
        named = self._by_mark() | self._by_index()
        self.originals |= named
        self._pair_named(named)
        self._check_order(named)
        self._pair_by_content()
        self._pair_with_earlier_version()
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

    def _with_settings_of(self, row: Row) -> list[Entry]:
        """Another campaign's rows can only stand for what was imported."""
        if row not in self._alike:
            alike = self._compare.with_settings_of(row)
            self._alike[row] = [e for e in alike if row not in self.foreign or e.is_imported]
        return self._alike[row]

    def _entry_at(self, row: Row) -> Entry | None:
        return None if row.index is None else self._entries.get(row.index)

    def _made_from(self, row: Row) -> list[Entry]:
        """The trials that were made of a row like this one, which was not the trial it named."""
        if row.claim is None:
            return []
        return [e for e in self._with_settings_of(row) if e.notes.get("claim") == row.claim]

    # Rows that name a trial

    def _by_mark(self) -> dict[Row, Entry]:
        marked = {e.notes["mark"]: e for e in self._entries.values() if "mark" in e.notes}
        has_indices, named = any(row.index is not None for row in self._rows), {}
        for row in (row for row in self._rows if row.mark):
            if (entry := marked.get(row.mark or "")) is None:
                self.foreign.add(row)
            elif row.index == entry.index or not has_indices:
                named[row] = entry
            else:
                self.originals[row] = entry
        return named

    def _by_index(self) -> dict[Row, Entry]:
        """Without marks, the settings must show that the indices are this campaign's."""
        rows = [row for row in self._rows if row.index is not None and not row.mark]
        pairs = {row: entry for row in rows if (entry := self._entry_at(row))}
        distances = {row: self._compare.distance(row, entry) for row, entry in pairs.items()}
        near = {row: entry for row, entry in pairs.items() if distances[row] <= NEAR}
        confirmed = set(near.values())
        far = {
            row: entry
            for row, entry in pairs.items()
            if entry not in confirmed and not self._made_from(row)
        }
        # Ax named these, so they were not numbered by hand.
        unknown = [row for row in rows if row not in pairs and row.arm == f"{row.index}_0"]
        if not self._is_own(near, far, unknown):
            self.foreign.update(rows)
            self._alike.clear()
            return {}
        is_disputed = any(self._compare.conflicts(row, entry) for row, entry in near.items())
        for row, entry in far.items():
            if row.arm not in (None, entry.arm):
                continue
            is_settled = bool(row.outcomes) and self._compare.same_outcome(row, entry)
            is_akin = self._compare.share_kept(row, entry) >= LEAST_KEPT
            if is_settled or (entry.is_open and is_akin and not is_disputed):
                near[row] = entry
            else:
                self.problems.append(
                    f"row {row.label!r}: its settings are far from those of trial {entry.index}. "
                    "If that trial was run so, call amend_trial first. If the row is a new trial, "
                    f"clear its {INDEX}. If the table is another campaign's, pass "
                    f"columns={{{INDEX!r}: None}}"
                )
        return near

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
        """Of several rows that name one trial, the others are repeats, in whatever order."""
        compare = self._compare
        distances = {row: compare.distance(row, entry) for row, entry in named.items()}
        rows = sorted(named, key=lambda row: (distances[row], row.is_blank))
        told = [row for row in rows if not row.is_blank and distances[row] == 0]
        self._pair(told, lambda r: [named[r]] if compare.same_outcome(r, named[r]) else [])
        copies = [row for row in self._rows if not (row.is_blank and row in named)]
        self._pair(copies, lambda r: (e for e in self._made_from(r) if compare.same_outcome(r, e)))
        self._pair([row for row in rows if distances[row] > 0], self._made_from)
        rows.sort(key=lambda row: (distances[row], row.is_blank, self._clashes(row, named[row])))
        self._pair(rows, lambda row: [named[row]])
        self._pair(self._rows, self._made_from)

    def _clashes(self, row: Row, entry: Entry) -> int:
        """How badly a row's results fit a trial, beside the repeats that were made of such rows."""
        fits = [len(self._compare.conflicts(row, each)) for each in self._made_from(row)]
        return len(self._compare.conflicts(row, entry)) - min(fits, default=0)

    def _check_order(self, named: Mapping[Row, Entry]) -> None:
        """Sorting some columns without the others would give each trial another's settings."""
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
        compare = self._compare

        def alike(row: Row) -> Iterable[Entry]:
            return (entry for entry in self._with_settings_of(row) if entry not in self._taken)

        def renumbered(row: Row) -> Iterable[Entry]:
            entry = self.originals.get(row)
            return (
                [entry] if entry and entry.is_open and compare.distance(row, entry) <= NEAR else []
            )

        def same(row: Row) -> Iterable[Entry]:
            return (e for e in alike(row) if not row.is_blank and compare.same_outcome(row, e))

        def in_part(row: Row) -> Iterable[Entry]:
            sharing = (e for e in alike(row) if row.outcomes.keys() & e.metrics)
            return (e for e in sharing if not compare.conflicts(row, e) and not row.is_lost)

        def waiting(row: Row) -> Iterable[Entry]:
            offers = [e for e in alike(row) if e.is_open and not compare.conflicts(row, e)]
            sure = compare.surely_with_settings_of(row) if offers else []
            return (e for e in offers if e in sure and not row.faults)

        def answered(row: Row) -> Iterable[Entry]:
            offers = [e for e in alike(row) if e.notes.get("awaited") or not e.is_imported]
            sure = compare.surely_with_settings_of(row) if offers else []
            return (e for e in offers if e in sure)

        blank = [row for row in self._rows if row.is_blank]
        filled = [row for row in self._rows if not row.is_blank]
        self._pair(filled, same)
        self._pair(filled, in_part)
        self._pair([*filled, *blank], waiting)
        self._pair(filled, renumbered)
        self._pair(blank, answered)

    def _pair_with_earlier_version(self) -> None:
        """Another result is a repeat in a new table, and a correction in one that was read."""
        tables: dict[int, list[Entry]] = defaultdict(list)
        for entry in (e for e in self._entries.values() if "table" in e.notes):
            tables[entry.notes["table"]].append(entry)
        # A summary names the trials of a master sheet, but is no version of it.
        alike = {
            e for r, e in self.trials.items() if self.names(r) != e.notes.get("unnamed", False)
        }
        found = {key: sum(entry in alike for entry in each) for key, each in tables.items()}
        versions = [key for key, count in found.items() if 2 * count >= len(tables[key])]
        self.table = max(versions, key=found.__getitem__, default=None)
        # A trial that some row named is not meant by a row that does not name it.
        unnamed = {e: None for key in versions for e in tables[key] if e.notes.get("unnamed")}
        # A row with another result has a better claim to a finished trial than one with none.
        yielding = {r: e for r, e in self.trials.items() if r.is_blank and not self.names(r)}
        yielding = {row: entry for row, entry in yielding.items() if not entry.is_open}
        for row in yielding:
            self._taken.remove(self.trials.pop(row))

        def earlier(row: Row) -> Iterable[Entry]:
            return (entry for entry in self._with_settings_of(row) if entry in unnamed)

        self._pair([row for row in self._rows if not row.is_blank], earlier)
        self._pair(yielding, lambda row: [yielding[row]])
        self._pair(self._rows, earlier)
        compare, gone = self._compare, [entry for entry in unnamed if entry not in self._taken]

        def weighed(row: Row) -> Iterable[Entry]:
            free = (e for e in gone if e not in self._taken and row.written)
            fitting = (e for e in free if e.is_open or compare.same_outcome(row, e))
            return (e for e in fitting if compare.distance(row, e) <= NEAR)

        self._pair([row for row in self._rows if row not in self.foreign], weighed)
        if self.new:
            self._point_out_doubts(tables, versions, [e for e in gone if e not in self._taken])

    def _point_out_doubts(
        self, tables: Mapping[int, list[Entry]], versions: Sequence[int], gone: Sequence[Entry]
    ) -> None:
        if kept := [entry.index for entry in gone if not entry.is_lost]:
            self.cautions.append(
                f"The rows of trials {listed(kept)} are no longer in this table, and the trials "
                "are kept. If new rows replace them, call mark_trial_abandoned."
            )
        repeated = {e for row in self.new if row.outcomes for e in self._with_settings_of(row)}
        for key in (key for key in tables if key not in versions):
            unnamed = [e for e in tables[key] if e.notes.get("unnamed") and not e.is_lost]
            if len(self.new) >= len(unnamed) == len(tables[key]) and repeated >= set(unnamed):
                self.cautions.append(
                    f"This table has other results for trials {listed([e.index for e in unnamed])}"
                    ", which are attached as repeats. If they are corrections, withdraw the "
                    "earlier ones with mark_trial_abandoned."
                )
        twins = {
            row.label: entry.index
            for row, entry in self.trials.items()
            if row.index is None and row.outcomes and not entry.is_open
            if "table" in entry.notes and entry.notes["table"] not in versions
        }
        if twins:
            self.cautions.append(
                f"Rows {listed([*twins])} have the settings and results of trials "
                f"{listed([*twins.values()])}, and are not attached again. If they are repeats, "
                "use attach_trial."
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
