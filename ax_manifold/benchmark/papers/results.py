"""Running one case, and the file that keeps such runs: a line each, with its improvements only."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

from ax_manifold.benchmark.papers.contenders import CONTENDERS
from ax_manifold.benchmark.papers.trials import Case, Trials
from ax_manifold.benchmark.runner import Run


def run_case(case: Case, method: str, seed: int) -> Run:
    trials = Trials(case, seed)
    CONTENDERS[method](trials)
    curve = [float(f"{value:.4g}") for value in np.minimum.accumulate(trials.regrets)]
    curve += curve[-1:] * (case.budget - len(curve))
    return Run(case.name, method, seed, case.noise, curve[-1], curve)


def append_result(path: Path, run: Run) -> None:
    trials = np.flatnonzero(np.diff(run.curve, prepend=np.inf)).tolist()
    records = [[trial, run.curve[trial]] for trial in trials]
    row = [run.problem, run.method, run.seed, len(run.curve), records]
    path.parent.mkdir(parents=True, exist_ok=True)
    is_torn = path.exists() and path.read_bytes()[-1:] not in (b"", b"\n")
    with path.open("a") as file:
        file.write("\n" * is_torn + json.dumps(row, separators=(",", ":")) + "\n")


def read_results(path: Path, cases: list[Case]) -> list[Run]:
    """The runs of some cases at their budgets. A line that a kill cut short is passed over."""
    by_name, runs = {case.name: case for case in cases}, {}
    lines = path.read_text().splitlines() if path.exists() else []
    for line in (line for line in lines if line.endswith("]]]")):
        name, method, seed, budget, records = json.loads(line)
        if name in by_name and budget == by_name[name].budget:
            trials, values = zip(*records, strict=True)
            curve = np.repeat(values, np.diff([*trials, budget])).tolist()
            run = Run(name, method, seed, by_name[name].noise, curve[-1], curve)
            runs[name, method, seed] = run
    return list(runs.values())
