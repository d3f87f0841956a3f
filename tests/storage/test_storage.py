import os
import shutil
import signal
import sqlite3
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from itertools import cycle
from pathlib import Path

import geoopt
import numpy as np
import pytest
from ax import Client
from ax.api.configs import DerivedParameterConfig, StorageConfig
from ax.service.ax_client import AxClient, ObjectiveProperties
from ax.storage.sqa_store.structs import DBSettings

import ax_manifold as am
from ax_manifold.engine.methods import method_of
from ax_manifold.storage import prepare_database
from tests.helpers import (
    CONFIGS,
    METHOD_SPACES,
    RESTRICTED,
    SPEED,
    TOOL,
    as_row,
    ask,
    assert_valid,
    cost,
    make_client,
    run,
)
from tests.processes import in_new_process

FIXTURES = Path(__file__).parents[1] / "fixtures"
SPHERE = CONFIGS["sphere"]
EVERY_KIND = [*CONFIGS.values(), *RESTRICTED.values(), SPEED, TOOL]
RESUME = """
import ax_manifold
from ax import Client
from ax.api.configs import StorageConfig
from ax.service.ax_client import AxClient
from ax.storage.sqa_store.structs import DBSettings

CLIENTS = {"manifold": ax_manifold.ManifoldClient, "stock": Client, "service": AxClient}
result = {}
for name, (kind, stores) in cases.items():
    result[name] = []
    for store in stores:
        if store == "json":
            client = CLIENTS[kind].load_from_json_file(name + ".json")
        elif kind == "service":
            client = AxClient(db_settings=DBSettings(url=url))
            client.load_experiment_from_database(name)
        else:
            client = CLIENTS[kind].load_from_database(name, StorageConfig(url=url))
        if kind == "service":
            point = client.get_next_trial()[0]
        else:
            point = client.get_next_trials(1).popitem()[1]
        result[name].append(client.space.flatten(point) if kind == "manifold" else point)
"""
JSON, SQL, BOTH = ["json"], ["sql"], ["json", "sql"]


def stored_client(kind, name, configs, method, url):
    """Run six trials, save them, and return what the client would suggest next."""
    space, config = am.ManifoldSpace(configs), url and prepare_database(StorageConfig(url=url))
    strategy = am.manifold_generation_strategy(space, method, initialization_budget=4)
    if kind == "service":
        settings = url and DBSettings(url=url)
        client = AxClient(strategy, settings, random_seed=1, verbose_logging=False)
        client.create_experiment(
            space.parameter_dicts(), name, objectives={"cost": ObjectiveProperties(minimize=True)}
        )
        for _ in range(6):
            flat, index = client.get_next_trial()
            client.complete_trial(index, cost(flat))
        experiment = client.experiment
    else:
        client = (Client if kind == "stock" else am.ManifoldClient)(config, random_seed=1)
        client.configure_experiment(
            space.parameter_configs() if kind == "stock" else configs, name=name
        )
        client.configure_optimization("-cost")
        client.set_generation_strategy(strategy)
        run(client, 6)
        experiment = client._experiment
    client.save_to_json_file(f"{name}.json")
    return strategy.gen_single_trial(experiment).arms[0].parameters


def assert_resumes_in_a_new_process(cases, url):
    """Each case is a kind of client, the stores that it is loaded from, its configs and method."""
    names, expected = {}, {}
    for number, (kind, stores, configs, method) in enumerate(cases):
        names[name := f"{kind}_{method}_{number}"] = kind, stores
        point = stored_client(kind, name, configs, method, url if "sql" in stores else None)
        expected[name] = [point] * len(stores)
    assert in_new_process(RESUME, url=url, cases=names) == expected


