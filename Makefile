# Each target sets up what it needs in $(VENV). Python 3.11 or later must be installed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint benchmark

demo: $(VENV)/.sfd
	mkdir -p demo
	$(BIN)/sfd simulate demo/scene.npz --force
	$(BIN)/sfd decompose demo/scene.npz --sources 2 --plot demo/field.png --force
	$(BIN)/sfd decompose demo/scene.npz --plot demo/view.html --force

test: $(VENV)/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 --durations 10

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.dev
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.sfd: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.sfd
