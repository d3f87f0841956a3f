"""Random spaces, methods and sequences of calls, with every suggestion and trial checked."""

from __future__ import annotations

import copy
import math
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.exceptions.core import DataRequiredError, SearchSpaceExhausted

import ax_manifold as am
from ax_manifold.benchmark.problems.curved import random_geoopt_config
from ax_manifold.benchmark.soak_rules import RULES, is_makeable, random_rules
from ax_manifold.generators.methods import METHODS, Linear, Nested
from ax_manifold.optim.solvers import SOLVERS

Point = dict[str, Any]
Check = Callable[[list[Any], Point], None]
CALLS = {"ask": 5, "tell": 3, "fail": 0.3, "attach": 0.4, "reload": 0.3, "move": 0.1, "best": 0.4}
CALLS |= {"narrow": 0.2}


def _random_config(name: str, rng: np.random.Generator) -> Any:
    size, unit, angle = int(rng.integers(3, 6)), 10.0 ** rng.integers(-4, 5), rng.uniform(0.05, 3)
    pole = np.linalg.qr(rng.normal(size=(size + 1, 1)))[0][:, 0]
    group, periods = (
        str(rng.choice(["C2", "C5", "C24", "D2", "D6", "T", "O", "I"])),
        [360, 120, unit],
    )
    choices: list[Callable[[], Any]] = [
        lambda: am.SphereParameterConfig(name, size),
        lambda: am.SphereParameterConfig(name, size, bounds=(-0.2, 0.8)),
        lambda: am.SphereParameterConfig(name, size + 1, center=pole, max_angle=angle),
        lambda: am.RotationParameterConfig(name),
        lambda: am.RotationParameterConfig(name, (0.5, -0.5, 0.5, 0.5), angle),
        lambda: am.RotationParameterConfig(name, symmetry=group),
        lambda: am.RotationParameterConfig(name, (0.5, -0.5, 0.5, 0.5), angle, symmetry=group),
        lambda: am.CorrelationParameterConfig(name, size - 1, (angle / 4) ** 3),
        lambda: am.SPDParameterConfig(name, size - 1, (unit, unit * 10 ** (2 * angle))),
        lambda: random_geoopt_config(name, rng),
        lambda: random_geoopt_config(name, rng),
        lambda: am.GrassmannParameterConfig(name, size, 2),
        lambda: am.StiefelParameterConfig(name, size, 3),
        lambda: am.TorusParameterConfig(name, size - 2, unit),
        lambda: am.TorusParameterConfig(name, 3, periods, low=[-180, angle, -unit / 3]),
        lambda: am.SimplexParameterConfig(name, size),
        lambda: am.SimplexParameterConfig(name, size, (0.05, 0.4)),
        lambda: am.VectorParameterConfig(name, size, (-unit, 3 * unit)),
        lambda: RangeParameterConfig(name, (unit, 100 * unit), "float", scaling="log"),
        lambda: _discrete_config(name, rng),
        lambda: _discrete_config(name, rng),
    ]
    return choices[rng.integers(len(choices))]()


def _discrete_config(name: str, rng: np.random.Generator) -> Any:
    return [
        RangeParameterConfig(name, (0, int(rng.integers(3, 6))), "int"),
        RangeParameterConfig(name, (1, 30), "int", scaling="log"),
        RangeParameterConfig(name, (1, 1.3), "float", step_size=0.1),
        RangeParameterConfig(name, (0, 1), "float", step_size=0.125),
        ChoiceParameterConfig(name, ["a", "bb", "ccc"], "str", is_ordered=False),
        ChoiceParameterConfig(name, [False, True], "bool", is_ordered=True),
    ][rng.integers(6)]


