"""The best trade-offs between objectives, with their recipes."""

from __future__ import annotations

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.colors import qualitative
from plotly.subplots import make_subplots

from ax_manifold.analysis.base import BLUE, EVERYTHING, Drawing, ManifoldCard, axes
from ax_manifold.analysis.markers import hover, thinned
from ax_manifold.analysis.progress import front_convergence
from ax_manifold.analysis.quantities import Quantity
from ax_manifold.analysis.scene import Scene
from ax_manifold.analysis.settings import Grid, setting_columns
from ax_manifold.analysis.text import as_text, counted, shortened
from ax_manifold.analysis.view import CampaignView
from ax_manifold.campaign.recommendation import Estimates
from ax_manifold.errors import ManifoldInputError, listed
from ax_manifold.parameters import SimplexParameterConfig

MOST_LABELLED, MOST_INGREDIENTS, MOST_COLUMNS = 12, 9, 6


def spread_over(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _estimates(campaign: CampaignView, quantity: Quantity, points: Estimates) -> np.ndarray:
    """As measured, where a formula of the model's estimates has no finite value."""
    estimates = campaign.values(quantity, points.means, points.x)
    measured = campaign.values(quantity, points.measured, points.x)
    return np.where(np.isnan(estimates), measured, estimates)


def _recipes(scene: Scene, name: str, rows: np.ndarray) -> list[go.Bar]:
    campaign, x = scene.campaign, scene.campaign.placement.x[rows]
    weights = x[:, campaign.parameters[name]].numpy() * campaign.has(name, x)[:, None]
    order = np.argsort(-weights.sum(0), kind="stable")
    names = scene.space.arrays[name].components
    parts = [(names[i], weights[:, i]) for i in np.sort(order[:MOST_INGREDIENTS])]
    if len(order) > MOST_INGREDIENTS:
        parts.append(("all others", weights[:, order[MOST_INGREDIENTS:]].sum(1)))
    return [
        go.Bar(
            y=amounts, name=as_text(shortened(label, 24)), marker_color=color, hoverinfo="y+name"
        )
        for (label, amounts), color in zip(parts, qualitative.Safe, strict=False)
    ]


def _settings(scene: Scene, rows: np.ndarray) -> tuple[go.Table, str]:
    """The table, and a note of what it leaves out."""
    campaign = scene.campaign
    flats = [campaign.flat(row) for row in rows]
    columns = setting_columns(campaign.space, list(campaign.parameters), flats, 3)
    titles, cells, widths = ["trial"], [[str(campaign.trial(row)) for row in rows]], [8]
    for column in columns[:MOST_COLUMNS]:
        lines = [each.lines() if isinstance(each, Grid) else [each] for each in column.cells]
        lines = [[shortened(line, 40) for line in own] for own in lines]
        titles.append(as_text(shortened(column.title, 24)))
        cells.append(["<br>".join(map(as_text, own)) for own in lines])
        widths.append(4 + max(len(line) for own in [*lines, titles[-1:]] for line in own))
    look = {"align": "left", "fill_color": "white", "line_color": "#e6e9ee", "font_size": 11}
    table = go.Table(
        header={"values": titles, **look}, cells={"values": cells, **look}, columnwidth=widths
    )
    note = f" The table has the first {MOST_COLUMNS} of {len(columns):,} columns of settings."
    return table, note * (len(columns) > MOST_COLUMNS)


class FrontPlot(ManifoldCard):
    """The trials that no other beats in every objective, and their settings.

    Args:
        metric: The objective along the bottom. By default the first.
        other: The one up the side. By default the first of the rest.
    """

    needs = "two objectives or more"

    def __init__(self, *, metric: str | None = None, other: str | None = None) -> None:
        super().__init__(None, metric)
        self.other = other

    @classmethod
    def subjects(cls, scene: Scene) -> list[str]:
        return [EVERYTHING] if len(scene.campaign.objectives) > 1 else []

    def _prepared(self, campaign: CampaignView) -> tuple[Scene, str] | str:
        names = [quantity.name for quantity in campaign.objectives]
        for name in (self.metric, self.other):
            if name is not None and name not in names:
                raise ManifoldInputError(
                    f"There is no objective {name!r:.80}. Choose from {listed(names)}."
                )
        return super()._prepared(campaign)

    def lacks(self, scene: Scene) -> str | None:
        return None if len(scene.campaign.front.rows) else "a trial that can be recommended"

    def draw(self, scene: Scene, name: str) -> Drawing:
        campaign = scene.campaign
        rest = (quantity for quantity in campaign.objectives if quantity != scene.quantity)
        pair = scene.quantity, (self.other and campaign.quantity(self.other)) or next(rest)
        front = campaign.front.at(np.argsort(_estimates(campaign, pair[0], campaign.front)))
        measured = np.stack([campaign.values(each, campaign.history.means) for each in pair], 1)
        estimated = np.stack([_estimates(campaign, each, front) for each in pair], 1)
        mixtures = [
            n for n, c in scene.space.arrays.items() if isinstance(c, SimplexParameterConfig)
        ]
        room = {} if mixtures else {"column_widths": [0.42, 0.58], "horizontal_spacing": 0.03}
        figure = make_subplots(1, 2, specs=[[{}, {"type": "xy" if mixtures else "table"}]], **room)
        rows = thinned(scene.rows, 1500)
        for label, part, marker in (
            ("measured", campaign.counting[rows], {"color": "#b5c4d6"}),
            (
                "does not qualify",
                ~campaign.counting[rows],
                {"symbol": "circle-open", "color": "#888"},
            ),
        ):
            texts = [hover(scene, row) for row in rows[part]]
            dots = {"mode": "markers", "marker": marker, "text": texts, "hoverinfo": "text"}
            figure.add_scatter(**axes(measured[rows[part]]), name=label, **dots)
        labelled = front.rows[spread_over(len(front.rows), MOST_LABELLED)]
        figure.add_scatter(
            **axes(estimated),
            name="front",
            mode="markers+text",
            marker={"color": BLUE, "size": 9},
            text=[str(campaign.trial(row)) * int(row in labelled) for row in front.rows],
            textposition="top center",
            hovertext=[hover(scene, row, with_settings=True) for row in front.rows],
            hoverinfo="text",
        )
        for quantity, axis in zip(pair, (figure.layout.xaxis, figure.layout.yaxis), strict=True):
            axis.title.text = (
                f"{as_text(quantity.name)} ({'more' if quantity.sign > 0 else 'less'} is better)"
            )
        note = ""
        if mixtures:
            figure.add_traces(_recipes(scene, mixtures[0], labelled), 1, 2)
            ticks = {
                "tickvals": list(range(len(labelled))),
                "ticktext": [*map(campaign.trial, labelled)],
            }
            figure.update_layout(
                barmode="stack",
                legend_traceorder="normal",
                xaxis2=ticks | {"title_text": f"trials of the front, by rising {scene.label}"},
                yaxis2_title_text=as_text(mixtures[0]),
            )
        else:
            listing, note = _settings(scene, labelled)
            figure.add_trace(listing, 1, 2)
        table = pd.DataFrame([campaign.flat(row) for row in front.rows])
        table["trial_index"] = [*map(campaign.trial, front.rows)]
        for quantity in campaign.objectives:
            table[quantity.name] = _estimates(campaign, quantity, front)
        words = (
            f"The front has {counted(len(front.rows), 'trial')} that no other beats in every "
            f"objective, drawn {'where the model puts them' if scene.modelled else 'as measured'}. "
            + front_convergence(campaign)
            + note
        )
        if campaign.placement.moved[front.rows].any():
            words += " Trials run slightly off the rules have the nearest settings that obey them."
        return f"Trade-offs of {scene.label} and {as_text(pair[1].name)}", words, figure, table
