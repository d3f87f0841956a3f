"""The benchmark's plots of regrets and scores, drawn with Matplotlib."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import sem

from ax_manifold.benchmark.results import Groups
from ax_manifold.errors import import_extra

FLOOR = 1e-6  # regrets below this count as equal
PAPERS_FLOOR = 1e-10  # the papers' runs are longer, and end lower


def _figure(width: float, height: float) -> Any:
    return import_extra("matplotlib.figure", "plots").Figure((width, height), layout="constrained")


def _save(figure: Any, path: Path, dpi: int = 80) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=dpi)


def _band(axes: Any, curves: np.ndarray, color: Any, alpha: float) -> Any:
    """Draw the median of `runs x trials` curves between their quartiles, and return its line."""
    low, median, high = np.percentile(curves, [25, 50, 75], axis=0)
    trials = np.arange(1, len(median) + 1)
    axes.fill_between(trials, low, high, color=color, alpha=alpha, linewidth=0)
    return axes.plot(trials, median, color=color)[0]


def _curves(groups: Groups, problem: str, methods: Sequence[str]) -> dict[str, np.ndarray]:
    """The `runs x trials` curves of each method that has run a problem."""
    shown = (method for method in methods if groups[problem, method])
    return {method: np.array([run.curve for run in groups[problem, method]]) for method in shown}


def plot_regrets(
    groups: Groups, problems: Sequence[str], methods: Sequence[str], path: Path
) -> None:
    """Draw each method's median best cost so far between its quartiles, a panel a problem."""
    columns = min(len(problems), 4 if len(problems) > 6 else 3)
    rows = -(-len(problems) // columns)
    figure, lines = _figure(max(3.6 * columns, 6), 2.9 * rows + 0.7), {}
    for position, name in enumerate(problems, 1):
        axes = figure.add_subplot(rows, columns, position, title=name, xlabel="trial")
        shown = _curves(groups, name, methods)
        is_log = all(curves.min() > -FLOOR for curves in shown.values())
        for method, curves in shown.items():
            color = f"C{methods.index(method)}"
            lines[method] = _band(axes, curves.clip(FLOOR) if is_log else curves, color, 0.15)
        axes.set(yscale="log" if is_log else "linear", ylabel="best so far")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=min(len(lines), 5))
    _save(figure, path)


def plot_paper(
    groups: Groups, is_regret: Mapping[str, bool], methods: Sequence[str], path: Path
) -> None:
    """Draw each case's curves, and box plots of their ends with the number of repeats beneath.

    `is_regret` says for each case whether its curves are regrets, or plain costs.
    """
    columns = min(len(is_regret), 2)
    rows = -(-len(is_regret) // columns)
    figure, lines = _figure(max(6.5 * columns, 8), 3 * rows + 1), {}
    grid = figure.add_gridspec(rows, 2 * columns, width_ratios=[3, 2] * columns)
    palette = import_extra("matplotlib", "plots").colormaps["tab20"].colors
    colors = dict(zip(methods, [*palette[::2], *palette[1::2]], strict=False))
    for position, name in enumerate(is_regret):
        progress = figure.add_subplot(grid[2 * position], title=name, xlabel="trial")
        final = figure.add_subplot(grid[2 * position + 1], sharey=progress, xlabel="repeats")
        final.tick_params(labelleft=False, which="both")
        shown = _curves(groups, name, methods)
        is_log = is_regret[name] or all(curves.min() > 0 for curves in shown.values())
        for place, (method, curves) in enumerate(shown.items()):
            curves = curves.clip(PAPERS_FLOOR) if is_log else curves
            lines[method] = _band(progress, curves, colors[method], 0.12)
            final.boxplot(
                curves[:, -1],
                positions=[place],
                widths=0.7,
                patch_artist=True,
                boxprops={"facecolor": colors[method]},
                medianprops={"color": "black"},
                flierprops={"markersize": 3},
            )
        final.set_xticks(range(len(shown)), [str(len(c)) for c in shown.values()], fontsize=7)
        progress.set(yscale="log" if is_log else "linear")
        progress.set(ylabel="regret" if is_regret[name] else "cost")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4)
    _save(figure, path)


def plot_scores(
    groups: Groups, problems: Sequence[str], methods: Sequence[str], path: Path
) -> None:
    """Draw each method's mean score from 0 to 100 with its standard error, a row a problem."""
    figure = _figure(8, 0.3 * len(problems) + 1.2)
    axes = figure.add_subplot(xlabel="score, with its standard error", xlim=(0, 100))
    for number, method in enumerate(methods):
        found = enumerate([run.score for run in groups[name, method]] for name in problems)
        if marks := [(np.mean(v), row + number / 12, sem(v)) for row, v in found if len(v) > 1]:
            means, rows, errors = zip(*marks, strict=True)
            axes.errorbar(means, rows, xerr=errors, fmt="Dos^vx"[number % 6], label=method, lw=1)
    axes.set_yticks(range(len(problems)), problems)
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    axes.legend()
    _save(figure, path, dpi=90)
