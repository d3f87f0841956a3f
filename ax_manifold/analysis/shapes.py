"""Trials drawn as what they are: ellipses, ellipsoids and frames."""

from __future__ import annotations

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from scipy.spatial.transform import Rotation

from ax_manifold.analysis.base import ManifoldCard, Scene, as_text, axes, unit_globe
from ax_manifold.manifolds.linalg import powm
from ax_manifold.parameters import (
    ManifoldParameterConfig,
    RotationParameterConfig,
    SPDParameterConfig,
)

MOST_SHAPES = 24


class EllipsoidPlot(ManifoldCard):
    """The best trials of a 2 x 2 or 3 x 3 matrix, side by side and to one scale."""

    needs = "an SPD matrix of size 2 or 3"

    @staticmethod
    def fits(config: ManifoldParameterConfig) -> bool:
        return isinstance(config, SPDParameterConfig) and config.size in (2, 3)

    def draw(self, scene: Scene, name: str) -> tuple[str, str, go.Figure, pd.DataFrame]:
        config = scene.space.arrays[name]
        shown = np.unique(np.linspace(0, len(scene.trials) - 1, MOST_SHAPES).round().astype(int))
        roots = powm(config.manifold.unpack(scene.points(config)), 0.5).numpy()[shown]
        roots *= 0.48 / np.linalg.norm(roots, 2, axis=(1, 2)).max()
        indices, outcomes = (
            np.array(list(part))[shown] for part in zip(*scene.outcomes.items(), strict=True)
        )
        places = np.c_[np.arange(len(shown)) % 6, -(np.arange(len(shown)) // 6)]
        labels = {"mode": "text", "text": [f"#{index}" for index in indices], "hoverinfo": "skip"}
        figure, hidden = go.Figure(), {"visible": False}
        if roots.shape[-1] == 2:
            circle = unit_globe(25)[12, :, :2]
            for root, place in zip(roots, places, strict=True):
                figure.add_scatter(
                    **axes(circle @ root + place), mode="lines", line_color="#444", hoverinfo="skip"
                )
            dots = {"color": outcomes, "coloraxis": "coloraxis", "size": 10}
            figure.add_scatter(
                **axes(places), mode="markers", marker=dots, hovertext=outcomes, hoverinfo="text"
            )
            figure.add_scatter(**axes(places + np.array([-0.35, 0.4])), **labels)
            figure.update_layout(xaxis=hidden, yaxis=hidden | {"scaleanchor": "x"})
        else:
            globe, places = unit_globe(13), np.insert(places, 1, 0, axis=1)
            for root, place, outcome in zip(roots, places, outcomes, strict=True):
                colors = np.full(globe.shape[:2], outcome)
                figure.add_surface(
                    **axes(globe @ root + place),
                    surfacecolor=colors,
                    coloraxis="coloraxis",
                    hoverinfo="skip",
                )
            figure.add_scatter3d(**axes(places + np.array([-0.35, 0, 0.3])), **labels)
            view = {"aspectmode": "data", "camera": {"eye": {"x": 0.1, "y": -2.6, "z": 0.3}}}
            figure.update_scenes(xaxis=hidden, yaxis=hidden, zaxis=hidden, **view)
        figure.update_layout(showlegend=False)
        subtitle = (
            "From the best trial to the worst, to one scale. Semi-axes are roots of eigenvalues."
        )
        return f"Trials of {as_text(name)}", subtitle, figure, scene.table(config)


class FramePlot(ManifoldCard):
    """Rotations as frames: the best one in full, and the tips of the axes of all the others."""

    needs = "a rotation"

    @staticmethod
    def fits(config: ManifoldParameterConfig) -> bool:
        return isinstance(config, RotationParameterConfig)

    def draw(self, scene: Scene, name: str) -> tuple[str, str, go.Figure, pd.DataFrame]:
        config = scene.space.arrays[name]
        assert isinstance(config, RotationParameterConfig)
        quaternions = np.roll(scene.points(config).numpy(), -int(config.scalar_first), -1)
        frames, figure = Rotation.from_quat(quaternions).as_matrix(), go.Figure()
        for axis, color in enumerate(("red", "green", "blue")):
            tips = frames[:, :, axis]
            spokes = np.stack([0 * tips, tips, np.nan * tips], 1)
            lines = {"mode": "lines", "hoverinfo": "skip"}
            figure.add_scatter3d(
                **axes(spokes.reshape(-1, 3)),
                **lines,
                line={"color": color, "width": 1},
                opacity=0.3,
                showlegend=False,
            )
            figure.add_scatter3d(
                **axes(spokes[scene.best]),
                **lines,
                line={"color": color, "width": 10},
                name=f"{'xyz'[axis]} axis",
            )
            figure.add_scatter3d(**axes(tips), **scene.markers(3), showlegend=False)
        limits = {f"{axis}axis_range": [-1.05, 1.05] for axis in "xyz"}
        figure.update_scenes(aspectmode="cube", **limits)
        subtitle = "Where each trial takes the three axes. The best trial is drawn thick."
        return f"Trials of {as_text(name)}", subtitle, figure, scene.table(config)
