"""The papers' experiments: their comparators, their results file and their command."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

from ax_manifold.benchmark.papers import __main__ as command
from ax_manifold.benchmark.papers import variants
from ax_manifold.benchmark.papers.charts import Ambient, Cholesky
from ax_manifold.benchmark.papers.comparators import sliced_inverse_regression
from ax_manifold.benchmark.papers.contenders import CONTENDERS, ON_REQUEST, play
from ax_manifold.benchmark.papers.experiments import PAPERS
from ax_manifold.benchmark.papers.kernels import AdditiveKernel, LatentGaussianKernel
from ax_manifold.benchmark.papers.trials import Case, Trials
from ax_manifold.benchmark.results import Run, append_run
from ax_manifold.engine.methods import METHODS
from ax_manifold.manifolds import SPD, Box, Sphere

CASES = [case for cases in PAPERS.values() for case in cases]


def trials_of(method, problem, budget, latent_size=None):
    trials = Trials(Case(problem, (), budget, 4, 1, latent_size), seed=0)
    CONTENDERS[method](trials)
    return trials


@pytest.mark.parametrize("method", [name for name in CONTENDERS if name not in ON_REQUEST])
def test_a_contender_spends_its_budget_inside_the_domain(method):
    case, presets = next(case for case in CASES if method in case.methods), dict(METHODS)
    trials = trials_of(method, case.problem, 6, case.latent_size)
    assert len(trials.regrets) == 6 and min(trials.regrets) > -1e-9
    assert (
        trials.manifold.contains(trials.x).all() and trials.manifold.defect(trials.x).max() < 1e-9
    )
    assert presets == METHODS


def test_methods_share_their_design_and_variants_then_differ():
    names = ("hd_gabo", "hd_gabo_paper", "hd_gabo_paper_kernel", "hd_gabo_paper_search", "sir_bo")
    x = torch.stack([trials_of(name, "sines_s50", 6, 3).x for name in names])
    assert (x[:, :4] == x[0, :4]).all()
    assert torch.pdist(x[:, 5]).min() > 1e-3


def test_the_papers_hd_gabo_measures_the_distance_between_projected_matrices(monkeypatch):
    kernels = []

    def recorded(*arguments):
        kernels.append(LatentGaussianKernel(*arguments))
        return kernels[-1]

    monkeypatch.setattr(variants, "LatentGaussianKernel", recorded)
    x = trials_of("hd_gabo_paper", "hollows_spd6", 5, 2).x
    kernel, matrices = kernels[-1], SPD(6, (0.001, 5)).unpack(x).numpy()
    frame, lengthscale = kernel.frame.numpy(), kernel.metrics[0].lengthscale.item()
    first, *others = (scipy.linalg.logm(frame.T @ each @ frame) for each in matrices)
    distances = np.linalg.norm(np.array(others) - first, axis=(1, 2)) / lengthscale
    assert kernel(x).to_dense()[0, 1:].tolist() == pytest.approx(np.exp(-(distances**2) / 2))


@pytest.mark.parametrize(
    ("method", "problem", "budget"),
    [
        ("gradient_descent", "frechet_s2", 10),
        ("nelder_mead", "grassmann_2_3", 40),
        ("euclidean_bo", "frechet_s2", 12),
    ],
)
def test_comparators_solve_easy_problems(method, problem, budget):
    regrets = trials_of(method, problem, budget).regrets
    assert min(regrets) < 0.01 * min(regrets[:4])


def test_a_reading_of_cep_keeps_its_methods_matrix():
    last = trials_of("cep_hesbo_one_sided", "holder_100", 5, 2).x[-1]
    assert len(last.abs().unique()) <= 2


@pytest.mark.parametrize(
    "chart", [Ambient(Sphere(4)), Ambient(SPD(3, (0.1, 5))), Cholesky(SPD(3, (0.1, 5)))]
)
def test_a_chart_holds_the_domain_in_its_cube(chart, generator):
    x = chart.manifold.sample(50, generator)
    assert chart.encode(x).abs().max() <= 1
    assert_close(chart.decode(chart.encode(x)), x)


def test_sliced_inverse_regression_finds_the_direction_that_matters(generator):
    x = torch.randn(400, 10, generator=generator, dtype=torch.float64)
    frame = sliced_inverse_regression(x, np.exp((x[:, 2] - x[:, 7]).numpy()), 3)
    assert abs(frame[2, 0] - frame[7, 0]) / 2**0.5 > 0.98


def test_the_additive_kernel_correlates_points_that_agree_in_one_group():
    kernel = AdditiveKernel(Box([(0, 1)] * 4), torch.arange(4).tensor_split(2)).double()
    x = torch.tensor([[0, 0, 0, 0], [0, 0, 99, 99]], dtype=torch.float64)
    assert kernel(x).to_dense()[0, 1].item() == pytest.approx(0.5)


def test_the_papers_nested_kernel_is_blind_off_its_frame():
    kernel = LatentGaussianKernel(Sphere(3), torch.eye(3, 2).double(), 0, "exact").double()
    x = torch.tensor([[0.6, 0, 0.8], [0.8, 0, -0.6], [0, 0.6, 0.8]], dtype=torch.float64)
    _, same, other = kernel(x).to_dense()[0].tolist()
    assert same == pytest.approx(1) and other < 0.9


def test_a_study_keeps_whole_runs_and_uses_only_those_of_its_budget(tmp_path):
    case, path = Case("ackley_s2", ("random_search",), 30, 5, 2), tmp_path / "runs.jsonl"
    runs = command.paper_study(path, [case], case.methods).complete()
    assert runs == [play(case, "random_search", seed) for seed in (0, 1)]
    assert command.paper_study(path, [replace(case, budget=40)], case.methods).stored() == {}


def test_a_run_that_hits_the_minimum_ends_there_and_keeps_its_budget():
    case = Case("frechet_s2", (), 200, 5, 1)
    trials = Trials(case, 0)
    CONTENDERS["gradient_descent"](trials)
    assert len(trials.regrets) < 100 and abs(trials.regrets[-1]) < 1e-12 < trials.regrets[-2]
    run = play(case, "gradient_descent", 0)
    assert len(run.curve) == 200 and abs(run.score) < 1e-12


def test_a_cost_of_zero_is_no_minimum_where_that_is_unknown():
    trials = Trials(Case("frechet_s2", (), 200, 5, 1, is_regret=False), 0)
    CONTENDERS["gradient_descent"](trials)
    assert len(trials.regrets) == 200


@pytest.fixture
def study(tmp_path):
    """The command, with files of its own."""
    results, plot = tmp_path / "runs.jsonl", tmp_path / "figure.png"

    def main(arguments):
        command.main([*arguments, "--results", str(results), "--plot", str(plot)])

    return SimpleNamespace(main=main, results=results, plot=plot)


def test_the_command_counts_wins_seed_by_seed_at_any_trial(study, capsys):
    # The first ten trials' regret, and the others'. Seed 2 ends level, and seed 3 has no partner.
    regrets = {"ebo": [(5, 1), (5, 1), (5, 2), (0, 0)], "auto": [(4, 3), (4, 3), (6, 2)]}
    for method, pairs in regrets.items():
        for seed, (early, late) in enumerate(pairs):
            curve = [early] * 10 + [late] * 15
            append_run(study.results, Run("frechet_s2", method, seed, 0.0, late, curve))
    arguments = ["ebo", "--repeats", "0", "--against", "ebo"]
    for after, cell in (("11", "2 : 0"), ("10", "1 : 2")):
        study.main([*arguments, "--after", after])
        assert f"| frechet_s2 | {cell} |" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        study.main([*arguments, "--after", "0"])
    assert "--after counts trials from 1" in capsys.readouterr().err


def test_the_report_names_the_cases_that_show_costs_and_not_regrets(study, capsys):
    arguments = ["cep", "--repeats", "0"]
    append_run(study.results, Run("holder_100_d2", "auto", 0, 0.0, 1.0, [1.0] * 50))
    study.main(arguments)
    assert "plain costs" not in capsys.readouterr().out
    append_run(study.results, Run("rover_d5", "auto", 0, 0.0, -1.0, [-1.0] * 500))
    study.main(arguments)
    assert "plain costs: rover_d5." in capsys.readouterr().out


def test_the_command_resumes_reports_and_draws(study, capsys):
    arguments = ["ebo", "--cases", "frechet_s2"]
    for repeats in "12":
        study.main([*arguments, "--methods", "gradient_descent", "--repeats", repeats])
    assert len(study.results.read_text().splitlines()) == 2 and study.plot.exists()
    assert "missing: frechet_s2 13" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        study.main([*arguments, "--methods", "nelder_mead"])
    assert "Choose from: ebo " in capsys.readouterr().err
