"""What each part of `auto` is worth: the same runs with one part taken away."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np

from ax_manifold.benchmark.report import FLOOR
from ax_manifold.benchmark.runner import run
from ax_manifold.generators import generator, methods
from ax_manifold.kernels.base import ManifoldKernel
from ax_manifold.models import fitting

PROBLEMS = ["ackley_s4", "ackley_spd2", "branin_25", "rosenbrock_s50"]
SEEDS, TRIALS = 3, 40


def _only(name: str) -> AbstractContextManager[Any]:
    return patch.object(methods, "auto_kernels", lambda m: {name: fitting.auto_kernels(m)[name]})


def ablation() -> list[list[Any]]:
    """The geometric mean of the regret after 40 trials, over 3 seeds."""
    variants: dict[str, AbstractContextManager[Any]] = {
        "all of `auto`": nullcontext(),
        "isotropic kernel only": _only("isotropic"),
        "per-direction kernel only": _only("per_direction"),
        "no turn for the rival": patch.object(fitting, "CLOSE", 0.0),
        "no warp": patch.object(
            generator, "observations", lambda *data: fitting.observations(*data[:3])
        ),
        "noise floor 1e-4": patch.object(ManifoldKernel, "least_noise", 1e-4),
    }
    rows = [["variant", *PROBLEMS]]
    for label, change in variants.items():
        with change:
            scores = [
                [run(name, "auto", seed, budget=TRIALS).score for seed in range(SEEDS)]
                for name in PROBLEMS
            ]
        means = np.exp(np.log(np.maximum(scores, FLOOR)).mean(1))
        rows.append([label, *(f"{mean:.2g}" for mean in means)])
    return rows
