"""Maps of a domain of directions, and of mixtures."""

from __future__ import annotations

import numpy as np
import plotly.graph_objects as go

from ax_manifold.analysis.base import Drawing, ManifoldCard, labels, line
from ax_manifold.analysis.effects import leading_moves
from ax_manifold.analysis.maps import Chart, around, map_figure
from ax_manifold.analysis.motions import dose
from ax_manifold.analysis.scene import Scene
from ax_manifold.analysis.text import as_text, direction, number, shortened
from ax_manifold.parameters import (
    ManifoldParameterConfig,
    SimplexParameterConfig,
    SphereParameterConfig,
)

Array = np.ndarray
WIDEST_PATCH = 100  # degrees from its middle; a wider domain is drawn as two hemispheres
CORNERS = np.array([[0.5, 0.75**0.5], [0, 0], [1, 0]])
FAINT = "rgba(90,90,90,0.3)"


def _sphere_chart(scene: Scene, name: str, pole: Array, outline: Array | None) -> Chart:
    """Directions by their true angle from `pole`: all of an `outline`, or else a hemisphere."""
    components = scene.space.arrays[name].components
    towards = np.sort(np.argsort(np.abs(pole), kind="stable")[:2])
    frame, signs = np.linalg.qr(np.c_[pole, np.eye(3)[:, towards]])
    across, most = (frame * np.sign(signs.diagonal()))[:, 1:], 90 if outline is None else 170

    def values(places: Array) -> Array:
        angles = np.radians(np.linalg.norm(places, axis=1, keepdims=True))
        units = np.cos(angles) * pole + np.sinc(angles / np.pi) * np.radians(places) @ across.T
        return np.where(np.degrees(angles) <= most, units, np.nan)

    def place(units: Array) -> Array:
        flat = units @ across
        lengths = np.linalg.norm(flat, axis=-1, keepdims=True)
        angles = np.degrees(np.arctan2(lengths, (units @ pole)[..., None]))
        return np.where(angles <= most, angles * flat / np.maximum(lengths, 1e-300), np.nan)

    extent = np.array([[-96.0] * 2, [96.0] * 2]) if outline is None else around(place(outline), 0.1)
    ends = place(np.r_[np.eye(3), -np.eye(3)])
    seen = ((ends >= extent[0]) & (ends <= extent[1])).all(1)
    texts = np.array([as_text(sign + shortened(c, 16)) for sign in "+-" for c in components])
    around_axis = np.linspace(0, 2 * np.pi, 181)
    circle = np.c_[np.cos(around_axis), np.sin(around_axis), 0 * around_axis]
    guides = [labels(ends[seen], texts[seen].tolist(), textfont={"shadow": "auto"})]
    if outline is None:  # where a component is zero
        guides.insert(0, line([place(np.roll(circle, k, 1)) for k in range(3)], FAINT))
    titles = [f"tilt towards {components[axis]} (°)" for axis in towards]
    sizes, columns = extent[1] - extent[0], scene.campaign.parameters[name]
    to_scale = bool(sizes.max() < 3 * sizes.min())
    return Chart(columns, extent, values, place, titles * (outline is not None), to_scale, guides)


class GlobePlot(ManifoldCard):
    """The model and its uncertainty over the domain of a direction in space, with the trials."""

    needs = "a sphere of size 3"

    @staticmethod
    def fits(config: ManifoldParameterConfig) -> bool:
        return isinstance(config, SphereParameterConfig) and config.size == 3

    def draw(self, scene: Scene, name: str) -> Drawing:
        outline, config = scene.campaign.outline(name), scene.space.arrays[name]
        middle = np.array(getattr(config, "center", None) or outline.mean(0))
        middle /= np.linalg.norm(middle) or 1.0
        if middle.any() and (outline @ middle).min() > np.cos(np.radians(WIDEST_PATCH)):
            figure, words = map_figure(scene, [_sphere_chart(scene, name, middle, outline)])
            view = f"The domain, in degrees from {direction(middle)}."
        else:
            best = scene.start(name)
            charts = [_sphere_chart(scene, name, pole, None) for pole in (best, -best)]
            figure, words = map_figure(scene, charts, (", near side", ", far side"))
            view = f"The two halves of the sphere. The near one is centred on {scene.through}."
        return f"{scene.label} over {as_text(name)}", view + words, figure, scene.table(name)


