"""Views that work in any dimension: curves through the best trial, and the latent space."""

from __future__ import annotations

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import torch
from plotly.subplots import make_subplots

from ax_manifold.analysis.base import BLUE, EVERYTHING, Drawing, ManifoldCard, name_once
from ax_manifold.analysis.effects import effects, leading_moves
from ax_manifold.analysis.markers import BEST, thinning_note, trial_markers
from ax_manifold.analysis.moves import Move
from ax_manifold.analysis.obstacles import (
    GREY,
    NO_VALUE,
    OUTSIDE,
    Obstacle,
    blocked,
    obstacles,
    on_manifold,
)
from ax_manifold.analysis.scene import Scene
from ax_manifold.analysis.text import as_text, shortened
from ax_manifold.analysis.trust import caveat
from ax_manifold.campaign.latent import latent_space_of
from ax_manifold.errors import ManifoldInputError
from ax_manifold.manifolds.linalg import logm

POINTS, MOST_PANELS, MOST_LEVELS = 121, 6, 12


class Curve:
    """The model along a move through the best trial, at those `positions` that mean anything."""

    def __init__(self, scene: Scene, name: str, move: Move, positions: np.ndarray) -> None:
        values = move.along(scene.start(name), positions)
        x = scene.varied(scene.campaign.parameters[name], values)
        self.valid = on_manifold(scene.campaign, x)
        self.positions, self.values, x = positions[self.valid], values[self.valid], x[self.valid]
        self.obstacles, self.forecast = obstacles(scene.campaign, x), scene.forecast(x)
        self.finite = ~np.isnan(self.forecast.middle)
        if not self.finite.all():
            self.obstacles.append(Obstacle(NO_VALUE, ~self.finite, GREY))


def _is_few(move: Move) -> bool:
    """Whether its levels are drawn as points, and not as a curve."""
    return move.levels is not None and (len(move.levels) <= MOST_LEVELS or not move.ordered)


def _curve(scene: Scene, name: str, move: Move) -> Curve:
    """Over the domain. A curve that leaves it goes on a little, so that it is never a point."""
    origin, (low, high) = move.origin(scene.start(name)), move.limits
    if move.levels is not None and _is_few(move):
        return Curve(scene, name, move, move.levels)
    curve = Curve(scene, name, move, np.union1d(np.linspace(low, high, POINTS), origin))
    outside = blocked([o for o in curve.obstacles if o.text == OUTSIDE], len(curve.positions))
    if not outside.any() or outside.all():
        return curve
    inside, margin = curve.positions[~outside], 0.04 * (high - low)
    ends = max(low, inside[0] - margin), min(high, inside[-1] + margin)
    return Curve(scene, name, move, np.union1d(np.linspace(*ends, POINTS), origin))


def _shading(along: np.ndarray, obstacle: Obstacle, ends: list[float]) -> go.Scatter:
    edges = np.r_[along[0], (along[1:] + along[:-1]) / 2, along[-1]]
    runs = edges[np.flatnonzero(np.diff(np.r_[0, obstacle.where, 0]))].reshape(-1, 2)
    return go.Scatter(
        x=[each for start, end in runs for each in (start, start, end, end, None)],
        y=[*ends, *ends[::-1], None] * len(runs),
        mode="none",
        fill="toself",
        fillcolor=f"rgba({obstacle.color},0.22)",
        name=as_text(shortened(obstacle.text, 60)),
        hoverinfo="name",
        hoverlabel_namelength=-1,
    )


