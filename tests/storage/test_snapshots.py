"""Snapshots that were edited or reformatted, and objectives that a store would change."""

import json

import numpy as np
import pandas as pd
import pytest
from ax import RangeParameterConfig
from ax.api.configs import StorageConfig

import ax_manifold as am
from tests.helpers import CONFIGS, as_row, ask, make_client, run

SPHERE = CONFIGS["sphere"]


def test_stored_bounds_in_percent_open_with_a_warning(tmp_path):
    path = tmp_path / "a.json"
    make_client([am.SimplexParameterConfig("mix", 2, (0, 1))]).save_to_json_file(path)
    text = path.read_text().replace('"version":4', '"version":1')
    path.write_text(text.replace("[[0.0,1.0],[0.0,1.0]]", "[[0.0,60.0],[0.0,70.0]]"))
    with pytest.warns(am.ManifoldWarning, match=r"'mix'.*percentages"):
        assert ask(am.ManifoldClient.load_from_json_file(path))[1]["mix"].sum() == 1


@pytest.mark.parametrize(
    ("old", "new"), [('"-cost"', '"cost + 9**9**9*z"'), ('"count":1', f'"count":{10**15}')]
)
def test_a_snapshot_that_would_hang_is_refused(old, new, tmp_path):
    client, path = make_client([SPHERE]), tmp_path / "a.json"
    ask(client)
    client.save_to_json_file(path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(am.ManifoldInputError, match=r"digits|count"):
        ask(am.ManifoldClient.load_from_json_file(path))


def test_a_snapshot_survives_a_json_formatter(tmp_path):
    """Formatters sort keys, indent, write 1.0 as 1 and NaN as null."""
    configs = [
        CONFIGS["simplex"],
        CONFIGS["torus"],
        RangeParameterConfig("x", (0, 4), "float", 1.0),
    ]
    client, path = make_client(configs), tmp_path / "a.json"
    client.complete_trial(
        client.attach_baseline({"w": [1, 0, 0], "t": [0, 90], "x": 2}), {"cost": 3}
    )
    run(client, 11)
    client.save_to_json_file(path)
    loose = {
        "parse_float": lambda s: int(float(s)) if float(s).is_integer() else float(s),
        "parse_constant": lambda _: None,
    }
    text = json.dumps(json.loads(path.read_text(), **loose), indent=2, sort_keys=True)
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        path.write_text(text, encoding=encoding, newline="\r\n")
        loaded = am.ManifoldClient.load_from_json_file(path)
        pd.testing.assert_frame_equal(loaded.summarize(), client.summarize())
    assert np.array_equal(as_row(ask(loaded)[1]), as_row(ask(client)[1]))


def test_a_sum_that_a_database_would_lose_is_refused(tmp_path):
    client = am.ManifoldClient(StorageConfig(url=f"sqlite:///{tmp_path}/a.db"))
    client.configure_experiment([SPHERE], name="a")
    for objective in ("2 * yield - cost", "a + b, c"):
        with pytest.raises(am.ManifoldInputError, match="cannot hold the sum"):
            client.configure_optimization(objective)
