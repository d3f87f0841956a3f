"""Each entry of a matrix is judged by the scale of its own row and column."""

import geoopt
import numpy as np
import pytest
from scipy.stats import ortho_group

import ax_manifold as am

WIDE = am.SPDParameterConfig("k", 3, (1, 1e9))
CONE = am.GeooptParameterConfig(
    "k", geoopt.SymmetricPositiveDefinite(), (3, 3), np.diag([1e8, 100, 100]), 2.0
)


def read(config, value):
    space = am.ManifoldSpace([config])
    return space.unflatten(space.flatten({"k": value}))["k"]


@pytest.mark.parametrize("config", [WIDE, CONE], ids=["ours", "geoopt"])
@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (np.diag([1e7, 100, -5]), "eigenvalue -5"),
        (np.diag([1e8, 100, 0]), "singular"),
        ([[1e8, 0, 0], [0, 100, 101], [0, 101, 100]], "eigenvalue -1"),
        ([[1e8, 0, 0], [0, 100, 90], [0, 0, 100]], r"\(1, 2\) and \(2, 1\) differ by 90"),
        ([[1e8, 90, 0], [0, 100, 0], [0, 0, 100]], "differ by 90"),
    ],
)
def test_a_large_entry_excuses_no_fault_in_a_small_one(config, value, cause):
    with pytest.raises(am.ManifoldInputError, match=cause):
        read(config, value)


def test_a_small_entry_outside_the_domain_is_not_moved_for_a_large_one():
    value = np.diag([1e8, 100, 0.5])
    np.testing.assert_array_equal(read(WIDE, value), value)


@pytest.mark.parametrize(
    "spell", [np.float64, np.float32, lambda matrix: matrix.round(5)], ids=["64", "32", "decimals"]
)
def test_singular_covariances_all_get_one_verdict(spell):
    rng, strict = np.random.default_rng(0), am.SPDParameterConfig("k", 3, (0.01, 100))
    for _ in range(40):
        covariance = np.cov(rng.normal(size=(3, 3)))
        with pytest.raises(am.ManifoldInputError, match="singular"):
            read(strict, spell(covariance))
        correlation = spell(np.corrcoef(rng.normal(size=(3, 3))))
        found = read(am.CorrelationParameterConfig("k", 3, 0), correlation)
        np.testing.assert_allclose(found, correlation, atol=1e-4)


@pytest.mark.filterwarnings("ignore::ax_manifold.ManifoldWarning")
@pytest.mark.parametrize("spell", [np.float32, lambda matrix: matrix.round(2)], ids=["32", "2"])
@pytest.mark.parametrize("bounds", [(0.001, 1), (1, 1e4), (1, 1e9)])
def test_a_rounded_matrix_on_the_bounds_is_moved_inside(spell, bounds):
    config, (low, high) = am.SPDParameterConfig("k", 3, bounds), bounds
    for axes in ortho_group.rvs(3, 20, random_state=0):
        exact = (axes * [low, low, high]) @ axes.T
        values = np.linalg.eigvalsh(read(config, spell((exact + exact.T) / 2)))
        assert low * (1 - 1e-5) <= values[0] and values[-1] <= high * (1 + 1e-8)


def test_many_correlations_excuse_no_contradiction_among_a_few():
    value = np.eye(40)
    value[:3, :3] = 1.55 * np.eye(3) - 0.55
    with pytest.raises(am.ManifoldInputError, match="contradict"):
        read(am.CorrelationParameterConfig("k", 40), value)
