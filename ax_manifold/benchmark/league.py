"""Score whole campaigns from 0 to 100, for our default and for what users would pick instead."""

from __future__ import annotations

import argparse
import itertools
import math
import time
import warnings
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import sem

from ax_manifold.benchmark.ablation import ABLATIONS
from ax_manifold.benchmark.campaigns import Point, make_campaign
from ax_manifold.benchmark.players import RIVALS, player
from ax_manifold.benchmark.report import grouped, markdown, mean_score
from ax_manifold.benchmark.runner import Run, append_run, quiet_and_single_threaded, read_runs
from ax_manifold.errors import import_extra
from ax_manifold.progress import progress_bar

CAMPAIGNS = [
    *("ackley_s3", "ackley_spd2", "simplex_6", "stiefel_4_2", "chain_5", "docking"),
    *("noisy:ackley_s3", "misread:ackley_s3", "flaky:torus_4", "batched:torus_4"),
    *("failing:simplex_6", "limited:stiefel_4_2", "two_aims:ackley_s3"),
    *("three_of_thirty", "mortar", "stock_room"),
    *("cube_pose", "correlation_fit", "methyl_angles", "hyperbolic_mean", "doubly_stochastic"),
]


def score(curve: Sequence[float]) -> float:
    """Progress, averaged over all trials: 0 at one unit of shortfall, 100 at a thousandth."""
    return float(np.mean(np.log10(np.clip(curve, 1e-3, 1)) / -0.03))


def play(name: str, contender: str, seed: int) -> tuple[Run, float]:
    """One run, and the CPU seconds that the contender took for each trial."""
    campaign = make_campaign(name, seed)
    tried: list[Point] = []
    results: Any = None
    seconds, moves = 0.0, player(campaign, contender, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while len(tried) < campaign.problem.budget:
            start = time.process_time()
            points = moves.send(results)
            seconds += time.process_time() - start
            results = [campaign.observe(point) for point in points]
            tried += points
    shortfalls = campaign.shortfalls(tried[: campaign.problem.budget]) / campaign.unit
    curve = [float(f"{value:.3g}") for value in shortfalls.clip(0, 1)]
    return Run(name, contender, seed, 0.0, round(score(curve), 2), curve), seconds / len(tried)


def trials_saved(ours: Sequence[Run], theirs: Sequence[Run]) -> str:
    """How much sooner our median curve gets to where theirs ends, or to a score of 100."""
    curves = [np.median([run.curve for run in runs], 0) for runs in (ours, theirs)]
    own, other = (curve <= max(curves[1][-1], 1e-3) for curve in curves)
    return f"{1 - (own.argmax() + 1) / (other.argmax() + 1):.0%}" if own.any() else "not reached"


def _scores(runs: Sequence[Run], name: str, contender: str) -> np.ndarray:
    return np.array([run.score for run in runs if (run.problem, run.method) == (name, contender)])


def table(runs: Sequence[Run], names: Sequence[str], contenders: Sequence[str]) -> str:
    """Mean scores with their standard errors, and the first contender against the best rival."""
    groups = grouped(runs)
    rivals = [each for each in contenders if each in (*RIVALS, "stock_ax", "baybe")]
    rows = [["campaign", *(f"`{each}`" for each in contenders), *["trials saved"] * bool(rivals)]]
    for name in names:
        scores = {each: _scores(runs, name, each) for each in contenders}
        cells = [
            mean_score(groups[name, each]) if len(v) > 1 else "not run"
            for each, v in scores.items()
        ]
        if rivals:
            best = max(
                rivals, key=lambda each: scores[each].mean() if len(scores[each]) > 1 else -1
            )
            cells.append(trials_saved(groups[name, contenders[0]], groups[name, best]))
        rows.append([name, *cells])
    return markdown(rows)


@cache
def _by_chance(name: str, seed: int) -> float:
    campaign = make_campaign(name, seed)
    return campaign.by_chance / campaign.unit


def is_stuck(run: Run) -> bool:
    """Whether a run ends behind the median random search of its instance and budget."""
    return run.curve[-1] > 1.01 * _by_chance(run.problem, run.seed)  # curves have three digits


def worst_runs(runs: Sequence[Run], names: Sequence[str], contenders: Sequence[str]) -> str:
    """Over all these campaigns, what the mean hides: a user has only one run."""
    rows = [["contender", "mean score", "worst tenth", "behind random search"]]
    for contender in contenders:
        if own := [run for run in runs if run.method == contender and run.problem in names]:
            scores = np.sort([run.score for run in own])
            worst = scores[: math.ceil(len(scores) / 10)].mean()
            stuck = f"{sum(map(is_stuck, own))} of {len(own)}"
            rows.append([f"`{contender}`", f"{scores.mean():.0f}", f"{worst:.0f}", stuck])
    return markdown(rows)


def plot(runs: Sequence[Run], names: Sequence[str], contenders: Sequence[str], path: Path) -> None:
    """The same scores, a campaign a row."""
    size = (8, 0.3 * len(names) + 1.2)
    figure = import_extra("matplotlib.figure", "plots").Figure(size, layout="constrained")
    axes = figure.add_subplot(xlabel="score, with its standard error", xlim=(0, 100))
    for number, contender in enumerate(contenders):
        found = [(row, _scores(runs, name, contender)) for row, name in enumerate(names)]
        if marks := [(v.mean(), row + number / 12, sem(v)) for row, v in found if len(v) > 1]:
            means, rows, errors = zip(*marks, strict=True)
            axes.errorbar(means, rows, xerr=errors, fmt="Dos^vx"[number % 6], label=contender, lw=1)
    axes.set_yticks(range(len(names)), names)
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=90)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--campaigns", nargs="+", default=CAMPAIGNS, help="problems, or condition:problem")
    add(
        "--contenders",
        nargs="+",
        default=["auto", *RIVALS],
        help=f"also stock_ax, baybe, our methods, or auto- with any of {list(ABLATIONS)}",
    )
    add("--seeds", type=int, default=8)
    add("--results", type=Path, default=Path("benchmark_output/league.jsonl"))
    add("--plot", type=Path, help="draw the scores into this file")
    options = parser.parse_args(arguments)
    quiet_and_single_threaded()
    done = {(run.problem, run.method, run.seed) for run in read_runs(options.results)}
    jobs = [
        job
        for job in itertools.product(options.campaigns, options.contenders, range(options.seeds))
        if job not in done and not (job[0].startswith("two_aims") and job[1] == "cma_es")
    ]
    with progress_bar(len(jobs), "Runs") as bar:
        for job in jobs:
            append_run(options.results, play(*job)[0])
            bar.update()
    runs = [run for run in read_runs(options.results) if run.seed < options.seeds]
    print(table(runs, options.campaigns, options.contenders), end="\n\n")
    print(worst_runs(runs, options.campaigns, options.contenders))
    if options.plot:
        plot(runs, options.campaigns, options.contenders, options.plot)


if __name__ == "__main__":
    main()
