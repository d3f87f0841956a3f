"""Tables and regret plots from a results file."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.stats import sem

from ax_manifold.benchmark.runner import Run
from ax_manifold.errors import import_extra

FLOOR = 1e-6  # regrets below this count as equal
ROUNDING = 1e-12  # a regret below this is only rounding error


def grouped(runs: Sequence[Run]) -> dict[tuple[str, str], list[Run]]:
    groups = defaultdict(list)
    for run in runs:
        groups[run.problem, run.method].append(run)
    return groups


def markdown(rows: Sequence[Sequence[object]]) -> str:
    """A Markdown table whose first row is the header."""
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |"
        for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    )


def mean_score(runs: Sequence[Run]) -> str:
    """The mean score as a table's cell, with its standard error if there are several runs."""
    scores = [run.score for run in runs]
    error = f" ± {sem(scores):.0f}" if len(scores) > 1 else ""
    return f"{np.mean(scores):.0f}{error}"


def score_table(runs: Sequence[Run], problems: Sequence[str], methods: Sequence[str]) -> str:
    """The median score of each method, with its quartiles and its number of seeds."""
    groups = grouped(runs)

    def cell(group: list[Run]) -> str:
        if not group:
            return ""
        scores = [0.0 if abs(run.score) < ROUNDING else run.score for run in group]
        low, median, high = np.percentile(scores, [25, 50, 75])
        return f"{median:.3g} ({low:.2g}, {high:.2g}; {len(group)})"

    rows = [[name, *(cell(groups[name, method]) for method in methods)] for name in problems]
    return markdown([["problem", *(f"`{method}`" for method in methods)], *rows])


def wins_table(
    runs: Sequence[Run], problems: Sequence[str], methods: Sequence[str], against: str
) -> str:
    """On how many shared seeds `against` ends lower than each method, and on how many higher."""
    groups = grouped(runs)

    def cell(name: str, method: str) -> str:
        own = {run.seed: run.score for run in groups[name, against]}
        gaps = [run.score - own[run.seed] for run in groups[name, method] if run.seed in own]
        wins, losses = sum(gap > ROUNDING for gap in gaps), sum(gap < -ROUNDING for gap in gaps)
        return f"{wins} : {losses}" if gaps else ""

    others = [method for method in methods if method != against]
    rows = [[name, *(cell(name, method) for method in others)] for name in problems]
    return markdown([["problem", *(f"`{method}`" for method in others)], *rows])


def gain_table(runs: Sequence[Run], problems: Sequence[str], method: str) -> str:
    """`method` against stock Ax, seed by seed.

    The gain is the geometric mean of stock Ax's regret over the method's. The share is the median
    part of the budget that the method needs to match stock Ax's final result.
    """
    groups, rows = grouped(runs), [["problem", "gain", "better", "share"]]
    for name in problems:
        stock = {run.seed: run.score for run in groups[name, "stock_ax"]}
        paired = [run for run in groups[name, method] if run.seed in stock]
        if not paired:
            continue
        ours, theirs = np.array([(run.score, stock[run.seed]) for run in paired]).T
        ratios = np.maximum(theirs, FLOOR) / np.maximum(ours, FLOOR)
        gain = f"{np.exp(np.log(ratios).mean()):.3g}" if min(*ours, *theirs) > -FLOOR else ""
        matched = np.array([run.curve for run in paired]) <= theirs[:, None]
        needed = np.where(matched.any(1), (matched.argmax(1) + 1) / matched.shape[1], np.inf)
        share = "" if paired[0].noise else f"{np.median(needed):.2f}".replace("inf", "never")
        rows.append([name, gain, f"{np.sum(ours < theirs)} of {len(paired)}", share])
    return markdown(rows)


def plot_regrets(
    runs: Sequence[Run], problems: Sequence[str], methods: Sequence[str], path: Path
) -> None:
    """Each method's median best cost so far, between its quartiles."""
    groups, columns = grouped(runs), min(len(problems), 4 if len(problems) > 6 else 3)
    rows = -(-len(problems) // columns)
    figure = import_extra("matplotlib.figure", "plots").Figure(
        (max(3.6 * columns, 6), 2.9 * rows + 0.7), layout="constrained"
    )
    lines = {}
    for position, name in enumerate(problems, 1):
        axes = figure.add_subplot(rows, columns, position, title=name, xlabel="trial")
        positive = all(run.curve[-1] > -FLOOR for m in methods for run in groups[name, m])
        for number, method in enumerate(methods):
            if curves := [run.curve for run in groups[name, method]]:
                quartiles = np.percentile(curves, [25, 50, 75], axis=0)
                low, median, high = quartiles.clip(FLOOR if positive else None)
                trials = np.arange(1, len(median) + 1)
                (lines[method],) = axes.plot(trials, median, color=f"C{number}")
                axes.fill_between(trials, low, high, color=f"C{number}", alpha=0.15, linewidth=0)
        axes.set(yscale="log" if positive else "linear", ylabel="best so far")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=min(len(lines), 5))
    figure.savefig(path, dpi=80)
