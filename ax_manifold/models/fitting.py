"""Fitting one kernel or several, and choosing among them by how well they forecast."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from botorch.exceptions.warnings import OptimizationWarning
from torch import Tensor

from ax_manifold.kernels.base import ManifoldKernel
from ax_manifold.models.gp import ManifoldGP
from ax_manifold.models.likelihood import FAILED, MarginalLikelihood, Observations

WARM_EVALUATIONS, FRESH_EVALUATIONS = 8, 40
FORGETTING = 0.95  # of forecast scores, with each new outcome
CLOSE = 8.0  # between forecast scores, in nats

Memory = dict[str, Any]


@dataclass
class Fit:
    """Fitted kernels of one outcome.

    Attributes:
        count: The number of observations.
        objectives: Each kernel's marginal likelihood, by name.
        vectors: Each kernel's hyperparameters.
        scores: Each kernel's running forecast score. The highest wins, and the first among equals.
        notes: Anything else that the next fit should know.
        coarse: The model that shares the suggestions of a stalled run, while the run is stalled.
    """

    count: int
    objectives: dict[str, MarginalLikelihood] = field(default_factory=dict)
    vectors: dict[str, np.ndarray] = field(default_factory=dict)
    scores: dict[str, float] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    coarse: ManifoldGP | None = None
    _models: dict[str, ManifoldGP] = field(default_factory=dict)

    def model(self, name: str | None = None) -> ManifoldGP:
        """The model of the named kernel, or of the best."""
        name = name or max(self.scores, key=self.scores.__getitem__)
        if name not in self._models:
            self._models[name] = ManifoldGP(self.objectives[name], self.vectors[name])
        return self._models[name]

    def rival(self) -> str | None:
        """The kernel in second place, unless it has fallen far behind."""
        ranked = sorted(self.scores, key=self.scores.__getitem__, reverse=True)[:2]
        return ranked[-1] if self.scores[ranked[0]] - self.scores[ranked[-1]] < CLOSE else None

    def memory(self) -> Memory:
        """Plain data from which the next fit starts."""
        vectors = {name: vector.round(5).tolist() for name, vector in self.vectors.items()}
        return {"count": self.count, "vectors": vectors, "scores": dict(self.scores), **self.notes}

    def add(self, name: str, kernel: ManifoldKernel, data: Observations, memory: Memory) -> float:
        """Fit a kernel from where `memory` left it, now and then afresh too. Returns its loss."""
        objective = MarginalLikelihood(kernel, data)
        warm = np.array(memory.get("vectors", {}).get(name, []))
        score, best = memory.get("scores", {}).get(name, 0.0), (objective.initial, FAILED)
        if warm.shape == objective.initial.shape:
            if len(memory["scores"]) > 1 and (newest := self.count - memory["count"]) > 0:
                score = FORGETTING**newest * score + objective.forecast_score(warm, newest)
            best = objective.descend(warm, WARM_EVALUATIONS)
        if best[1] >= FAILED or is_restart_due(memory, self.count):
            fresh = objective.initial.copy()
            # From little noise the gradient cannot tell that much noise fits better.
            fresh[1] = -4.0
            best = min(
                best, objective.descend(fresh, FRESH_EVALUATIONS), key=lambda found: found[1]
            )
        if best[1] >= FAILED:
            message = "The model's fit failed. It keeps the hyperparameters of its prior."
            warnings.warn(message, OptimizationWarning, stacklevel=2)
        self.objectives[name], self.vectors[name], self.scores[name] = objective, best[0], score
        return best[1]

    def refine(self, name: str, evaluations: int) -> float:
        """Go on fitting a kernel whose model has not been built yet. Returns its loss."""
        self.vectors[name], loss = self.objectives[name].descend(self.vectors[name], evaluations)
        return loss


def is_restart_due(memory: Memory, count: int) -> bool:
    """Whether to fit afresh: often while data are few, and ever more rarely."""
    period = 3 if count < 20 else 8 if count < 200 else 40
    return not memory or memory["count"] // period != count // period


def fit_kernels(
    kernels: Mapping[str, ManifoldKernel], data: Observations, memory: Memory | None = None
) -> Fit:
    """Fit each kernel, and score it on the outcomes that arrived since `memory` was taken.

    Marginal likelihood at its maximum always favours the kernel with more hyperparameters.
    Forecasts of unseen outcomes do not, and warm starts make them free.
    """
    count = len(data.y)
    if not memory and len(kernels) > 1 and count >= 16:  # imported data: hold out the last quarter
        x, y, variances, goal = data
        kept = 3 * count // 4
        first = Observations(
            x[:kept], y[:kept], None if variances is None else variances[:kept], goal
        )
        earlier = Fit(kept)
        for name, kernel in kernels.items():
            earlier.add(name, copy.deepcopy(kernel), first, {})
        memory = earlier.memory()
    fit = Fit(count)
    for name, kernel in kernels.items():
        fit.add(name, kernel, data, memory or {})
    return fit


def observations(
    train_X: Tensor, train_Y: Tensor, train_Yvar: Tensor | None = None, goal: int = 0
) -> Observations:
    """BoTorch's `n x 1` columns as float64 `Observations`."""
    if train_X.ndim != 2 or train_Y.shape != (len(train_X), 1) or len(train_X) == 0:
        raise ValueError("train_X must be n x width and train_Y n x 1. Fit one model per outcome.")
    if not (train_X.isfinite().all() and train_Y.isfinite().all()):
        raise ValueError("train_X or train_Y holds NaN or infinity. Leave those rows out.")
    variances = None if train_Yvar is None else train_Yvar.double()[:, 0]
    return Observations(train_X.double(), train_Y.double()[:, 0], variances, goal)
