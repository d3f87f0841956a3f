"""Score each kind of knowledge, with it and without, and our fidelities against BoTorch's."""

from __future__ import annotations

import argparse
import json
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import ax_manifold as am
from ax_manifold.benchmark.league import score
from ax_manifold.benchmark.priors_botorch import Step, entropy_search
from ax_manifold.benchmark.priors_cases import BOX, BUDGET, CASES, COSTS, Case, Point
from ax_manifold.benchmark.report import markdown, mean_score, score_table
from ax_manifold.benchmark.runner import Run, append_run, quiet_and_single_threaded, random_points
from ax_manifold.progress import progress_bar

WITHOUT, WITH, BOTORCH = "without", "with", "botorch_mes"


@dataclass(frozen=True)
class TimedRun(Run):
    """Its `curve` has an entry for each target's trial that the budget could pay for.

    Attributes:
        seconds: The median CPU time of the later half of the suggestions, which is past the design.
        on_target: The number of trials that were run on the target.
    """

    seconds: float
    on_target: int


def _client(case: Case, seed: int) -> am.ManifoldClient:
    configs: list[Any] = list(case.problem.parameters)
    if case.earlier:
        configs.append(am.TaskParameterConfig("campaign", ["earlier", "this"], "this"))
    if case.simulator:
        configs.append(am.FidelityParameterConfig("rig", COSTS, "target"))
    client = am.ManifoldClient(random_seed=seed)
    client.configure_experiment(configs)
    client.configure_optimization(case.formula or "-cost")
    for point, result in case.earlier:
        index = client.attach_trial(point | {"campaign": "earlier"})
        client.complete_trial(index, {"cost": result})
    return client


def _optimize(case: Case, seed: int) -> list[Step]:
    client, steps, since = _client(case, seed), list[Step](), time.process_time()

    def run_trial(point: Point) -> dict[str, float]:
        nonlocal since
        steps.append(Step(point, point.get("rig", "target"), time.process_time() - since))
        if case.readings:
            results = case.readings(point)
        elif case.simulator and point["rig"] == "simulator":
            results = {"cost": case.simulator(point)}
        else:
            results = {"cost": case.problem.cost(point)}
        since = time.process_time()
        return results

    if case.simulator:
        most = case.problem.budget * COSTS["target"]
        client.optimize(run_trial, most // COSTS["simulator"], max_cost=most)
    else:
        client.optimize(run_trial, case.problem.budget)
    return steps


def shortfalls(case: Case, steps: Sequence[Step], seed: int) -> list[float]:
    """The least regret on the target by each share of the budget, over a random point's."""
    problem = case.problem
    typical = np.median([problem.cost(point) for point in random_points(problem, 200, seed)])
    regrets = np.array([problem.cost(step.point) for step in steps]) - problem.minimum
    on_target = np.array([step.rig == "target" for step in steps])
    regrets = np.where(on_target, regrets / (typical - problem.minimum), 1.0)
    spent = np.cumsum([COSTS[step.rig] for step in steps])
    marks = COSTS["target"] * np.arange(1, problem.budget + 1)
    return [float(f"{regrets[spent <= mark].min(initial=1.0):.3g}") for mark in marks]


def _label(name: str, contender: str) -> str:
    """Without the knowledge, all cases on one problem are the same run."""
    return name.partition(":")[2] if contender == WITHOUT else name


def play(name: str, contender: str, seed: int, budget: int = BUDGET) -> TimedRun:
    case = CASES[name](seed)
    if contender == WITHOUT:
        case = Case(case.plain or case.problem)
    case = replace(case, problem=replace(case.problem, budget=budget))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        steps = list(entropy_search(case, seed)) if contender == BOTORCH else _optimize(case, seed)
    curve, on_target = shortfalls(case, steps, seed), sum(step.rig == "target" for step in steps)
    seconds = round(float(np.median([step.seconds for step in steps[len(steps) // 2 :]])), 4)
    label = _label(name, contender)
    return TimedRun(label, contender, seed, 0.0, round(score(curve), 2), curve, seconds, on_target)


def _read(path: Path, budget: int) -> list[TimedRun]:
    lines = path.read_text().splitlines() if path.exists() else []
    runs = [TimedRun(**json.loads(line)) for line in lines if line.endswith("}")]
    return [run for run in runs if len(run.curve) == budget]


def _runs_of(runs: Sequence[TimedRun], name: str, contender: str) -> list[TimedRun]:
    return [
        run for run in runs if (run.problem, run.method) == (_label(name, contender), contender)
    ]


def _milliseconds(runs: Sequence[TimedRun]) -> str:
    return f"{1000 * np.median([run.seconds for run in runs]):.0f}"


def knowledge_table(runs: Sequence[TimedRun], names: Sequence[str]) -> str:
    """Mean scores with their standard errors, and the median time of a suggestion."""
    rows = [["case", "score without", "with", "ms without", "with", "trials on the target"]]
    for name in names:
        pair = [_runs_of(runs, name, contender) for contender in (WITHOUT, WITH)]
        on_target = f"{np.mean([run.on_target for run in pair[1]]):.1f}"
        rows.append([name, *map(mean_score, pair), *map(_milliseconds, pair), on_target])
    return markdown(rows)


def rival_table(runs: Sequence[TimedRun], names: Sequence[str]) -> str:
    """The regret at the end, since entropy search makes no effort to run good trials before."""
    contenders = WITHOUT, WITH, BOTORCH
    ends = [
        replace(run, problem=name, score=run.curve[-1])
        for name in names
        for contender in contenders
        for run in _runs_of(runs, name, contender)
    ]
    times = [_milliseconds([run for run in ends if run.method == each]) for each in contenders]
    return f"{score_table(ends, names, contenders)}\n| ms | {' | '.join(times)} |"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--cases", nargs="+", default=list(CASES), choices=list(CASES), metavar="CASE")
    add("--seeds", type=int, default=8)
    add("--budget", type=int, default=BUDGET, help="in trials of the target")
    add("--no-botorch", action="store_true", help="leave out the rival, which is slow")
    add("--results", type=Path, default=Path("benchmark_output/priors.jsonl"))
    options = parser.parse_args(arguments)
    quiet_and_single_threaded()
    on_box = [name for name in options.cases if name.endswith(BOX) and not options.no_botorch]
    jobs = {
        (_label(name, contender), contender, seed): name
        for seed in range(options.seeds)
        for name in options.cases
        for contender in ((WITHOUT, WITH, BOTORCH) if name in on_box else (WITHOUT, WITH))
    }
    for run in _read(options.results, options.budget):
        jobs.pop((run.problem, run.method, run.seed), None)
    with progress_bar(len(jobs), "Runs") as bar:
        for (_, contender, seed), name in jobs.items():
            append_run(options.results, play(name, contender, seed, options.budget))
            bar.update()
    runs = [run for run in _read(options.results, options.budget) if run.seed < options.seeds]
    print(knowledge_table(runs, options.cases))
    if on_box:
        print(f"\nThe last regret, as a share of a random point's:\n\n{rival_table(runs, on_box)}")


if __name__ == "__main__":
    main()
