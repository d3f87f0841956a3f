"""Reading a fitted method's projection, and where the trials lie under it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ax_manifold.campaign.campaign import Campaign
from ax_manifold.embeddings.linear import LinearEmbedding
from ax_manifold.embeddings.nested import NestedEmbedding
from ax_manifold.engine.methods import method_of
from ax_manifold.errors import ManifoldInputError


@dataclass(frozen=True)
class LatentSpace:
    """A projection and the trials under it.

    Attributes:
        columns: The Ax parameters that it acts on.
        projection: For `hd_gabo`, the orthonormal `size x latent_size` frame W. For a random
            embedding, its `len(columns) x latent_size` matrix.
        coordinates: By trial index: W^T x / |W^T x| on a sphere, W^T X W for SPD, and the latent
            point y for a random embedding.
        metric: The metric whose model the projection belongs to.
    """

    columns: list[str]
    projection: np.ndarray
    coordinates: dict[int, np.ndarray]
    metric: str


def latent_space_of(campaign: Campaign | None, metric: str | None = None) -> LatentSpace:
    """The latent space of a campaign's method, for a metric or else the first objective."""
    embedding = None
    if campaign is not None and campaign.models is not None:
        history, models = campaign.history, campaign.models.by_metric
        metric = metric or (history.objective.objective_metrics or list(models))[0]
        if metric not in models:
            raise ManifoldInputError(
                f"There is no model of {metric!r}. Choose from {list(models)}."
            )
        method = method_of(history.columns.model_manifold, campaign.options, campaign.state.seed)
        embedding = method.learned_embedding(models[metric], method.manifold)
    if embedding is None or campaign is None or metric is None:
        raise ManifoldInputError(
            "There is no latent space. It needs method 'hd_gabo', 'rembo', 'hesbo' or 'alebo', and "
            "a finished initial design."
        )
    rows, inner = np.flatnonzero(history.has([metric])[:, 0]), embedding.inner
    x = embedding.domain.split(history.x[rows].to(campaign.device))[embedding.index]
    if isinstance(inner, NestedEmbedding):
        projection, points = inner.frame, inner.latent.unpack(inner.project(x))
    else:
        assert isinstance(inner, LinearEmbedding)
        projection, points = inner.matrix.mT, embedding.in_inner_units(inner.latent_coordinates, x)
    trials = [history.keys[row][0] for row in rows]
    return LatentSpace(
        [history.columns.names[column] for column in embedding.domain.columns[embedding.index]],
        projection.cpu().numpy().copy(),
        dict(zip(trials, points.cpu().numpy(), strict=True)),
        metric,
    )
