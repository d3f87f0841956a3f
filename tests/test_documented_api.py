"""Programs that follow the released docs keep working: their names, arguments and defaults stay."""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest

PIN = Path(__file__).with_name("fixtures") / "documented_api.json"


def describe(function):
    """[name, kind, default] for each argument. A required one has the default null."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def breaks(released, current):
    """The released arguments that changed, and the new ones that a caller could trip over."""
    kept = [argument for argument in current if argument[0] in {old[0] for old in released}]
    added = [argument for argument in current if argument not in kept]
    changed = [] if kept == released else [released, kept]
    return changed + [new for new in added if new[1] != "KEYWORD_ONLY" or new[2] is None]


def test_documented_names_keep_their_signatures():
    broken = {}
    for path, released in json.loads(PIN.read_text()).items():
        found = pkgutil.resolve_name(path)
        if released is not None and (changes := breaks(released, describe(found))):
            broken[path] = changes
    assert broken == {}


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b=1: None, False),
        (lambda a, b=1, *, c=2: None, False),
        (lambda a, b=2: None, True),
        (lambda b=1, a=0: None, True),
        (lambda a: None, True),
        (lambda a, b=1, c=2: None, True),
        (lambda a, b=1, *, c: None, True),
    ],
)
def test_what_counts_as_a_break(function, broken):
    assert bool(breaks(describe(lambda a, b=1: None), describe(function))) == broken
