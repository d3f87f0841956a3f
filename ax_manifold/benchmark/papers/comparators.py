"""The Bayesian optimisers that the papers compare themselves with.

All have the package's GP, output warp, priors, log EI and multi-start search. So they differ from
its methods only in what their own papers propose.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ax_manifold.acquisition.function import AcquisitionSpec, build_acquisition
from ax_manifold.benchmark.papers.charts import Ambient
from ax_manifold.benchmark.papers.kernels import AdditiveKernel, GaussianKernel
from ax_manifold.benchmark.papers.trials import METRIC, MINIMIZE, Trials
from ax_manifold.embeddings.base import Embedding
from ax_manifold.engine.data import Data, Domain
from ax_manifold.engine.maximize import maximize
from ax_manifold.engine.outcomes import Outcome
from ax_manifold.kernels.base import ManifoldKernel
from ax_manifold.kernels.metrics import Isotropic, PerDirection
from ax_manifold.manifolds import Box, Product
from ax_manifold.manifolds.linalg import normal, uniform
from ax_manifold.models.fitting import KernelFit, WarmStart, fit_kernel
from ax_manifold.models.selection import FitState, KernelState, is_restart_due
from ax_manifold.models.threads import one_thread
from ax_manifold.optim.multistart import OptimizerOptions

RANDOM_FILL = 0.1  # how often dropout fills in at random, and not from the best point
BATCH_SIZE, MEMBERS, DECOMPOSITIONS = 20, 4, 12  # of the additive ensemble


@one_thread()
def _fit(kernel: ManifoldKernel, data: Data, last: KernelFit | None = None) -> KernelFit:
    """From the last fit, and afresh as often as the package's own methods are."""
    count = len(data.x)
    results = data.observations(METRIC, np.arange(count))
    observations = Outcome.of(METRIC, results, data.ids, count, MINIMIZE).data
    if last is None:
        return fit_kernel(kernel, observations)
    state = FitState(len(last.likelihood.data.y), {METRIC: KernelState(last.vector, 0.0)})
    start = WarmStart(last.vector, restart=is_restart_due(state, count))
    return fit_kernel(kernel, observations, start)


@one_thread()
def _maximize_ei(
    fit: KernelFit,
    data: Data,
    space: Product,
    generator: torch.Generator,
    embedding: Embedding | None = None,
) -> Tensor:
    """The next `1 x width` point."""
    acquisition = build_acquisition(
        AcquisitionSpec(), {METRIC: fit.gp}, MINIMIZE, data.pending, space, None, generator
    )
    search = Domain(space, space).search(generator, OptimizerOptions().doubled(True))
    return maximize(acquisition, replace(search, embedding=embedding), data, True)[0][None]


def _spread(features: Tensor) -> float:
    """The root mean square distance between two rows."""
    return max(float(2 * features.var(0).sum()), 1e-12) ** 0.5


def _gaussian(view: Callable[[Tensor], Tensor], sample: Tensor) -> GaussianKernel:
    """With a lengthscale for each feature, whose prior suits the features of a `sample`."""
    features = view(sample)
    return GaussianKernel([PerDirection(view, _spread(features), features.shape[-1])])


def _cube(size: int, half_width: float = 1.0) -> Product:
    return Product([Box([(-half_width, half_width)] * size)])


def _latent_count(trials: Trials, chart: Ambient) -> int:
    assert trials.case.latent_size is not None
    return chart.count(trials.case.latent_size)


def euclidean_bo(trials: Trials, kind: type[Ambient] = Ambient) -> None:
    """A Gaussian kernel on the coordinates, with the manifold as a constraint of the search."""
    chart, fit = kind(trials.manifold), None
    sample = chart.encode(trials.manifold.sample(256, trials.generator))
    kernel = GaussianKernel([Isotropic(chart.encode, _spread(sample))])
    trials.run_design()
    while trials.remaining:
        fit = _fit(kernel, trials.data(), fit)
        trials.run(_maximize_ei(fit, trials.data(), trials.space, trials.generator))


class _Slice(Embedding):
    """The coordinates `kept` are free, and the others are those of the `width` point `filling`."""

    def __init__(self, chart: Ambient, kept: Tensor, filling: Tensor) -> None:
        self.chart, self.kept, self.filling = chart, kept, chart.encode(filling)
        self.latent = _cube(len(kept))

    def project(self, x: Tensor) -> Tensor:
        return self.chart.encode(x)[..., self.kept]

    def lift(self, z: Tensor) -> Tensor:
        coordinates = self.filling.repeat(*z.shape[:-1], 1)
        coordinates[..., self.kept] = z
        return self.chart.decode(coordinates)


