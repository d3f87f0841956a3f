"""A paper's figure from our runs: for each case, regret by trial and box plots of its end."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ax_manifold.benchmark.papers.trials import Case
from ax_manifold.benchmark.report import grouped
from ax_manifold.benchmark.runner import Run
from ax_manifold.errors import import_extra

FLOOR = 1e-10  # regrets below this are drawn as equal
COLUMNS = 2


def draw(runs: Sequence[Run], cases: Sequence[Case], methods: Sequence[str], path: Path) -> None:
    """Medians between their quartiles. The number of repeats stands under each box."""
    groups = grouped(runs)
    columns = min(len(cases), COLUMNS)
    rows = -(-len(cases) // columns)
    figure = import_extra("matplotlib.figure", "plots").Figure(
        (max(6.5 * columns, 8), 3 * rows + 1), layout="constrained"
    )
    grid = figure.add_gridspec(rows, 2 * columns, width_ratios=[3, 2] * columns)
    palette = import_extra("matplotlib", "plots").colormaps["tab20"].colors
    colors = dict(zip(methods, [*palette[::2], *palette[1::2]], strict=False))
    lines: dict[str, Any] = {}
    for position, case in enumerate(cases):
        progress = figure.add_subplot(grid[2 * position], title=case.name, xlabel="trial")
        final = figure.add_subplot(grid[2 * position + 1], sharey=progress, xlabel="repeats")
        final.tick_params(labelleft=False, which="both")
        shown = [method for method in methods if groups[case.name, method]]
        is_log = case.is_regret or all(
            run.score > 0 for method in shown for run in groups[case.name, method]
        )
        for place, method in enumerate(shown):
            curves = np.array([run.curve for run in groups[case.name, method]])
            curves = curves.clip(FLOOR) if is_log else curves
            low, median, high = np.percentile(curves, [25, 50, 75], axis=0)
            trials, color = np.arange(1, len(median) + 1), colors[method]
            (lines[method],) = progress.plot(trials, median, color=color)
            progress.fill_between(trials, low, high, color=color, alpha=0.12, linewidth=0)
            final.boxplot(
                curves[:, -1],
                positions=[place],
                widths=0.7,
                patch_artist=True,
                boxprops={"facecolor": color},
                medianprops={"color": "black"},
                flierprops={"markersize": 3},
            )
        counts = [str(len(groups[case.name, method])) for method in shown]
        final.set_xticks(range(len(shown)), counts, fontsize=7)
        progress.set(yscale="log" if is_log else "linear")
        progress.set(ylabel="regret" if case.is_regret else "cost")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
