"""The cards that `ManifoldClient.compute_analyses` shows by default."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

from ax.analysis.analysis import Analysis
from ax.analysis.overview import OverviewAnalysis
from ax.analysis.plotly.cross_validation import CrossValidationPlot
from ax.analysis.plotly.plotly_analysis import PlotlyAnalysisCard
from ax.analysis.plotly.scatter import ScatterPlot
from ax.analysis.plotly.utility_progression import UtilityProgressionAnalysis
from ax.analysis.summary import Summary
from ax.core import Experiment
from ax.core.analysis_card import AnalysisCardBase, ErrorAnalysisCard
from ax.generation_strategy.generation_strategy import GenerationStrategy

from ax_manifold.analysis.base import ManifoldCard, Scene, as_text
from ax_manifold.analysis.shapes import EllipsoidPlot, FramePlot
from ax_manifold.analysis.slices import GeodesicSlicePlot, LatentSpacePlot
from ax_manifold.analysis.surfaces import GlobePlot, TernaryPlot
from ax_manifold.generators.registry import ManifoldGenerators
from ax_manifold.generators.strategy import specs_of

CARDS: list[type[ManifoldCard]] = [
    GlobePlot,
    TernaryPlot,
    EllipsoidPlot,
    FramePlot,
    LatentSpacePlot,
    GeodesicSlicePlot,
]
MOST_OF_A_KIND = 6


def _our_analyses(experiment: Experiment, strategy: GenerationStrategy) -> Iterator[Analysis]:
    config = experiment.optimization_config
    for number, metric in enumerate(config.objective.metric_names if config else ()):
        scene = Scene(experiment, strategy, None, metric)
        for card in CARDS if scene.trials else ():
            if scene.adapter or not card.needs_model:
                yield from (card(name, metric) for name in card.subjects(scene)[:MOST_OF_A_KIND])
        if config and number == 0 and scene.trials:
            yield UtilityProgressionAnalysis()
        if config and number == 0 and scene.adapter and len(scene.trials) > 2:
            yield CrossValidationPlot(sorted(config.metric_names), untransform=True)
            for other in sorted(config.metric_names - {metric}):
                yield ScatterPlot(metric, other, show_pareto_frontier=config.is_moo_problem)
    if experiment.trials:
        yield Summary()


def _with_names_as_text(card: AnalysisCardBase, names: list[str]) -> None:
    """Ax writes names into its cards as markup."""

    def escaped(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: escaped(item) for key, item in value.items()}
        if isinstance(value, list):
            return [escaped(item) for item in value]
        for name in names if isinstance(value, str) else ():
            value = value.replace(name, as_text(name))
        return value

    card.title, card.subtitle = escaped(card.title), escaped(card.subtitle)
    if isinstance(card, PlotlyAnalysisCard):
        card.blob = json.dumps(escaped(json.loads(card.blob)))
    for child in getattr(card, "children", ()):
        _with_names_as_text(child, names)


def default_cards(experiment: Experiment, strategy: GenerationStrategy) -> list[AnalysisCardBase]:
    """Our cards that fit, and those of Ax's that read the model at the trials alone.

    Ax's slice, contour and sensitivity cards move one component at a time, off any manifold. Its
    overview is shown only where one of its own strategies runs.
    """
    ours = any(isinstance(spec.generator_enum, ManifoldGenerators) for spec in specs_of(strategy))
    names = [*experiment.metrics, *experiment.parameters, *experiment.arms_by_name]
    names += [experiment.name] if experiment.has_name else []
    names = sorted((name for name in names if "<" in name and len(name) > 1), key=len, reverse=True)
    cards = []
    for analysis in _our_analyses(experiment, strategy) if ours else [OverviewAnalysis()]:
        if isinstance(analysis, ManifoldCard):
            cards.append(analysis.compute_or_error_card(experiment, strategy))
        elif analysis.validate_applicable_state(experiment, strategy) is None:
            card = analysis.compute_or_error_card(experiment, strategy)
            _with_names_as_text(card, names)
            # Ax's cards also give up where there is nothing to draw yet, such as a feasible trial.
            cards += [] if isinstance(card, ErrorAnalysisCard) else [card]
    return cards