def dropout_bo(trials: Trials, kind: type[Ambient] = Ambient) -> None:
    """Dropout-Mix (Li et al. 2017): model and search a few random coordinates at a time.

    The model is asked about a point after its projection on the manifold. Otherwise EI would
    stay highest at coordinates that no point has.
    """
    chart, generator = kind(trials.manifold), trials.generator
    count, sample = _latent_count(trials, chart), trials.manifold.sample(256, generator)
    trials.run_design()
    while trials.remaining:
        kept = torch.randperm(trials.manifold.width, generator=generator)[:count]
        is_random = float(uniform(1, generator=generator)) < RANDOM_FILL
        filling = trials.manifold.sample(1, generator)[0] if is_random else trials.best
        embedding = _Slice(chart, kept, filling)
        fit = _fit(_gaussian(embedding.project, sample), trials.data())
        trials.run(_maximize_ei(fit, trials.data(), trials.space, generator, embedding))


def sliced_inverse_regression(x: Tensor, y: np.ndarray, count: int) -> Tensor:
    """The `width x count` directions in which the mean of `x` varies most among slices of `y`."""
    centered = (x - x.mean(0)).numpy()
    slices = np.array_split(y.argsort(), min(count + 1, len(y)))
    means = np.array([centered[rows].mean(0) * len(rows) ** 0.5 for rows in slices])
    total = centered.T @ centered
    # With fewer points than coordinates the covariance is singular, so it is shrunk.
    ridge = np.trace(total) / len(y) * np.eye(len(total))
    directions = scipy.linalg.eigh(means.T @ means, total + ridge)[1][:, ::-1][:, :count]
    return torch.from_numpy(directions / np.linalg.norm(directions, axis=0))


def sir_bo(trials: Trials, kind: type[Ambient] = Ambient) -> None:
    """SIR-BO (Zhang et al. 2019): a GP on a learned projection, and a search of the whole space."""
    chart, fit = kind(trials.manifold), None
    count, sample = _latent_count(trials, chart), trials.manifold.sample(256, trials.generator)

    def projection() -> Callable[[Tensor], Tensor]:
        frame = sliced_inverse_regression(chart.encode(trials.x), np.array(trials.costs), count)
        return lambda x: chart.encode(x) @ frame

    trials.run_design()
    while trials.remaining:
        fit = _fit(_gaussian(projection(), sample), trials.data(), fit)
        trials.run(_maximize_ei(fit, trials.data(), trials.space, trials.generator))


def projected_rembo(trials: Trials, kind: type[Ambient] = Ambient) -> None:
    """REMBO (Wang et al. 2016) in the coordinates, with clip(A y) projected on the manifold."""
    chart, generator, fit = kind(trials.manifold), trials.generator, None
    count = _latent_count(trials, chart)
    matrix = normal(count, trials.manifold.width, generator=generator)
    cube = _cube(count, count**0.5)
    kernel = _gaussian(torch.clone, cube.sample(256, generator))
    latent = cube.sample(trials.case.design_size, generator)
    trials.run(chart.decode((latent @ matrix).clamp(-1, 1)))
    while trials.remaining:
        fit = _fit(kernel, trials.data(latent), fit)
        latent = torch.cat([latent, _maximize_ei(fit, trials.data(latent), cube, generator)])
        trials.run(chart.decode((latent[-1:] @ matrix).clamp(-1, 1)))


def additive_ensemble(trials: Trials) -> None:
    """Batches from the additive GPs that fit best, of some with random groups of variables.

    It stands in for Ensemble BO (Wang et al. 2018), without its partitions of the space and its
    Gibbs sampler. As in the REMBO paper, there are at most `latent_size` groups.
    """
    box, generator = trials.manifold, trials.generator
    most = trials.case.latent_size or box.width

    def draw() -> AdditiveKernel:
        count = int(torch.randint(1, most + 1, (), generator=generator))
        groups = torch.randperm(box.width, generator=generator).tensor_split(count)
        return AdditiveKernel(box, groups)

    members: list[AdditiveKernel] = []
    trials.run_design()
    while trials.remaining:
        data = trials.data()
        kernels = members + [draw() for _ in range(DECOMPOSITIONS)]
        fits = {kernel: _fit(kernel, data) for kernel in kernels}
        members = sorted(fits, key=lambda kernel: fits[kernel].loss)[:MEMBERS]
        for number in range(min(BATCH_SIZE, trials.remaining)):
            point = _maximize_ei(fits[members[number % MEMBERS]], data, trials.space, generator)
            data = replace(data, pending=torch.cat([data.pending, point]))
        trials.run(data.pending)