def test_every_method_resumes_exactly_in_a_new_process(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Each method is loaded from both stores, and by our client and by one of Ax's.
    turns = cycle(
        [
            (("manifold", JSON), ("stock", SQL)),
            (("manifold", SQL), ("service", JSON)),
            (("manifold", JSON), ("service", SQL)),
            (("manifold", SQL), ("stock", JSON)),
        ]
    )
    cases = [
        (kind, stores, configs, method)
        for (method, configs), pair in zip(METHOD_SPACES.items(), turns, strict=False)
        for kind, stores in pair
    ]
    assert_resumes_in_a_new_process(cases, f"sqlite:///{tmp_path}/a.db")


def test_every_type_resumes_exactly_in_a_new_process(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    loads = {"manifold": BOTH, "stock": SQL, "service": JSON}
    cases = [(kind, stores, EVERY_KIND, "ebo") for kind, stores in loads.items()]
    assert_resumes_in_a_new_process(cases, f"sqlite:///{tmp_path}/a.db")


def test_a_database_server(database_server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cases = [
        ("manifold", SQL, EVERY_KIND, "auto"),
        ("stock", SQL, METHOD_SPACES["hd_gabo"], "hd_gabo"),
    ]
    assert_resumes_in_a_new_process(cases, database_server)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("store", ["json", "sql"])
def test_a_run_reloaded_at_every_step_repeats_the_uninterrupted_one(store, scale, tmp_path):
    def measure(p):
        return scale * cost(p)

    expected = run(make_client([SPHERE]), 8, measure)
    config = StorageConfig(url=f"sqlite:///{tmp_path}/a.db") if store == "sql" else None
    client = am.ManifoldClient(config, random_seed=0)
    client.configure_experiment([SPHERE], name="a")
    client.configure_optimization("-cost")
    for number, point in enumerate(expected):
        if store == "json":
            client.save_to_json_file(tmp_path / "a.json")
            client = am.ManifoldClient.load_from_json_file(tmp_path / "a.json")
        else:
            client = am.ManifoldClient.load_from_database("a", config)
        if number > 5:  # these work straight after loading, and change nothing
            best, _, index, _ = client.get_best_parameterization()
            mean, error = client.predict([best])[0]["cost"]
            assert abs(mean - measure(expected[index])) < error < 0.5 * scale
        assert np.array_equal(run(client, 1, measure)[0]["u"], point["u"])


def test_the_learned_projection_survives(tmp_path):
    client = make_client(METHOD_SPACES["hd_gabo"], method="hd_gabo")
    run(client, 10)
    client.save_to_json_file(tmp_path / "a.json")
    loaded = am.ManifoldClient.load_from_json_file(tmp_path / "a.json")
    assert np.array_equal(
        loaded.get_latent_space().projection, client.get_latent_space().projection
    )
    assert (tmp_path / "a.json").read_text().count('"memory"') <= 4  # old fits are dropped


def test_the_same_seed_gives_the_same_trials_in_another_process():
    code = """from tests.helpers import *
result = run(make_client([CONFIGS["vector"]], method="cep_rembo", seed=3), 7)[-1]["v"].tolist()"""
    points = [
        run(make_client([CONFIGS["vector"]], method="cep_rembo", seed=seed), 7)[-1]["v"].tolist()
        for seed in (3, 4)
    ]
    assert in_new_process(code) == points[0] != points[1]


def test_sqlite_is_the_default_and_clients_keep_to_their_own_databases(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    configs = [StorageConfig(), StorageConfig(url=f"sqlite:///{tmp_path}/other.db")]
    clients = [am.ManifoldClient(config) for config in configs]
    for count, client in enumerate(clients, 1):
        client.configure_experiment([SPHERE], name="a")
        client.configure_optimization("-cost")
        run(client, count)
    assert (tmp_path / "ax_manifold.db").exists()
    assert [len(am.ManifoldClient.load_from_database("a", c).summarize()) for c in configs] == [
        1,
        2,
    ]
    with pytest.raises(am.ManifoldInputError, match="already holds"):
        am.ManifoldClient(configs[1]).configure_experiment([SPHERE], name="a")


KILLED = """
import os, signal
from ax.api.configs import StorageConfig
import ax_manifold as am

client = am.ManifoldClient(StorageConfig(url=url), random_seed=0)
client.configure_experiment([am.SphereParameterConfig("u", 3)], name="a")
client.configure_optimization("-cost")
calls = iter(range(99))

def measure(p):
    return os.kill(os.getpid(), signal.SIGKILL) if next(calls) == 6 else float(p["u"][0])

client.optimize(measure, 20)
"""


def test_a_killed_run_resumes(tmp_path):
    url = f"sqlite:///{tmp_path}/a.db"
    with pytest.raises(BrokenProcessPool):
        in_new_process(KILLED, url=url)
    client = am.ManifoldClient.load_from_database("a", StorageConfig(url=url))
    client.optimize(lambda p: float(p["u"][0]), 2)
    assert client.summarize()["trial_status"].tolist() == ["COMPLETED"] * 8
    expected = run(make_client([SPHERE]), 8, lambda p: float(p["u"][0]))
    assert client.summarize()["u_0"].tolist() == [point["u"][0] for point in expected]


@pytest.mark.parametrize("how", ["error", "kill"])
def test_a_save_that_is_cut_short_leaves_the_earlier_snapshot(how, tmp_path):
    path, client = tmp_path / "a.json", make_client([SPHERE])
    run(client, 2)
    client.save_to_json_file(path)
    before = path.read_bytes()
    run(client, 1)
    if how == "error":
        client._experiment._properties["rig"] = object()
        with pytest.raises(Exception, match="not registered"):
            client.save_to_json_file(path)
    elif (child := os.fork()) == 0:
        os.fsync = lambda descriptor: os.kill(os.getpid(), signal.SIGKILL)
        client.save_to_json_file(path)
        os._exit(0)
    else:
        assert os.WIFSIGNALED(os.waitpid(child, 0)[1])
    assert path.read_bytes() == before


WITH_EXPRESSIONS = [
    SPHERE,
    SPEED,
    DerivedParameterConfig("double", "2 * speed", "float"),
    CONFIGS["vector"],
]


@pytest.fixture
def snapshot(tmp_path):
    client = make_client(WITH_EXPRESSIONS, "-cost", ["load (p50) <= 3"], ["speed + v_0 <= 3"])
    ask(client)
    client.save_to_json_file(tmp_path / "a.json")
    am.ManifoldClient.load_from_json_file(tmp_path / "a.json")
    return tmp_path / "a.json"


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text.replace('"version":4', '"version":9'), "version 9.*Upgrade"),
        (lambda text: text.replace('"version":4', '"version":"one"'), "damaged"),
        (lambda text: text.replace('"sphere"', '"cube"'), "damaged"),
        (lambda text: text.replace('"size":3', '"size":1000000000000'), "damaged"),
        (lambda text: text.replace('"size":3', '"size":4'), "no column 'u_3'"),
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "[]", "no snapshot"),
    ],
)
def test_a_newer_or_damaged_snapshot_gets_a_clear_error(snapshot, damage, cause):
    snapshot.write_text(damage(snapshot.read_text()))
    with pytest.raises(am.ManifoldInputError, match=cause):
        am.ManifoldClient.load_from_json_file(snapshot)


