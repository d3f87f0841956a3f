"""Trials drawn as what they are: ellipses, ellipsoids and frames."""

from __future__ import annotations

from itertools import combinations

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots
from scipy.spatial.transform import Rotation

from ax_manifold.analysis.base import Drawing, ManifoldCard, axes, labels, line
from ax_manifold.analysis.maps import Chart, Painting, around, finish
from ax_manifold.analysis.markers import FAILED, hover, thinned
from ax_manifold.analysis.scene import Scene
from ax_manifold.analysis.text import as_text, meaning, number, principal_axes
from ax_manifold.manifolds import SymmetricRotation
from ax_manifold.manifolds.linalg import as_double
from ax_manifold.parameters import (
    ManifoldParameterConfig,
    RotationParameterConfig,
    SPDParameterConfig,
)

Array = np.ndarray
MOST_SHAPES, MOST_FAILED, PER_ROW = 24, 6, 8
# Space as seen from the front, to the right and a little above: z points up.
VIEW = np.array([[-0.5, -0.33], [0.866, -0.19], [0, 0.925]])
TURN = np.linspace(0, 2 * np.pi, 49)
CIRCLE = np.c_[np.cos(TURN), np.sin(TURN)]
AXIS_COLORS = "#d62728", "#2ca02c", "#1f5fa8"


def _axis_cross(view: Array, place: Array, length: float) -> list[go.Scatter]:
    spokes = np.stack([0 * view, length * view], 1) + place
    names = list("xyz"[: len(view)])
    return [line(spokes, "#888", dash="dot"), labels(place + 1.15 * length * view, names)]


