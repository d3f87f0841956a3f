"""Random spaces, methods and sequences of calls, with every suggestion and trial checked."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.exceptions.core import DataRequiredError
from botorch.exceptions.warnings import OptimizationWarning

import ax_manifold as am
from ax_manifold.generators.methods import METHODS, Linear, Nested
from ax_manifold.optim.solvers import SOLVERS


def _random_config(name: str, rng: np.random.Generator) -> Any:
    size, unit, angle = int(rng.integers(3, 6)), 10.0 ** rng.integers(-4, 5), rng.uniform(0.05, 3)
    pole = np.linalg.qr(rng.normal(size=(size + 1, 1)))[0][:, 0]
    choices: list[Callable[[], Any]] = [
        lambda: am.SphereParameterConfig(name, size),
        lambda: am.SphereParameterConfig(name, size, bounds=(-0.2, 0.8)),
        lambda: am.SphereParameterConfig(name, size + 1, center=pole, max_angle=angle),
        lambda: am.RotationParameterConfig(name),
        lambda: am.RotationParameterConfig(name, (0.5, -0.5, 0.5, 0.5), angle),
        lambda: am.SPDParameterConfig(name, size - 1, (unit, unit * 10 ** (2 * angle))),
        lambda: am.GrassmannParameterConfig(name, size, 2),
        lambda: am.StiefelParameterConfig(name, size, 3),
        lambda: am.TorusParameterConfig(name, size - 2, unit),
        lambda: am.SimplexParameterConfig(name, size),
        lambda: am.SimplexParameterConfig(name, size, (0.05, 0.4)),
        lambda: am.VectorParameterConfig(name, size, (-unit, 3 * unit)),
        lambda: RangeParameterConfig(name, (unit, 100 * unit), "float", scaling="log"),
        lambda: RangeParameterConfig(name, (0, size), "int"),
        lambda: ChoiceParameterConfig(name, ["a", "bb", "ccc"], "str", is_ordered=False),
    ]
    return choices[rng.integers(len(choices))]()


def _random_client(seed: int, rng: np.random.Generator) -> tuple[am.ManifoldClient, list[Any]]:
    method = list(METHODS)[seed % len(METHODS)]
    configs = [_random_config(f"p{i}", rng) for i in range(rng.integers(1, 3))]
    if issubclass(METHODS[method], Linear):
        configs.append(am.VectorParameterConfig("box", 12, (0, 5)))
    elif METHODS[method] is Nested:
        configs.append(am.SphereParameterConfig("large", 5))
    else:
        configs.append(RangeParameterConfig("speed", (0, 1), "float"))
    client = am.ManifoldClient(random_seed=seed)
    client.configure_experiment(configs)
    client.configure_optimization("-cost", ["load <= 0.5"] if rng.random() < 0.1 else None)
    varied = method != "random_search" and rng.random() < 0.3
    client.configure_generation_strategy(
        method, optimizer=str(rng.choice(list(SOLVERS))) if varied else None
    )
    return client, configs


def _outcome(flat: dict[str, Any], scale: float, rng: np.random.Generator) -> dict[str, float]:
    x = np.array([len(v) if isinstance(v, str) else math.asinh(v) for v in flat.values()])
    spoiled = rng.choice([math.nan, math.inf, 1e20, 0.0]) if rng.random() < 0.08 else None
    cost = float(np.sum(np.cos(x + np.arange(len(x))))) if spoiled is None else spoiled
    return {"cost": scale * cost, "load": math.sin(x[0])}


def _check_on_manifolds(configs: list[Any], point: dict[str, Any]) -> None:
    for config in configs:
        if manifold := getattr(config, "manifold", None):
            x = manifold.pack(torch.from_numpy(point[config.name]))
            if not (manifold.defect(x) <= 1e-9 and manifold.contains(x)):
                raise AssertionError(f"{config} was given the invalid value {point[config.name]}.")


def episode(
    seed: int,
    folder: Path,
    calls: int = 45,
    check: Callable[[list[Any], dict[str, Any]], None] = _check_on_manifolds,
) -> Counter[str]:
    """Run one random experiment and count what happened. Raises if a promise is broken."""
    rng, counts = np.random.default_rng(seed), Counter[str]()
    client, configs = _random_client(seed, rng)
    scale, path = 10.0 ** rng.choice([-12, 0, 0, 12]), folder / "soak.json"
    arms: dict[int, dict[str, Any]] = {}
    statuses: dict[int, str] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(calls):
            running = [index for index, status in statuses.items() if status == "RUNNING"]
            weights = np.array([5, 3 * len(running), 0.3 * len(running), 0.4 * bool(arms), 0.4])
            call = rng.choice(
                ["ask", "tell", "fail", "attach", "reload"], p=weights / weights.sum()
            )
            new: dict[int, dict[str, Any]] = {}
            if call == "ask":
                try:
                    new = client.get_next_trials(int(rng.choice([1, 1, 1, 3])))
                except DataRequiredError:  # the design waits for its results
                    continue
                counts["suggestions"] += len(new)
            elif call == "attach":
                point = client.space.unflatten(arms[rng.choice(list(arms))])
                new = {client.attach_trial(point): point}
            elif call == "reload":
                client.save_to_json_file(path)
                client = am.ManifoldClient.load_from_json_file(path)
            elif call == "tell":
                index = int(rng.choice(running))
                statuses[index] = client.complete_trial(
                    index, _outcome(arms[index], scale, rng)
                ).name
            else:
                client.mark_trial_failed(running[0])
                statuses[running[0]] = "FAILED"
            for index, point in new.items():
                check(configs, point)
                arms[index], statuses[index] = client.space.flatten(point), "RUNNING"
            counts[str(call)] += 1
            held = {
                i: (t.arms[0].parameters, t.status.name)
                for i, t in client._experiment.trials.items()
            }
            if held != {index: (arms[index], statuses[index]) for index in arms}:
                raise AssertionError(f"A trial was lost or changed by {call!r} under seed {seed}.")
    fallbacks = (am.ManifoldWarning, OptimizationWarning)
    counts["fallbacks"] = sum(issubclass(warning.category, fallbacks) for warning in caught)
    return counts
