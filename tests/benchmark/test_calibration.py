"""The measurement of calibration reads the truth and the client rightly."""

import numpy as np
import pytest

from ax_manifold.benchmark.calibration import CASES, examine, reported_range, stages, true_gain


def test_the_true_gain_is_a_share_of_the_hypervolume():
    costs = np.array([[4.0], *[[12.0]] * 5, [2.0]])
    assert true_gain(costs, np.array([10.0])) == pytest.approx(2 / 8)
    assert true_gain(costs[::-1], np.array([10.0])) == 0
    pairs = np.array([[-1.0, -3.0], *[[1.0, -9.0]] * 5, [-2.0, -1.0]])
    assert true_gain(pairs, np.zeros(2)) == pytest.approx(1 / 4)


def test_the_report_and_the_client_give_a_range_that_holds_the_truth():
    *_, stage = stages(CASES["quadratic, noise 2"], 0, 24)
    found, (low, high) = examine(stage), reported_range(stage.client)
    assert found["miss"] < 1 and low < found["truth"] < high
    assert 1 < found["half_width"] < 4  # a single measurement is good to 3.9
    assert (high - low) / 2 == pytest.approx(found["half_width"], rel=0.15)