class EllipsoidPlot(ManifoldCard):
    """Trials of a 2 x 2 or 3 x 3 matrix, side by side and to one scale."""

    needs = "an SPD matrix of size 2 or 3"

    @staticmethod
    def fits(config: ManifoldParameterConfig) -> bool:
        return isinstance(config, SPDParameterConfig) and config.size in (2, 3)

    def draw(self, scene: Scene, name: str) -> Drawing:
        config, failed = scene.space.arrays[name], thinned(scene.failed, MOST_FAILED)
        ordered = np.r_[scene.rows[scene.rows == scene.best], scene.rows[scene.rows != scene.best]]
        measured = thinned(ordered, MOST_SHAPES - 1 - len(failed))
        rows = np.r_[measured, failed]
        values, vectors = principal_axes(
            config.manifold.unpack(as_double(scene.own(name, rows))).numpy()
        )
        view = VIEW if values.shape[1] == 3 else np.eye(2)
        assert isinstance(config, SPDParameterConfig)
        scale = 0.45 / np.sqrt(max(values.max(), config.eigenvalue_bounds[1]))
        semi_axes = (vectors * scale * np.sqrt(values)[:, None]).swapaxes(1, 2) @ view
        slots = np.arange(len(rows) + 1)
        places, figure = np.c_[slots % PER_ROW, -1.25 * (slots // PER_ROW)], go.Figure()
        for own, place, row in zip(semi_axes, places[1:], rows, strict=True):
            _, lengths, turn = np.linalg.svd(own, full_matrices=False)
            rings = [CIRCLE @ own[list(pair)] + place for pair in combinations(range(len(own)), 2)]
            color = "#d62728" if row in failed else "#222"
            outline = line(CIRCLE * lengths @ turn + place, color, 2.5 if row == scene.best else 1)
            stiffest = line([place - own[0], place + own[0]], color)
            figure.add_traces([line(rings, "#bbb"), outline, stiffest])
        texts = [f"{hover(scene, r)}<br>{meaning(config, scene.own(name, r))}" for r in rows]
        dots = {"color": scene.values[measured], "coloraxis": "coloraxis", "size": 10}
        for label, part, marker in (
            ("trial", np.s_[: len(measured)], dots),
            ("failed", np.s_[len(measured) :], FAILED),
        ):
            shown = {"mode": "markers", "marker": marker, "text": texts[part], "hoverinfo": "text"}
            figure.add_scatter(**axes(places[1:][part]), name=label, showlegend=False, **shown)
        results = [number(scene.values[row]) for row in measured] + ["failed"] * len(failed)
        captions = [f"#{scene.campaign.trial(r)}: {v}" for r, v in zip(rows, results, strict=True)]
        figure.add_trace(labels(places[1:] - [0, 0.56], captions, textfont_size=11))
        limits = scale * np.sqrt(config.eigenvalue_bounds)[:, None, None] * CIRCLE
        figure.add_traces([*_axis_cross(view, places[0], 0.3), line(limits, dash="dash")])
        figure.update_layout(xaxis_visible=False, yaxis={"visible": False, "scaleanchor": "x"})
        subtitle = (
            f"{len(rows)} of {len(scene.rows) + len(scene.failed):,} trials, from {scene.through} "
            "to the worst, to one scale. A shape is longest where the matrix is stiffest: its "
            "semi-axes are the roots of the eigenvalues. The dashed circles are their bounds."
        )
        return f"Trials of {as_text(name)}", subtitle, figure, scene.table(name)


def _rotation_chart(scene: Scene, name: str, plane: list[int]) -> Chart:
    """Turns away from the best trial, about two of its own axes."""
    config, own = scene.space.arrays[name], scene.start(name)
    assert isinstance(config, RotationParameterConfig)
    manifold, first = config.manifold, config.scalar_first
    best = Rotation.from_quat(own, scalar_first=first)

    def values(places: Array) -> Array:
        turns = Rotation.from_rotvec(places @ np.eye(3)[plane], degrees=True)
        quaternions = (best * turns).as_quat(canonical=True, scalar_first=first)
        return np.where(np.linalg.norm(places, axis=1)[:, None] <= 180, quaternions, np.nan)

    def place(quaternions: Array) -> Array:
        # A cap limits the rotation itself, so there a trial is not exchanged for a twin.
        if isinstance(manifold, SymmetricRotation) and config.max_angle is None:
            quaternions = manifold.nearest_twin(as_double(own), as_double(quaternions)).numpy()
        turns = best.inv() * Rotation.from_quat(quaternions, scalar_first=first)
        return turns.as_rotvec(degrees=True)[:, plane]

    extent = around(place(scene.campaign.outline(name)), 0.12)
    titles = [f"turn about its own {'xyz'[axis]} axis (°)" for axis in plane]
    return Chart(scene.campaign.parameters[name], extent, values, place, titles, True)


class FramePlot(ManifoldCard):
    """The best rotation as a frame, and maps of the turns about its axes over the domain."""

    needs = "a rotation"

    @staticmethod
    def fits(config: ManifoldParameterConfig) -> bool:
        return isinstance(config, RotationParameterConfig)

    def draw(self, scene: Scene, name: str) -> Drawing:
        config, best = scene.space.arrays[name], scene.start(name)
        assert isinstance(config, RotationParameterConfig)
        figure = make_subplots(2, 2, horizontal_spacing=0.1, vertical_spacing=0.12)
        paintings = []
        for plane, cell in (([0, 1], (1, 1)), ([0, 2], (2, 1)), ([1, 2], (2, 2))):
            paintings.append(Painting(scene, _rotation_chart(scene, name, plane)))
            paintings[-1].paint(figure, *cell)
        tips = Rotation.from_quat(best, scalar_first=config.scalar_first).as_matrix().T @ VIEW
        traces = _axis_cross(VIEW, np.zeros(2), 1.5)
        for axis, tip, color in zip("xyz", tips, AXIS_COLORS, strict=True):
            traces.append(line([0 * tip, tip], color, 5))
            spot = tip + 0.25 * tip / (np.linalg.norm(tip) or 1.0)
            traces.append(labels([spot], [f"own {axis}"], textfont_color=color))
        figure.add_traces(traces, 1, 2)
        hidden = {"visible": False, "range": [-1.7, 1.7], "row": 1, "col": 2}
        figure.update_xaxes(**hidden).update_yaxes(**hidden, scaleanchor="x2")
        figure.update_layout(height=720)
        subtitle = (
            f"The frame is that of {scene.through}. Each map turns it about two of its own axes. "
            "Trials are drawn without their turn about the third." + finish(figure, paintings)
        )
        return f"{scene.label} over {as_text(name)}", subtitle, figure, scene.table(name)
