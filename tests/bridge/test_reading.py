"""Nothing that is kept between suggestions can go stale, and a subset serves as well as all."""

import gc
import json

import numpy as np
import pandas as pd
import pytest
import torch
from ax import Client
from ax.core import ParameterConstraint
from ax.storage.json_store.encoder import object_to_json
from threadpoolctl import threadpool_info, threadpool_limits

import ax_manifold as am
from ax_manifold import progress
from ax_manifold.bridge import reading
from ax_manifold.bridge.strategy import specs_of
from ax_manifold.engine import subset
from ax_manifold.manifolds import Product, Sphere
from tests.helpers import CONFIGS, SPEED, TOOL, as_row, ask, make_client, run

SPHERE = CONFIGS["sphere"]


@pytest.mark.parametrize(
    "change",
    [
        lambda c: c._experiment.parameters["speed"].update_range(1.5, 1.6),
        lambda c: c._experiment.parameters["speed"].set_digits(1),
        lambda c: c._experiment.parameters["tool"].add_values(["laser"]),
        lambda c: c._experiment.search_space.disable_parameters({"speed": 1.0}),
        lambda c: c._experiment.search_space.add_parameter_constraints(
            [ParameterConstraint("u_0 + speed <= -0.5")]
        ),
        lambda c: c.update_parameters([am.SphereParameterConfig("u", 3, (0.5, 1))]),
        lambda c: c.attach_data(2, {"cost": -1.0}),
        lambda c: c.attach_data(2, {"cost": 0.5}, progression=3),
        lambda c: c._experiment.trials[6].mark_abandoned(unsafe=True),
    ],
)
def test_after_any_change_a_client_suggests_what_one_without_a_memory_does(change):
    points = []
    for forget in (False, True):
        client = make_client([SPHERE, SPEED, TOOL])
        run(client, 7)
        client.get_best_parameterization()
        change(client)
        # A copy: clearing an entry can free the owner of another, which then leaves the dict.
        for kept in list(reading._KEPT.values()) if forget else ():
            kept.clear()
        points.append(as_row(ask(client)[1]))
    assert np.array_equal(*points)


def test_what_is_kept_goes_with_its_experiment():
    gc.collect()
    before = len(reading._KEPT)
    run(make_client([SPHERE]), 6)
    for _ in range(3):
        gc.collect()
    assert len(reading._KEPT) <= before


def test_a_suggestion_leaves_the_threads_as_they_were():
    with threadpool_limits(2, "blas"):
        before = [each["num_threads"] for each in threadpool_info()]
        run(make_client([SPHERE]), 6)
        assert [each["num_threads"] for each in threadpool_info()] == before


def test_equal_factors_in_a_batch_give_what_each_gives_alone(generator):
    sphere = Sphere(3)
    together, apart = (
        Product([sphere, sphere, Sphere(2)]),
        Product([Sphere(3), Sphere(3), Sphere(2)]),
    )
    x, y = together.sample(8, generator).split(4)
    assert torch.allclose(together.embed(x), apart.embed(x))
    assert torch.allclose(together.logmap(x, y), apart.logmap(x, y))


def test_our_results_are_stored_as_ax_stores_them(tmp_path):
    client = make_client([SPHERE], "a, b")
    run(client, 4, lambda p: {"a": (p["u"][0], 0.1), "b": 1e6 * p["u"][1]})
    client.attach_data(1, {"a": 3.0}, progression=2)
    client.save_to_json_file(tmp_path / "a.json")

    def tables(experiment):
        entries = experiment["data_by_trial"].values()
        return [json.loads(entry["value"][0][1]["df"]["value"]) for entry in entries]

    ours = json.loads((tmp_path / "a.json").read_text())["experiment"]
    assert tables(ours) == tables(object_to_json(client._experiment))
    loaded = [kind.load_from_json_file(tmp_path / "a.json") for kind in (am.ManifoldClient, Client)]
    pd.testing.assert_frame_equal(*(each._experiment.data.full_df for each in loaded), atol=1e-9)


def test_a_subset_holds_the_newest_the_best_and_the_far_corners(generator):
    sphere = Sphere(3)
    x = sphere.sample(3000, generator)
    height = x.numpy()[:, [2]]
    order = subset.ranking(height, (height - 0.5).clip(0))
    kept = subset.spread_around(sphere.balanced(x), order, 1, 400)
    assert x[order[0], 2] == x[x[:, 2] <= 0.5, 2].max()
    assert kept.sum() == 400 and kept[order[:40]].all() and kept[-60:].all()
    assert torch.cdist(x, x[kept]).amin(1).max() < 0.25


@pytest.mark.parametrize("objective", ["-cost", "-cost, other"])
def test_a_run_beyond_the_subset_goes_on_improving_and_resumes(objective, tmp_path):
    def measure(p):
        return {"cost": float(1 + p["u"][2]), "other": float(p["u"][0])}

    client, points = make_client([SPHERE], objective), Sphere(3).sample(150, torch.Generator())
    specs_of(client._generation_strategy)[-1].generator_kwargs["ablation"] = {"max_results": 40}
    client.attach_dataframe(pd.DataFrame({"u": u, **measure({"u": u})} for u in points.numpy()))
    best = min(measure(point)["cost"] for point in run(client, 8, measure))
    assert len(client._generation_strategy.adapter.generator.models["cost"].outcome.ids) == 40
    assert best < (1e-4 if objective == "-cost" else 0.5)
    client.save_to_json_file(tmp_path / "a.json")
    loaded = am.ManifoldClient.load_from_json_file(tmp_path / "a.json")
    assert np.array_equal(ask(client)[1]["u"], ask(loaded)[1]["u"])


def test_only_slow_work_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 1e3)
    client = make_client([SPHERE])
    run(client, 6)
    assert "Suggesting" not in capsys.readouterr().err
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    client.get_next_trials(3)
    assert "Suggesting" in capsys.readouterr().err
