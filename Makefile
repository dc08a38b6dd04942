PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist loadscope

.PHONY: demo test test-slow test-all test-programs test-cmdstan lint docs format benchmark peers calibrate stress reseed

demo: $(VENV)/.installed
	$(BIN)/pystaneco demo

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow

test-all: $(VENV)/.installed-dev
	$(PYTEST)

# These two need CmdStan. `.ci/with-cmdstan make test-programs` installs it.
test-programs: $(VENV)/.installed-dev
	$(if $(CMDSTAN),,$(error Set CMDSTAN, or activate a conda environment that has it))
	$(PYTEST) --dist worksteal tests/engines/test_on_cmdstan.py

test-cmdstan: $(VENV)/.installed-dev
	$(if $(CMDSTAN),,$(error Set CMDSTAN, or activate a conda environment that has it))
	$(PYTEST) -m "not on_cmdstan"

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
	for seed in 1 2 3 4 5; do \
	  echo "Seed $$seed: other data and other fits"; $(PYTEST) -m "stochastic and not pinned_data" --reseed $$seed || exit 1; \
	  echo "Seed $$seed: the same data, and other fits"; $(PYTEST) -m pinned_data --reseed $$seed || exit 1; \
	done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