class Setup:
    """A random experiment: its parameters, its constraints and its method."""

    def __init__(self, seed: int, rng: np.random.Generator) -> None:
        self.seed, self.method = seed, list(METHODS)[seed % len(METHODS)]
        self.constraints: list[str] = []
        kind = METHODS[self.method]
        if rng.random() < 0.2 and kind is not Nested:
            self.configs = [_discrete_config(f"p{i}", rng) for i in range(rng.integers(1, 3))]
            self.configs.append(RangeParameterConfig("count", (0, 3), "int"))
        else:
            self.configs = [_random_config(f"p{i}", rng) for i in range(rng.integers(1, 3))]
            self.configs.append(RangeParameterConfig("speed", (0, 1), "float"))
            if issubclass(kind, Linear) or rng.random() < 0.2:
                self.configs.append(am.VectorParameterConfig("box", 12, (0, 5)))
                rules = ["box_0 + 2 * speed <= 1.5", "box_1 + box_2 + box_3 == 7"]
                self.constraints = [rule for rule in rules if rng.random() < 0.3]
            if kind is Nested:
                self.configs.append(am.SphereParameterConfig("large", 5))
            if rng.random() < 0.4:
                configs, rules = random_rules(rng)
                self.configs += configs
                self.constraints += [] if issubclass(kind, Linear) else rules
        if rng.random() < 0.3:
            values: Any = [["on", "off"], [1, 2, 3]][rng.integers(2)]
            type_name: Any = type(values[0]).__name__
            branch = ChoiceParameterConfig("mode", values, type_name, True, {values[0]: ["p0"]})
            self.configs.append(branch)
        self.objective = "-cost, yield" if rng.random() < 0.1 else "-cost"
        self.limits = ["load <= 0.5"] if rng.random() < 0.1 else None
        varied = self.method != "random_search" and rng.random() < 0.3
        self.optimizer = str(rng.choice(list(SOLVERS))) if varied else None

    def client(self, method: str | None = None, seed: int | None = None) -> am.ManifoldClient:
        client = am.ManifoldClient(random_seed=seed or self.seed)
        client.configure_experiment(self.configs, self.constraints)
        client.configure_optimization(self.objective, self.limits)
        client.configure_generation_strategy(
            method or self.method, optimizer=None if method else self.optimizer
        )
        return client

    def present(self, point: Point) -> list[Any]:
        """The configs of the parameters that must exist at a point."""
        absent = "mode" in point and point["mode"] not in ("on", 1)
        return [config for config in self.configs if not (absent and config.name == "p0")]

    def obeys_rules(self, flat: Point) -> bool:
        recipes = [c for c in self.configs if c.name == "mix"]
        return all(RULES[rule](flat) for rule in self.constraints) and all(
            is_makeable(c, np.array([flat[name] for name in c.components])) for c in recipes
        )


def _outcome(flat: Point, scale: float, rng: np.random.Generator) -> dict[str, float]:
    x = np.array([len(v) if isinstance(v, str) else math.asinh(v) for v in flat.values()])
    spoiled = rng.choice([math.nan, math.inf, 1e20, 0.0]) if rng.random() < 0.08 else None
    cost = float(np.sum(np.cos(x + np.arange(len(x))))) if spoiled is None else spoiled
    return {"cost": scale * cost, "load": math.sin(x[0]), "yield": math.cos(x[-1])}


def _check_in_domain(configs: list[Any], point: Point) -> None:
    for config in configs:
        value = point[config.name]
        if manifold := getattr(config, "manifold", None):
            x = manifold.pack(torch.from_numpy(value))
            valid = manifold.defect(x) <= 1e-9 and manifold.contains(x)
        elif isinstance(config, ChoiceParameterConfig):
            valid = value in config.values
        else:
            steps = (value - config.bounds[0]) / (config.step_size or math.inf)
            valid = (
                config.bounds[0] <= value <= config.bounds[1] and abs(steps - round(steps)) < 1e-9
            )
        if not valid:
            raise AssertionError(f"{config} was given the invalid value {value}.")


