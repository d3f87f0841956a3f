"""Views that work in any dimension: slices along geodesics, and the latent space."""

from __future__ import annotations

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import torch
from ax.core.parameter import ParameterType
from plotly.colors import qualitative

from ax_manifold.analysis.base import ManifoldCard, Scene, as_text, axes
from ax_manifold.errors import ManifoldInputError
from ax_manifold.generators.latent import latent_space
from ax_manifold.manifolds import Manifold, Simplex
from ax_manifold.manifolds.linalg import as_double, logm


def _directions(manifold: Manifold, start: torch.Tensor, trials: torch.Tensor) -> torch.Tensor:
    """Up to three orthonormal tangent vectors, along which the trials vary most."""
    filler = manifold.random_direction(start.expand(3, -1), torch.Generator().manual_seed(0))
    towards = torch.cat([manifold.displacement(start.expand_as(trials), trials), 1e-3 * filler])
    return torch.linalg.svd(towards, full_matrices=False).Vh[: min(3, manifold.dim)]


class GeodesicSlicePlot(ManifoldCard):
    """The model along geodesics through the best trial, as far as they stay in the domain."""

    needs, needs_model = "an array-valued parameter or a float range", True

    @classmethod
    def subjects(cls, scene: Scene) -> list[str]:
        search_space = scene.experiment.search_space
        owned = {column for config in scene.space.arrays.values() for column in config.components}
        ranges = search_space.range_parameters.values()
        plain = [
            p.name
            for p in ranges
            if p.parameter_type == ParameterType.FLOAT and p.name not in owned
        ]
        return [name for name in (*scene.space.arrays, *plain) if scene.having(name)]

    def _curves(self, scene: Scene, name: str) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """For each curve, positions along it and the components there."""
        if name not in scene.space.arrays:
            parameter = scene.experiment.search_space.range_parameters[name]
            spaced = np.geomspace if parameter.log_scale else np.linspace
            values = as_double(spaced(parameter.lower, parameter.upper, 61))
            return [(values, values.unsqueeze(-1))]
        config = scene.space.arrays[name]
        manifold, trials = config.manifold, scene.points(config)
        start = manifold.confine(manifold.projx(trials[scene.best]))
        distances = torch.linspace(-1, 1, 61, dtype=torch.float64) * manifold.spread
        curves = []
        for direction in _directions(manifold, start, trials):
            steps = distances.unsqueeze(-1) * direction
            x = manifold.expmap(start.expand_as(steps), steps)
            inside = manifold.contains(x)
            if isinstance(manifold, Simplex):  # its geodesics would seem to bounce off a face
                inside &= (manifold.sphere.expmap(manifold.embed(start), steps) >= -1e-12).all(-1)
            curves.append((distances[inside], manifold.canonical(x[inside])))
        return curves

    def draw(self, scene: Scene, name: str) -> tuple[str, str, go.Figure, pd.DataFrame]:
        config, figure, tables = scene.space.arrays.get(name), go.Figure(), []
        columns = config.components if config else (name,)
        for number, (positions, x) in enumerate(self._curves(scene, name)):
            mean, deviation = scene.predict(columns, x)
            along, color = positions.numpy(), qualitative.D3[number]
            band = {
                "x": np.r_[along, along[::-1]],
                "y": np.r_[mean + 2 * deviation, (mean - 2 * deviation)[::-1]],
            }
            figure.add_scatter(
                **band,
                mode="none",
                fill="toself",
                fillcolor=color,
                opacity=0.15,
                showlegend=False,
                hoverinfo="skip",
            )
            figure.add_scatter(
                x=along, y=mean, mode="lines", line_color=color, name=f"geodesic {number + 1}"
            )
            table = pd.DataFrame(x.numpy(), columns=list(columns))
            tables.append(
                table.assign(geodesic=number + 1, position=along, mean=mean, deviation=deviation)
            )
        across = "distance from the best trial" if config else as_text(name)
        figure.update_layout(
            xaxis_title_text=across, yaxis_title_text=scene.label, showlegend=bool(config)
        )
        if not config and scene.experiment.search_space.range_parameters[name].log_scale:
            figure.update_xaxes(type="log")
        subtitle = "The model's mean, within two standard deviations, through the best trial."
        return (
            f"{scene.label} along {as_text(name)}",
            subtitle,
            figure,
            pd.concat(tables, ignore_index=True),
        )


class LatentSpacePlot(ManifoldCard):
    """The trials in the latent space of `hd_gabo` or a random embedding."""

    needs, needs_model = "method 'hd_gabo', 'rembo', 'hesbo' or 'alebo'", True

    @classmethod
    def subjects(cls, scene: Scene) -> list[str]:
        try:
            latent_space(scene.adapter, scene.metric)
        except ManifoldInputError:
            return []
        return ["latent space"]

    def draw(self, scene: Scene, name: str) -> tuple[str, str, go.Figure, pd.DataFrame]:
        known = latent_space(scene.adapter, scene.metric).coordinates
        scene.outcomes = {index: value for index, value in scene.outcomes.items() if index in known}
        values = torch.tensor(np.array([known[index] for index in scene.outcomes]))
        points = (logm(values) if values.ndim == 3 else values).flatten(1).numpy()
        left, lengths, _ = np.linalg.svd(points - points.mean(0), full_matrices=False)
        plane = np.pad(left * lengths, ((0, 0), (0, 2)))[:, :2]
        shares = np.r_[lengths**2 / max(np.sum(lengths**2), 1e-300), 0]
        figure = go.Figure(go.Scatter(**axes(plane), **scene.markers(10)))
        titles = [f"principal axis {i + 1} ({shares[i]:.0%} of the variance)" for i in (0, 1)]
        figure.update_layout(xaxis_title_text=titles[0], yaxis_title_text=titles[1])
        table = pd.DataFrame(points).add_prefix("latent_").assign(trial_index=list(scene.outcomes))
        subtitle = "Where the projection is right, neighbours have similar colours."
        return f"{scene.label} in the latent space", subtitle, figure, table
