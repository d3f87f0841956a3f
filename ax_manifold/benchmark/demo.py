"""Tune the stiffness of a simulated Panda arm, beside random search."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ax_manifold import ManifoldClient
from ax_manifold.benchmark.figures import plot_regrets
from ax_manifold.benchmark.problems.panda import STIFFNESS, compliance_cost
from ax_manifold.benchmark.results import Run, grouped
from ax_manifold.benchmark.runner import quiet_and_single_threaded


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, default=Path("panda_demo.png"))
    parser.add_argument("--report", type=Path, help="by default beside the plot, as .html")
    options = parser.parse_args(arguments)
    quiet_and_single_threaded()
    compliance_cost(100 * np.eye(3))  # a missing extra stops us here, instead of failing each trial
    print("The arm holds a point against a 28 N push, with the least and roundest stiffness.")
    runs, clients, methods = [], {}, ["auto", "random_search"]
    for method in methods:
        print(f"\n{method}", flush=True)
        clients[method] = client = ManifoldClient(random_seed=options.seed)
        client.configure_experiment(parameters=[STIFFNESS], name="Panda stiffness")
        client.configure_optimization(objective="-cost")
        client.configure_generation_strategy(method=method)
        client.optimize(lambda p: {"cost": compliance_cost(p["stiffness"])}, options.trials)
        best = client.get_best_parameterization(use_model_predictions=False)[0]["stiffness"]
        curve = client.summarize()["cost"].cummin().tolist()
        runs.append(Run("Panda stiffness cost", method, options.seed, 0.0, curve[-1], curve))
        print(f"Best stiffness (N/m), at cost {curve[-1]:.3g}:")
        print(np.array2string(best, precision=0, suppress_small=True))
    plot_regrets(grouped(runs), [runs[0].problem], methods, options.plot)
    print(f"\nCost {runs[0].score:.3g}, beside random search's {runs[1].score:.3g}.")
    print(f"Plot: {options.plot}")
    report = options.report or options.plot.with_suffix(".html")
    clients["auto"].save_report(report)
    print(f"Report, to open in a browser: {report}")


if __name__ == "__main__":
    main()
