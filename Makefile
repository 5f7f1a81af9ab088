PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-lowest lint docs benchmarks

demo: $(VENV)/.installed
	$(BIN)/streamcit demo

# The tests start many processes, and each would compile the source if Python kept no bytecode.
test: $(VENV)/.installed-dev
	$(BIN)/python -m compileall -q streamcit tests benchmarks examples
	$(BIN)/python -m pytest -q -n 3 --dist loadfile

# The same tests, with the lowest version of every package that pyproject.toml allows users.
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	$(PYTHON) .ci/lowest.py > build/lowest/constraints.txt
	build/lowest/bin/pip install --quiet --constraint build/lowest/constraints.txt --editable ".[test]"
	build/lowest/bin/python -m pytest -q -n 2 --dist loadfile

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# One of them: make benchmarks ONLY=speed
benchmarks: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks $(ONLY)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
