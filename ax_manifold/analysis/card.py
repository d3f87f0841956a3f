"""The base classes of the cards, which hold their arguments, their errors and their look."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar

import pandas as pd
import plotly.graph_objects as go
import plotly.io as pio
from ax.adapter.base import Adapter
from ax.analysis.analysis import Analysis
from ax.analysis.plotly.plotly_analysis import PlotlyAnalysisCard
from ax.core import Experiment
from ax.core.analysis_card import AnalysisCardBase, NotApplicableStateAnalysisCard
from ax.generation_strategy.generation_strategy import GenerationStrategy
from plotly.colors import get_colorscale

from ax_manifold.analysis.scene import Scene
from ax_manifold.analysis.view import CampaignView
from ax_manifold.bridge.campaigns import campaign_of
from ax_manifold.errors import ManifoldInputError, listed

EVERYTHING = ""  # the subject of a card that is about no single parameter
HEIGHT = 480  # Ax shows 500 pixels of a card

Drawing = tuple[str, str, go.Figure, pd.DataFrame]


class ManifoldCard(Analysis):
    """A Plotly card. A name that it can never draw raises a `ManifoldInputError`.

    Args:
        parameter: The name of the parameter to draw. By default the first that fits the card.
        metric: The name of the metric or the objective to draw. By default the first objective.
    """

    needs: ClassVar[str]  # what an experiment lacks if the card has no subjects
    needs_model: ClassVar[bool] = False

    def __init__(self, parameter: str | None = None, metric: str | None = None) -> None:
        self.parameter, self.metric = parameter, metric

    @classmethod
    def subjects(cls, scene: Scene) -> list[str]:
        """The names of the parameters that the card can draw."""
        return [EVERYTHING]

    @abstractmethod
    def draw(self, scene: Scene, name: str) -> Drawing:
        """The title, the subtitle, the figure and the data frame for one of the subjects."""

    def lacks(self, scene: Scene) -> str | None:
        """What the card is still waiting for, if anything."""
        if len(scene.rows) == 0 and (self.needs_model or len(scene.failed) == 0):
            return "results on the target" if scene.view.columns.contexts else "results"
        return "a fitted model" if self.needs_model and not scene.modelled else None

    def _subject(self, scene: Scene) -> str | None:
        subjects = self.subjects(scene)
        if self.parameter is None:
            tried = (name for name in subjects if len(scene.about(name).rows))
            return next(tried, next(iter(subjects), None))
        if self.parameter in subjects:
            return self.parameter
        known = list(scene.view.parameters)
        cause = "cannot draw" if self.parameter in known else "finds no"
        fix = f"It needs {self.needs}. The parameters are {listed(known, 40)}."
        if names := [name for name in subjects if name]:
            fix = f"Choose from {listed(names, 40)}."
        kind = type(self).__name__
        raise ManifoldInputError(f"{kind} {cause} parameter {self.parameter!r:.80}. {fix}")

    def _prepared(self, view: CampaignView) -> tuple[Scene, str] | str:
        """The scene and the subject to draw, or in words what the card lacks."""
        if self.metric is None and not view.objectives:
            return "an objective or a metric"
        quantity = view.objectives[0] if self.metric is None else view.quantity(self.metric)
        if (name := self._subject(scene := Scene(view, quantity))) is None:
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

    def compute_or_error_card(self, *args: Any, **kwargs: Any) -> AnalysisCardBase:
        card = super().compute_or_error_card(*args, **kwargs)
        if isinstance(card, NotApplicableStateAnalysisCard):
            card.subtitle = card.blob  # Ax promises that waiting helps, whatever the reason
        return card

    def card(self, scene: Scene, name: str) -> PlotlyAnalysisCard:
        """The drawing as Ax's card, with the common look wherever the figure sets none."""
        title, subtitle, figure, table = self.draw(scene, name)
        figure.layout.template = None
        drawn = figure.update_annotations(font_size=13).to_dict()
        # Plotly's own `update_layout` would take longer than drawing most cards.
        drawn["layout"] = _merged(_look(scene), drawn["layout"])
        blob = pio.to_json(drawn, validate=False)
        return PlotlyAnalysisCard(type(self).__name__, title, subtitle, table, blob)


class RunCard(ManifoldCard):
    """A card about the whole run, which takes no parameter."""

    def __init__(self, *, metric: str | None = None) -> None:
        super().__init__(None, metric)


def _merged(default: Any, own: Any) -> Any:
    if not (isinstance(default, dict) and isinstance(own, dict)):
        return own
    return default | {key: _merged(default.get(key), value) for key, value in own.items()}


def _look(scene: Scene) -> dict[str, Any]:
    axis = {"gridcolor": "#eceff3", "zeroline": False, "automargin": True, "title": {"standoff": 6}}
    axis["exponentformat"] = "e"
    return {
        "template": {"layout": {"xaxis": axis, "yaxis": axis}},
        "height": HEIGHT,
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#222"},
        "margin": {"l": 50, "r": 30, "t": 30, "b": 50},
        "legend": {"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom"},
        "hovermode": "closest",
        "coloraxis": {
            "colorscale": get_colorscale("Viridis"),
            "reversescale": scene.sign < 0,  # yellow is good
            "colorbar": {"title": {"text": scene.label, "side": "right"}, "thickness": 12},
        },
    }
