"""Columns that are not read, though their titles and cells suggest a parameter or metric."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ax_manifold.sheets.cells import Number, Unreadable, Word, folded
from ax_manifold.sheets.columns import cell_reader
from ax_manifold.sheets.headers import Header, Names
from ax_manifold.sheets.rows import STATUS
from ax_manifold.sheets.titles import may_be_a_result, unnumbered, without_units, words_of

MOST_WORDS = 12
SUMMARY_COLUMNS = {"trial_index", "arm_name", "generation_node", "fail_reason", "status_reason"}
# Beside a name, these say that a column holds the real value, or another measurement of it.
RIVAL = re.compile(
    r"actual|measured|weighed|real|observed|achieved|corrected|ist|gemessen|repeat(ed)?|"
    r"rep(licate)?|dup(licate)?|triplicate|retest|rerun"
)
FILLER = re.compile(r"as|value|no|\d+")

Words = tuple[str, ...]


class LookAlike(NamedTuple):
    """A column that may hold `name`.

    Attributes:
        is_rival: Whether its claim is as good as that of the column which has the name.
    """

    name: str
    position: int
    is_rival: bool


def find_lookalikes(names: Names, header: Header, body: Sequence[Sequence[Any]]) -> list[LookAlike]:
    """The unused columns that resemble a name, and hold values for it that are not read."""
    found = [*_by_title(names, header), *_under_merged_titles(names, header, body)]
    return [
        each
        for each in found
        if _has_values(names, header, body, each.name, each.position)
        and not _is_copy(header, body, each)
    ]


def _by_title(names: Names, header: Header) -> Iterator[LookAlike]:
    titled = [at for at in header.unused if not header.is_untitled(at)]
    if not titled:
        return
    used = {header.labels[at]: name for name, each in header.positions.items() for at in each}
    by_words = _names_by_words(names, header)
    series = {unnumbered(label): name for label, name in names.columns.items() if name}
    series.pop((), None)
    for at in titled:
        label = header.labels[at]
        own = () if label in SUMMARY_COLUMNS else _longest_run(words_of(label), by_words)
        twin = used.get(re.sub(r"\.\d+$", "", label))  # as pandas calls a second `cost`
        if twin and twin not in names.identity:
            yield LookAlike(twin, at, True)
        elif unnumbered(label) in series:
            yield LookAlike(series[unnumbered(label)], at, False)
        elif own:
            name, is_rival = by_words[own], _is_rival(label, own)
            if name not in names.columns.values():
                yield LookAlike(name, at, is_rival)
            # The user has said which column holds it, but may have overlooked a measurement.
            elif is_rival or (name in names.metrics and may_be_a_result(label)):
                yield LookAlike(name, at, False)


def _names_by_words(names: Names, header: Header) -> dict[Words, str]:
    # An array's name heads all sorts of columns, such as `mix no`, beside its components.
    arrays = [name for name in names.space.arrays if name in header.positions]
    by_words = {}
    for name in (*names.parameters, *arrays, *names.metrics):
        stem = [name, *without_units(folded(name))][-1]
        by_words[words_of(stem)] = name
    return by_words


def _longest_run(words: Words, known: dict[Words, str]) -> Words:
    """The longest run of `words` that is among the `known`, or an empty one."""
    for length in range(min(len(words), MOST_WORDS), 0, -1):
        for start in range(len(words) - length + 1):
            if words[start : start + length] in known:
                return words[start : start + length]
    return ()


def _is_rival(title: str, own: Words) -> bool:
    """True for `Water actual (g)`, and false for `Actual water temperature`."""
    extra = [word for word in words_of(title) if word not in own]
    outside = words_of(re.sub(r"\([^()]*\)|\[[^\[\]]*\]", " ", title))
    if not may_be_a_result(" ".join(extra)):
        return False
    return any(map(RIVAL.fullmatch, extra)) and all(
        word in own or RIVAL.fullmatch(word) or FILLER.fullmatch(word) for word in outside
    )


def _under_merged_titles(
    names: Names, header: Header, body: Sequence[Sequence[Any]]
) -> Iterator[LookAlike]:
    """A title that is merged over several columns heads the first, and leaves the rest untitled."""
    untitled = {at for at in header.unused if header.is_untitled(at)}
    read = {name: each for name, each in header.positions.items() if name not in names.identity}
    starts = [(name, at) for name, each in read.items() for at in each]
    for name, start in starts if untitled else ():
        at = start + 1
        while name != STATUS and at in untitled and _has_values(names, header, body, name, at):
            yield LookAlike(name, at, name in names.metrics)
            at += 1


def _cells(body: Sequence[Sequence[Any]], at: int) -> Iterator[Any]:
    return (row[at] if at < len(row) else None for row in body)


def _has_values(
    names: Names, header: Header, body: Sequence[Sequence[Any]], name: str, at: int
) -> bool:
    read, units = cell_reader(names, name), None
    for value in map(read, _cells(body, at)):
        if not isinstance(value, Number) or value.unit in ("", "%"):
            if value is not None and not isinstance(value, Unreadable | Word):
                return True
            continue
        # `3 bubbles` is a comment, unless the name's own column counts in bubbles too.
        if units is None:
            own = (read(c) for each in header.positions.get(name, ()) for c in _cells(body, each))
            units = {number.unit for number in own if isinstance(number, Number)}
        if value.unit in units:
            return True
    return False


def _is_copy(header: Header, body: Sequence[Sequence[Any]], lookalike: LookAlike) -> bool:
    if lookalike.name not in header.positions:
        return False
    own = _cells(body, header.positions[lookalike.name][0])
    return all(str(a) == str(b) for a, b in zip(own, _cells(body, lookalike.position), strict=True))