class _Episode:
    """One experiment, and what must be true of it by the calls so far."""

    def __init__(self, seed: int, folder: Path, check: Check) -> None:
        self.rng, self.counts = np.random.default_rng(seed), Counter[str]()
        self.setup, self.path, self.check = Setup(seed, self.rng), folder / "soak.json", check
        self.configs, self.client = copy.deepcopy(self.setup.configs), self.setup.client()
        self.search_space = self.client._experiment.search_space.clone()
        self.scale = 10.0 ** self.rng.choice([-12, 0, 0, 12])
        self.arms: dict[int, Point] = {}
        self.statuses: dict[int, str] = {}

    @property
    def running(self) -> list[int]:
        return [index for index, status in self.statuses.items() if status == "RUNNING"]

    def require(self, condition: bool, promise: str) -> None:
        if not condition:
            raise AssertionError(f"Under seed {self.setup.seed}, {promise}.")

    def valid(self, point: Point) -> Point:
        configs, flat = self.setup.present(point), self.client.space.flatten(point)
        self.require(set(point) == {c.name for c in configs}, "a point has the wrong parameters")
        self.require(self.setup.obeys_rules(flat), "a point breaks a constraint")
        self.check(configs, point)
        return flat

    def ask(self) -> None:
        options, luck = dict[str, Any](), self.rng.random()
        slow = luck < 0.1 and any(config.name == "speed" for config in self.configs)
        if slow:
            options["feasible"] = lambda point: point["speed"] < 0.5
        elif luck > 0.95:
            other = self.setup.client("random_search", self.setup.seed + len(self.arms) + 1)
            with suppress(SearchSpaceExhausted):
                options["candidates"] = list(other.get_next_trials(6).values())
        with suppress(DataRequiredError, SearchSpaceExhausted):  # the design waits, or all is tried
            trials = self.client.get_next_trials(self.rng.choice([1, 1, 1, 3]), **options)
            pool = [self.client.space.flatten(each) for each in options.get("candidates", ())]
            for index, point in trials.items():
                flat = self.valid(point)
                self.require(flat not in self.arms.values(), "a point was suggested again")
                self.require(not slow or point["speed"] < 0.5, "a point is not feasible")
                self.require(not pool or flat in pool, "a point is not in the pool")
                self.arms[index], self.statuses[index] = flat, "RUNNING"
                self.counts["suggestions"] += 1

    def narrow(self) -> None:
        speed = RangeParameterConfig("speed", (0, round(self.rng.uniform(0.6, 1), 2)), "float")
        self.client.update_parameters([speed])
        self.setup.configs = [speed if c.name == "speed" else c for c in self.setup.configs]
        self.configs = copy.deepcopy(self.setup.configs)
        self.search_space = self.client._experiment.search_space.clone()

    def tell(self) -> None:
        index = int(self.rng.choice(self.running))
        outcome = _outcome(self.arms[index], self.scale, self.rng)
        self.statuses[index] = self.client.complete_trial(index, outcome).name

    def fail(self) -> None:
        index, failed = self.running[0], self.rng.random() < 0.7
        (self.client.mark_trial_failed if failed else self.client.mark_trial_abandoned)(index)
        self.statuses[index] = "FAILED" if failed else "ABANDONED"

    def attach(self) -> None:
        """An earlier point again, mostly rounded to two decimals."""
        flat = self.arms[self.rng.choice(list(self.arms))]
        if flat.get("speed", 0) > getattr(self.search_space.parameters.get("speed"), "upper", 0):
            return  # it has been left outside
        rounded = {k: round(v, 2) if isinstance(v, float) else v for k, v in flat.items()}
        index = self.client.attach_trial(rounded if self.rng.random() < 0.7 else flat)
        arm = self.client._experiment.trials[index].arms[0].parameters
        self.arms[index], self.statuses[index] = (
            self.valid(self.client.space.unflatten(arm)),
            "RUNNING",
        )

    def reload(self) -> None:
        self.client.save_to_json_file(self.path)
        self.client = am.ManifoldClient.load_from_json_file(self.path)

    def move(self) -> None:
        """Carry all trials over to a new experiment, as a table."""
        table: pd.DataFrame = self.client.summarize()
        self.setup.seed += 1000
        self.client = self.setup.client()
        self.client.attach_dataframe(table)

    def best(self) -> None:
        modelled = bool(self.rng.random() < 0.7)
        with suppress(DataRequiredError):
            if "," in self.setup.objective:
                points = self.client.get_pareto_frontier(modelled)
            else:
                points = [self.client.get_best_parameterization(modelled)]
            for point, _, index, _ in points:
                self.require(self.valid(point) == self.arms[index], "the best point is no trial's")
                self.require(self.statuses[index] == "COMPLETED", "the best trial gave no result")
                self.counts["recommendations"] += 1

    def step(self) -> None:
        running, any_trial = len(self.running), bool(self.arms)
        odds = np.array([*CALLS.values()]) * [
            1,
            running,
            running,
            any_trial,
            1,
            any_trial,
            any_trial,
            any(config.name == "speed" for config in self.configs),
        ]
        call = str(self.rng.choice(list(CALLS), p=odds / odds.sum()))
        getattr(self, call)()
        self.counts[call] += 1
        experiment = self.client._experiment
        held = {i: (t.arms[0].parameters, t.status.name) for i, t in experiment.trials.items()}
        expected = {index: (self.arms[index], self.statuses[index]) for index in self.arms}
        self.require(held == expected, f"{call!r} lost or changed a trial")
        self.require(experiment.search_space == self.search_space, f"{call!r} changed the space")
        self.require(self.setup.configs == self.configs, f"{call!r} changed a config")


def episode(
    seed: int, folder: Path, calls: int = 45, check: Check = _check_in_domain
) -> Counter[str]:
    """Run one random experiment and count what happened. Raises if a promise is broken."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = _Episode(seed, folder, check)
        for _ in range(calls):
            run.step()
    run.counts["fallbacks"] = sum(" failed" in str(warning.message) for warning in caught)
    return run.counts