def _panel(move: Move, curve: Curve, ends: list[float]) -> list[go.Scatter]:
    along, (middle, low, high) = move.to_user(curve.positions), curve.forecast
    traces = [_shading(along, obstacle, ends) for obstacle in curve.obstacles]
    shown = {"x": along, "name": "prediction", "hovertemplate": "%{x:.4g}: %{y:.5g}<extra></extra>"}
    if _is_few(move):
        bars = {"array": high - middle, "arrayminus": middle - low, "color": BLUE}
        return [
            *traces,
            go.Scatter(**shown, y=middle, mode="markers", marker_color=BLUE, error_y=bars),
        ]
    barred = blocked([o for o in curve.obstacles if o.is_certain], len(along))
    # Where there is no value, the band runs along the bottom with no width.
    edge = np.nan_to_num(np.r_[high, low[::-1]], nan=ends[0]).clip(*ends)
    band = {"x": np.r_[along, along[::-1]], "y": edge, "fill": "toself"}
    dotted = {"color": BLUE, "width": 1, "dash": "dot"}
    return [
        *traces,
        go.Scatter(
            **band,
            mode="none",
            fillcolor="rgba(31,95,168,0.15)",
            name="95% range",
            hoverinfo="skip",
        ),
        go.Scatter(**shown, y=middle, mode="lines", line=dotted, showlegend=False),
        go.Scatter(**shown, y=np.where(barred, np.nan, middle), mode="lines", line_color=BLUE),
    ]


