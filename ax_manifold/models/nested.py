"""Fitting HD-GaBO's projection, and its latent size, together with the Gaussian process."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ax_manifold.embeddings.nested import NESTINGS
from ax_manifold.kernels.embedded import NestedKernel
from ax_manifold.kernels.extrinsic import ExtrinsicKernel
from ax_manifold.manifolds import Manifold, Product
from ax_manifold.manifolds.linalg import normalize, orthonormalize
from ax_manifold.manifolds.product import as_product
from ax_manifold.models.belief import Belief
from ax_manifold.models.fitting import Fit, Memory, is_restart_due, observations
from ax_manifold.models.forms import Probe
from ax_manifold.models.gp import ManifoldGP
from ax_manifold.models.likelihood import Observations, split

# What a further column of the frame must gain in log likelihood, for each free number in it.
PRICE = 0.5


class _Attempt(NamedTuple):
    cost: float
    fit: Fit


def _steepest_directions(belief: Belief, domain: Product, index: int) -> Tensor:
    """A `size x size` basis, ordered by how much the model's mean varies along each column."""
    x = belief.x.clone().requires_grad_()
    with torch.enable_grad():
        probe = Probe(x)
        means, _, back = belief.at(probe)
        back(np.ones_like(means), np.zeros_like(means))
        (gradient,) = torch.autograd.grad(probe.attach(means).sum(), x)
    tangent = domain.split(domain.egrad2rgrad(x.detach(), gradient.nan_to_num(0.0)))[index]
    directions = NESTINGS[type(domain.factors[index])].directions(normalize(tangent))
    columns = directions.transpose(0, 1).flatten(1)
    return torch.linalg.svd(columns, full_matrices=columns.shape[1] < len(columns)).U


def frame_of(fit: Fit) -> Tensor:
    """The `size x latent_size` projection of a fit's `nested` kernel."""
    return fit.objectives["nested"].form.kernel(split(fit.vectors["nested"])[1]).frame


def fit_nested(
    domain: Product,
    index: int,
    data: Observations,
    latent_size: int | None,
    distance: str = "exact",
    memory: Memory | None = None,
    count: int | None = None,
) -> Fit:
    """Fit a `full` kernel and a `nested` one, which projects factor `index`."""
    fit = Fit(count or len(data.y))
    fit.add("full", ExtrinsicKernel(domain), data, memory or {})
    add_nested(fit, domain, index, latent_size, distance, memory or {})
    return fit


def add_nested(
    fit: Fit, domain: Product, index: int, latent_size: int | None, distance: str, memory: Memory
) -> None:
    """Add a `nested` kernel, which projects factor `index`, to the kernels of the whole space.

    The frame starts from the last fit. Now and then it also starts afresh from the directions in
    which the full model varies most and, if `latent_size` is None, with a column more or less.
    """
    whole, count = fit.belief(), fit.count
    data, known = whole.data, "nested" in memory.get("vectors", {})
    memory = memory if known else {}
    size = domain.factors[index].shape[0]
    least = NESTINGS[type(domain.factors[index])].least_size
    restart = is_restart_due(memory, count)

    def attempt(frame: Tensor, start: Memory) -> _Attempt:
        trial = Fit(count, unseen=fit.unseen)
        loss = trial.add("nested", NestedKernel(domain, frame, index, distance), data, start)
        if restart:  # a frame needs more steps than lengthscales do
            loss = trial.refine("nested", 12 if start else 42)
        return _Attempt(loss + PRICE * frame.shape[1] * (size - frame.shape[1]), trial)

    rank = latent_size or memory.get("latent_size", min(least + 1, size - 1))
    # Between restarts, the remembered frame replaces this basis.
    basis = _steepest_directions(whole, domain, index) if restart else torch.eye(size, rank)
    best = attempt(basis[:, :rank].to(data.x), memory)
    score = best.fit.scores["nested"] if known else min(fit.scores.values())
    while restart and latent_size is None and rank + 1 < size:
        frame = frame_of(best.fit)
        unused = basis - frame @ (frame.mT @ basis)
        column = unused[:, (unused.norm(dim=0) > 0.5 / size**0.5).int().argmax(), None]
        grown = attempt(orthonormalize(torch.cat([frame, column], -1)), {})
        if grown.cost >= best.cost:
            break
        best, rank = grown, rank + 1
    if restart and latent_size is None and rank > least:
        ordered = _steepest_directions(best.fit.belief(), domain, index)
        shrunk = attempt(ordered[:, : rank - 1], {})
        if shrunk.cost < best.cost:
            best, rank = shrunk, rank - 1

    fit.adopt(best.fit, score)
    fit.notes["latent_size"] = rank


def fit_nested_gp(
    train_X: Tensor,
    train_Y: Tensor,
    manifold: Manifold,
    latent_size: int | None = None,
    distance: str = "exact",
    train_Yvar: Tensor | None = None,
) -> ManifoldGP:
    """Fit HD-GaBO's model on a sphere or SPD manifold. `model.kernel.frame` is the projection.

    Args:
        train_X: `n x width` flat points.
        train_Y: `n x 1` outcomes.
        manifold: A sphere or SPD manifold, or a product whose first factor is one.
        latent_size: The `size` of the latent manifold, or None to choose it from the data.
        distance: For SPD, the `exact` or the `approximate` log-Euclidean distance.
        train_Yvar: `n x 1` noise variances. Without them the noise is learned.
    """
    data = observations(train_X, train_Y, train_Yvar)
    return fit_nested(as_product(manifold), 0, data, latent_size, distance).model("nested")
