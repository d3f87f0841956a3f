"""The benchmark of what users know beforehand."""

from dataclasses import replace

import numpy as np
import pytest

from ax_manifold.benchmark import entropy_search, priors
from ax_manifold.benchmark.loop import Trial
from ax_manifold.benchmark.priors_cases import CASES, COSTS, FIDELITY


@pytest.mark.parametrize(
    ("kind", "low", "high"), [("related", 0.8, 1), ("reversed", -1, -0.8), ("unrelated", -0.4, 0.4)]
)
def test_an_earlier_campaign_is_what_its_name_says(kind, low, high):
    correlations = []
    for case in map(CASES[f"{kind}:stiefel_4_2"], range(6)):
        pairs = [(case.problem.cost(point), result) for point, result in case.earlier]
        correlations.append(np.corrcoef(np.transpose(pairs))[0, 1])
    assert low < np.mean(correlations) < high


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith("formula")])
def test_a_formula_is_the_cost(name):
    case = CASES[name](0)
    (point,) = case.problem.random_points(1, 0)
    assert -eval(case.formula, case.readings(point)) == pytest.approx(case.problem.cost(point))


def test_a_simulated_trial_costs_and_never_counts():
    case = CASES["simulated:hartmann_6"](0)
    best, second = sorted(case.problem.random_points(50, 0), key=case.problem.cost)[:2]
    run = (best, "simulator"), (second, "target"), (best, "target")
    trials = [Trial(point | {FIDELITY: fidelity}, 0) for point, fidelity in run]
    curve = priors.shortfalls(case, trials, 0)
    assert 1 == curve[0] > curve[1] > curve[2] == curve[-1]


def test_entropy_search_keeps_to_its_budget_and_ends_on_the_target(monkeypatch):
    monkeypatch.setattr(entropy_search, "OPENING", {"simulator": 9, "target": 2})
    case = CASES["simulated:hartmann_6"](0)
    case = replace(case, problem=replace(case.problem, budget=4))
    fidelities = [trial.point[FIDELITY] for trial in entropy_search.entropy_search(case, 0)]
    assert 30 < sum(map(COSTS.get, fidelities)) <= 40 and fidelities[-1] == "target"


def test_the_command_resumes_and_reports(tmp_path, capsys):
    cases = ["related:ackley_s3", "unrelated:ackley_s3", "simulated:hartmann_6"]
    arguments = ["--cases", *cases, "--seeds", "1", "--budget", "6"]
    arguments += ["--results", str(path := tmp_path / "priors.jsonl")]
    priors.main(arguments)
    runs, printed = path.read_text(), capsys.readouterr().out
    assert len(runs.splitlines()) == 6 and all(name in printed for name in [*cases, "botorch_mes"])
    priors.main(arguments)
    assert (path.read_text(), capsys.readouterr().out) == (runs, printed)
