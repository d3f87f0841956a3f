"""What the cards share: their arguments, their errors and their look."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from ax.adapter.base import Adapter
from ax.analysis.analysis import Analysis
from ax.analysis.plotly.plotly_analysis import PlotlyAnalysisCard, create_plotly_analysis_card
from ax.core import Experiment
from ax.core.analysis_card import AnalysisCardBase, NotApplicableStateAnalysisCard
from ax.generation_strategy.generation_strategy import GenerationStrategy

from ax_manifold.analysis.scene import Scene
from ax_manifold.analysis.view import CampaignView
from ax_manifold.bridge.campaigns import campaign_of
from ax_manifold.errors import ManifoldInputError, listed
from ax_manifold.parameters import ManifoldParameterConfig

EVERYTHING = ""  # the subject of a card that is about no single parameter
HEIGHT = 480  # Ax shows 500 pixels of a card
BLUE = "#1f5fa8"

Drawing = tuple[str, str, go.Figure, pd.DataFrame]


class ManifoldCard(Analysis):
    """A Plotly card. A name that it can never draw raises a `ManifoldInputError`.

    Args:
        parameter: Its name. By default the first that the card can draw.
        metric: By default the first objective.
    """

    needs: ClassVar[str]
    needs_model: ClassVar[bool] = False

    def __init__(self, parameter: str | None = None, metric: str | None = None) -> None:
        self.parameter, self.metric = parameter, metric

    @classmethod
    def subjects(cls, scene: Scene) -> list[str]:
        """The parameters that the card can draw."""
        return [name for name, config in scene.space.arrays.items() if cls.fits(config)]

    @staticmethod
    def fits(config: ManifoldParameterConfig) -> bool:
        return True

    @abstractmethod
    def draw(self, scene: Scene, name: str) -> Drawing:
        """The title, the subtitle, the figure and its data."""

    def lacks(self, scene: Scene) -> str | None:
        """What the card is still waiting for."""
        if len(scene.rows) == 0 and (self.needs_model or len(scene.failed) == 0):
            return "results on the target" if scene.campaign.columns.contexts else "results"
        return "a fitted model" if self.needs_model and not scene.modelled else None

    def _subject(self, scene: Scene) -> str | None:
        subjects = self.subjects(scene)
        if self.parameter is None:
            tried = (name for name in subjects if len(scene.about(name).rows))
            return next(tried, next(iter(subjects), None))
        if self.parameter in subjects:
            return self.parameter
        names, known = [name for name in subjects if name], list(scene.campaign.parameters)
        cause = "cannot draw" if self.parameter in known else "finds no"
        raise ManifoldInputError(
            f"{type(self).__name__} {cause} parameter {self.parameter!r:.80}. "
            + (
                f"Choose from {listed(names, 40)}."
                if names
                else f"It needs {self.needs}. The parameters are {listed(known, 40)}."
            )
        )

    def _prepared(self, campaign: CampaignView) -> tuple[Scene, str] | str:
        """The scene and the subject, or what they lack."""
        if (quantity := campaign.quantity(self.metric)) is None:
            return "an objective or a metric"
        scene = Scene(campaign, quantity)
        if (name := self._subject(scene)) is None:
            return self.needs
        scene = scene.about(name)
        return self.lacks(scene) or (scene, name)

    def validate_applicable_state(
        self,
        experiment: Experiment | None = None,
        generation_strategy: GenerationStrategy | None = None,
        adapter: Adapter | None = None,
    ) -> str | None:
        if experiment is None:
            return "The card needs an experiment."
        found = self._prepared(CampaignView(campaign_of(experiment, generation_strategy, adapter)))
        return f"The card needs {found}." if isinstance(found, str) else None

    def compute(
        self,
        experiment: Experiment | None = None,
        generation_strategy: GenerationStrategy | None = None,
        adapter: Adapter | None = None,
    ) -> PlotlyAnalysisCard:
        if experiment is None:
            raise ManifoldInputError("The card needs an experiment.")
        found = self._prepared(CampaignView(campaign_of(experiment, generation_strategy, adapter)))
        if isinstance(found, str):
            raise ManifoldInputError(f"The card needs {found}.")
        return self.card(*found)

    def compute_or_error_card(
        self,
        experiment: Experiment | None = None,
        generation_strategy: GenerationStrategy | None = None,
        adapter: Adapter | None = None,
    ) -> AnalysisCardBase:
        card = super().compute_or_error_card(experiment, generation_strategy, adapter)
        if isinstance(card, NotApplicableStateAnalysisCard):
            card.subtitle = card.blob  # Ax promises that waiting helps, whatever the reason
        return card

    def card(self, scene: Scene, name: str) -> PlotlyAnalysisCard:
        title, subtitle, figure, table = self.draw(scene, name)
        own = figure.layout.to_plotly_json()
        own.pop("template", None)
        figure.update_layout(_look(scene)).update_layout(own)
        figure.update_annotations(font_size=13)
        return create_plotly_analysis_card(type(self).__name__, title, subtitle, table, figure)


def _look(scene: Scene) -> dict[str, Any]:
    axis = {"gridcolor": "#eceff3", "zeroline": False, "automargin": True, "title_standoff": 6}
    axis["exponentformat"] = "e"
    return {
        "template": go.layout.Template(layout={"xaxis": axis, "yaxis": axis}),
        "height": HEIGHT,
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#222"},
        "margin": {"l": 50, "r": 30, "t": 30, "b": 50},
        "legend": {"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom"},
        "hovermode": "closest",
        "coloraxis": {
            "colorscale": "Viridis",
            "reversescale": scene.sign < 0,  # yellow is good
            "colorbar": {"title": {"text": scene.label, "side": "right"}, "thickness": 12},
        },
    }


def axes(coordinates: Any) -> dict[str, Any]:
    """`... x 2` coordinates as the arguments of a trace."""
    return dict(zip("xy", np.moveaxis(np.asarray(coordinates), -1, 0), strict=True))


def line(coordinates: Any, color: str = "#999", width: float = 1, **style: Any) -> go.Scatter:
    """A line that only guides the eye. `k x n x 2` coordinates give `k` of them."""
    points = np.array(coordinates, dtype=float, ndmin=3)
    broken = np.pad(points, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    look = {"color": color, "width": width, **style}
    return go.Scatter(**axes(broken), mode="lines", line=look, hoverinfo="skip", showlegend=False)


def labels(coordinates: Any, texts: list[str], **style: Any) -> go.Scatter:
    quiet = {"hoverinfo": "skip", "showlegend": False, "cliponaxis": False}
    return go.Scatter(**axes(coordinates), mode="text", text=texts, **quiet, **style)


def name_once(figure: go.Figure) -> None:
    """One entry in the legend for all traces of a name, which hides them together."""
    seen = set()
    for trace in figure.data:
        if trace.name and trace.showlegend is not False:
            trace.update(legendgroup=trace.name, showlegend=trace.name not in seen)
            seen.add(trace.name)
    figure.update_layout(showlegend=True)
