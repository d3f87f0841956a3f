"""Trials as markers: measured, doubted, failed and best."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import plotly.graph_objects as go

from ax_manifold.analysis.base import axes
from ax_manifold.analysis.scene import Scene
from ax_manifold.analysis.settings import as_lines, settings
from ax_manifold.analysis.text import as_text, number, shortened

MOST_MARKERS, MOST_LINES = 500, 20
FAILED = {"symbol": "x", "size": 9, "color": "#d62728", "line": {"color": "white", "width": 0.7}}
DOUBTED = {"symbol": "diamond-open", "size": 13, "color": "#c51b8a", "line": {"width": 2}}
BEST = {"symbol": "star", "size": 15, "color": "white", "line": {"color": "black", "width": 1.3}}


def thinned(rows: np.ndarray, most: int = MOST_MARKERS) -> np.ndarray:
    """The first fifth of `most` rows, and the others evenly from the rest."""
    if len(rows) <= most:
        return rows
    rest = np.linspace(most // 5, len(rows) - 1, most - most // 5).astype(int)
    return np.concatenate([rows[: most // 5], rows[rest]])


def thinning_note(scene: Scene) -> str:
    counts = len(scene.rows), len(scene.failed)
    drawn = sum(min(count, MOST_MARKERS) for count in counts)
    return f" Of {sum(counts):,} trials, {drawn:,} are drawn." if drawn < sum(counts) else ""


def hover(scene: Scene, row: int, with_settings: bool = False) -> str:
    campaign, value = scene.campaign, scene.values[row]
    result = "no result" if np.isnan(value) else f"{scene.label} {number(value, digits=5)}"
    lines = [f"trial {campaign.trial(row)}: {result}"]
    if with_settings:
        shown = as_lines(settings(campaign.space, campaign.flat(row), 4))
        shown = shown if len(shown) <= MOST_LINES else [*shown[: MOST_LINES - 1], "…"]
        lines += [as_text(shortened(line, 110)) for line in shown]
    return "<br>".join(lines)


def trial_markers(scene: Scene, place: Callable[[np.ndarray], np.ndarray]) -> list[go.Scatter]:
    """`place` takes rows to `n x 2` coordinates, or to `copies x n x 2`."""

    def trace(name: str, rows: np.ndarray, marker: dict[str, Any]) -> go.Scatter:
        places = np.array(place(rows), ndmin=3)
        seen = np.isfinite(places).all(-1)
        rows = np.broadcast_to(rows, seen.shape)[seen]
        if "coloraxis" in marker:
            marker = marker | {"color": scene.values[rows]}
        texts = [hover(scene, row) for row in rows]
        shown = {"mode": "markers", "marker": marker, "text": texts, "hoverinfo": "text"}
        # Plotly's legend cannot draw a marker that has many colours.
        return go.Scatter(**axes(places[seen]), name=name, showlegend=name != "trial", **shown)

    size = 8 if len(scene.rows) < 150 else 5
    dot = {"size": size, "coloraxis": "coloraxis", "line": {"color": "#222", "width": size / 9}}
    groups = [
        ("trial", thinned(scene.rows)[::-1], dot),  # the best are drawn last
        ("failed", thinned(scene.failed), FAILED | {"size": size + 1}),
        ("doubtful", scene.rows[scene.campaign.doubted(scene.quantity)[scene.rows]], DOUBTED),
        (f"trial {scene.campaign.trial(scene.best)}", scene.rows[scene.rows == scene.best], BEST),
    ]
    traces = [trace(*group) for group in groups if len(group[1])]
    return [each for each in traces if len(each.x)]