class GeodesicSlicePlot(ManifoldCard):
    """The model as one thing changes from the best trial: an ingredient, a turn, an eigenvalue."""

    needs, needs_model = "a parameter that can vary", True

    @classmethod
    def subjects(cls, scene: Scene) -> list[str]:
        """The last stands for all parameters that are no arrays."""
        plain = [name for name in scene.campaign.parameters if name not in scene.space.arrays]
        return [*scene.space.arrays, *plain, EVERYTHING] if plain else [*scene.space.arrays]

    def draw(self, scene: Scene, name: str) -> Drawing:
        campaign = scene.campaign
        names = [name] if name else [n for n in campaign.parameters if n not in scene.space.arrays]
        title = (
            f"{scene.label} along {as_text(names[0]) if len(names) == 1 else 'single parameters'}"
        )
        every = leading_moves(scene, names, len(scene.kept(effects)))
        found = [(e.parameter, e.move) for e in every[: 2 * MOST_PANELS] if e.move]
        curves = [(owner, move, _curve(scene, owner, move)) for owner, move in found]
        curves = [each for each in curves if each[2].finite.sum() > 1][:MOST_PANELS]
        if not curves:
            words = f"Nothing here can change alone at {scene.through}."
            hidden = {"xaxis_visible": False, "yaxis_visible": False, "height": 100}
            return title, words, go.Figure().update_layout(hidden), pd.DataFrame()
        across = 2 if len(curves) == 4 else min(len(curves), 3)
        down = -(-len(curves) // across)
        figure = make_subplots(
            down, across, shared_yaxes="all", vertical_spacing=0.17, horizontal_spacing=0.055
        )
        drawn = np.concatenate([each[2].forecast for each in curves], 1)
        drawn = drawn[:, ~np.isnan(drawn[0])]
        # A range that is vast somewhere must not flatten all the curves.
        room = 0.6 * max(np.ptp(drawn[0]), scene.advantage) or np.inf
        ends = [max(drawn.min(), drawn[0].min() - room), min(drawn.max(), drawn[0].max() + room)]
        ends, tables = (ends + np.ptp(ends) * np.array([-0.06, 0.06])).tolist(), []
        if log := scene.spans_decades and drawn[0].min() > 0:
            ends = [drawn[0].min() / 1.5, drawn[0].max() * 1.5]
            figure.update_yaxes(type="log", tickformat="~g", nticks=6)
        for number, (owner, move, curve) in enumerate(curves):
            row, column = number // across + 1, number % across + 1
            origin = move.to_user(move.origin(scene.start(owner)))
            star = go.Scatter(x=[float(origin)], y=[scene.best_value], mode="markers", marker=BEST)
            star.update(name=f"trial {campaign.trial(scene.best)}", cliponaxis=False)
            figure.add_traces([*_panel(move, curve, ends), star], row, column)
            axis = {"title_text": as_text(move.axis).replace(": ", ":<br>"), "title_font_size": 12}
            if move.log:
                axis |= {"tickformat": "~g", "dtick": 1 if np.ptp(move.limits) > 1.5 else None}
            if move.names:
                texts = [as_text(shortened(text, 20)) for text in move.names.values()]
                axis |= {"tickvals": list(move.names), "ticktext": texts}
            figure.update_xaxes(**axis, type="log" if move.log else "linear", row=row, col=column)
            tables.append(self._table(scene, owner, move, curve).assign(geodesic=number + 1))
        figure.update_yaxes(range=np.log10(ends) if log else ends)
        figure.update_yaxes(title_text=scene.label, col=1)
        figure.update_layout(height=480 if down > 1 else 340)
        name_once(figure)
        subtitle = f"Each curve starts from {scene.through} and changes one thing."
        if len(every) > MOST_PANELS:
            subtitle += f" These {len(curves)} of {len(every):,} matter most."
        if any("in proportion" in move.axis for _, move, _ in curves):
            subtitle += " An ingredient that reaches one of its bounds stays there."
        table = pd.concat(tables, ignore_index=True)
        return title, subtitle + caveat(scene), figure, table

    @staticmethod
    def _table(scene: Scene, name: str, move: Move, curve: Curve) -> pd.DataFrame:
        config, positions = scene.space.arrays.get(name), move.to_user(curve.positions)
        plain = [move.names[at] for at in curve.positions] if move.names else positions
        table = (
            pd.DataFrame(curve.values, columns=config.components)
            if config
            else pd.DataFrame({name: plain})
        )
        middle, low, high = curve.forecast
        barred = blocked([o for o in curve.obstacles if o.is_certain], len(middle))
        ranges = {"mean": middle, "deviation": (high - low) / 3.92, "low": low, "high": high}
        return table.assign(change=move.label, position=positions, **ranges, allowed=~barred)


class LatentSpacePlot(ManifoldCard):
    """The trials in the latent space of `hd_gabo` or a random embedding."""

    needs, needs_model = "method 'hd_gabo', 'rembo', 'hesbo' or 'alebo'", True

    @classmethod
    def subjects(cls, scene: Scene) -> list[str]:
        return ["latent space"]

    @staticmethod
    def _coordinates(scene: Scene) -> dict[int, np.ndarray]:
        metric = next(iter(scene.quantity.metrics), None)
        return latent_space_of(scene.campaign.source, metric).coordinates

    def lacks(self, scene: Scene) -> str | None:
        try:
            return super().lacks(scene) or (None if self._coordinates(scene) else self.needs)
        except ManifoldInputError:
            return self.needs

    def draw(self, scene: Scene, name: str) -> Drawing:
        known, campaign = self._coordinates(scene), scene.campaign
        rows = [row for row in scene.rows if campaign.trial(row) in known]
        trials = [campaign.trial(row) for row in rows]
        values = torch.tensor(np.array([known[index] for index in trials]))
        points = (logm(values) if values.ndim == 3 else values).flatten(1).numpy()
        left, lengths, _ = np.linalg.svd(points - points.mean(0), full_matrices=False)
        plane = np.full((len(scene.values), 2), np.nan)
        plane[rows] = np.pad(left * lengths, ((0, 0), (0, 2)))[:, :2]
        shares = np.r_[lengths**2 / max(np.sum(lengths**2), 1e-300), 0]
        figure = go.Figure(trial_markers(scene, plane.__getitem__))
        titles = [f"principal axis {i + 1} ({shares[i]:.0%} of the variance)" for i in (0, 1)]
        figure.update_layout(xaxis_title_text=titles[0], yaxis_title_text=titles[1])
        table = pd.DataFrame(points).add_prefix("latent_").assign(trial_index=trials)
        subtitle = (
            "The trials in the few directions that the method searches. Where those are the right "
            "ones, neighbours have similar colours." + thinning_note(scene)
        )
        return f"{scene.label} in the latent space", subtitle, figure, table
