"""Repeat the main experiments of a paper, print their table and draw their figure."""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ax_manifold.benchmark.papers.contenders import ON_REQUEST
from ax_manifold.benchmark.papers.experiments import PAPERS
from ax_manifold.benchmark.papers.figure import draw
from ax_manifold.benchmark.papers.results import append_result, read_results, run_case
from ax_manifold.benchmark.papers.trials import Case
from ax_manifold.benchmark.problems import make_problem
from ax_manifold.benchmark.report import score_table, wins_table
from ax_manifold.benchmark.runner import Run, quiet_and_single_threaded
from ax_manifold.errors import import_extra
from ax_manifold.progress import progress_bar


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m ax_manifold.benchmark.papers",
        description=f"{__doc__} Runs that the results file already holds are not repeated.",
    )
    add = parser.add_argument
    add("paper", choices=PAPERS)
    add("--cases", nargs="+", metavar="CASE", help="only these, such as holder_100_d2")
    add("--methods", nargs="+", metavar="METHOD", help=f"only these, or {', '.join(ON_REQUEST)}")
    add("--repeats", type=int, help="in place of each case's own; 0 only reports")
    add("--against", metavar="METHOD", help="also count this one's wins and losses, seed by seed")
    add("--after", type=int, metavar="TRIALS", help="report the runs as they were at that trial")
    add("--results", type=Path, help="by default benchmarks/papers/PAPER.jsonl")
    add("--plot", type=Path, help="by default benchmark_output/PAPER.png")
    return parser


def missing_runs(
    cases: Sequence[Case], methods: Sequence[str], runs: Sequence[Run], repeats: int | None
) -> list[tuple[Case, str, int]]:
    """Seed by seed, so that an interrupted study has compared its methods on the same seeds."""
    done = {(run.problem, run.method, run.seed) for run in runs}
    jobs = [
        (case, method, seed)
        for case in cases
        for method in case.methods
        for seed in range(case.repeats if repeats is None else repeats)
        if method in methods and (case.name, method, seed) not in done
    ]
    return sorted(jobs, key=lambda job: job[2])


def _first_trials(run: Run, count: int | None) -> Run:
    curve = run.curve[:count]
    return replace(run, score=curve[-1], curve=curve)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    results = options.results or Path(f"benchmarks/papers/{options.paper}.jsonl")
    plot = options.plot or Path(f"benchmark_output/{options.paper}.png")

    def chosen(given: list[str] | None, known: list[str]) -> list[str]:
        if unknown := [name for name in given or () if name not in known]:
            parser.error(f"There is no {', '.join(unknown)} here. Choose from: {' '.join(known)}")
        return list(dict.fromkeys(given or known))

    names = chosen(options.cases, [case.name for case in PAPERS[options.paper]])
    cases = [case for case in PAPERS[options.paper] if case.name in names]
    methods = chosen(options.methods, list(dict.fromkeys(m for c in cases for m in c.methods)))
    if options.against:
        chosen([options.against], methods)
    if options.after is not None and options.after < 1:
        parser.error(f"--after counts trials from 1, so it cannot be {options.after}.")
    to_run = options.methods or [method for method in methods if method not in ON_REQUEST]
    runs = read_results(results, cases)
    jobs = missing_runs(cases, to_run, runs, options.repeats)
    try:  # a missing extra surfaces now, not after an hour of other runs
        import_extra("matplotlib", "plots")
        for name in {case.problem for case, _, _ in jobs}:
            make_problem(name, 0)
    except ImportError as error:
        parser.error(str(error))

    quiet_and_single_threaded()
    with progress_bar(len(jobs), "Runs") as bar:
        for case, method, seed in jobs:
            runs.append(run_case(case, method, seed))
            append_result(results, runs[-1])
            bar.update()

    runs = [_first_trials(run, options.after) for run in runs if run.method in methods]
    names = [name for name in names if any(run.problem == name for run in runs)]
    methods = [method for method in methods if any(run.method == method for run in runs)]
    if runs:
        by_name = {case.name: case for case in cases}
        print("Median final regret (quartiles; repeats). Lower is better.")
        if costs := [name for name in names if not by_name[name].is_regret]:
            print(f"These have no known optimum, and show plain costs: {', '.join(costs)}.")
        print()
        print(score_table(runs, names, methods))
        if options.against:
            print(f"\nSeeds on which {options.against} is ahead : behind.\n")
            print(wins_table(runs, names, methods, options.against))
        draw(runs, [by_name[name] for name in names], methods, plot)
        print(f"\nResults: {results}\nPlot: {plot}")
    left = Counter(case.name for case, _, _ in missing_runs(cases, to_run, runs, None))
    if left:
        print("Runs still missing:", ", ".join(f"{name} {count}" for name, count in left.items()))


if __name__ == "__main__":
    main()
