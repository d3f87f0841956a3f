"""Fitting one kernel or several, and ranking them by how well they forecast."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from botorch.exceptions.warnings import OptimizationWarning
from torch import Tensor

from ax_manifold.kernels.base import ManifoldKernel
from ax_manifold.kernels.stretched import Stretching
from ax_manifold.models.belief import Belief
from ax_manifold.models.forms import Form, form_of
from ax_manifold.models.gp import ManifoldGP
from ax_manifold.models.likelihood import FAILED, MarginalLikelihood, Observations, split

WARM_EVALUATIONS, FRESH_EVALUATIONS = 8, 40
FORGETTING = 0.95  # of forecast scores, with each new outcome
FAR_BEHIND = 12.0  # in forecast scores
FRESH_LOG_NOISE = -4.0  # from little noise, the gradient cannot tell that much noise fits better

Memory = dict[str, Any]
Kernel = Form | Stretching | ManifoldKernel


@dataclass
class Fit:
    """Fitted kernels of one outcome.

    Attributes:
        count: The number of outcomes so far, of which the kernels may have seen only some.
        objectives: Each kernel's marginal likelihood, by name.
        vectors: Each kernel's hyperparameters.
        scores: Each kernel's running forecast score. The highest wins, and the first among equals.
        notes: Anything else that the next fit should know.
        unseen: Which outcomes the remembered hyperparameters were not fitted to. By default those
            by which the count has grown.
    """

    count: int
    objectives: dict[str, MarginalLikelihood] = field(default_factory=dict)
    vectors: dict[str, np.ndarray] = field(default_factory=dict)
    scores: dict[str, float] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    unseen: np.ndarray | None = None
    _beliefs: dict[str, Belief] = field(default_factory=dict)

    @property
    def ranking(self) -> list[str]:
        return sorted(self.scores, key=self.scores.__getitem__, reverse=True)

    def belief(self, name: str | None = None) -> Belief:
        """The posterior of the named kernel, or of the best."""
        name = name or self.ranking[0]
        if name not in self._beliefs:
            self._beliefs[name] = Belief(self.objectives[name], self.vectors[name])
        return self._beliefs[name]

    def model(self, name: str | None = None) -> ManifoldGP:
        """The same as a BoTorch model."""
        name = name or self.ranking[0]
        return ManifoldGP(self.objectives[name], self.vectors[name])

    def memory(self) -> Memory:
        """Plain data from which the next fit starts."""
        vectors = {name: vector.round(5).tolist() for name, vector in self.vectors.items()}
        return {"count": self.count, "vectors": vectors, "scores": dict(self.scores), **self.notes}

    def add(self, name: str, kernel: Kernel, data: Observations, memory: Memory) -> float:
        """Fit a kernel from where `memory` left it, now and then afresh too. Returns its loss."""
        objective = MarginalLikelihood(kernel, data)
        warm = np.array(memory.get("vectors", {}).get(name, []), dtype=float)
        scores = memory.get("scores", {})
        # A kernel that joins late starts level with the last.
        score, best = (
            scores.get(name, min(scores.values(), default=0.0)),
            (objective.initial, FAILED),
        )
        if warm.shape == objective.initial.shape:
            unseen = newest(data, self.count, memory) if self.unseen is None else self.unseen
            if len(scores) > 1 and unseen.any():
                score = FORGETTING ** unseen.sum() * score + objective.forecast_score(warm, unseen)
            # A kernel that has fallen far behind is only refitted along with the restarts.
            behind = scores.get(name, 0.0) < max(scores.values(), default=0.0) - FAR_BEHIND
            resting = behind and not is_restart_due(memory, self.count)
            best = (warm, FAILED / 2) if resting else objective.descend(warm, WARM_EVALUATIONS)
        if best[1] >= FAILED or is_restart_due(memory, self.count):
            own, values = split(objective.initial)
            fresh = np.concatenate([own._replace(log_noise=FRESH_LOG_NOISE), values])
            best = min(
                best, objective.descend(fresh, FRESH_EVALUATIONS), key=lambda found: found[1]
            )
        if best[1] >= FAILED:
            message = "The model's fit failed. It keeps the hyperparameters of its prior."
            warnings.warn(message, OptimizationWarning, stacklevel=2)
        self.objectives[name], self.vectors[name], self.scores[name] = objective, best[0], score
        return best[1]

    def adopt(self, other: Fit, score: float) -> None:
        """Take over the one kernel of another fit."""
        self.objectives |= other.objectives
        self.vectors |= other.vectors
        self.scores |= dict.fromkeys(other.scores, score)

    def refine(self, name: str, evaluations: int) -> float:
        """Go on fitting a kernel. Returns its loss."""
        self.vectors[name], loss = self.objectives[name].descend(self.vectors[name], evaluations)
        self._beliefs.pop(name, None)
        return loss


def newest(data: Observations, count: int, memory: Memory) -> np.ndarray:
    """The last outcomes, as many as the `count` has grown by since `memory` was taken."""
    return np.arange(len(data.y)) >= len(data.y) - (count - memory.get("count", 0))


def is_restart_due(memory: Memory, count: int) -> bool:
    """Whether to fit afresh: often while data are few, and ever more rarely."""
    period = 3 if count < 20 else 8 if count < 200 else 40
    return not memory or memory["count"] // period != count // period


def fit_kernels(
    kernels: Mapping[str, Kernel],
    data: Observations,
    memory: Memory | None = None,
    count: int | None = None,
    unseen: np.ndarray | None = None,
) -> Fit:
    """Fit each kernel, and score it on the outcomes that arrived since `memory` was taken.

    Marginal likelihood at its maximum always favours the kernel with more hyperparameters.
    Forecasts of unseen outcomes do not, and warm starts make them free. `count` is the number of
    all outcomes, where `data` holds only some.
    """
    forms = {name: form_of(kernel) for name, kernel in kernels.items()}
    fit = Fit(count or len(data.y), unseen=unseen if memory else None)
    if not memory and len(forms) > 1 and len(data.y) >= 16:  # imported data: hold a quarter out
        held_out = len(data.y) - 3 * len(data.y) // 4
        earlier = Fit(fit.count - held_out)
        for name, form in forms.items():
            earlier.add(name, form, data.at(np.s_[:-held_out]), {})
        memory = earlier.memory()
    for name, form in forms.items():
        fit.add(name, form, data, memory or {})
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
