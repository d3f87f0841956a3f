import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import pytest

import ax_manifold as am
from tests.helpers import CONFIGS, make_client

SPHERE = CONFIGS["sphere"]


def statuses(client):
    return client.summarize()["trial_status"].tolist()


def height(p):
    return {"cost": float(1 + p["u"][2])}


def test_in_process_with_a_progress_bar(capsys):
    client = make_client([SPHERE])
    client.optimize(height, 12)
    assert statuses(client) == ["COMPLETED"] * 12
    assert height(client.get_best_parameterization()[0])["cost"] < 1e-2
    assert "12/12" in capsys.readouterr().err


def test_a_trial_that_raises_or_returns_nonsense_is_marked_failed():
    client, results = make_client([SPHERE]), iter([0.5, "high", 1, 0, (0.2, 0.1), 0.3, 0.4])

    def measure(p):
        result = next(results)
        return result if result != 0 else 1 / 0

    with pytest.warns(am.ManifoldWarning, match="failed"):
        client.optimize(measure, 7)
    assert [i for i, status in enumerate(statuses(client)) if status == "FAILED"] == [1, 3]
    assert client._experiment.trials[3].status_reason == "ZeroDivisionError: division by zero"


def test_workers_are_refilled_as_they_finish():
    client, events = make_client([SPHERE]), []

    def measure(p):
        events.append("start")
        if len(events) == 1:  # the first trial outlasts all the others
            deadline = time.monotonic() + 60
            while len(events) < 9 and time.monotonic() < deadline:
                time.sleep(0.01)
            events.append("first ends")
        return height(p)

    client.optimize(measure, 9, parallelism=3)
    assert events[-1] == "first ends" and statuses(client) == ["COMPLETED"] * 9


def test_ctrl_c_keeps_all_that_finished_and_the_next_call_reruns_the_rest(request):
    # A shell starts its background jobs with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(partial(signal.signal, signal.SIGINT, before))
    client, seen = make_client([SPHERE]), []

    def measure(p):
        seen.append(p["u"].tolist())
        if len(seen) == 4:
            signal.raise_signal(signal.SIGINT)
        return height(p)

    with pytest.raises(KeyboardInterrupt):
        client.optimize(measure, 9)
    assert statuses(client) == ["COMPLETED"] * 3 + ["RUNNING"]
    client.optimize(measure, 3)
    assert statuses(client) == ["COMPLETED"] * 6 and seen[4] == seen[3]


def dies_once(marker, p):
    try:
        marker.mkdir()
    except FileExistsError:
        return {"cost": float(1 + p["u"][2])}
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.filterwarnings("ignore::ax_manifold.ManifoldWarning")
def test_a_process_pool_whose_worker_dies(tmp_path):
    client = make_client([SPHERE])
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        client.optimize(partial(dies_once, tmp_path / "died"), 7, executor=pool)
    assert statuses(client) == ["FAILED"] + ["COMPLETED"] * 6
    assert "BrokenProcessPool" in client._experiment.trials[0].status_reason


@pytest.mark.filterwarnings("ignore::ax_manifold.ManifoldWarning")
def test_a_dask_cluster_whose_worker_is_killed(tmp_path):
    import distributed

    marker = tmp_path / "died"

    def measure(p):
        try:
            marker.mkdir()
        except FileExistsError:
            return {"cost": float(1 + p["u"][2])}
        os.kill(os.getpid(), signal.SIGKILL)

    client = make_client([SPHERE])
    # Dask would otherwise quietly run the trial again on another worker.
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"allowed_failures": 0, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as dask,
    ):
        client.optimize(measure, 10, parallelism=2, executor=dask.get_executor(pure=False))
    failed = [t for t in client._experiment.trials.values() if t.status.is_failed]
    assert 1 <= len(failed) <= 2 and "KilledWorker" in failed[0].status_reason
    assert statuses(client).count("COMPLETED") == 10 - len(failed)
