# Every target makes its own virtual environment. Choose the interpreter with PYTHON=..., and its folder with VENV=...
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test thesis lint wheel-check benchmark

demo: $(VENV)/has-plot
	$(BIN)/newtonx inspect problems/implicit_function.py --set n=40000
	$(BIN)/newtonx solve problems/implicit_function.py --set n=40000

test: $(VENV)/has-test
	$(BIN)/pytest -q -n 2

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: $(VENV)/has-lint
	bash .ci/check-wheel $(BIN)/python

thesis: $(VENV)/has-plot
	$(BIN)/python experiments/reproduce_thesis.py $(OPTIONS)

benchmark: $(VENV)/has-bench
	$(BIN)/python experiments/benchmark.py $(OPTIONS)

# Debian's Python may lack ensurepip. The pip of the outer interpreter can then fill the environment.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "newtonx needs Python 3.11 or later")'
	$(PYTHON) -m venv $(VENV) || { $(PYTHON) -m venv --without-pip $(VENV) && $(PYTHON) -m pip --python $(BIN)/python install -q pip; }

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[$*]'
	@touch $@
