"""What the user of a soak's experiment knows: sources, descriptors and formulas."""

from __future__ import annotations

from typing import Any

import numpy as np
from ax.api.configs import ChoiceParameterConfig

import ax_manifold as am
from ax_manifold.benchmark.soak_rules import Point

Goal = tuple[str, list[str] | None]
COSTS = {"simulator": 1, "robot": 4}
FORMULAS: list[Goal] = [
    ("-abs(load - 0.3)", None),
    ("yield / (2 + load)", ["-0.5 <= load <= 0.8"]),
    ("log(yield) - max(load, 0)", None),  # not finite everywhere
    ("-cost", ["load * yield <= 0.2"]),
    ("-cost, -(load - 0.3) ** 2", None),
]
FORMULAS_OF_SPEED: list[Goal] = [
    ("yield - 2 * speed", ["load + speed <= 1.2"]),
    ("-speed", ["yield >= 0"]),
    ("yield, -(3 * speed + 1)", None),
]


class Knowledge:
    """Each kind is drawn by itself, from a stream that leaves the rest of the experiment as it is.

    Attributes:
        earlier: "related", "unrelated" or None.
        simulator: "good", "useless" or None.
        formulas: The goals that are formulas, if the experiment uses any.
        descriptors: How many numbers describe each value of an unordered choice, if any.
        configs: The task and the fidelity.
    """

    def __init__(self, seed: int, allows_sources: bool, has_speed: bool) -> None:
        rng = np.random.default_rng([seed, 1])

        def sometimes(*kinds: str) -> str | None:
            return str(rng.choice(kinds)) if rng.random() < 0.3 and allows_sources else None

        self.earlier = sometimes("related", "unrelated")
        self.simulator = sometimes("good", "useless")
        self.formulas: list[Goal] = []
        if rng.random() < 0.3:
            self.formulas = FORMULAS + (FORMULAS_OF_SPEED if has_speed else [])
        self.descriptors = int(rng.choice([0, 0, 1, 30]))
        self.configs: list[Any] = []
        if self.earlier:
            self.configs.append(am.TaskParameterConfig("year", ["last", "this"], "this"))
        if self.simulator:
            self.configs.append(am.FidelityParameterConfig("rig", COSTS, "robot"))

    def described(self, config: Any) -> Any:
        """An unordered choice with descriptors in wild units, and with gaps. Others as they are."""
        is_unordered = isinstance(config, ChoiceParameterConfig) and not config.is_ordered
        if not (self.descriptors and is_unordered):
            return config
        rng, shape = np.random.default_rng(0), (len(config.values), self.descriptors)
        table = rng.normal(size=shape).round() * 10.0 ** rng.integers(-9, 9, self.descriptors)
        table[1:][rng.random(shape)[1:] < 0.1] = np.nan
        rows = dict(zip(config.values, table.tolist(), strict=True))
        return am.DescribedChoiceParameterConfig(config.name, rows)

    def settings(self, point: Point) -> Point:
        """A point without its task and its fidelity."""
        names = {config.name for config in self.configs}
        return {name: value for name, value in point.items() if name not in names}

    def is_on_target(self, point: Point) -> bool:
        return all(point[config.name] == config.target for config in self.configs)

    def view(self, point: Point) -> tuple[float, float]:
        """How a point's source sees the truth: a shift of the settings, and a unit of the cost."""
        shift, unit = 0.0, 1.0
        if point.get("year") == "last":
            shift, unit = (0.1, 50.0) if self.earlier == "related" else (1.7, -1.0)
        if point.get("rig") == "simulator":
            shift += 0.05 if self.simulator == "good" else 4.0
        return shift, unit
