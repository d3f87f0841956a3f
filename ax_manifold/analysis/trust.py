"""How far the model can be trusted: each result beside its forecast from all the others."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from ax_manifold.analysis.base import BLUE, EVERYTHING, Drawing, ManifoldCard, line
from ax_manifold.analysis.markers import DOUBTED, hover
from ax_manifold.analysis.propagation import propagated
from ax_manifold.analysis.scene import Scene
from ax_manifold.analysis.text import number
from ax_manifold.campaign.forecasts import Forecast

LEAST_RESULTS = 10
GOOD, ROUGH = 0.8, 0.4  # shares of the results' variance that the forecasts explain
# Hyperparameters fitted to few results let the forecasts explain half of pure noise.
FEW_RESULTS, ROUGH_IF_FEW = 30, 0.6
GOOD_ORDER = 0.8  # a rank correlation, which a few wild results cannot spoil
LEAST_COVERED = 0.8
VAGUE = 0.5  # the typical error that the model expects, in deviations of its predictions


class Trust(NamedTuple):
    """Leave-one-out forecasts of some `rows`, and their `grade`: good, rough, poor or unknown."""

    grade: str
    words: str
    rows: np.ndarray
    forecast: Forecast


def _left_out(scene: Scene) -> tuple[np.ndarray, Forecast]:
    model, keys = scene.campaign.model, scene.campaign.history.keys
    metrics = scene.quantity.metrics
    table = np.full((len(metrics), 3, len(keys)), np.nan)
    for part, metric in zip(table, metrics, strict=True):
        if model and scene.modelled and (found := model.left_out(metric)):
            part[:, found[0]] = found[1]
    known = np.flatnonzero(np.isfinite(table).all((0, 1)) & ~np.isnan(scene.values))
    parts = {m: Forecast(*part[:, known]) for m, part in zip(metrics, table, strict=True)}
    forecast = np.array(propagated(scene.quantity.expression, parts, scene.x[known]))
    finite = np.isfinite(forecast).all(0)
    return known[finite], Forecast(*forecast[:, finite])


def is_vague(scene: Scene) -> bool:
    """Trials that huddle together forecast each other well, and say little about the rest."""
    if not scene.modelled or len(scene.campaign.samples) == 0:
        return False
    middle, low, high = scene.forecast(scene.campaign.samples)
    finite = ~np.isnan(middle)
    if not finite.any():
        return True
    return bool(np.median((high - low)[finite]) / 3.92 > VAGUE * middle[finite].std())


def trust(scene: Scene) -> Trust:
    rows, forecast = _left_out(scene)
    if scene.is_known:
        return Trust("good", "It follows from the settings, and needs no model.", rows, forecast)
    believed = ~scene.campaign.doubted(scene.quantity)[rows]
    y, (middle, low, high) = scene.values[rows][believed], np.array(forecast)[:, believed]
    if not scene.modelled:
        return Trust(
            "unknown", "There is no model, so only measurements are shown.", rows, forecast
        )
    if len(y) < LEAST_RESULTS or np.ptp(y) == 0:
        cause = "there are too few different results"
        cause = cause if len(y) or len(scene.rows) < LEAST_RESULTS else "that would take too long"
        return Trust("unknown", f"The model is not checked: {cause}.", rows, forecast)
    explained = 1 - np.mean((y - middle) ** 2) / y.var()
    ranks = [pd.Series(each).rank() for each in (y, middle)]
    order = ranks[0].corr(ranks[1]) if np.ptp(middle) else 0.0
    covered = np.mean((y >= low) & (y <= high))
    rough = ROUGH_IF_FEW if len(y) < FEW_RESULTS else ROUGH
    if explained >= GOOD and covered >= LEAST_COVERED:
        grade, verdict = "good", "The model forecasts well."
    elif explained >= rough or order >= GOOD_ORDER:
        grade, verdict = "rough", "The model gives a rough guide."
    else:
        grade, verdict = "poor", "The model forecasts poorly. Do not rely on its pictures yet."
    words = (
        f"{verdict} Forecast from the other trials, half the results are missed by less than "
        f"{number(np.median(np.abs(y - middle)), digits=2)}. The forecasts explain "
        f"{np.floor(100 * max(explained, 0)):.0f}% of the differences between results, and "
        f"{covered:.0%} of the results lie in their 95% range"
        f"{', so the ranges are too narrow' if covered < LEAST_COVERED else ''}."
    )
    if grade == "poor" and explained >= ROUGH:
        words += " With so few results, chance can explain as much."
    if grade != "poor" and scene.kept(is_vague):
        words += " That holds near the trials: over much of the domain it is still unsure."
    if len(rows) < len(scene.rows):
        words += (
            f" This covers the {len(rows):,} of {len(scene.rows):,} results that the model reads."
        )
    return Trust(grade, words, rows, forecast)


def caveat(scene: Scene, everywhere: bool = False) -> str:
    """For all that rests on the model, near the trials or `everywhere` in the domain."""
    if everywhere and scene.kept(trust).grade in ("good", "rough") and scene.kept(is_vague):
        return " Much of the domain is unexplored, so this may change with more trials."
    return {
        "unknown": " The model is not checked yet, so take this as a guess.",
        "poor": " The model forecasts poorly, so take this as a guess.",
        "rough": " The model is only a rough guide.",
    }.get(scene.kept(trust).grade, "")


class ForecastPlot(ManifoldCard):
    """Each result beside the model's forecast of it from the other trials."""

    needs, needs_model = "no parameter", True

    def __init__(self, *, metric: str | None = None) -> None:
        super().__init__(None, metric)

    @classmethod
    def subjects(cls, scene: Scene) -> list[str]:
        return [EVERYTHING]

    def lacks(self, scene: Scene) -> str | None:
        if scene.is_known:
            return "something that is measured"
        lacking = super().lacks(scene)
        return lacking or (None if len(scene.kept(trust).rows) > 2 else "results to check")

    def draw(self, scene: Scene, name: str) -> Drawing:
        _, words, rows, (middle, low, high) = scene.kept(trust)
        y, doubted = scene.values[rows], scene.campaign.doubted(scene.quantity)[rows]
        ends = np.array([min(y.min(), middle.min()), max(y.max(), middle.max())])
        figure = go.Figure(line(np.c_[ends, ends], dash="dash"))
        figure.add_trace(line(np.stack([np.c_[y, low], np.c_[y, high]], 1), "rgba(31,95,168,0.3)"))
        for label, part, marker in (
            ("trial", ~doubted, {"color": BLUE}),
            ("doubtful", doubted, DOUBTED),
        ):
            texts = [hover(scene, row) for row in rows[part]]
            shown = {"mode": "markers", "marker": marker, "text": texts, "hoverinfo": "text"}
            figure.add_scatter(x=y[part], y=middle[part], name=label, **shown)
        figure.update_layout(
            xaxis_title_text=f"measured {scene.label}",
            yaxis_title_text="forecast, with its 95% range",
            yaxis_range=ends + (np.ptp(ends) or 1.0) * np.array([-0.15, 0.15]),
            height=400,
        )
        if scene.spans_decades and ends[0] > 0:
            log = {"type": "log", "range": np.add(np.log10(ends), [-0.2, 0.2]), "tickformat": "~g"}
            figure.update_layout(xaxis=log, yaxis=log)
        trials = [scene.campaign.trial(row) for row in rows]
        table = pd.DataFrame(
            {"trial_index": trials, "outcome": y, "forecast": middle, "low": low, "high": high}
        )
        if not scene.kept(is_vague):  # or the verdict has said as much
            words += " Far from all trials, expect larger errors."
        return f"Can the model of {scene.label} be trusted?", words, figure, table
