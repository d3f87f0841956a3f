"""The columns that are read. Where that is not plain, the error shows the call to make."""

from __future__ import annotations

import difflib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from ax_manifold.errors import ManifoldInputError, listed
from ax_manifold.parameters import ManifoldParameterConfig, SimplexParameterConfig
from ax_manifold.sheets.cells import is_blank
from ax_manifold.sheets.headers import Header, Names
from ax_manifold.sheets.rows import STATUS, TableError
from ax_manifold.sheets.similar_columns import SUMMARY_COLUMNS, SimilarColumn, find_similar
from ax_manifold.sheets.titles import may_be_a_result, unnumbered, words_of

MOST_SHOWN = 5


def select_columns(
    names: Names, header: Header, body: Sequence[Sequence[Any]]
) -> tuple[dict[str, list[int]], list[str]]:
    """The positions of each name's columns, and warnings. Only a metric has several."""
    _check_titles(names, header)
    _check_repeats(names, header)
    similar = find_similar(names, header, body)
    _check_missing(names, header, similar)
    if rivals := [each for each in similar if each.is_rival]:
        name = rivals[0].name
        own = header.positions.get(name, [])
        others = [each.position for each in rivals if each.name == name]
        raise TableError(_which_of(names, header, name, own + others))
    cautions = _passed_over(names, header, similar) + _numbered_replicates(names, header)
    cautions += _absent_settings(names, header, similar)
    return spelled_once(names, header), cautions + _absent_metrics(names, header, similar)


def spelled_once(names: Names, header: Header) -> dict[str, list[int]]:
    """The columns to read. An array's own column is left out if all its components have one."""
    used = {name: each for name, each in header.positions.items() if name not in names.identity}
    for name, config in names.space.arrays.items():
        if name in used and name not in names.parameters:
            spelled = all(part in used for part in config.components)
            for unused in [name] if spelled else config.components:
                used.pop(unused, None)
    return dict(sorted(used.items(), key=lambda item: item[1]))


def _call(names: Names, meanings: Mapping[str, str | None]) -> str:
    return f"columns={ ({**names.columns, **meanings})!r:.1000}"


def _check_titles(names: Names, header: Header) -> None:
    found = f"Found {header.found}."
    if unknown := [key for key in names.columns if key not in header.told]:
        raise ManifoldInputError(
            f"columns names {listed(unknown)}, which the header lacks. Its keys are the table's "
            f"titles, and its values the experiment's names. {found}"
        )
    if not header.positions:
        raise ManifoldInputError(
            f"No row names the columns. Add a header with {listed([*names.required])} and the "
            f"metrics {listed(names.metrics)}, or say what its titles mean, as in "
            f"{_call(names, {'its title': next(iter(names.wanted))})}. {found}"
        )
    claims = Counter(position for each in header.positions.values() for position in each)
    for position in (position for position, count in claims.items() if count > 1):
        label = header.labels[position]
        meanings = [name for name, each in header.positions.items() if position in each]
        raise ManifoldInputError(
            f"Column {label!r} may mean any of {listed(meanings)}. Say which, as in "
            f"{_call(names, {label: meanings[0]})}."
        )


def _check_repeats(names: Names, header: Header) -> None:
    for name, positions in header.positions.items():
        is_told = set(positions) <= set(header.told.values())
        if len(positions) > 1 and not is_told and name not in header.numbered:
            raise TableError(
                f"Columns {listed([name])} appear more than once. "
                + _which_of(names, header, name, positions)
            )


def _which_of(names: Names, header: Header, name: str, positions: Sequence[int]) -> str:
    labels = [header.labels[at] for at in positions]
    if len(labels) == 1:
        read, skip = (_call(names, {labels[0]: meaning}) for meaning in (name, None))
        return f"Column {labels[0]!r} may hold {name!r}. If so, pass {read}, and if not, {skip}."
    one = _call(names, {**dict.fromkeys(labels), labels[-1]: name})
    message = f"Columns {listed(labels)} may each hold {name!r}."
    if any(is_blank(header.titles[at]) for at in positions):
        message += " Those without a title, as under a merged header, are named after the last."
    if name in names.metrics:
        message += f" If they are replicates, pass {_call(names, dict.fromkeys(labels, name))}."
    return f"{message} To read only one, say which, as in {one}."


