# Each target sets up what it needs, in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-long lint docs benchmark

demo: $(VENV)/has-package
	$(BIN)/bayes-rl run riverswim
	$(BIN)/bayes-rl explain models/tied_river_swim.py
	$(BIN)/bayes-rl run riverswim --prior models/tied_river_swim.py

test: $(VENV)/has-tools
	$(BIN)/pytest -q -n auto --dist worksteal -m "not long"

test-long: $(VENV)/has-tools
	$(BIN)/pytest -q -n auto -m long

lint: $(VENV)/has-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: $(VENV)/has-tools
	$(BIN)/pytest -q -n auto tests/manual_checks.py

benchmark: $(VENV)/has-package
	$(BIN)/python benchmarks/speed.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/has-tools: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ $(VENV)/has-package
