"""Ax `Analysis` cards, in Plotly, that never evaluate a model off its manifold."""

from ax_manifold.analysis.shapes import EllipsoidPlot, FramePlot
from ax_manifold.analysis.slices import GeodesicSlicePlot, LatentSpacePlot
from ax_manifold.analysis.surfaces import GlobePlot, TernaryPlot

__all__ = [
    "EllipsoidPlot",
    "FramePlot",
    "GeodesicSlicePlot",
    "GlobePlot",
    "LatentSpacePlot",
    "TernaryPlot",
]
