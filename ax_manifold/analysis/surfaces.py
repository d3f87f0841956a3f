"""The model over a whole two-dimensional domain: a globe, and a triangle."""

from __future__ import annotations

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import torch
from plotly.subplots import make_subplots

from ax_manifold.analysis.base import ManifoldCard, Scene, as_text, axes, unit_globe
from ax_manifold.parameters import (
    ManifoldParameterConfig,
    SimplexParameterConfig,
    SphereParameterConfig,
)


def _over_domain(scene: Scene, config: ManifoldParameterConfig, grid: np.ndarray) -> np.ndarray:
    """`2 x ...` means and deviations on a `... x 3` grid, NaN outside the domain."""
    x, result = torch.from_numpy(grid), np.full((2, *grid.shape[:-1]), np.nan)
    inside = config.manifold.contains(x)
    if scene.adapter is not None and inside.any():
        result[:, inside.numpy()] = scene.predict(config.components, x[inside])
    return result


class GlobePlot(ManifoldCard):
    """The model's mean and uncertainty on a sphere in three dimensions, with the trials."""

    needs = "a sphere of size 3"

    @staticmethod
    def fits(config: ManifoldParameterConfig) -> bool:
        return isinstance(config, SphereParameterConfig) and config.size == 3

    def draw(self, scene: Scene, name: str) -> tuple[str, str, go.Figure, pd.DataFrame]:
        config, grid = scene.space.arrays[name], unit_globe(31)
        points, fields = scene.points(config).numpy(), _over_domain(scene, config, grid)
        titles = ["Mean", "Standard deviation"] if scene.adapter else ["Trials"]
        figure = make_subplots(
            1, len(titles), specs=[[{"type": "scene"}] * len(titles)], subplot_titles=titles
        )
        for column, (field, colors) in enumerate(
            zip(fields, ["coloraxis", "coloraxis2"][: len(titles)], strict=False), 1
        ):
            grey = {
                "colorscale": [[0, "#ddd"], [1, "#ddd"]],
                "showscale": False,
                "hoverinfo": "skip",
            }
            figure.add_trace(go.Surface(**axes(0.99 * grid), **grey), 1, column)
            if not np.isnan(field).all():
                shown = np.where(np.isnan(field)[..., None], np.nan, grid)
                field = np.nan_to_num(field, nan=np.nanmean(field))
                flat = {"ambient": 1, "diffuse": 0, "specular": 0}
                figure.add_trace(
                    go.Surface(**axes(shown), surfacecolor=field, coloraxis=colors, lighting=flat),
                    1,
                    column,
                )
            figure.add_trace(
                go.Scatter3d(**axes(1.02 * points), **scene.markers(4), showlegend=False), 1, column
            )
        eye = dict(zip("xyz", 1.9 * points[scene.best] + 0.01, strict=True))
        figure.update_scenes(camera={"eye": eye}, aspectmode="data")
        figure.update_layout(coloraxis2={"colorscale": "Blues", "colorbar": {"thickness": 14}})
        if scene.adapter:
            figure.update_layout(coloraxis_colorbar_x=0.45)
        subtitle = "Seen from above the best trial, with any other parameters held at its values."
        return f"{scene.label} over {as_text(name)}", subtitle, figure, scene.table(config)


class TernaryPlot(ManifoldCard):
    """The model's mean over three weights, with the trials."""

    needs = "a simplex of size 3"

    @staticmethod
    def fits(config: ManifoldParameterConfig) -> bool:
        return isinstance(config, SimplexParameterConfig) and config.size == 3

    def draw(self, scene: Scene, name: str) -> tuple[str, str, go.Figure, pd.DataFrame]:
        config = scene.space.arrays[name]
        grid = np.array([(i, j, 36 - i - j) for i in range(37) for j in range(37 - i)]) / 36
        mean = _over_domain(scene, config, grid)[0]
        known = ~np.isnan(mean)
        cells = {"color": mean[known], "coloraxis": "coloraxis", "size": 13, "symbol": "hexagon"}
        corners = [
            dict(zip("abc", x.T, strict=True)) for x in (grid[known], scene.points(config).numpy())
        ]
        figure = go.Figure(
            [
                go.Scatterternary(**corners[0], mode="markers", marker=cells, name="model mean"),
                go.Scatterternary(**corners[1], **scene.markers(10), cliponaxis=False),
            ]
        )
        labels = zip("abc", config.components, strict=True)
        figure.update_layout(
            ternary={f"{a}axis_title_text": as_text(c) for a, c in labels}, showlegend=False
        )
        subtitle = "Circles are trials. Any other parameters are held at the best trial's values."
        return f"{scene.label} over {as_text(name)}", subtitle, figure, scene.table(config)
