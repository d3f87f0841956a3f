"""What each part of `auto` is worth: the same runs with one part taken away."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np

from ax_manifold.benchmark.report import FLOOR
from ax_manifold.benchmark.runner import run
from ax_manifold.generators import generator
from ax_manifold.kernels.base import ManifoldKernel
from ax_manifold.models import auto, fitting

Change = AbstractContextManager[Any]


def _only(name: str) -> Change:
    every = auto.auto_kernels
    return patch.object(auto, "auto_kernels", lambda *given: {name: every(*given)[name]})


def _compare(
    variants: Mapping[str, Change],
    problems: Sequence[str],
    seeds: Sequence[int],
    budget: int | None,
    summary: Callable[[np.ndarray], str],
) -> list[list[Any]]:
    rows = [["variant", *problems]]
    changes: dict[str, Change] = {"all of `auto`": nullcontext(), **variants}
    for label, change in changes.items():
        with change:
            scores = [[run(p, "auto", s, budget=budget).score for s in seeds] for p in problems]
        rows.append([label, *map(summary, np.array(scores))])
    return rows


def ablation() -> list[list[Any]]:
    """The geometric mean of the regret after 40 trials, over 3 seeds."""
    variants: dict[str, Change] = {
        "isotropic kernel only": _only("isotropic"),
        "per-direction kernel only": _only("per_direction"),
        "no turn for the rival": patch.object(fitting, "CLOSE", 0.0),
        "no coarse model": patch.object(auto, "STALL_GAIN", 0.0),
        "no warp": patch.object(
            generator, "observations", lambda *data: fitting.observations(*data[:3])
        ),
        "noise floor 1e-4": patch.object(ManifoldKernel, "least_noise", 1e-4),
    }
    problems = ["ackley_s4", "ackley_spd2", "branin_25", "rosenbrock_s50"]
    return _compare(
        variants, problems, range(3), 40, lambda v: f"{np.exp(np.log(v.clip(FLOOR)).mean()):.2g}"
    )


def rugged_ablation() -> list[list[Any]]:
    """The mean score and its standard error, over 12 seeds that nothing was tuned on."""
    variants: dict[str, Change] = {
        "no rules for wide boxes": patch.object(auto, "WIDE", np.inf),
        "no coarse model": patch.object(auto, "STALL_GAIN", 0.0),
    }
    return _compare(
        variants,
        ["rover", "robot_pushing", "panda_torque"],
        range(200, 212),
        None,
        lambda v: f"{v.mean():.2f} ± {v.std(ddof=1) / len(v) ** 0.5:.2f}",
    )