def _guesses(
    names: Names, header: Header, name: str, similar: Sequence[SimilarColumn]
) -> dict[str, str]:
    """The columns that most likely hold a name which has none, for the call in a message."""
    alike = [header.labels[each.position] for each in similar if each.name == name]
    others = [header.labels[at] for at in header.unused_titles]
    if name in names.metrics:
        alike, others = ([t for t in each if may_be_a_result(t)] for each in (alike, others))
        if len(set(map(unnumbered, alike))) == 1:
            return dict.fromkeys(alike, name)  # one column, or numbered replicates
    # Names that differ in an index alone, as `q_0` and `q_z` do, are alike and mean other things.
    if not alike and not _array_of(names, name) and unnumbered(name) == words_of(name):
        alike = difflib.get_close_matches(name, others, 1, 0.6)
    return dict.fromkeys(alike[:1], name)


def _array_of(names: Names, name: str) -> ManifoldParameterConfig | None:
    """The array that a name is a component of, unless it is a mixture."""
    config = names.space.arrays.get(names.space.owners_of([name])[0])
    return None if isinstance(config, SimplexParameterConfig) else config


def _check_missing(names: Names, header: Header, similar: Sequence[SimilarColumn]) -> None:
    found = f"Found {header.found}."
    if (missing := names.missing(header)) and not names.may_name_trials(header):
        guesses: dict[str, str] = {}
        for name in missing[:MOST_SHOWN]:
            guesses = _guesses(names, header, name, similar) | guesses
        if config := _array_of(names, missing[0]):
            found += f" {config._component_order()}."
        raise ManifoldInputError(
            f"Columns {listed(missing)} are missing. Say which column is which, as in "
            f"{_call(names, guesses or {'its title': missing[0]})}, or give one value for all "
            f"rows, as in defaults={{{missing[0]!r}: ...}}. {found}"
        )
    if not names.is_complete(header):
        fix = "Configure the optimization first"
        if names.metrics:
            each = (_guesses(names, header, metric, similar) for metric in names.metrics)
            guesses = next(filter(None, each), {"its title": names.metrics[0]})
            fix = f"Say which holds the results, as in {_call(names, guesses)}"
        raise TableError(
            f"No column is named after a metric ({listed(names.metrics)}). {fix}. {found}"
        )


def _passed_over(names: Names, header: Header, similar: Sequence[SimilarColumn]) -> list[str]:
    beside = [each for each in similar if each.name in header.positions]
    if not beside:
        return []
    sentences = [
        f"{name!r} is read from {header.labels[header.positions[name][0]]!r}, and "
        f"{header.labels[position]!r} is passed over."
        for name, position, _ in beside[:MOST_SHOWN]
    ]
    ignored = _call(names, {header.labels[each.position]: None for each in beside})
    return [
        f"Some columns look alike: {' '.join(sentences)} If that is right, pass {ignored}. If not, "
        "put a name in place of None."
    ]


def _numbered_replicates(names: Names, header: Header) -> list[str]:
    messages = []
    for name in header.numbered:
        labels = [header.labels[at] for at in header.positions[name]]
        messages.append(
            f"Columns {listed(labels)} are read as replicates of {name!r}, and averaged. If that "
            f"is right, pass {_call(names, dict.fromkeys(labels, name))}. If not, give None to all "
            "but one."
        )
    return messages


def _absent_settings(names: Names, header: Header, similar: Sequence[SimilarColumn]) -> list[str]:
    """A warning if parameters have no column, while an unused one may hold what was run."""
    missing = names.missing(header)[:MOST_SHOWN]
    unused = [header.labels[at] for at in header.unused_titles]
    guesses = [_guesses(names, header, name, similar) for name in missing]
    if not missing or not (unused := [label for label in unused if label not in SUMMARY_COLUMNS]):
        return []
    call = _call(names, next(filter(None, guesses), {"its title": missing[0]}))
    return [
        f"No column is named {listed(missing)}, so trials keep their values. If one of "
        f"{listed(unused)} holds what was run, say which, as in {call}."
    ]


def _absent_metrics(names: Names, header: Header, similar: Sequence[SimilarColumn]) -> list[str]:
    """A warning for each metric whose column was probably meant to be there."""
    found, messages = header.positions, []
    for metric in (name for name in names.metrics if name not in {*found, *names.defaults}):
        is_ratio = metric in names.ratios and names.ratios[metric] <= found.keys()
        if is_ratio or metric not in names.known_metrics:
            continue
        guesses = _guesses(names, header, metric, similar)
        needed = metric in names.needed and STATUS not in header.labels
        alike = any(each.name == metric for each in similar)
        if needed or guesses or alike or f"{metric}_sem" in found:
            message = f"No column is named {metric!r}, so these trials have no result for it."
            if guesses:
                message += f" Is it {next(iter(guesses))!r}? Then pass {_call(names, guesses)}."
            messages.append(message)
    return messages
