PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs format benchmark peers calibrate stress reseed

demo: $(VENV)/.installed
	$(BIN)/pystaneco demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict

format: $(VENV)/.installed-dev
	$(BIN)/ruff format .
	$(BIN)/python -m tools.stanc
	$(BIN)/python -m tools.stan_reference

benchmark: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks $(CASES)

peers: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[peers]"
	$(BIN)/python -m benchmarks.peers $(CASES)

calibrate: $(VENV)/.installed-dev
	$(BIN)/python -m calibration $(CASES)

stress: $(VENV)/.installed-dev
	$(BIN)/python -m stress $(CASES)

reseed: $(VENV)/.installed-dev
	for seed in 1 2 3 4 5; do $(BIN)/pytest -m stochastic --reseed $$seed || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
