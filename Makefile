PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PIP = $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: demo test lint docs tutorials clean

demo: $(VENV)/demo.stamp
	$(BIN)/python -m ax_manifold.benchmark.demo

test: $(VENV)/dev.stamp
	$(BIN)/pytest -n 2 --dist worksteal

lint: $(VENV)/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/dev.stamp
	$(BIN)/mkdocs build

# Runs the notebooks in full, and writes their outputs back.
tutorials: $(VENV)/dev.stamp
	$(BIN)/python tutorials/execute.py tutorials/*.ipynb

clean:
	rm -rf $(VENV) build dist *.egg-info

# torch comes first, so that no other package's open range decides which build is installed.
$(VENV)/torch.stamp: constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) torch
	touch $@

$(VENV)/demo.stamp: $(VENV)/torch.stamp pyproject.toml
	$(PIP) --editable ".[robots,plots]"
	touch $@

$(VENV)/dev.stamp: $(VENV)/torch.stamp pyproject.toml
	$(PIP) --editable ".[dev]"
	touch $@
