"""Run the tutorials in full and store their outputs: `make tutorials`."""

import sys
from pathlib import Path

import nbformat
from jupyter_client import KernelManager
from nbclient import NotebookClient


def execute(path: Path, kernel: KernelManager | None = None) -> nbformat.NotebookNode:
    """The notebook after a run, less standard error, whose warnings name local files.

    It runs in a fresh kernel, unless one is given.
    """
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook, kernel, timeout=600, record_timing=False, coalesce_streams=True
    ).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        nbformat.write(execute(path), path)