@pytest.mark.parametrize(
    "field", ['"expression":"', '"expression_str":"', '"inequality":"', '"name":"load']
)
def test_loading_executes_nothing(snapshot, field, capsys):
    text, (start, name) = snapshot.read_text(), field.rsplit('"', 1)
    assert field in text
    snapshot.write_text(text.replace(field, f'{start}"print(4 * 10 + 2, 0) or {name}'))
    with pytest.raises(am.ManifoldInputError, match="more than arithmetic"):
        am.ManifoldClient.load_from_json_file(snapshot)
    assert "42" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("table", "column", "text"),
    [
        ("metric_v2", "properties", "wear"),
        ("metric_v2", "name", "load"),
        ("parameter_v2", "expression_str", "speed"),
        ("parameter_constraint_v2", "constraint_dict", "speed"),
    ],
)
def test_loading_from_a_database_executes_nothing(table, column, text, tmp_path, capsys):
    config = StorageConfig(url=f"sqlite:///{tmp_path / 'a.db'}")
    client = am.ManifoldClient(storage_config=config)
    client.configure_experiment(WITH_EXPRESSIONS, ["speed + v_0 <= 3"], name="rig")
    client.configure_optimization("-cost - 2 * wear", ["load (p50) <= 3"])
    am.ManifoldClient.load_from_database("rig", config)
    with closing(sqlite3.connect(tmp_path / "a.db")) as database, database:
        edit = f"UPDATE {table} SET {column} = replace({column}, ?1, ?2) WHERE instr({column}, ?1)"
        assert database.execute(edit, (text, f"(print(4 * 10 + 2, 0) or 1) * {text}")).rowcount
    with pytest.raises(am.ManifoldInputError, match="more than arithmetic"):
        am.ManifoldClient.load_from_database("rig", config)
    assert "42" not in capsys.readouterr().out


