# Each target sets up what it needs, in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST = .venv-lowest

.PHONY: demo test test-long test-lowest lint docs benchmark

demo: $(VENV)/has-package
	$(BIN)/bayes-rl run riverswim
	$(BIN)/bayes-rl explain models/tied_river_swim.py
	$(BIN)/bayes-rl run riverswim --prior models/tied_river_swim.py

test: $(VENV)/has-tools
	$(BIN)/pytest -q -n auto --dist worksteal -m "not long"

test-long: $(VENV)/has-tools
	$(BIN)/pytest -q -n auto -m long

test-lowest: $(LOWEST)/has-lowest
	$(LOWEST)/bin/pytest -q -m "not long" tests/lowest/smoke.py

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

# Made afresh, so that nothing is left of earlier bounds. Few of its files are ever imported.
$(LOWEST)/has-lowest: pyproject.toml tests/lowest/pins.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) tests/lowest/pins.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install -q --no-compile -r $(LOWEST)/pins.txt -e . beartype hypothesis pytest
	touch $@
