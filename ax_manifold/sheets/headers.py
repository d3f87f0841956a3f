"""Finding the header of a table, and what each of its columns stands for."""

from __future__ import annotations

import difflib
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from ax.core import Experiment

from ax_manifold.errors import ManifoldInputError, listed
from ax_manifold.parameters.hierarchy import conditions_of
from ax_manifold.parameters.space import ManifoldSpace
from ax_manifold.sheets.cells import Grid, Merged, folded, is_blank

STATUS = "trial_status"
MOST_ROWS_ABOVE = 200  # not counting empty ones
UNIT = re.compile(r"(.+?) ?(?:\(([^()]*)\)|\[([^\[\]]*)\]|((?:in |wt ?|mol ?|vol ?)?%))")
# In brackets after a name, these make another quantity of it.
NOT_A_UNIT = re.compile(r".*\b(sd|se|sem|std|stdev|err|error|var|log\d*|ln|predicted)\b|±")


def _bare(text: str) -> str:
    return re.sub(r"[\s_()\[\]]+|(?<=[^\W\d])[-.](?=\w)", "", text)


def _without_units(text: str) -> list[str]:
    """`text` with one more bracket taken off its end each time."""
    parts = UNIT.fullmatch(text) if len(text) < 200 else None
    if not parts or NOT_A_UNIT.match(parts[2] or parts[3] or ""):
        return []
    return [parts[1], *_without_units(parts[1])]


def unit_of(title: Any) -> str:
    """The unit at the end of a header, or nothing."""
    parts = UNIT.fullmatch(folded(title)[-200:])
    return (parts[2] or parts[3] or parts[4] or "") if parts else ""


class Header(NamedTuple):
    """A row of a grid, taken as its header.

    Attributes:
        positions: For each name, the columns that spell it best. More than one is an error.
    """

    row: int
    titles: list[Any]
    positions: dict[str, list[int]]

    @property
    def found(self) -> str:
        return listed([title for title in self.titles if not is_blank(title)], width=40)


