"""The results in order, and whether the run has converged."""

from __future__ import annotations

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import torch

from ax_manifold.analysis.base import BLUE, EVERYTHING, Drawing, ManifoldCard
from ax_manifold.analysis.coverage import NEAR, coverage
from ax_manifold.analysis.markers import DOUBTED, FAILED
from ax_manifold.analysis.obstacles import NO_VALUE, blocked, obstacles
from ax_manifold.analysis.propagation import propagated
from ax_manifold.analysis.scene import Scene
from ax_manifold.analysis.sources import costs_of, spending
from ax_manifold.analysis.text import as_text, counted, number
from ax_manifold.analysis.trust import is_vague, trust
from ax_manifold.analysis.view import CampaignView
from ax_manifold.campaign.forecasts import DEVIATIONS, Forecast

LEAST_RESULTS, LEAST_RECENT = 12, 6
GAIN, ROOM = 0.02, 0.05  # as shares of a scene's stake
MOST_NOISE = 1.25  # in standard deviations of the results, which few results may understate
LITTLE = 0.25  # of the domain near a trial: with less, the model only guesses at the rest
TICK = {"symbol": "line-ns-open", "size": 8, "color": "#888"}
NO_NUMBER = {"symbol": "square-open", "size": 7, "color": "#888"}


