"""Choices whose values are described by numbers."""

from __future__ import annotations

from typing import Any

import numpy as np
from ax import ChoiceParameterConfig

from ax_manifold.benchmark.problems.base import Problem
from ax_manifold.parameters import DescribedChoiceParameterConfig, VectorParameterConfig

SOLVENTS, DESCRIPTORS = 150, 200


def solvent_screen(rng: np.random.Generator, informative: bool, declared: bool) -> Problem:
    """Choose one of 150 solvents, and a temperature. Two properties of the solvent matter.

    Its 200 descriptors are correlated and in wild units, and one in fifty entries is a gap.

    Args:
        rng: Picks the instance.
        informative: Whether the two properties are among the descriptors.
        declared: Whether the optimiser is given the descriptors.
    """
    shared = rng.normal(size=(SOLVENTS, 6)) @ rng.normal(size=(6, DESCRIPTORS)) / 6**0.5
    table = (shared + rng.normal(size=(SOLVENTS, DESCRIPTORS))) / 2**0.5
    properties = table[:, rng.choice(DESCRIPTORS, 2, replace=False)]
    if not informative:
        properties = rng.permutation(properties)
    names = [f"solvent {number}" for number in range(SOLVENTS)]
    misfits = ((properties - properties[rng.integers(SOLVENTS)]) ** 2).sum(1)
    misfit_of, best_heat = dict(zip(names, misfits, strict=True)), rng.uniform(0.2, 0.8)

    def lost_yield(p: dict[str, Any]) -> float:
        return float(1 - np.exp(-misfit_of[p["solvent"]] / 4 - (p["heat"][0] - best_heat) ** 2))

    table = table * 10 ** rng.uniform(-3, 3, DESCRIPTORS)
    table[rng.random(table.shape) < 0.02] = np.nan
    solvent: Any = ChoiceParameterConfig("solvent", names, "str", is_ordered=False)
    if declared:
        solvent = DescribedChoiceParameterConfig("solvent", dict(zip(names, table, strict=True)))
    return Problem([solvent, VectorParameterConfig("heat", 1, (0, 1))], lost_yield, 50)
