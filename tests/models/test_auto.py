import numpy as np
import pytest
import torch

import ax_manifold as am
from ax_manifold.kernels import ExtrinsicKernel
from ax_manifold.manifolds import Box, Product, Sphere
from ax_manifold.manifolds.linalg import as_double, normal
from ax_manifold.models import auto, fit_manifold_gp
from ax_manifold.models.likelihood import Observations
from tests.helpers import as_row, make_client, run

WIDE_BOX = Box([(-1, 1)] * 12)


def test_main_effects_join_for_a_wide_box_while_they_are_cheap():
    assert "main_effects" in auto.auto_kernels(Product([Sphere(3), WIDE_BOX]), 100)
    assert "main_effects" not in auto.auto_kernels(Product([Sphere(20), Box([(0, 1)] * 3)]), 100)
    assert "main_effects" not in auto.auto_kernels(Box([(0, 1)] * 1000), 1000)


def test_a_sum_over_variables_is_predicted_better_than_by_a_matern_alone(generator):
    x, unseen = WIDE_BOX.sample(80, generator), WIDE_BOX.sample(200, generator)

    def outcome(points):
        return (points - torch.linspace(-0.3, 0.3, 12)).square().sum(-1)

    def error(kernel):
        model = fit_manifold_gp(x, outcome(x)[:, None], kernel)
        return (model.predict(unseen)[0] - outcome(unseen)).std()

    assert error(WIDE_BOX) < 0.5 * error(ExtrinsicKernel(WIDE_BOX))


def test_roughness_in_a_cluster_does_not_shrink_a_wide_boxs_lengthscale(generator, monkeypatch):
    cluster = 0.2 + 0.01 * normal(30, 12, generator=generator)
    x = torch.cat([WIDE_BOX.sample(10, generator), cluster])
    data = Observations(x, (30 * x[:, :6].sum(-1)).sin())

    def finest():
        kernel = auto.fit_auto(WIDE_BOX, data, {}).model("isotropic").kernel
        return (kernel.metrics[0].lengthscale / kernel.log_detail_ratio.exp()).item()

    assert finest() > 0.5 * WIDE_BOX.spread
    monkeypatch.setattr(auto, "WIDE", 100)
    assert finest() < 0.35 * WIDE_BOX.spread


@pytest.mark.parametrize(
    ("costs", "dim", "goal", "stalled"),
    [
        ([9, 7, 1, 2, 3, 2, 4, 2, 3], 3, -1, True),
        ([9, 7, 1, 2, 0.99, 2, 4, 2, 3], 3, -1, True),
        ([9, 7, 1, 2, 0.5, 2, 4, 2, 3], 3, -1, False),  # a real gain
        ([9, 7, 1, 2, 3, 2, 4, 0.999, 3], 3, -1, False),  # still converging
        ([9, 7, 1, 2, 3, 2, 4, 2, 3], 40, -1, False),  # too early to say
        ([9, 7, 1, 2, 3, 2, 4, 2, 3], 3, 0, False),  # no sole objective
        ([1, 2, 3, 4, 5, 6, 7, 8, 9], 3, 1, False),
    ],
)
def test_what_counts_as_a_stall(costs, dim, goal, stalled):
    for unit in (1e-12, 1e12):
        data = Observations(torch.zeros(len(costs), 1), unit * as_double(costs), None, goal)
        assert auto.has_stalled(data, dim) == stalled


def cone(parameters):
    return float(np.linalg.norm(parameters["u"] - [0.5, 0.5, 0.5, 0.5]))


def converged_run():
    client = make_client([am.SphereParameterConfig("u", 4)])
    return client, np.array([cone(point) for point in run(client, 36, cone)])


def test_a_converged_run_looks_elsewhere_and_still_refines_its_best(monkeypatch):
    _, costs = converged_run()
    monkeypatch.setattr(auto, "STALL_GAIN", 0.0)
    _, without = converged_run()
    assert (costs[-16:] > 0.2).sum() >= (without[-16:] > 0.2).sum() + 3
    assert costs.min() < 0.005


def test_a_stalled_run_resumes_exactly(tmp_path):
    (client, _), path = converged_run(), tmp_path / "run.json"
    client.save_to_json_file(path)
    assert '"coarse"' in path.read_text()
    resumed = run(am.ManifoldClient.load_from_json_file(path), 4, cone)
    assert np.array_equal([*map(as_row, resumed)], [*map(as_row, run(client, 4, cone))])
