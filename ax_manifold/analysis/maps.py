"""Painting a flat chart of a domain: the model, what is ruled out, and the trials."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots
from scipy import ndimage

from ax_manifold.analysis.base import axes, name_once
from ax_manifold.analysis.markers import thinning_note, trial_markers
from ax_manifold.analysis.obstacles import (
    GREY,
    NO_VALUE,
    ORANGE,
    OUTSIDE,
    RED,
    obstacles,
    on_manifold,
)
from ax_manifold.analysis.scene import Scene
from ax_manifold.analysis.text import as_text, interval, number, shortened
from ax_manifold.analysis.trust import caveat

Array = np.ndarray
PIXELS, HOVER_EVERY = 101, 5
POLE_SHARE = 0.01  # of a formula's map may lie beyond each end of the colours


@dataclass
class Chart:
    """A plane through the best trial.

    Attributes:
        columns: The columns that vary in it.
        extent: `2 x 2`: the least coordinates that are drawn, and the greatest.
        values: Takes `n x 2` coordinates to `n x columns` values, NaN where there are none.
        place: Takes values to `n x 2` coordinates, or to `copies x n x 2`. NaN hides one.
        titles: Of the axes, as plain text. Without them the axes are hidden.
        to_scale: Whether the axes share their unit.
        guides: Lines and labels to draw on top.
        ticks: For each axis, the places of its ticks.
    """

    columns: list[int]
    extent: Array
    values: Callable[[Array], Array]
    place: Callable[[Array], Array]
    titles: Sequence[str] = ()
    to_scale: bool = False
    guides: list[go.Scatter] = field(default_factory=list)
    ticks: Any = (None, None)


def around(places: Array, margin: float) -> Array:
    """The extent of `n x 2` coordinates, with a margin."""
    low, high = np.nanmin(places, 0), np.nanmax(places, 0)
    size = np.where(high > low, high - low, (high - low).max() or 1.0)
    return np.array([low - margin * size, high + margin * size])


class Painting:
    """A chart, evaluated on a grid.

    Attributes:
        inside: Which pixels lie within the bounds.
        prediction: `3 x rows x columns`: the middle and the ends of the 95% range, or NaN.
    """

    def __init__(self, scene: Scene, chart: Chart) -> None:
        self.scene, self.chart, campaign = scene, chart, scene.campaign
        self.ticks = np.linspace(chart.extent[0], chart.extent[1], PIXELS).T
        self.grid = np.stack(np.meshgrid(*self.ticks), -1)
        self.values = chart.values(self.grid.reshape(-1, 2))
        self.inside = np.zeros(PIXELS**2, dtype=bool)
        self.prediction = np.full((3, PIXELS**2), np.nan)
        self.regions: dict[tuple[str, str], Array] = {}
        # In parts, since a point may have thousands of columns.
        for rows in np.array_split(np.arange(PIXELS**2), 1 + scene.x.shape[1] // 100):
            x = scene.varied(chart.columns, self.values[rows])
            valid = on_manifold(campaign, x)
            x, rows = x[valid], rows[valid]
            self.inside[rows] = True
            for text, where, color in obstacles(campaign, x):
                if text == OUTSIDE and self._is_own_edge(rows[where]):
                    self.inside[rows[where]] = False
                else:
                    self.regions.setdefault((text, color), np.zeros(PIXELS**2, bool))[rows] = where
            if scene.modelled:
                self.prediction[:, rows[self.inside[rows]]] = scene.forecast(x[self.inside[rows]])
        if scene.modelled and (undefined := self.inside & np.isnan(self.prediction[0])).any():
            self.regions[NO_VALUE, GREY] = undefined

    def _is_own_edge(self, outside: Array) -> bool:
        """Not if the trial lies outside in another parameter, which would blank the whole map."""
        return len(outside) < self.inside.sum()

    def _field(self, values: Array, coloraxis: str) -> go.Heatmap:
        """Continued a little past the edge, which a smooth outline then covers."""
        outside = ~self.inside.reshape(PIXELS, PIXELS)
        gaps, nearest = ndimage.distance_transform_edt(outside, return_indices=True)
        z = np.where(gaps <= 3, values.reshape(PIXELS, PIXELS)[tuple(nearest)], np.nan)
        coarse = np.nanmax(np.abs(z)) < 1e3 * (np.nanmax(z) - np.nanmin(z))
        z = z.astype(np.float32) if coarse and np.nanmax(np.abs(z)) < 1e30 else z
        place = {"x": self.ticks[0], "y": self.ticks[1]}
        return go.Heatmap(**place, z=z, coloraxis=coloraxis, zsmooth="best", hoverinfo="skip")

    def _region(self, where: Array, fill: str, edge: str, name: str | None = None) -> go.Contour:
        blurred = ndimage.gaussian_filter(100.0 * where.reshape(PIXELS, PIXELS), 1.1)
        return go.Contour(
            x=self.ticks[0],
            y=self.ticks[1],
            z=blurred.round().astype(np.uint8),
            contours={"type": "constraint", "operation": "<", "value": 50.5},
            fillcolor=fill,
            line={"color": edge, "width": 2 if name else 1},
            hoverinfo="skip",
            name=name,
            showlegend=name is not None,
        )

    def _readout(self) -> go.Scatter:
        """Unseen markers that tell the settings and the prediction under the pointer."""
        rows = np.arange(PIXELS**2).reshape(PIXELS, PIXELS)[::HOVER_EVERY, ::HOVER_EVERY].ravel()
        rows, texts = rows[self.inside[rows]], []
        names = [self.scene.campaign.columns.names[column] for column in self.chart.columns]
        for row in rows:
            pairs = list(zip(names, self.values[row].round(12), strict=True))[:8]
            lines = [", ".join(f"{name} {number(value, digits=4)}" for name, value in pairs)]
            middle, low, high = self.prediction[:, row]
            if not np.isnan(middle):
                lines.append(f"predicted {number(middle, high - low)} ({interval(low, high)})")
            lines += [text for (text, _), where in self.regions.items() if where[row]]
            texts.append("<br>".join(map(as_text, lines)))
        unseen = {"mode": "markers", "marker": {"opacity": 0, "color": "#444"}, "showlegend": False}
        places = axes(self.grid.reshape(-1, 2)[rows])
        return go.Scatter(**places, **unseen, text=texts, hoverinfo="text")

    def paint(self, figure: go.Figure, row: int, column: int, uncertainty: bool = False) -> None:
        scene, chart, traces = self.scene, self.chart, list[Any]()
        middle, low, high = self.prediction
        if np.isnan(middle).all():
            traces.append(self._region(self.inside, "#e9eef5", "#e9eef5"))
        elif uncertainty:
            traces.append(self._field((high - low) / 2, "coloraxis2"))
        else:
            traces.append(self._field(middle, "coloraxis"))
        outside = ~self.inside.reshape(PIXELS, PIXELS)
        nearest = ndimage.distance_transform_edt(
            outside, return_distances=False, return_indices=True
        )
        for (text, color), where in self.regions.items():
            if (where & self.inside).any():
                fill = f"rgba({color},0.45)" if color in (RED, ORANGE) else "rgba(225,225,225,0.8)"
                continued = where.reshape(PIXELS, PIXELS)[tuple(nearest)]
                name = as_text(shortened(text, 60))
                traces.append(self._region(continued, fill, f"rgb({color})", name))
        if outside.any():
            traces.append(self._region(outside, "white", "#555"))
        traces += [*chart.guides, *([] if uncertainty else [self._readout()])]
        markers = trial_markers(scene, self._placed)
        for trace in markers if uncertainty else ():
            if trace.name == "trial":
                trace.marker = {"color": "#222", "size": 3}
        figure.add_traces(traces + markers, row, column)
        across = figure.get_subplot(row, column).yaxis.anchor
        for axis, update in enumerate((figure.update_xaxes, figure.update_yaxes)):
            update(
                range=chart.extent[:, axis],
                visible=bool(chart.titles),
                title_text=as_text(chart.titles[axis]) if chart.titles else None,
                tickvals=chart.ticks[axis],
                showgrid=False,
                ticks="outside",
                constrain="domain",
                scaleanchor=across if axis and chart.to_scale else None,
                row=row,
                col=column,
            )

    def _placed(self, rows: Array) -> Array:
        places = self.chart.place(self.scene.x.numpy()[rows][:, self.chart.columns])
        low, high = self.chart.extent
        return np.where((places >= low) & (places <= high), places, np.nan)

    def shown(self) -> Array:
        """Which of the measured and the failed trials lie in view."""
        places = np.array(self._placed(np.r_[self.scene.rows, self.scene.failed]), ndmin=3)
        return np.isfinite(places).all(-1).any(0)


def finish(figure: go.Figure, paintings: list[Painting]) -> str:
    """Set the colours and the legend. Returns what every map has to say."""
    scene = paintings[0].scene
    name_once(figure)
    believed = scene.values[scene.rows[~scene.campaign.doubted(scene.quantity)[scene.rows]]]
    values = np.concatenate([each.prediction[0] for each in paintings])
    if len(believed) and not np.isnan(values).all():  # one wild trial must not wash out the map
        cut = POLE_SHARE if scene.quantity.is_formula else 0.0
        ends = [*np.quantile(believed, [0.1, 0.9]), *np.nanquantile(values, [cut, 1 - cut])]
        figure.update_layout(coloraxis={"cmin": min(ends), "cmax": max(ends)})
    hidden = int((~np.any([each.shown() for each in paintings], 0)).sum())
    words = f" Trials outside the view: {hidden:,}." if hidden else ""
    words += thinning_note(scene)
    searched = sum(map(len, scene.campaign.parameters.values()))
    if scene.modelled and len(paintings[0].chart.columns) < searched:
        words += (
            f" The map holds all else as in {scene.through}. Other trials differ there, so their"
            " colours need not match it."
        )
    return words + (caveat(scene) if scene.modelled else "")


def map_figure(
    scene: Scene, charts: list[Chart], sides: Sequence[str] = ("",)
) -> tuple[go.Figure, str]:
    """A row for each chart, with the prediction beside its uncertainty, and words on them."""
    kinds = ["Prediction", "Uncertainty (± for 95%)"] if scene.modelled else ["Trials"]
    if scene.modelled and scene.is_known:
        kinds = ["Known from the settings"]
    titles = [kind + side for side in sides for kind in kinds]
    figure = make_subplots(
        len(charts),
        len(kinds),
        subplot_titles=titles,
        horizontal_spacing=0.2,
        vertical_spacing=0.08,
    )
    paintings = [Painting(scene, chart) for chart in charts]
    for row, painting in enumerate(paintings, 1):
        for column in range(len(kinds)):
            painting.paint(figure, row, column + 1, uncertainty=bool(column))
    if len(kinds) > 1:
        blues = {"colorscale": [[0, "#f7fbff"], [1, "#3f8fc5"]], "colorbar": {"thickness": 12}}
        figure.update_layout(coloraxis_colorbar_x=0.41, coloraxis2=blues | {"cmin": 0})
    if len(charts) > 1:
        figure.update_layout(height=700)
    return figure, finish(figure, paintings)
