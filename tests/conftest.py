import logging
import os
import shutil
import socket
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import pytest
import torch
from ax.utils.common.logger import set_ax_logger_levels

os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
set_ax_logger_levels(logging.ERROR)


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture
def database_server():
    """The URL of an empty database on a new PostgreSQL server on loopback."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
    if found[-1] is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("PostgreSQL is not installed")
    programs = Path(found[-1]).parent
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        user = "postgres" if os.geteuid() == 0 else None  # the server refuses to run as root
        if user:
            shutil.chown(folder, user)
        call = partial(subprocess.run, check=True, user=user, cwd=folder, stdout=subprocess.DEVNULL)
        call(
            [
                programs / "initdb",
                "-D",
                "data",
                "-U",
                "ax",
                "-A",
                "trust",
                "-E",
                "UTF8",
                "--no-sync",
            ]
        )
        settings = f"-h 127.0.0.1 -p {port} -k {folder} -F"
        call([programs / "pg_ctl", "-D", "data", "-l", "log", "-o", settings, "-w", "start"])
        yield f"postgresql+psycopg2://ax@127.0.0.1:{port}/postgres"
        call([programs / "pg_ctl", "-D", "data", "-m", "immediate", "stop"])
