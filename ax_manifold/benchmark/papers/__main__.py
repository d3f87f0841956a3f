"""Repeat the main experiments of a paper, print their table and draw their figure."""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from ax_manifold.benchmark.figures import plot_paper
from ax_manifold.benchmark.papers.contenders import ON_REQUEST, play
from ax_manifold.benchmark.papers.experiments import PAPERS
from ax_manifold.benchmark.papers.trials import Case
from ax_manifold.benchmark.problems import make_problem
from ax_manifold.benchmark.results import Run, grouped
from ax_manifold.benchmark.runner import Study, study_parser
from ax_manifold.benchmark.tables import score_table, wins_table
from ax_manifold.errors import import_extra


def _parser() -> argparse.ArgumentParser:
    parser = study_parser("ax_manifold.benchmark.papers", __doc__, results=None)
    parser.epilog = "The results file is benchmarks/papers/PAPER.jsonl by default."
    add = parser.add_argument
    add("paper", choices=PAPERS)
    add("--cases", nargs="+", metavar="CASE", help="only these, such as holder_100_d2")
    add("--methods", nargs="+", metavar="METHOD", help=f"only these, or {', '.join(ON_REQUEST)}")
    add("--repeats", type=int, help="in place of each case's own; 0 only reports")
    add("--against", metavar="METHOD", help="also count this one's wins and losses, seed by seed")
    add("--after", type=int, metavar="TRIALS", help="report the runs as they were at that trial")
    add("--plot", type=Path, help="by default benchmark_output/PAPER.png")
    return parser


def paper_study(
    path: Path, cases: Sequence[Case], methods: Sequence[str], repeats: int | None = None
) -> Study:
    """The study of some methods on some cases, with so many repeats or else each case's own."""
    budgets = {case.name: case.budget for case in cases}
    jobs = {
        (case.name, method, seed): partial(play, case, method, seed)
        for case in cases
        for method in case.methods
        for seed in range(case.repeats if repeats is None else repeats)
        if method in methods
    }

    def adopt(run: Run) -> Run | None:
        return run if len(run.curve) == budgets.get(run.problem) else None

    return Study(path, jobs, adopt, compact=True)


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
    study = paper_study(results, cases, to_run, options.repeats)
    by_name = {case.name: case for case in cases}
    try:  # a missing extra surfaces now, not after an hour of other runs
        import_extra("matplotlib", "plots")
        for name in {name for name, _, _ in study.missing()}:
            make_problem(by_name[name].problem, 0)
    except ImportError as error:
        parser.error(str(error))

    runs = [run for run in study.complete(options.processes) if run.method in methods]
    groups = grouped(run.after(options.after) for run in runs)
    names = [name for name in names if any(run.problem == name for run in runs)]
    methods = [method for method in methods if any(run.method == method for run in runs)]
    if runs:
        print("Median final regret (quartiles; repeats). Lower is better.")
        if costs := [name for name in names if not by_name[name].is_regret]:
            print(f"These have no known optimum, and show plain costs: {', '.join(costs)}.")
        print()
        print(score_table(groups, names, methods))
        if options.against:
            print(f"\nSeeds on which {options.against} is ahead : behind.\n")
            print(wins_table(groups, names, methods, options.against))
        plot_paper(groups, {name: by_name[name].is_regret for name in names}, methods, plot)
        print(f"\nResults: {results}\nPlot: {plot}")
    if left := Counter(name for name, _, _ in paper_study(results, cases, to_run).missing()):
        print("Runs still missing:", ", ".join(f"{name} {count}" for name, count in left.items()))


if __name__ == "__main__":
    main()
