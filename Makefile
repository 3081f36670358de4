# Each target first installs the package into $(VENV), unless that is up to date.
VENV ?= .venv
PYTHON ?= python3
BIN = $(VENV)/bin

.PHONY: demo test lint docs pages pictures dist compare bench stress figure3 clean

demo: $(VENV)/.plot
	$(BIN)/python models/demand_response.py --picture output/demand_response.png

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

pages: $(VENV)/.dev
	$(BIN)/python docs/reference_pages.py
	$(BIN)/python -m baselines.figures

pictures: $(VENV)/.dev
	$(BIN)/python docs/pictures.py

# The wheel is built from the sdist, so a file that the sdist lacks shows here.
dist: $(VENV)/.dev
	rm -rf dist
	$(BIN)/python -m build
	$(BIN)/twine check --strict dist/*

compare: $(VENV)/.dev
	$(BIN)/python -m baselines.table2 --record

bench: $(VENV)/.dev
	$(BIN)/python -m baselines.bench --record

stress: $(VENV)/.dev
	$(BIN)/python -m tests.stress --record

figure3: $(VENV)/.dev
	$(BIN)/python -m baselines.figure3

clean:
	rm -rf build dist output site *.egg-info .*_cache .hypothesis

# Tests find mpiexec and pyomo on the path, as they would in an activated environment.
export PATH := $(abspath $(BIN)):$(PATH)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.plot: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[plot]"
	touch $@

$(VENV)/.dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[dev,mip,mpi,plot]"
	touch $@ $(VENV)/.plot
