"""Heavy imports are inside the fixtures, since xdist's workers wait while its main process loads
this file."""

import gc
import logging
import os
import shutil
import socket
import subprocess
import tempfile
import uuid
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest

os.environ["OMP_NUM_THREADS"] = "1"


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector from walking again and again through all that is imported."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session", autouse=True)
def quiet_and_on_one_thread():
    import torch
    from ax.utils.common.logger import set_ax_logger_levels

    torch.set_num_threads(1)
    set_ax_logger_levels(logging.ERROR)


@pytest.fixture
def generator():
    import torch

    return torch.Generator().manual_seed(0)


@pytest.fixture(scope="session")
def new_database():
    """A function that gives the URL of a new, empty database on a PostgreSQL server on loopback."""
    import psycopg2

    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
    if found[-1] is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("PostgreSQL is not installed")
    programs = Path(found[-1]).parent
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def create():
        address, name = f"ax@127.0.0.1:{port}", f"test_{uuid.uuid4().hex}"
        with closing(psycopg2.connect(f"postgresql://{address}/postgres")) as connection:
            connection.autocommit = True
            connection.cursor().execute(f"CREATE DATABASE {name}")
        return f"postgresql+psycopg2://{address}/{name}"

    with tempfile.TemporaryDirectory() as folder:
        user = "postgres" if os.geteuid() == 0 else None  # the server refuses to run as root
        if user:
            shutil.chown(folder, user)
        call = partial(subprocess.run, check=True, user=user, cwd=folder, stdout=subprocess.DEVNULL)
        options = ["-U", "ax", "-A", "trust", "-E", "UTF8", "--no-sync"]
        call([programs / "initdb", "-D", "data", *options])
        settings = f"-h 127.0.0.1 -p {port} -k {folder} -F"
        call([programs / "pg_ctl", "-D", "data", "-l", "log", "-o", settings, "-w", "start"])
        yield create
        call([programs / "pg_ctl", "-D", "data", "-m", "immediate", "stop"])


@pytest.fixture
def database_server(new_database):
    """The URL of an empty database on that server."""
    return new_database()
