"""Run problems x methods x seeds, then print tables and draw regret plots."""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Sequence
from pathlib import Path

from ax_manifold.benchmark import report
from ax_manifold.benchmark.contenders import make_client
from ax_manifold.benchmark.problems import PROBLEMS, SUITES, make_problem
from ax_manifold.benchmark.runner import (
    WITHOUT_AX,
    append_run,
    quiet_and_single_threaded,
    read_runs,
    run,
    runs_at,
)
from ax_manifold.errors import ManifoldInputError, import_extra
from ax_manifold.progress import progress_bar

BASELINES = ["stock_ax", "random_search"]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m ax_manifold.benchmark",
        description=f"{__doc__} Runs that the results file already holds are not repeated.",
        epilog="\n".join(f"{suite}: {' '.join(names)}" for suite, names in SUITES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add(
        "--problems",
        nargs="+",
        default=["ackley_s2"],
        choices=[*SUITES, *PROBLEMS],
        metavar="NAME",
        help="problems or suites, listed below",
    )
    add(
        "--methods",
        nargs="+",
        default=["auto"],
        metavar="METHOD",
        help="such as auto, gabo:kernel=geodesic, rembo:latent_size=4,mapping=phi, "
        "cholesky_bo, nelder_mead, center",
    )
    add("--seeds", type=int, default=3, help="run seeds 0 to SEEDS - 1")
    add("--stock-seeds", type=int, help="fewer seeds for stock Ax, which is slow on large problems")
    add("--trials", type=int, help="a budget other than each problem's own")
    add("--noise", type=float, default=0.0, help="as a share of the cost's standard deviation")
    add("--results", type=Path, default=Path("benchmark_output/results.jsonl"))
    add("--plot", type=Path, help="by default regret.png beside the results")
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    problems = [name for entry in options.problems for name in SUITES.get(entry, [entry])]
    methods = list(dict.fromkeys([*options.methods, *BASELINES]))
    quiet_and_single_threaded()
    budgets = {}
    try:  # mistakes surface now, not after an hour of other runs
        import_extra("matplotlib", "plots")
        for name in problems:
            problem = make_problem(name, 0)
            budgets[name] = options.trials or problem.budget
            for method in set(methods) - set(WITHOUT_AX):
                make_client(problem, method, 0)
    except (ManifoldInputError, ImportError) as error:
        parser.error(str(error))

    runs = runs_at(read_runs(options.results), budgets, options.noise)
    done = {(each.seed, each.problem, each.method) for each in runs}
    stock_seeds = options.seeds if options.stock_seeds is None else options.stock_seeds
    jobs = [
        (seed, name, method)
        for seed, name, method in itertools.product(range(options.seeds), problems, methods)
        if (seed, name, method) not in done and (method != "stock_ax" or seed < stock_seeds)
    ]
    with progress_bar(len(jobs), "Runs") as bar:
        for seed, name, method in jobs:
            runs.append(run(name, method, seed, options.noise, budgets[name]))
            append_run(options.results, runs[-1])
            bar.set_postfix_str(f"{name} {method}", refresh=False)
            bar.update()

    runs = [each for each in runs if each.seed < options.seeds]
    print("Median score (quartiles; seeds). Lower is better.\n")
    print(report.score_table(runs, problems, methods))
    print(f"\n`{methods[0]}` against stock Ax\n\n{report.gain_table(runs, problems, methods[0])}")
    plot = options.plot or options.results.with_name("regret.png")
    plot.parent.mkdir(parents=True, exist_ok=True)
    report.plot_regrets(runs, problems, methods, plot)
    print(f"\nResults: {options.results}\nPlot: {plot}")


if __name__ == "__main__":
    main()
