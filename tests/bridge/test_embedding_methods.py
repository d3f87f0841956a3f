import numpy as np
import pytest
import scipy.linalg
from ax import RangeParameterConfig

import ax_manifold as am
from tests.helpers import as_row, ask, assert_valid, cost, make_client, run

VECTOR = am.VectorParameterConfig("x", 40, (-1, 1))


def bowl(p):
    return float((p["x"][3] - 0.3) ** 2 + (p["x"][17] + 0.2) ** 2)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "hesbo"},
        {"method": "alebo"},
        *(
            {"method": "rembo", "mapping": mapping, "kernel": kernel}
            for mapping, kernel in [("gamma", "psi"), ("gamma", "y"), ("phi", "x"), ("phi", "y")]
        ),
    ],
    ids=str,
)
def test_fixed_embeddings_optimise_and_stay_on_their_embedding(options):
    client = make_client([VECTOR], latent_size=3, seed=1, **options)
    points = np.array([point["x"] for point in run(client, 24, bowl)])
    assert bowl(client.get_best_parameterization()[0]) < 0.04
    matrix = client.get_latent_space().projection
    for x in points[(np.abs(points) < 1).sum(1) > 3]:
        free = (np.abs(x) < 1) | (options["method"] != "rembo")
        y = np.linalg.lstsq(matrix[free], x[free])[0]
        np.testing.assert_allclose(np.clip(matrix @ y, -1, 1), x, atol=1e-7)


@pytest.mark.parametrize("method", ["rembo", "hesbo", "alebo", "cep_rembo"])
def test_earlier_results_are_modelled_where_they_are(method):
    client = make_client([VECTOR], method=method, latent_size=2)
    earlier = [{"x": x} for x in np.random.default_rng(0).uniform(-1, 1, (8, 40))]
    earlier[0]["x"][[3, 17]] = 0.3, -0.2
    earlier[1]["x"][0] = 7  # out of range, which must not stretch the embedding
    with pytest.warns(RuntimeWarning, match="out-of-design"):
        for point in earlier:
            client.complete_trial(client.attach_trial(point), {"cost": (bowl(point), 0.0)})
    for point in run(client, 3, lambda p: (bowl(p), 0.0)):
        assert_valid([VECTOR], point)
    predictions = [each["cost"][0] for each in client.predict(earlier)]
    assert predictions == pytest.approx([bowl(point) for point in earlier], abs=1e-3)
    assert np.array_equal(client.get_best_parameterization()[0]["x"], earlier[0]["x"])


@pytest.mark.parametrize("method", ["rembo", "hesbo", "alebo", "cep_rembo", "cep_hesbo"])
def test_any_bounds_log_scales_integers_and_constraints(method):
    configs = [RangeParameterConfig(f"a{i}", (10.0**i, 3 * 10.0**i), "float") for i in range(6)]
    configs += [
        RangeParameterConfig(f"n{i}", (1, 20), "int", scaling="log" if i % 2 else None)
        for i in range(4)
    ]
    configs += [RangeParameterConfig("rate", (1e-6, 1e-1), "float", scaling="log")]
    client = make_client(
        configs, constraints=["10 * a0 + a1 <= 25", "n0 + n2 <= 8"], method=method, latent_size=3
    )
    for p in run(client, 9):
        assert_valid(configs, p)
        assert 10 * p["a0"] + p["a1"] <= 25 + 1e-8 and p["n0"] + p["n2"] <= 8


def test_cep_draws_a_fresh_matrix_for_each_suggestion_even_within_a_batch():
    client = make_client([VECTOR], method="cep_hesbo", latent_size=2)
    points = run(client, 8, bowl)[5:] + list(client.get_next_trials(3).values())
    assert np.linalg.matrix_rank([point["x"] for point in points]) == 6


def test_a_thousand_parameters():
    config = am.VectorParameterConfig("x", 1000, (0, 5))
    for point in run(make_client([config], method="rembo", initialization_budget=3), 4):
        assert_valid([config], point)


def test_hd_gabo_recovers_from_a_bad_early_projection():
    frame = np.eye(12)[:, :3]

    def angle(p):
        z = p["u"] @ frame
        return float(1 - z @ [0.6, 0, 0.8] / np.linalg.norm(z) + 0.5 * z[1] ** 2 / (z @ z))

    client = make_client([am.SphereParameterConfig("u", 12)], method="hd_gabo", latent_size=3)
    # In these trials two useless components mimic the useful ones, which barely move.
    for z in np.random.default_rng(0).normal(size=(12, 3)):
        u = np.r_[0.02 * z, z, np.zeros(6)]
        client.complete_trial(
            client.attach_trial({"u": u / np.linalg.norm(u)}), {"cost": angle({"u": u})}
        )
    ask(client)
    assert scipy.linalg.subspace_angles(client.get_latent_space().projection, frame).min() > 0.3
    assert min(map(angle, run(client, 45, angle))) < 1e-2


@pytest.mark.parametrize(
    ("config", "shape"),
    [(am.SphereParameterConfig("x", 7), (3,)), (am.SPDParameterConfig("x", 5, (1, 9)), (3, 3))],
)
def test_users_read_the_projection_and_the_latent_coordinates(config, shape):
    client = make_client(
        [config, RangeParameterConfig("speed", (0, 1), "float")], method="hd_gabo", latent_size=3
    )
    points = run(client, 9, cost)
    latent = client.get_latent_space()
    w, x = latent.projection, points[7]["x"]
    np.testing.assert_allclose(w.T @ w, np.eye(3), atol=1e-12)
    expected = w.T @ x @ w if len(shape) == 2 else w.T @ x / np.linalg.norm(w.T @ x)
    np.testing.assert_allclose(latent.coordinates[7], expected, atol=1e-12)
    assert len({tuple(as_row(point)) for point in points}) == 9


@pytest.mark.parametrize("method", ["cep_rembo", "cep_hesbo"])
def test_cep_searches_the_inside_of_a_large_box(method):
    config = am.VectorParameterConfig("x", 100, (-1, 1))
    client = make_client([config], method=method, latent_size=3)
    points = run(client, 16, lambda p: float(np.sum((p["x"] - 0.1) ** 2)))[5:]
    assert np.mean(np.abs([point["x"] for point in points]) > 0.999) < 0.35
