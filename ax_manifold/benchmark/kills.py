"""Kill a process in the middle of a write, again and again, and check what its database holds."""

from __future__ import annotations

import argparse
import os
import random
import signal
import tempfile
import traceback
import uuid
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import pandas as pd
from ax.api.configs import RangeParameterConfig, StorageConfig

from ax_manifold import ManifoldClient
from ax_manifold.benchmark.rig import Reading, bundle, rig
from ax_manifold.benchmark.runner import quiet_and_single_threaded
from ax_manifold.benchmark.tables import markdown

KILLS_PER_EXPERIMENT = 10
TABLE_ROWS = 3


def _outcomes(point: Mapping[str, Any]) -> dict[str, float]:
    return {"cost": 1e-13 * (1 + point["x"]), "load": 1 + point["y"]}


def _new_experiment(config: StorageConfig) -> str:
    client, name = ManifoldClient(config, random_seed=0), f"kills_{uuid.uuid4().hex}"
    client.configure_experiment([RangeParameterConfig(n, (0, 1), "float") for n in "xy"], name=name)
    client.configure_optimization("-cost", ["load <= 3"])
    client.configure_generation_strategy("random_search")
    client.configure_metrics([Reading("cost"), Reading("load")])
    return name


def _arm(rng: random.Random, pipe: int) -> None:
    """Die after one of the next statements that write, or a moment into one of the commits."""
    from sqlalchemy import Engine, event

    in_commit = rng.random() < 0.3
    left, written = rng.randint(1, 5 if in_commit else 40), False

    @event.listens_for(Engine, "after_execute")
    def count_statement(connection: Any, statement: Any, *_: Any) -> None:
        nonlocal left, written
        if getattr(statement, "is_dml", False):
            written = True
            left -= not in_commit
            if left == 0 and not in_commit:
                os.write(pipe, b"between statements\n")
                os.kill(os.getpid(), signal.SIGKILL)

    @event.listens_for(Engine, "commit")
    def count_commit(connection: Any) -> None:
        nonlocal left, written
        if in_commit and written:
            left, written = left - 1, False
            if left == 0:
                os.write(pipe, b"at a commit\n")
                # Unhandled, an alarm ends a process as SIGKILL does, and can do so inside C code.
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.setitimer(signal.ITIMER_REAL, 10 ** rng.uniform(-4.7, -3))


def _work_until_killed(name: str, config: StorageConfig, seed: float, pipe: int) -> NoReturn:
    """Make calls of all kinds, and report each trial whose result the client has acknowledged."""
    try:
        rng, client = random.Random(seed), ManifoldClient.load_from_database(name, config)
        client.configure_runner(rig(lambda index, point: _outcomes(point)))
        _arm(rng, pipe)
        while True:
            call, done = rng.choice(["ask", "table", "run_trials", "goal"]), []
            if call == "ask":
                for index, point in client.get_next_trials(2).items():
                    client.complete_trial(index, _outcomes(point))
                    os.write(pipe, b"%d\n" % index)
            elif call == "table":
                point = {"x": rng.random(), "y": rng.random()}
                done = client.attach_dataframe(
                    pd.DataFrame([point | _outcomes(point)] * TABLE_ROWS)
                )
            elif call == "run_trials":
                client.run_trials(1, 1, 0.99, initial_seconds_between_polls=0)
                done = [t.index for t in client._experiment.completed_trials]
            else:
                client.configure_optimization("-cost", [f"load <= {rng.randint(3, 9)}"])
            os.write(pipe, b"".join(b"%d\n" % index for index in done))
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _check(name: str, config: StorageConfig, acknowledged: set[int]) -> None:
    client = ManifoldClient.load_from_database(name, config)
    experiment, stored = client._experiment, dict[int, dict[str, float]]()
    for row in experiment.data.full_df.itertuples():
        stored.setdefault(row.trial_index, {})[row.metric_name] = row.mean
    completed = {trial.index: trial.arms[0].parameters for trial in experiment.completed_trials}
    attached = [t for t in experiment.trials.values() if t.generation_method_str == "Manual"]
    suggested = len(client._generation_strategy._generator_runs)
    goal = experiment.optimization_config
    promises = {
        "an acknowledged result is lost": acknowledged <= completed.keys(),
        "a trial is missing": list(experiment.trials) == list(range(len(experiment.trials))),
        "a trial and its results disagree": stored.keys() == completed.keys()
        and all(
            abs(stored[index].get(metric, 0) / value - 1) < 1e-9
            for index, point in completed.items()
            for metric, value in _outcomes(point).items()
        ),
        "part of a table is stored": len(attached) % TABLE_ROWS == 0,
        "the strategy and the trials disagree": suggested + len(attached) == len(experiment.trials),
        "the goal is broken": goal is not None and len(goal.outcome_constraints) == 1,
    }
    if broken := [promise for promise, kept in promises.items() if not kept]:
        raise AssertionError(f"After a kill, {' and '.join(broken)}.")


def kills(url: str, count: int, seed: int = 0) -> Counter[str]:
    """Count the kills of each kind and the results that survived. Raises if a promise is broken."""
    config = StorageConfig(url=url, registry_bundle=bundle())
    rng, counts = random.Random(seed), Counter[str]()
    for number in range(count):
        if number % KILLS_PER_EXPERIMENT == 0:
            name, acknowledged = _new_experiment(config), set[int]()
        (reading, writing), own_seed = os.pipe(), rng.random()
        if (child := os.fork()) == 0:
            _work_until_killed(name, config, own_seed, writing)
        os.close(writing)
        with os.fdopen(reading) as pipe:
            lines = pipe.read().splitlines()
        if not os.WIFSIGNALED(os.waitpid(child, 0)[1]):
            raise AssertionError("The process failed before it was killed.")
        new = {int(line) for line in lines if line.isdigit()} - acknowledged
        acknowledged |= new
        _check(name, config, acknowledged)
        counts.update(line for line in lines if not line.isdigit())
        counts["acknowledged results"] += len(new)
    return counts


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--url", help="a scratch database, by default a temporary SQLite file")
    parser.add_argument("--kills", type=int, default=200)
    options = parser.parse_args(arguments)
    quiet_and_single_threaded()
    with tempfile.TemporaryDirectory() as folder:
        counts = kills(options.url or f"sqlite:///{folder}/kills.db", options.kills)
    print(markdown([["kills", *counts], [options.kills, *counts.values()]]))


if __name__ == "__main__":
    main()
