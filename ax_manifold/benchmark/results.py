"""The record of one run, and the file that keeps a line of JSON for each."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

ROUNDING = 1e-12  # a regret below this is only rounding error

Key = tuple[str, str, int]  # a problem, a method and a seed


@dataclass(frozen=True)
class Run:
    """What one method achieved on the instance of a problem that one seed picks.

    Attributes:
        noise: The noise's standard deviation, as a share of the cost's over the domain.
        score: The figure by which the study compares runs.
        curve: The least regret so far, after each trial.
        extras: Any further numbers that the study's table needs, by name.
    """

    problem: str
    method: str
    seed: int
    noise: float
    score: float
    curve: list[float]
    extras: Mapping[str, float] = field(default_factory=dict)

    @property
    def key(self) -> Key:
        return self.problem, self.method, self.seed

    def after(self, trials: int | None) -> Run:
        """The run as it was after so many trials, or all, with its regret then as its score."""
        curve = self.curve[:trials]
        return replace(self, score=curve[-1], curve=curve)


Groups = Mapping[tuple[str, str], list[Run]]


def grouped(runs: Iterable[Run]) -> Groups:
    """The runs of each problem and method. A pair that has none gives an empty list."""
    groups = defaultdict(list)
    for run in runs:
        groups[run.problem, run.method].append(run)
    return groups


def least_so_far(regrets: Any, digits: int) -> list[float]:
    """The running minimum of some regrets, to so many significant digits."""
    return [float(f"{value:.{digits}g}") for value in np.minimum.accumulate(regrets)]


def append_run(path: Path, run: Run, compact: bool = False) -> None:
    """Add a line to a results file.

    A `compact` line holds only the trials at which the curve falls. It suits long runs whose
    score is the end of their curve, and which have neither noise nor extras.
    """
    if compact:
        falls = np.flatnonzero(np.diff(run.curve, prepend=np.inf)).tolist()
        row: Any = [*run.key, len(run.curve), [[trial, run.curve[trial]] for trial in falls]]
    else:
        row = asdict(run)
        row |= row.pop("extras")
    path.parent.mkdir(parents=True, exist_ok=True)
    is_torn = path.exists() and path.read_bytes()[-1:] not in (b"", b"\n")
    with path.open("a") as file:
        file.write("\n" * is_torn + json.dumps(row, separators=(",", ":")) + "\n")


def _parse(line: str) -> Run:
    row = json.loads(line)
    if isinstance(row, dict):
        names = "problem", "method", "seed", "noise", "score", "curve"
        return Run(**{name: row.pop(name) for name in names}, extras=row)
    problem, method, seed, budget, falls = row
    trials, values = zip(*falls, strict=True)
    curve = np.repeat(values, np.diff([*trials, budget])).tolist()
    return Run(problem, method, seed, 0.0, curve[-1], curve)


def read_runs(path: Path) -> list[Run]:
    """The runs in a results file, if it exists. A line that a kill cut short is passed over."""
    lines = path.read_text().splitlines() if path.exists() else []
    return [_parse(line) for line in lines if line.endswith(("}", "]]]"))]
