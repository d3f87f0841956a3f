"""A campaign, and a laboratory that fills in its sheets."""

import pandas as pd
import pytest
from ax import ChoiceParameterConfig, RangeParameterConfig

import ax_manifold as am
from ax_manifold.bridge.internals import rows_of
from ax_manifold.campaign.notes import step_of
from tests.helpers import make_client

PARTS = ["water", "oil", "wax"]
MIX = am.SimplexParameterConfig("mix", 3, component_names=PARTS, total=100)
HEAT = RangeParameterConfig("heat", (20, 90), "float")
GUM = ChoiceParameterConfig("gum", ["guar", "xanthan", "agar"], "str", is_ordered=False)


def campaign(configs=(MIX, HEAT, GUM), objective="foam", running=4, **options):
    client = make_client(list(configs), objective, method="random_search", **options)
    if running:
        client.get_next_trials(running)
    return client


def load(path):
    read = pd.read_csv if path.suffix == ".csv" else pd.read_excel
    return read(path).astype(object)


def store(frame, path):
    (frame.to_csv if path.suffix == ".csv" else frame.to_excel)(path, index=False)
    return path


def sheet_of(client, path):
    client.save_sheet(path)
    return load(path)


def settings(client):
    return [trial.arm.parameters for trial in client._experiment.trials.values()]


def statuses(client):
    """By their first letters."""
    return "".join(trial.status.name[0] for trial in client._experiment.trials.values())


def results(client, metric="foam"):
    """Each trial's last result. Ax's own frames of data are slow to build."""
    rows = sorted(rows_of(client._experiment.data), key=step_of)
    return {row.trial_index: row.mean for row in rows if row.metric_name == metric}


def trials_of(client):
    """The settings, results and status of each trial, by its index."""
    by_metric = {metric: results(client, metric) for metric in client._experiment.metrics}
    return {
        index: trial.arm.parameters
        | {metric: means.get(index) for metric, means in by_metric.items()}
        | {"trial_status": trial.status.name}
        for index, trial in client._experiment.trials.items()
    }


def state(client):
    by_metric = {metric: results(client, metric) for metric in client._experiment.metrics}
    return settings(client), statuses(client), by_metric


def attach(client, table, **options):
    """Attach a frame or a file, and check that doing so again changes nothing."""
    method = client.attach_dataframe if isinstance(table, pd.DataFrame) else client.attach_file
    indices, before = method(table, **options), state(client)
    assert method(table, **options) == indices
    assert state(client) == before
    return indices


def warns(text):
    return pytest.warns(am.ManifoldWarning, match=text)
