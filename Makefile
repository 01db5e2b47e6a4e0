# Each target makes the virtual environment that it needs. PYTHON chooses the interpreter (3.11 or later).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Installing skips byte-compiling, so Python must be free to do it for the modules that get used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo papers test test-long test-agents lint bench

demo: $(VENV)/core
	$(BIN)/python -m experiments.demo

papers: $(VENV)/core
	$(BIN)/python -m experiments $(ARGS)

# The tests already fill every core, so threads in the linear algebra would only compete.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --dist worksteal

test: $(VENV)/dev
	$(PYTEST) -m "not long" $(ARGS)

test-long: $(VENV)/dev
	$(PYTEST) -m long $(ARGS)

# Mesa's version depends on Python's: make test-agents PYTHON=python3.12 VENV=.venv-3.12
test-agents: $(VENV)/test
	$(BIN)/python -m pytest tests/agents $(ARGS)

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Every contender gets one core.
bench: $(VENV)/bench
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m experiments.benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/test $(VENV)/dev $(VENV)/bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$(@F)]"
	touch $@