def _triangle(scene: Scene, name: str, low: Array, total: float) -> Chart:
    """The triangle of all recipes with at least `low` of each ingredient."""
    free, names = total - low.sum(), scene.space.arrays[name].components
    inverse = np.linalg.inv(np.c_[CORNERS, np.ones(3)])

    def values(places: Array) -> Array:
        shares = np.c_[places, np.ones(len(places))] @ inverse
        return np.where((shares >= 0).all(1, keepdims=True), low + free * shares, np.nan)

    guides: list[go.Scatter] = []
    shares, middle = np.array([0.2, 0.4, 0.6, 0.8])[:, None], CORNERS.mean(0)
    for k in range(3):
        corner, after, before = np.roll(CORNERS, -k, 0)
        ends = np.stack([shares * corner + (1 - shares) * side for side in (after, before)], 1)
        outward = (ends[:, 0] - ends[:, 1]) / np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)[
            :, None
        ]
        amounts = [number(low[k] + free * share, free / 5, 2) for share in shares[:, 0]]
        color = ("#1f5fa8", "#a8501f", "#2a7d4f")[k]  # ties an ingredient to its scale
        title = f"{as_text(shortened(names[k], 18))}<br>{number(low[k] + free, free / 5)}"
        spot = corner + (corner - middle) * [0, 0.14] + [0, -0.07 if k else 0]
        guides += [
            line(ends, FAINT),
            line(np.stack([ends[:, 0], ends[:, 0] + 0.025 * outward], 1), color),
            labels(ends[:, 0] + 0.07 * outward, amounts, textfont={"color": color, "size": 10}),
            labels([spot], [title], textfont={"color": color}),
        ]
    guides.append(line(CORNERS[[0, 1, 2, 0]], "#555"))
    return Chart(
        scene.campaign.parameters[name],
        np.array([[-0.08, -0.16], [1.08, 1.0]]),
        values,
        lambda weights: (weights - low) / free @ CORNERS,
        to_scale=True,
        guides=guides,
    )


def _rectangle(scene: Scene, name: str, chosen: list[int], total: float) -> Chart:
    """Two ingredients on axes of their own. The rest make up the total."""
    config, best = scene.space.arrays[name], scene.start(name)
    bounds = config.manifold.component_bounds().numpy()
    # Random recipes of many ingredients miss the corners.
    reach = around(scene.campaign.outline(name)[:, chosen], 0.3).clip(*bounds[:, chosen])
    return Chart(
        scene.campaign.parameters[name],
        around(reach, 0.05),
        lambda amounts: dose(bounds, total, chosen, np.tile(best, (len(amounts), 1)), amounts),
        lambda weights: weights[:, chosen],
        [config.components[index] for index in chosen],
    )


class TernaryPlot(ManifoldCard):
    """The model over the domain of a mixture, with the trials.

    Three ingredients get a triangle. If the domain is a sliver of that, or there are more, two
    ingredients get axes of their own.
    """

    needs = "a mixture of three ingredients or more"

    @staticmethod
    def fits(config: ManifoldParameterConfig) -> bool:
        if not isinstance(config, SimplexParameterConfig):
            return False
        low, high = config.manifold.component_bounds()
        return int((high - low > 1e-9 * config.total).sum()) >= 3

    @classmethod
    def subjects(cls, scene: Scene) -> list[str]:
        return sorted(super().subjects(scene), key=lambda n: len(scene.campaign.parameters[n]) > 3)

    def draw(self, scene: Scene, name: str) -> Drawing:
        config, outline = scene.space.arrays[name], scene.campaign.outline(name)
        assert isinstance(config, SimplexParameterConfig)
        names, total, spans = config.components, config.total, np.ptp(outline, axis=0)
        # Constraints may leave far less than the bounds do.
        low = np.maximum(config.manifold.component_bounds()[0].numpy(), outline.min(0) - spans / 8)
        if config.size > 3:
            varying = [names[index] for index in np.argsort(-spans, kind="stable")]
            leading = [e.move.label for e in leading_moves(scene, [name], 2) if e.move]
            chosen = [names.index(each) for each in (leading if scene.modelled else varying)[:2]]
            chart = _rectangle(scene, name, chosen, total)
            view = (
                f"The two ingredients that {'matter' if scene.modelled else 'vary'} most. The rest "
                f"make up the total, in the proportions of {scene.through} where bounds allow. "
                "Other trials have other proportions."
            )
        elif spans.min() > 0.4 * (total - low.sum()):
            chart = _triangle(scene, name, low, total)
            view = "Each corner has the most of one ingredient, and the scale of its colour."
        else:
            *chosen, rest = np.argsort(spans, kind="stable").tolist()
            chart = _rectangle(scene, name, chosen[::-1], total)
            view = f"The domain, stretched to fill the picture. The rest is {as_text(names[rest])}."
        figure, words = map_figure(scene, [chart])
        return f"{scene.label} over {as_text(name)}", view + words, figure, scene.table(name)
