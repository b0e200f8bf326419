# Each target sets up what it needs in $(VENV). Python 3.11 or later must be installed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Packages are installed without bytecode, so Python must keep what it compiles as it imports them.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test smoke lint docs benchmark

demo: $(VENV)/.sfd
	mkdir -p demo
	@printf "\n== The paper's networks, on two sources at 500 Hz\n"
	$(BIN)/sfd simulate demo/scene.npz --force
	$(BIN)/sfd decompose demo/scene.npz --method network --sources 2 --plot demo/field.png --force
	@printf "\n== Three talkers in a room; open demo/view.html to hear each\n"
	$(BIN)/sfd simulate demo/talk.wav --mics respeaker-usb --t60 0.4 --signal meeting --sources 3 --force
	$(BIN)/sfd separate demo/talk.wav demo/parts --mics respeaker-usb --plot demo/view.html --force

test: $(VENV)/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 --durations 10

# Every benchmark runs at a tiny size. That shows that it works, and its figures mean nothing.
smoke: $(VENV)/.dev
	$(BIN)/python -m benchmarks --small

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.dev
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.sfd: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[rooms]"
	touch $@

$(VENV)/.dev: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@ $(VENV)/.sfd
