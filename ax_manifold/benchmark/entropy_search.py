"""BoTorch's multi-fidelity max-value entropy search (Takeno et al. 2020), as a rival on a box."""

from __future__ import annotations

import time
from collections.abc import Iterator

import torch
from botorch.acquisition import PosteriorMean, qMultiFidelityMaxValueEntropy
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.optim import optimize_acqf_mixed
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from ax_manifold.benchmark.loop import Trial
from ax_manifold.benchmark.priors_cases import COSTS, FIDELITY, Case

OPENING = {"simulator": 20, "target": 3}  # Sobol points


def _suggest(x: Tensor, y: Tensor, bounds: Tensor, is_last: bool) -> Tensor:
    """The next `1 x d` point. Its last column is 0 on the simulator, and 1 on the target."""
    last = x.shape[1] - 1
    model = SingleTaskMultiFidelityGP(x, y, data_fidelities=[last])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    if is_last:
        return optimize_acqf_mixed(PosteriorMean(model), bounds, 1, 8, [{last: 1.0}], 512)[0]
    cost = AffineFidelityCostModel({last: COSTS["target"] - COSTS["simulator"]}, COSTS["simulator"])
    acquisition = qMultiFidelityMaxValueEntropy(
        model,
        torch.rand(1000, last + 1, dtype=x.dtype),
        cost_aware_utility=InverseCostWeightedUtility(cost),
        project=lambda points: project_to_target_fidelity(points, {last: 1.0}, d=last + 1),
    )
    rigs = [{last: 0.0}, {last: 1.0}]
    return optimize_acqf_mixed(acquisition, bounds, 1, 4, rigs, 128, options={"maxiter": 50})[0]


def entropy_search(case: Case, seed: int) -> Iterator[Trial]:
    """Search a case's one vector parameter, and end with the predicted optimum on the target."""
    low, high = case.problem.parameters[0].manifold.component_bounds()
    size, left = len(low), case.problem.budget * COSTS["target"]
    bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64).repeat(1, size + 1)
    opening = draw_sobol_samples(bounds, sum(OPENING.values()), 1, seed=seed)
    opening[:, 0, -1] = (torch.arange(len(opening)) >= OPENING["simulator"]).double()
    x, y = opening[:0, 0], opening[:0, 0, :1]
    torch.manual_seed(seed)
    while left >= COSTS["target"]:
        start, is_last = time.process_time(), left < COSTS["target"] + COSTS["simulator"]
        new = opening[len(x)] if len(x) < len(opening) else _suggest(x, y, bounds, is_last)
        if new[0, -1] == 1 and not is_last and left < 2 * COSTS["target"]:
            new = _suggest(x, y, bounds, is_last=True)  # no other could be paid for after it
        fidelity = "target" if new[0, -1] == 1 else "simulator"
        point = {"x": (low + (high - low) * new[0, :-1]).numpy(), FIDELITY: fidelity}
        yield Trial(point, time.process_time() - start)
        x, y = torch.cat([x, new]), torch.cat([y, y.new_tensor([[-case.outcomes(point)["cost"]]])])
        left -= COSTS[fidelity]
