"""Which ingredient, angle or parameter matters."""

from __future__ import annotations

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from ax_manifold.analysis.base import BLUE, EVERYTHING, Drawing, ManifoldCard
from ax_manifold.analysis.effects import MOST_MOVES, effects
from ax_manifold.analysis.scene import Scene
from ax_manifold.analysis.text import as_text, number, shortened
from ax_manifold.analysis.trust import caveat

MOST_BARS = 15


class ImportancePlot(ManifoldCard):
    """How much the prediction varies over the domain as one thing changes, on its manifold.

    By default it covers all parameters.
    """

    needs, needs_model = "a parameter that can vary", True

    @classmethod
    def subjects(cls, scene: Scene) -> list[str]:
        return [EVERYTHING, *scene.campaign.parameters]

    def draw(self, scene: Scene, name: str) -> Drawing:
        found = [effect for effect in scene.kept(effects) if name in (EVERYTHING, effect.parameter)]
        shown = [effect for effect in found if effect.size == effect.size][:MOST_BARS]
        figure = go.Figure(
            go.Bar(
                x=[effect.size for effect in shown],
                y=list(range(len(shown))),
                orientation="h",
                marker_color=[BLUE if effect.move else "#9db4cf" for effect in shown],
                text=[number(effect.size, digits=2) for effect in shown],
                textposition="outside",
                cliponaxis=False,
                hoverinfo="skip",
            )
        )
        texts = [as_text(shortened(effect.label, 48)) + " " for effect in shown]
        figure.update_yaxes(tickvals=list(range(len(shown))), ticktext=texts, autorange="reversed")
        figure.update_layout(
            xaxis_title_text=f"variation of {scene.label} (standard deviation)",
            yaxis_showgrid=False,
            height=130 + 23 * len(shown),
        )
        words = (
            f"How much the predicted {scene.label} varies as one thing changes within the domain, "
            "averaged over all other settings. The bars do not add up."
        )
        if any(effect.move and "in proportion" in effect.move.axis for effect in shown):
            words += " More of one ingredient is less of the rest, so even a filler has an effect."
        if tied := [effect.label for effect in found if np.isnan(effect.size)]:
            words += f" These cannot change alone: {as_text(shortened('; '.join(tied), 200))}."
        if len(found) - len(tied) > len(shown):
            words += f" These are the largest {len(shown)} of {len(found):,}."
        if any(len(columns) > MOST_MOVES for columns in scene.campaign.parameters.values()):
            words += f" Only the first {MOST_MOVES:,} changes of each parameter were examined."
        table = pd.DataFrame(
            [(e.parameter, e.move.label if e.move else "as a whole", e.size) for e in found],
            columns=["parameter", "change", "effect"],
        )
        return (
            f"What matters for {scene.label}?",
            words + caveat(scene, everywhere=True),
            figure,
            table,
        )