def _recent(count: int) -> int:
    return max(LEAST_RECENT, count // 4)


def _room(scene: Scene) -> float:
    """The most by which the good end of a 95% range beats the best, where nothing is in the way."""
    campaign, generator = scene.campaign, torch.Generator().manual_seed(0)
    domain, pool = campaign.domain, torch.cat([campaign.samples, scene.anchor])
    found = 0.0
    for radius in (0.3, 0.1, 0.03, 0.0):
        pool = pool[~blocked(obstacles(campaign, pool), len(pool))]
        if len(pool) == 0:
            break
        hopes = (scene.sign * (np.array(scene.forecast(pool)) - scene.best_value)).max(0)
        hopes = np.nan_to_num(hopes, nan=-np.inf)
        found, leaders = max(found, hopes.max()), pool[np.argsort(-hopes)[:7].tolist()]
        if radius:
            starts = torch.cat([leaders, scene.anchor]).repeat(16, 1)
            moved = domain.perturb(starts, torch.full_like(starts[:, :1], radius), generator)
            pool = torch.cat([leaders, domain.snap(moved)])
    return float(found)


def _gains(scene: Scene, rows: np.ndarray, by_model: bool) -> tuple[np.ndarray, np.ndarray]:
    """Estimates of some rows, signed so that more is better, and their standard errors."""
    campaign, values = scene.campaign, scene.values[rows]
    if by_model:
        middle, low, high = scene.forecast(campaign.placement.x[rows])
    else:
        history, middle = campaign.history, values
        means, sems = history.by_metric(history.means[rows]), history.by_metric(history.sems[rows])
        parts = {m: Forecast(*(means[m] + DEVIATIONS * sems[m])) for m in scene.quantity.metrics}
        _, low, high = propagated(scene.quantity.expression, parts, scene.x[rows])
    # With no model and no stated error, all differences between results may be noise.
    errors = np.where(np.isnan(high - low), MOST_NOISE * values.std(), (high - low) / 3.92)
    return scene.sign * np.where(np.isnan(middle), values, middle), errors


def _models_behind(scene: Scene) -> list[Scene]:
    """Where the objective is known, all doubt lies in the metrics that limit it."""
    campaign = scene.campaign
    return [Scene(campaign, each) for each in campaign.metrics] if scene.is_known else [scene]


def convergence(scene: Scene) -> str:
    """A verdict on one objective, with its evidence. It is safe in markup."""
    campaign, rows = scene.campaign, np.sort(scene.rows)
    counts = campaign.counting[rows]
    if len(rows) < LEAST_RESULTS:
        return f"Too early to judge convergence, with {counted(len(rows), 'result')}."
    if not counts.any() or scene.best not in campaign.ranked.rows:
        return "Not converged: no trial can be recommended yet."
    recent = _recent(len(rows))
    last = f"last {recent:,} results"
    earlier = int(counts[:-recent].sum())
    if earlier == 0:
        return f"Still improving: the first trial that counts is among the {last}."
    grade = scene.kept(trust).grade
    # A record among noisy readings may be luck, so a model that can be believed judges them.
    gains, errors = _gains(scene, rows[counts], by_model=scene.modelled and grade != "poor")
    old, new = gains[:earlier].argmax(), gains.argmax()
    gain = gains[new] - gains[old]
    if gain > GAIN * scene.stake:
        gained = f"the {last} gained {number(gain, digits=2)}"
        if gain > np.hypot(errors[old], errors[new]):
            return f"Still improving: {gained}."
        return f"Unclear whether it still improves: {gained}, but noise could do that."
    behind = _models_behind(scene)
    reliable = all(each.kept(trust).grade in ("good", "rough") for each in behind)
    notable = gain > scene.stake / 1000
    gained = (
        f"the {last} gained {f'only {number(gain, digits=2)}' if notable else 'next to nothing'}"
    )
    if not reliable or len(rows) < 3 * campaign.domain.dim:
        cause = "results are few for so many settings" if reliable else "there is no reliable model"
        return f"Levelled off: {gained}. Better settings may well exist, since {cause}."
    if (room := _room(scene)) > ROOM * scene.stake:
        return (
            f"Levelled off, but not settled: {gained}, yet the model allows that other settings "
            f"are better by {number(room, digits=2)}."
        )
    # Once it has found one deep basin, a model thinks a deeper one unlikely wherever it is blind.
    if any(each.kept(is_vague) for each in behind):
        return (
            f"Levelled off: {gained}. Better settings may well exist, since much of the domain is "
            "unexplored."
        )
    return _converged(campaign, gained, number(max(room, scene.stake / 1000), digits=2))


def _converged(campaign: CampaignView, gained: str, room: str) -> str:
    share = coverage(campaign)
    evidence = f"{gained}, and the model sees no room for a gain of more than {room}."
    percent = "under 1%" if share < 0.01 else f"about {share:.0%}"
    seen = (
        f"{percent} of the domain lies near a trial: with the same choices, and each setting "
        f"within {NEAR:.0%} of its range."
    )
    if share < LITTLE:
        return (
            f"Probably converged, but only locally: {evidence} Yet {seen} Of the rest the model "
            "can only guess, so better settings may well exist there."
        )
    return (
        f"Probably converged: {evidence} {seen.capitalize()} A narrow peak between the trials "
        "would go unseen."
    )


def _additions(gains: np.ndarray, errors: np.ndarray, recent: int) -> int:
    """How many `recent` rows beat each earlier one in some objective, by more than chance would.

    Both arrays are `results x objectives`. A gain must also be worth having.
    """
    least = ROOM * (gains.max(0) - np.median(gains, 0))
    count = 0
    for gain, error in zip(gains[-recent:], errors[-recent:], strict=True):
        margins = np.maximum(least, np.hypot(error, errors[:-recent]))
        count += bool((gain - gains[:-recent] > margins).any(1).all())
    return count


def front_convergence(campaign: CampaignView) -> str:
    """Whether recent trials pushed the front out, anywhere along it."""
    rows = np.flatnonzero(campaign.counting)
    if len(rows) < LEAST_RESULTS:
        return f"Too early to judge convergence, with {counted(len(rows), 'usable result')}."
    recent = _recent(len(rows))
    scenes = [Scene(campaign, quantity) for quantity in campaign.objectives]
    gains, errors = np.stack([_gains(scene, rows, scene.modelled) for scene in scenes], -1)
    if count := _additions(gains, errors, recent):
        return f"The front is still growing: {count:,} of the last {recent:,} results added to it."
    if count := _additions(gains, np.zeros_like(errors), recent):
        return (
            f"Unclear whether the front still grows: {count:,} of the last {recent:,} results "
            "added to it, but noise could do that."
        )
    return (
        f"The front has levelled off: none of the last {recent:,} results added much to it. That "
        "does not prove that nothing better exists."
    )


def _add_strip(
    figure: go.Figure, scene: Scene, along: np.ndarray, costs: np.ndarray | None
) -> bool:
    """Mark the trials with no value to draw, at the bottom. Returns whether there are any."""
    campaign = scene.campaign
    groups = [("failed", scene.failed, FAILED)]
    if len(undefined := np.flatnonzero(scene.undefined)):
        groups.append((NO_VALUE, undefined, NO_NUMBER))
    if costs is not None:
        groups.append(
            ("not on the target", np.flatnonzero(~campaign.on_target & (costs > 0)), TICK)
        )
    groups = [group for group in groups if len(group[1])]  # an empty strip would hide results
    for label, rows, marker in groups:
        strip = {"y": [0.5] * len(rows), "yaxis": "y2", "hoverinfo": "x+name"}
        figure.add_scatter(
            x=along[rows].tolist(), **strip, mode="markers", marker=marker, name=label
        )
    return bool(groups)


class ProgressPlot(ManifoldCard):
    """Each result in turn, the best so far, and a verdict on convergence.

    With a fidelity, the target's results are drawn against the cost of all trials so far.
    """

    needs = "no parameter"

    def __init__(self, *, metric: str | None = None) -> None:
        super().__init__(None, metric)

    @classmethod
    def subjects(cls, scene: Scene) -> list[str]:
        return [EVERYTHING]

    def draw(self, scene: Scene, name: str) -> Drawing:
        campaign, rows, figure = scene.campaign, np.sort(scene.rows), go.Figure()
        trials, y = np.array([campaign.trial(row) for row in rows]), scene.values[rows]
        counts, doubted = campaign.counting[rows], campaign.doubted(scene.quantity)[rows]
        costs = costs_of(campaign)
        indices = np.array([index for index, _ in campaign.history.keys])
        along = indices if costs is None else costs.cumsum()
        size = 7 if len(rows) < 300 else 3
        for label, part, marker in (
            ("result", counts, {"color": "#7fa3cc", "size": size}),
            (
                "does not qualify",
                ~counts & ~doubted,
                {"symbol": "circle-open", "color": "#888", "size": size},
            ),
            ("doubtful", doubted, DOUBTED),
        ):
            hint = "trial %{customdata}: %{y:.5g}<extra></extra>"
            figure.add_scatter(
                x=along[rows[part]],
                customdata=trials[part],
                y=y[part],
                mode="markers",
                marker=marker,
                name=label,
                hovertemplate=hint,
            )
        records = scene.sign * np.fmax.accumulate(np.where(counts, scene.sign * y, np.nan))
        table = pd.DataFrame({"trial_index": trials, "outcome": y, "qualifies": counts})
        if costs is not None:
            table["cost_so_far"] = along[rows]
        if scene.sign:
            step = {"color": BLUE, "shape": "hv"}
            figure.add_scatter(
                x=along[rows], y=records, mode="lines", line=step, name="best so far"
            )
            table["best_so_far"] = records
        has_strip = _add_strip(figure, scene, along, costs)
        wide = scene.spans_decades
        figure.update_layout(
            xaxis_title_text="trial" if costs is None else "cost so far",
            yaxis_tickformat="~g" if wide else None,
            yaxis={"title_text": scene.label, "type": "log" if wide else "linear"},
            yaxis_domain=[0.09 if has_strip else 0, 1],
            xaxis_anchor="y2" if has_strip else "y",
            yaxis2={"domain": [0, 0.06], "range": [0, 1], "visible": False},
            height=380,
            showlegend=True,
        )
        spent = "" if costs is None else f" {as_text(spending(campaign))}"
        if len(campaign.objectives) > 1 or not scene.sign:
            words = "Each result, in the order of the trials." + spent
            return f"{scene.label}, trial by trial", words, figure, table
        return "Has the run converged?", scene.kept(convergence) + spent, figure, table
