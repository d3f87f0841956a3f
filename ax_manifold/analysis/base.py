"""What the cards share: the trials as arrays, the model through the best one, and safe text."""

from __future__ import annotations

import html
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import torch
from ax.adapter.base import Adapter
from ax.analysis.analysis import Analysis
from ax.analysis.plotly.plotly_analysis import PlotlyAnalysisCard, create_plotly_analysis_card
from ax.core import Experiment, ObservationFeatures
from ax.generation_strategy.generation_strategy import GenerationStrategy

from ax_manifold.errors import ManifoldInputError
from ax_manifold.generators.best import ranked_points
from ax_manifold.generators.internals import space_of
from ax_manifold.generators.strategy import space_of_strategy
from ax_manifold.manifolds.linalg import as_double
from ax_manifold.parameters import ManifoldParameterConfig
from ax_manifold.parameters.space import ManifoldSpace

COLOR_SCALE = "Viridis"


def as_text(name: str) -> str:
    """Ax and Plotly both read markup in titles, and Plotly fills in %{...}."""
    return html.escape(name, quote=False).replace("%{", "&#37;{")


class Scene:
    """An experiment as seen through one metric.

    Attributes:
        trials: The flat parameters of each trial that has a result on the manifolds, best first.
        outcomes: Their observed results.
    """

    def __init__(
        self,
        experiment: Experiment | None,
        strategy: GenerationStrategy | None,
        adapter: Adapter | None,
        metric: str | None,
    ) -> None:
        if experiment is None or (experiment.optimization_config is None and metric is None):
            raise ManifoldInputError("The card needs an experiment, and an objective or a metric.")
        self.experiment = experiment
        self.space = space_of(experiment) or space_of_strategy(strategy) or ManifoldSpace([])
        config = experiment.optimization_config
        weights = dict(config.objective.metric_weights) if config else {}
        self.metric = metric or next(iter(weights))
        self.label, self.sign = as_text(self.metric), np.sign(weights.get(self.metric, 1))
        adapter = adapter or (strategy.adapter if strategy else None)
        modelled = adapter is not None and adapter.can_predict and self.metric in adapter.outcomes
        self.adapter = adapter if modelled else None

        table = experiment.lookup_data().df
        table = table[(table["metric_name"] == self.metric) & np.isfinite(table["mean"])]
        table = table[table["trial_index"].isin(experiment.trial_indices_expecting_data)]
        self.trials: dict[int, Mapping[str, Any]] = {}
        self.outcomes: dict[int, float] = {}
        for row in table.sort_values("mean", ascending=bool(self.sign < 0)).itertuples():
            flat = experiment.arms_by_name[row.arm_name].parameters
            if self._is_valid(flat):
                self.trials[row.trial_index], self.outcomes[row.trial_index] = flat, row.mean

    def _is_valid(self, flat: Mapping[str, Any]) -> bool:
        try:
            self.space.flatten(flat)
        except ManifoldInputError:
            return False
        return True

    def having(self, name: str) -> list[int]:
        """The trials in which a parameter exists."""
        column = self.space.arrays[name].components[0] if name in self.space.arrays else name
        known = column in self.experiment.parameters
        return [index for index, flat in self.trials.items() if column in flat or not known]

    def narrow_to(self, name: str) -> None:
        """Leave out the trials in which a parameter does not exist."""
        kept = self.having(name)
        self.trials = {index: self.trials[index] for index in kept}
        self.outcomes = {index: self.outcomes[index] for index in kept}

    def points(self, config: ManifoldParameterConfig) -> torch.Tensor:
        """`trials x width` components of one parameter."""
        return as_double([[flat[c] for c in config.components] for flat in self.trials.values()])

    @cached_property
    def best(self) -> int:
        """The position in `trials` of the best one that may be recommended, or else of the best."""
        ranked = ranked_points(self.experiment, self.space, self.adapter)
        if ranked and self.metric in ranked[0][1] and self.experiment.is_moo_problem:
            ranked.sort(key=lambda point: -self.sign * point[1].get(self.metric, (np.nan,))[0])
        indices = list(self.trials)
        return next((indices.index(point[2]) for point in ranked if point[2] in indices), 0)

    def _predict(self, points: Sequence[Mapping[str, Any]]) -> tuple[np.ndarray, np.ndarray]:
        assert self.adapter is not None
        means, covariances = self.adapter.predict([ObservationFeatures(dict(p)) for p in points])
        return np.array(means[self.metric]), np.sqrt(covariances[self.metric][self.metric])

    def predict(self, columns: Sequence[str], x: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Means and deviations with `columns` set to each row of `x`, the rest as in the best."""
        best = list(self.trials.values())[self.best]
        return self._predict(
            [{**best, **dict(zip(columns, row, strict=True))} for row in x.tolist()]
        )

    def markers(self, size: float) -> dict[str, Any]:
        """Arguments of a scatter trace with a marker for each trial, on the shared colour axis."""
        return {
            "mode": "markers",
            "name": "trials",
            "marker": {
                "size": size,
                "color": list(self.outcomes.values()),
                "coloraxis": "coloraxis",
                "line": {"color": "black", "width": 1},
            },
            "text": [f"trial {i}: {value:.4g}" for i, value in self.outcomes.items()],
            "hoverinfo": "text",
        }

    def table(self, config: ManifoldParameterConfig) -> pd.DataFrame:
        frame = pd.DataFrame(self.points(config).numpy(), columns=list(config.components))
        return frame.assign(trial_index=list(self.trials), outcome=list(self.outcomes.values()))


class ManifoldCard(Analysis):
    """A Plotly card about one parameter.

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
        arrays = scene.space.arrays.items()
        return [name for name, config in arrays if cls.fits(config) and scene.having(name)]

    @staticmethod
    def fits(config: ManifoldParameterConfig) -> bool:
        return True

    @abstractmethod
    def draw(self, scene: Scene, name: str) -> tuple[str, str, go.Figure, pd.DataFrame]:
        """The title, the subtitle, the figure and its data."""

    def validate_applicable_state(
        self,
        experiment: Experiment | None = None,
        generation_strategy: GenerationStrategy | None = None,
        adapter: Adapter | None = None,
    ) -> str | None:
        try:
            scene = Scene(experiment, generation_strategy, adapter, self.metric)
        except ManifoldInputError as error:
            return as_text(str(error))
        if not scene.trials or (self.needs_model and scene.adapter is None):
            return "The card needs results" + " and a fitted model." * self.needs_model
        subjects = self.subjects(scene)
        if not subjects or self.parameter not in (None, *subjects):
            return f"The card needs {self.needs}."
        return None

    def compute(
        self,
        experiment: Experiment | None = None,
        generation_strategy: GenerationStrategy | None = None,
        adapter: Adapter | None = None,
    ) -> PlotlyAnalysisCard:
        scene = Scene(experiment, generation_strategy, adapter, self.metric)
        name = self.parameter or self.subjects(scene)[0]
        scene.narrow_to(name)
        title, subtitle, figure, table = self.draw(scene, name)
        figure.update_layout(
            template="plotly_white",
            height=460,
            margin={"l": 50, "r": 30, "t": 40, "b": 50},
            legend={"orientation": "h", "y": -0.15},
            coloraxis={
                "colorscale": COLOR_SCALE,
                "reversescale": bool(scene.sign < 0),  # yellow is good
                "colorbar": {"title": {"text": scene.label}, "thickness": 14},
            },
        )
        return create_plotly_analysis_card(type(self).__name__, title, subtitle, table, figure)


def axes(coordinates: Any) -> dict[str, Any]:
    """`... x 2` or `... x 3` coordinates as the arguments of a trace."""
    return dict(zip("xyz", np.moveaxis(np.asarray(coordinates), -1, 0), strict=False))


def unit_globe(rings: int) -> np.ndarray:
    """A `rings x (2 rings - 1) x 3` grid on the unit sphere."""
    polar = np.linspace(0, np.pi, rings)[:, None]
    around = np.linspace(0, 2 * np.pi, 2 * rings - 1)
    parts = np.sin(polar) * np.cos(around), np.sin(polar) * np.sin(around), np.cos(polar)
    return np.stack(np.broadcast_arrays(*parts), -1)
