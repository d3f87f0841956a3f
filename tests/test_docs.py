"""The README's and the manual's examples, and the tutorials, run as written."""

import ast
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    {"manifolds"},
    {"embeddings"},
    {"kernels"},
    {"models"},
    {"optim"},
    {"space", "parameters", "checks", "errors", "record", "progress", "expressions"}
    | {"hierarchy", "objectives", "rounding"},
    {"generators"},
    {"client", "runner", "strategy", "registry", "storage", "inputs", "latent", "best", "sheets"},
    {"analysis"},
    {"__init__"},
    {"benchmark"},
]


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


@pytest.mark.parametrize("path", sorted((ROOT / "tutorials").glob("*.ipynb")), ids=lambda p: p.stem)
def test_tutorials_run_in_short_mode(path, monkeypatch):
    monkeypatch.setenv("AX_MANIFOLD_SHORT", "1")
    notebook = runpy.run_path(str(ROOT / "tutorials/execute.py"))["execute"](path)
    assert notebook.cells[-1].outputs
    assert '"output_type": "stream"' in path.read_text()


def test_imports_go_downward_only():
    level = {name: number for number, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "ax_manifold").rglob("*.py"):
        own = level[path.relative_to(ROOT / "ax_manifold").parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                for name in node.names:
                    package, part, *_ = f"{node.module}.{name.name}".split(".")
                    assert package != "ax" or own > level["optim"], path
                    assert package != "ax_manifold" or level.get(part, level["__init__"]) <= own, (
                        path
                    )


def test_importing_changes_no_global_setting_and_loads_no_extra():
    code = """
import sys, torch, ax.api.client
def state():
    return torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist()
before = state()
import ax_manifold
assert state() == before
assert not {"ax.service.ax_client", "mujoco", "dipy", "gymnasium"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
