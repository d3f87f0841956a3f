"""A map of two angles that wraps around."""

from __future__ import annotations

from itertools import product

import numpy as np
import pandas as pd

from ax_manifold.analysis.base import Drawing, ManifoldCard, line
from ax_manifold.analysis.effects import leading_moves
from ax_manifold.analysis.maps import Chart, around, map_figure
from ax_manifold.analysis.scene import Scene
from ax_manifold.analysis.text import as_text, number
from ax_manifold.parameters import ManifoldParameterConfig, TorusParameterConfig

OVERLAP = 0.2  # of a period, on each side


class TorusPlot(ManifoldCard):
    """The model over two angles, continued past their ends so that no peak is cut in two.

    Among more angles it shows the two that matter most. A single angle is paired with another.
    """

    needs = "two angles"

    @staticmethod
    def fits(config: ManifoldParameterConfig) -> bool:
        return isinstance(config, TorusParameterConfig)

    @classmethod
    def subjects(cls, scene: Scene) -> list[str]:
        names = super().subjects(scene)
        return names if sum(len(scene.campaign.parameters[name]) for name in names) > 1 else []

    def lacks(self, scene: Scene) -> str | None:
        if lacking := super().lacks(scene):
            return lacking
        return None if len(leading_moves(scene, self.subjects(scene), 2)) == 2 else self.needs

    def draw(self, scene: Scene, name: str) -> Drawing:
        campaign = scene.campaign
        found = leading_moves(scene, [name], 2)
        found += leading_moves(scene, [n for n in self.subjects(scene) if n != name], 1)
        moves = [effect.move for effect in found[:2] if effect.move]
        moves.sort(key=lambda move: campaign.columns.index[move.label])
        names = [move.label for move in moves]
        ends = np.array([move.limits for move in moves]).T
        low, period = ends[0], ends[1] - ends[0]
        shifts = np.array([*product((-1, 0, 1), repeat=2)])[:, None] * period
        chart = Chart(
            [campaign.columns.index[each] for each in names],
            around(ends, OVERLAP),
            lambda angles: low + (angles - low) % period,
            lambda angles: angles + shifts,
            names,
            guides=[
                line(low + period * [[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]], "#222", dash="dash")
            ],
            ticks=np.linspace(low, low + period, 5).T,
        )
        figure, words = map_figure(scene, [chart])
        for ticks, update in zip(
            chart.ticks, (figure.update_xaxes, figure.update_yaxes), strict=True
        ):
            update(ticktext=[number(tick, ticks[1] - ticks[0]) for tick in ticks])
        table = pd.DataFrame(scene.x.numpy()[scene.rows][:, chart.columns], columns=names).assign(
            trial_index=[campaign.trial(row) for row in scene.rows],
            outcome=scene.values[scene.rows],
        )
        view = "The dashed frame is one whole turn of each angle. Beyond it the map repeats."
        return f"{scene.label} over {as_text(' and '.join(names))}", view + words, figure, table