@pytest.mark.parametrize("store", ["json", "sql"])
@pytest.mark.parametrize("name", ["every_kind", "hd_gabo", "rembo"])
def test_format_1_still_opens_whole(name, store, tmp_path):
    """These files were written by the first release. Never write them again."""
    if store == "json":
        client = am.ManifoldClient.load_from_json_file(FIXTURES / f"format_1_{name}.json")
    else:
        copy = shutil.copy(FIXTURES / "format_1.sqlite", tmp_path)
        client = am.ManifoldClient.load_from_database(name, StorageConfig(url=f"sqlite:///{copy}"))
    configs, table = METHOD_SPACES.get(name, EVERY_KIND), client.summarize()
    assert client.space.arrays == am.ManifoldSpace(configs).arrays
    assert table["trial_status"].tolist() == ["COMPLETED"] * 7 + ["FAILED", "RUNNING"]
    points = [client.space.unflatten(t.arm.parameters) for t in client._experiment.trials.values()]
    assert table["cost"][:7].tolist() == pytest.approx(
        [cost(point) for point in points[:7]], abs=1e-9
    )
    point = ask(client)[1]
    assert_valid(configs, point)
    if name == "rembo":  # the embedding is the one that the stored trials lie on
        campaign = client._generation_strategy.adapter.campaign
        method = method_of(campaign.columns.model_manifold, campaign.options, campaign.state.seed)
        embedding = method.fixed_embedding(method.manifold)
        (x,) = embedding.domain.split(campaign.models.by_metric["cost"].outcome.data.x)
        assert embedding.in_inner_units(embedding.inner.residual, x).abs().max() < 1e-6
    assert not any(np.array_equal(as_row(point), as_row(old)) for old in points)


FORMAT_2 = [
    am.SimplexParameterConfig(
        "w", 4, (0, 60), total=100, step_size=0.5, max_nonzero=3, min_if_used=2
    ),
    am.RotationParameterConfig("q", symmetry="D3"),
    am.TorusParameterConfig("t", 2, [360, 120], low=[-180, 0]),
    am.CorrelationParameterConfig("r", 3),
    am.GeooptParameterConfig("h", geoopt.PoincareBall(c=0.5), (2,), radius=2.0),
]


@pytest.mark.parametrize("store", ["json", "sql"])
def test_format_2_still_opens_whole(store, tmp_path):
    """After nine trials, an update withdrew the saw. Never write these files again."""
    if store == "json":
        client = am.ManifoldClient.load_from_json_file(FIXTURES / "format_2.json")
    else:
        copy = shutil.copy(FIXTURES / "format_2.sqlite", tmp_path)
        client = am.ManifoldClient.load_from_database(
            "rules", StorageConfig(url=f"sqlite:///{copy}")
        )
    table = client.summarize()
    assert client.space.arrays == am.ManifoldSpace(FORMAT_2).arrays and "saw" in set(table["tool"])
    assert table["trial_status"].tolist() == ["COMPLETED"] * 7 + ["FAILED", "RUNNING"]
    points = [client.space.unflatten(t.arm.parameters) for t in client._experiment.trials.values()]
    assert table["yield"][:7].tolist() == pytest.approx([cost(p) for p in points[:7]], abs=1e-9)
    for point in client.get_next_trials(2).values():
        assert_valid(FORMAT_2[:4], point)
        assert point["tool"] != "saw" and point["w"][0] * point["speed"] <= 5 <= point["w"][1]


FORMAT_3 = [
    am.SimplexParameterConfig("mix", 3, component_names=["water", "oil", "wax"], total=100),
    am.DescribedChoiceParameterConfig("gum", {"guar": [1, 7], "agar": [2, None], "tara": [4, 5]}),
    am.TaskParameterConfig("year", [2025, 2026], 2026),
    am.FidelityParameterConfig("rig", {"bench": 1, "plant": 4}, "plant"),
]
FORMULAS = "-abs(foam - 2) - oil / 100", ["0 <= foam <= 9"]


@pytest.mark.parametrize("store", ["json", "sql"])
def test_format_3_still_opens_whole(store, tmp_path):
    """Three trials of 2025, then seven of the target. Never write these files again."""
    if store == "json":
        client = am.ManifoldClient.load_from_json_file(FIXTURES / "format_3.json")
    else:
        copy = shutil.copy(FIXTURES / "format_3.sqlite", tmp_path)
        config = StorageConfig(url=f"sqlite:///{copy}")
        client = am.ManifoldClient.load_from_database("knowledge", config)
    table, objective = client.summarize(), client._experiment.optimization_config.objective
    assert list(client.space.parameters) == FORMAT_3
    assert (objective.expression, list(objective.goals.texts)) == FORMULAS
    assert table["year"].tolist() == [2025] * 3 + [2026] * 7
    points = [client.space.unflatten(t.arm.parameters) for t in client._experiment.trials.values()]
    assert table["foam"][:9].tolist() == pytest.approx([cost(p) for p in points[:9]], abs=1e-9)
    assert ask(client)[1]["year"] == 2026
