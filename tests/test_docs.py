"""The README's and the manual's examples, and the tutorials, run as written."""

import os
import re
import runpy
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbformat.v4 import new_code_cell, new_notebook

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    exec("\n".join(examples(page)), names)
    if page.name == "README.md":
        assert names["simulate"](**names["best"]) < 0.1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.fixture(scope="module")
def kernel():
    """One for all tutorials: the imports take longer than most of them do."""
    manager = AsyncKernelManager()
    run_sync(manager.start_kernel)(env={**os.environ, "AX_MANIFOLD_SHORT": "1"})
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


@pytest.mark.parametrize("path", sorted((ROOT / "tutorials").glob("*.ipynb")), ids=lambda p: p.stem)
def test_tutorials_run_in_short_mode(path, kernel, tmp_path):
    execute = runpy.run_path(str(ROOT / "tutorials/execute.py"))["execute"]
    reset = new_notebook(cells=[new_code_cell("%reset -f")])  # no name comes from another tutorial
    nbformat.write(reset, tmp_path / "reset.ipynb")
    execute(tmp_path / "reset.ipynb", kernel)
    assert execute(path, kernel).cells[-1].outputs
    assert '"output_type": "stream"' in path.read_text()
