"""Objectives and limits as arithmetic over metrics and parameters. Nothing is ever executed."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from typing import NamedTuple

from ax_manifold.domains.arithmetic import Rule, Step
from ax_manifold.errors import refusing
from ax_manifold.parameters.constraints import read_sides, read_terms
from ax_manifold.parameters.expressions import check_size

BASELINE = "baseline"
# Words with single spaces between them, unless they are called as a function.
_NAME = re.compile(r"(?<![\w.])[^\W\d][\w.]*+(?: [\w.]++)*+(?!\s*\()")
_KEYWORDS = {"and", "or", "not", "if", "else", "for", "in"}


def names_in(text: str, known: Collection[str]) -> list[str]:
    """The `known` names in a text, which may hold any sign, and then any new ones."""
    check_size(text)
    found = []
    for name in sorted((name for name in known if name in text), key=len, reverse=True):
        # A known name must stand alone: `foam` is no part of `foam height`.
        text, count = re.subn(rf"(?<![\w.])(?<!\w ){re.escape(name)}(?![\w.]| \w|\s*\()", "#", text)
        if count:
            found.append(name)
    new = [name for name in _NAME.findall(text) if name != "pi"]
    if any(" " in name and _KEYWORDS.intersection(name.split()) for name in new):
        raise ValueError("it is more than arithmetic. Give each limit as a string of its own")
    return list(dict.fromkeys([*found, *new]))


class Limit(NamedTuple):
    """`small <= large`.

    Attributes:
        reference: What the word `baseline` stands for the status quo's value of, if it is there.
    """

    small: Rule
    large: Rule
    reference: Rule | None

    def slack(self, baseline: float = math.nan) -> Rule:
        """The larger side less the smaller one."""
        names = list(dict.fromkeys([*self.large.names, *self.small.names]))
        names = [name for name in names if name != BASELINE]
        steps: list[Step] = []
        ends = []
        for side in (self.large, self.small):
            start = len(steps)
            for operation, arguments in side.steps:
                if operation == "input" and side.names[arguments[0]] == BASELINE:
                    steps.append(Step("number", (baseline,)))
                elif operation == "input":
                    steps.append(Step(operation, (names.index(side.names[arguments[0]]),)))
                elif operation == "number":
                    steps.append(Step(operation, arguments))
                else:
                    steps.append(Step(operation, tuple(start + place for place in arguments)))
            ends.append(len(steps) - 1)
        return Rule(self.large.text, tuple(names), (*steps, Step("-", tuple(ends))), "<=")


def read_objectives(text: str, known: Collection[str]) -> list[Rule]:
    """The expressions between the commas, each to be maximised."""
    with refusing(f"The objective {text!r:.200}"):
        objectives = read_terms(text, names_in(text, known))
        if not objectives or not all(each.names for each in objectives):
            raise ValueError("a part of it is a constant. Name a metric or a parameter in each")
        _check_constants(*objectives)
        if any(BASELINE in each.names for each in objectives):
            raise ValueError("only a limit can use 'baseline'. Write its value as a number")
    return objectives


def read_limits(text: str, known: Collection[str], parameters: Collection[str]) -> list[Limit]:
    """One for each inequality of a chain."""
    limits = []
    with refusing(f"The constraint {text!r:.200}"):
        for small, large in read_sides(text, names_in(text, known)):
            if not {*small.names, *large.names} - {BASELINE}:
                raise ValueError("it compares two numbers. Name a metric on one side")
            _check_constants(small, large)
            limits.append(Limit(small, large, _reference(small, large, parameters)))
    return limits


def _check_constants(*rules: Rule) -> None:
    if not all(rule.has_finite_constants for rule in rules):
        raise ValueError("a constant in it is too large, or has no value. Write it as a number")


def _reference(small: Rule, large: Rule, parameters: Collection[str]) -> Rule | None:
    """The other side, if `baseline` has a side to itself, and else the only metric."""
    if BASELINE not in small.names + large.names:
        return None
    for own, other in ((small, large), (large, small)):
        if own.names == (BASELINE,) and BASELINE not in other.names:
            return other
    metrics = {*small.names, *large.names} - {BASELINE, *parameters}
    if len(metrics) != 1:
        raise ValueError("it is not clear what 'baseline' is of. Give it a side of its own")
    return Rule(small.text, tuple(metrics), (Step("input", (0,)),), "<=")