class Names:
    """The names that an experiment expects in a header."""

    def __init__(self, space: ManifoldSpace, experiment: Experiment) -> None:
        self.space, self.experiment = space, experiment
        self.parameters = experiment.search_space.parameters
        self.metrics = list(experiment.metrics)
        errors = [f"{metric}_sem" for metric in self.metrics]
        self.wanted = dict.fromkeys([*self.parameters, *space.arrays, *self.metrics, *errors])
        self.wanted[STATUS] = None
        conditions = conditions_of(experiment.search_space)
        self.required = dict.fromkeys(
            name for name in experiment.search_space.tunable_parameters if name not in conditions
        )
        self._by_fold: dict[str, list[str]] = {}
        self._by_bare: dict[str, list[str]] = {}
        self._by_stem: dict[str, list[str]] = {}
        for name in self.wanted:
            self._by_fold.setdefault(text := folded(name), []).append(name)
            self._by_bare.setdefault(_bare(text), []).append(name)
            for stem in _without_units(text):
                self._by_stem.setdefault(_bare(stem), []).append(name)

    def _meanings(self, title: Any) -> list[list[str]]:
        """The names that a title may stand for, from the closest spelling to the loosest."""
        text, exact = folded(title), [n for n in (str(title), str(title).strip()) if n in self]
        stems = [self._by_bare.get(_bare(stem), []) for stem in _without_units(text)]
        return [
            exact[:1],
            self._by_fold.get(text, []),
            self._by_bare.get(bare := _bare(text), []),
            next(filter(None, stems), self._by_stem.get(bare, [])),
        ]

    def __contains__(self, name: str) -> bool:
        return name in self.wanted

    def matched(self, titles: Sequence[Any]) -> dict[str, list[int]]:
        """Case, spaces and units count only where they must."""
        waiting = {
            position: self._meanings(title)
            for position, title in enumerate(titles)
            if isinstance(title, str | int) and not is_blank(title)
        }
        positions: dict[str, list[int]] = {}
        for closeness in range(4):
            taken = set(positions)
            for position, meanings in list(waiting.items()):
                for name in (name for name in meanings[closeness] if name not in taken):
                    positions.setdefault(name, []).append(position)
                    waiting.pop(position, None)
        return positions

    def missing(self, header: Header) -> list[str]:
        arrays = [config for name, config in self.space.arrays.items() if name in header.positions]
        covered = {*header.positions, *(part for config in arrays for part in config.components)}
        return [name for name in self.required if name not in covered]

    def is_complete(self, header: Header) -> bool:
        has_results = any(name in header.positions for name in (*self.metrics, STATUS))
        return has_results and not self.missing(header)

    def rank(self, header: Header) -> tuple[bool, int]:
        return self.is_complete(header), len(header.positions)

    def find_header(self, grid: Grid) -> Header:
        """The first row that names all that is needed, or else the one that comes closest."""
        best, above, seen = Header(-1, [], {}), list[Any](), 0
        for index, row in enumerate(grid.rows):
            if all(map(is_blank, row)):
                above = []
                continue
            was_complete = self.is_complete(best)
            header = self._header_at(index, row, above)
            if best.row < 0 or self.rank(header) > self.rank(best):
                best = header
            # One row past a complete header is tried, since that may have been a row of groups.
            if was_complete or (seen := seen + 1) > MOST_ROWS_ABOVE:
                break
            above = row
        return best

    def _header_at(self, index: int, row: list[Any], above: list[Any]) -> Header:
        titles = [None if isinstance(cell, Merged) else cell for cell in row]
        positions = self.matched(titles)
        if positions and sum(not is_blank(cell) for cell in above) > 1:
            # In a header of two rows, a name with nothing to group stands in the upper one.
            titles += [None] * (len(above) - len(titles))
            for name, (position, *_) in self.matched(above).items():
                if name not in positions and is_blank(titles[position]):
                    titles[position] = above[position]
            positions = self.matched(titles)
        return Header(index, titles, positions)

    def columns(self, header: Header) -> dict[str, int]:
        """The position of each column to read, or an error about the header."""
        self._check(header)
        used = {name: position for name, (position,) in header.positions.items()}
        for name, config in self.space.arrays.items():
            # Where an array is given both ways, its components count if all are there.
            if name in used and name not in self.parameters:
                spelled = all(part in used for part in config.components)
                for unused in [name] if spelled else config.components:
                    used.pop(unused, None)
        return dict(sorted(used.items(), key=lambda item: item[1]))

    def _check(self, header: Header) -> None:
        positions, found = header.positions, f"Found {header.found}."
        if not positions:
            raise ManifoldInputError(
                f"No row names the columns. Add a header with {listed([*self.required])} and the "
                f"metrics {listed(self.metrics)}. {found}"
            )
        claims = Counter(position for each in positions.values() for position in each)
        for position in (position for position, count in claims.items() if count > 1):
            meanings = [name for name, each in positions.items() if position in each]
            raise ManifoldInputError(
                f"Column {header.titles[position]!r} may mean any of {listed(meanings)}. Rename it."
            )
        # pandas reads a second column `cost` as `cost.1`.
        others = {str(title) for title in self._others(header)}
        if repeated := [
            name
            for name, each in positions.items()
            if len(each) > 1 or f"{header.titles[each[0]]}.1" in others
        ]:
            raise ManifoldInputError(
                f"Columns {listed(repeated)} appear more than once. Keep one of each. {found}"
            )
        if missing := self.missing(header):
            raise ManifoldInputError(
                f"Columns {listed(missing)} are missing. Add or rename them. {found}"
            )
        if not self.is_complete(header):
            raise ManifoldInputError(
                f"No column is named after a metric ({listed(self.metrics)}). Configure the "
                f"optimization first, and name the columns as its metrics. {found}"
            )

    def _others(self, header: Header) -> list[Any]:
        used = {position for each in header.positions.values() for position in each}
        return [t for i, t in enumerate(header.titles) if i not in used and not is_blank(t)]

    def absent_metrics(self, header: Header) -> list[str]:
        """A warning for each metric whose column was probably meant to be there."""
        config, found, messages = self.experiment.optimization_config, header.positions, []
        others = [str(title) for title in self._others(header)]
        for metric in (name for name in self.metrics if name not in found):
            close = difflib.get_close_matches(metric, others, 1, 0.5)
            needed = config is not None and metric in config.metric_names and STATUS not in found
            if needed or close or f"{metric}_sem" in found:
                hint = f" Is it {close[0]!r}?" if close else ""
                messages.append(
                    f"No column is named {metric!r}, so these trials have no result for it.{hint}"
                )
        return messages
