"""The contenders of the league. Each yields batches of points, and is sent their outcomes."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from collections.abc import Generator
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ax_manifold.benchmark.campaigns import Outcomes, Point, Scenario
from ax_manifold.benchmark.contenders import decode_all, linear_limits, make_client, next_trials
from ax_manifold.benchmark.runner import random_points
from ax_manifold.benchmark.workarounds import workaround
from ax_manifold.errors import import_extra

Player = Generator[list[Point], list[Outcomes], None]


def _through_ax(campaign: Scenario, method: str, seed: int) -> Player:
    limits = [f"{campaign.limit} <= 0"] if campaign.limit else []
    client, decode = make_client(campaign.problem, method, seed, campaign.objective, limits)
    while True:
        trials = next_trials(client, campaign.problem, campaign.batch)
        results = yield [decode(point) for point in trials.values()]
        for index, outcomes in zip(trials, results, strict=True):
            if outcomes is None:
                client.mark_trial_failed(index)
            else:
                client.complete_trial(index, outcomes)


def _optuna(campaign: Scenario, seed: int) -> Player:
    """Its Gaussian process sampler, in the workarounds' box. A failure counts as the worst."""
    optuna = import_extra("optuna", "rivals")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    maps = {config.name: workaround(config) for config in campaign.problem.parameters}
    names = [f"x{i}" for i in range(sum(each.count for each in maps.values()))]
    metrics = campaign.objective.replace("-", "").split(", ")
    sampler = optuna.samplers.GPSampler(
        seed=seed,
        n_startup_trials=5,
        deterministic_objective=not campaign.noisy,
        constraints_func=campaign.limit and (lambda trial: [trial.user_attrs[campaign.limit]]),
    )
    study = optuna.create_study(sampler=sampler, directions=["minimize"] * len(metrics))
    box = dict.fromkeys(names, optuna.distributions.FloatDistribution(0, 1))
    legal = partial(campaign.problem.nearest_legal, tried=[])
    while True:
        trials = [study.ask(box) for _ in range(campaign.batch)]
        results = yield [
            legal(decode_all(maps, np.array([t.params[n] for n in names]))) for t in trials
        ]
        for trial, outcomes in zip(trials, results, strict=True):
            known = [each.values for each in study.get_trials(False) if each.values]
            if outcomes is not None:
                trial.set_user_attr(str(campaign.limit), outcomes.get(str(campaign.limit)))
                study.tell(trial, [outcomes[metric] for metric in metrics])
            elif known:
                study.tell(trial, np.max(known, 0).tolist())
            else:
                study.tell(trial, state=optuna.trial.TrialState.FAIL)


def _cma_es(campaign: Scenario, seed: int) -> Player:
    """In the workarounds' box, one objective only. A failed or infeasible trial ranks last."""
    maps = {config.name: workaround(config) for config in campaign.problem.parameters}
    start = np.random.default_rng(seed).uniform(0.3, 0.7, sum(e.count for e in maps.values()))
    settings = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9}
    search = import_extra("cma", "rivals").CMAEvolutionStrategy(start, 0.25, settings)
    legal = partial(campaign.problem.nearest_legal, tried=[])
    while True:
        population = search.ask()
        results = yield [legal(decode_all(maps, z)) for z in population]
        valid: list[Any] = [
            r if r and r.get(str(campaign.limit), 0) <= 0 else None for r in results
        ]
        worst = max((each["cost"] for each in valid if each), default=0.0)
        search.tell(
            population, [each["cost"] if each else worst + 1 + abs(worst) for each in valid]
        )


def _baybe(campaign: Scenario, seed: int) -> Player:
    """On one mixture, run by the interpreter in PYTHON_WITH_BAYBE. It is told what was run."""
    problem = campaign.problem
    config: Any = problem.parameters[0]
    task = {"seed": seed, "names": config.components, "total": config.total}
    task |= {"bounds": config.manifold.bounds.T.tolist(), "limits": linear_limits(problem)}
    task["pool"] = problem.pool and [each[config.name].tolist() for each in problem.pool]
    script = Path(__file__).with_name("baybe_process.py")
    command = [
        os.environ.get("PYTHON_WITH_BAYBE", sys.executable),
        "-P",
        "-W",
        "ignore",
        str(script),
    ]
    message: Any = task | {"max_nonzero": config.max_nonzero}
    legal = partial(problem.nearest_legal, tried=[])
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as baybe:
        assert baybe.stdin is not None and baybe.stdout is not None
        while True:
            print(json.dumps(message), file=baybe.stdin, flush=True)
            point = legal({config.name: np.array(json.loads(baybe.stdout.readline())).clip(0)})
            (outcomes,) = yield [point]
            message = [*point[config.name], outcomes and outcomes["cost"]]


def _random(campaign: Scenario, seed: int) -> Player:
    for batch in count():
        yield random_points(campaign.problem, 50, 1000 * (seed + 1) + batch)


RIVALS = {"optuna": _optuna, "cma_es": _cma_es, "random": _random}


def player(campaign: Scenario, name: str, seed: int) -> Player:
    """One of `RIVALS`, `stock_ax`, `baybe`, or one of our methods."""
    if name == "baybe":
        return _baybe(campaign, seed)
    return RIVALS[name](campaign, seed) if name in RIVALS else _through_ax(campaign, name, seed)
