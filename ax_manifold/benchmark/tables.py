"""The builder of the benchmark's Markdown tables, and the columns that several of them share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import sem

from ax_manifold.benchmark.results import ROUNDING, Groups, Run

Rows = Iterable[Sequence[object]]  # a header, and then the cells of each row
Column = tuple[str, Callable[[Any], object]]  # a heading, and the function from a case to its cell


def markdown(rows: Rows) -> str:
    """A Markdown table whose first row is the header."""
    header, *body = rows
    lines = (" | ".join(map(str, row)) for row in [header, ["---"] * len(header), *body])
    return "\n".join(f"| {line} |" for line in lines)


def table(cases: Iterable[Any], *columns: Column) -> str:
    """A Markdown table with a row for each case."""
    headings, cells = zip(*columns, strict=True)
    return markdown([headings, *([cell(case) for cell in cells] for case in cases)])


def by_method(methods: Iterable[str], cell: Callable[[str, str], object]) -> list[Column]:
    """A column for each method, whose cells are `cell(method, problem)`."""
    return [(f"`{method}`", partial(cell, method)) for method in methods]


def mean_score(runs: Sequence[Run]) -> str:
    """The mean score of some runs, with its standard error if there are several."""
    scores = [run.score for run in runs]
    error = f" ± {sem(scores):.0f}" if len(scores) > 1 else ""
    return f"{np.mean(scores):.0f}{error}"


def paired(groups: Groups, problem: str, first: str, second: str) -> list[tuple[Run, Run]]:
    """The runs of two methods on each seed of a problem that both have run."""
    partners = {run.seed: run for run in groups[problem, second]}
    return [(run, partners[run.seed]) for run in groups[problem, first] if run.seed in partners]


def score_table(groups: Groups, problems: Sequence[str], methods: Sequence[str]) -> str:
    """The median score of each method, with its quartiles and its number of seeds."""

    def quartiles(method: str, problem: str) -> str:
        scores = [0 if abs(run.score) < ROUNDING else run.score for run in groups[problem, method]]
        if not scores:
            return ""
        low, median, high = np.percentile(scores, [25, 50, 75])
        return f"{median:.3g} ({low:.2g}, {high:.2g}; {len(scores)})"

    return table(problems, ("problem", str), *by_method(methods, quartiles))


def wins_table(
    groups: Groups, problems: Sequence[str], methods: Sequence[str], against: str
) -> str:
    """On how many shared seeds `against` ends lower than each method, and on how many higher."""

    def wins(method: str, problem: str) -> str:
        gaps = [run.score - own.score for run, own in paired(groups, problem, method, against)]
        ahead, behind = sum(gap > ROUNDING for gap in gaps), sum(gap < -ROUNDING for gap in gaps)
        return f"{ahead} : {behind}" if gaps else ""

    others = [method for method in methods if method != against]
    return table(problems, ("problem", str), *by_method(others, wins))
