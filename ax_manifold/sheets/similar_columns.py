"""Columns that are not read, though their titles and cells suggest a parameter or metric."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ax_manifold.campaign.notes import LOST
from ax_manifold.sheets.cells import Number, Unreadable, Word, folded
from ax_manifold.sheets.columns import cell_reader
from ax_manifold.sheets.headers import Header, Names
from ax_manifold.sheets.rows import STATUS
from ax_manifold.sheets.titles import may_be_a_result, unnumbered, without_units, words_of

MOST_WORDS = 12
SUMMARY_COLUMNS = {"trial_index", "arm_name", "generation_node", "fail_reason", "status_reason"}
STATUS_TITLES = {"status", "state", "outcome", "result"}
# Beside a name, these say that a column holds the real value, or another measurement of it.
RIVAL = re.compile(
    r"actual|measured|weighed|real|observed|achieved|corrected|ist|gemessen|repeat(ed)?|"
    r"rep(licate)?|dup(licate)?|triplicate|retest|rerun"
)
FILLER = re.compile(r"as|value|no|\d+")
NO_VALUE = (type(None), Unreadable, Word)

Words = tuple[str, ...]
Body = Sequence[Sequence[Any]]


class SimilarColumn(NamedTuple):
    """A column that is not read, and may hold the values of `name`.

    Attributes:
        is_rival: Whether its claim is as good as that of the column which has the name.
    """

    name: str
    position: int
    is_rival: bool


def find_similar(names: Names, header: Header, body: Body) -> list[SimilarColumn]:
    """The unused columns that resemble a name, and hold values for it that are not read."""
    found = [*_by_title(names, header), *_under_merged_titles(names, header, body)]
    return [
        each
        for each in found
        if _has_values(names, header, body, each.name, each.position)
        and not _is_copy(header, body, each)
    ] + list(_unread_failures(names, header, body))


def _by_title(names: Names, header: Header) -> Iterator[SimilarColumn]:
    used = {header.labels[at]: name for name, each in header.positions.items() for at in each}
    # An array's name heads all sorts of columns, such as `mix no`, beside its components.
    arrays = [name for name in names.space.arrays if name in header.positions]
    by_words = {
        words_of([name, *without_units(folded(name))][-1]): name
        for name in (*names.parameters, *arrays, *names.metrics)
    }
    series = {unnumbered(label): name for label, name in names.columns.items() if name}
    series.pop((), None)
    for at in header.unused_titles:
        label = header.labels[at]
        own = () if label in SUMMARY_COLUMNS else _longest_run(words_of(label), by_words)
        twin = used.get(re.sub(r"\.\d+$", "", label))  # as pandas calls a second `cost`
        if twin and twin not in names.identity:
            yield SimilarColumn(twin, at, True)
        elif name := series.get(unnumbered(label)):  # `R3`, where the user has named `R1` and `R2`
            yield SimilarColumn(name, at, name in names.metrics)
        elif name := by_words.get(own):
            is_rival = _is_rival(label, own, name in names.metrics)
            # Without its column, a metric would have no results, and the trials count as failures.
            if name in names.metrics and name not in header.positions and may_be_a_result(label):
                yield SimilarColumn(name, at, True)
            elif name not in names.columns.values():
                yield SimilarColumn(name, at, is_rival)
            # The user has said which column holds it, but may have overlooked a measurement.
            elif is_rival or (name in names.metrics and may_be_a_result(label)):
                yield SimilarColumn(name, at, False)


def _longest_run(words: Words, known: dict[Words, str]) -> Words:
    """The longest run of `words` that is among the `known`, or an empty one."""
    for length in range(min(len(words), MOST_WORDS), 0, -1):
        for start in range(len(words) - length + 1):
            if words[start : start + length] in known:
                return words[start : start + length]
    return ()


def _is_rival(title: str, own: Words, may_be_replicate: bool) -> bool:
    """True for `Water actual (g)` and `Foam 2`, and false for `Actual water temperature`."""
    extra = [word for word in words_of(title) if word not in own]
    outside = words_of(re.sub(r"\([^()]*\)|\[[^\[\]]*\]", " ", title))
    others = [word for word in outside if word not in own]
    is_marked = any(map(RIVAL.fullmatch, extra)) or (may_be_replicate and others == ["2"])
    is_plain = all(RIVAL.fullmatch(word) or FILLER.fullmatch(word) for word in others)
    return is_marked and is_plain and may_be_a_result(" ".join(extra))


def _under_merged_titles(names: Names, header: Header, body: Body) -> Iterator[SimilarColumn]:
    """A title that is merged over several columns heads the first, and leaves the rest untitled."""
    untitled = set(header.unused) - set(header.unused_titles)
    for name in (name for name in header.positions if name not in (STATUS, *names.identity)):
        for at in header.positions[name]:
            while (at := at + 1) in untitled and _has_values(names, header, body, name, at):
                yield SimilarColumn(name, at, name in names.metrics)


def _unread_failures(names: Names, header: Header, body: Body) -> Iterator[SimilarColumn]:
    """Columns such as `Run status` that say `failed` in a row where no column that is read does."""
    read = cell_reader(names, STATUS)

    def failures(at: int) -> set[int]:
        statuses = map(read, _cells(body, at))
        return {row for row, status in enumerate(statuses) if status in LOST}

    own = [at for name in (STATUS, *names.metrics) for at in header.positions.get(name, ())]
    for at in header.unused_titles:
        words = words_of(header.labels[at])
        if STATUS_TITLES.intersection(words) and failures(at).difference(*map(failures, own)):
            yield SimilarColumn(STATUS, at, True)


def _cells(body: Body, at: int) -> Iterator[Any]:
    return (row[at] if at < len(row) else None for row in body)


def _has_values(names: Names, header: Header, body: Body, name: str, at: int) -> bool:
    """Whether the column at a position has a cell that is a valid value of `name`."""
    read = cell_reader(names, name)
    # `3 bubbles` is a comment, unless the name's own column counts in bubbles too.
    own = (read(cell) for each in header.positions.get(name, ()) for cell in _cells(body, each))
    units = {"", "%", *(value.unit for value in own if isinstance(value, Number))}
    return any(
        value.unit in units if isinstance(value, Number) else not isinstance(value, NO_VALUE)
        for value in map(read, _cells(body, at))
    )


def _is_copy(header: Header, body: Body, column: SimilarColumn) -> bool:
    if column.name not in header.positions:
        return False
    own = _cells(body, header.positions[column.name][0])
    return all(str(a) == str(b) for a, b in zip(own, _cells(body, column.position), strict=True))
