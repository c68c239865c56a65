# Every target makes its own virtual environment. Choose the interpreter with PYTHON=..., and its folder with VENV=...
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# PETSc takes a quarter of an hour to build, so its environment outlives the checkout.
MPI_VENV ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/newtonx/mpi-py$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')

.PHONY: demo test test-strict test-all mpi-environment test-mpi thesis lint install-check docs gallery benchmark benchmark-field benchmark-startup

demo: $(VENV)/has-plot
	$(BIN)/newtonx solve problems/implicit_function.py --set n=40000 --summary

# Two workers fill two cores, so further BLAS threads would only spin.
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

# Compiling takes most of the tests' time, so XLA does not optimise here. It does in `test-all`.
UNOPTIMIZED = XLA_FLAGS=--xla_backend_optimization_level=0

test: $(VENV)/has-test
	$(UNOPTIMIZED) $(PYTEST) -m 'not slow' $(OPTIONS)

# Users may have JAX refuse implicit broadcasts and conversions, which our own traced code must survive.
test-strict: $(VENV)/has-test
	JAX_NUMPY_RANK_PROMOTION=raise JAX_NUMPY_DTYPE_PROMOTION=strict $(UNOPTIMIZED) $(PYTEST) -m 'not slow' $(OPTIONS) \
		$(patsubst %,tests/api/test_%.py,transformations traced_numbers implicit_function hessians sparse_jacobian trace one_mode)

test-all: $(VENV)/has-test
	$(PYTEST) $(OPTIONS)

mpi-environment:
	$(MAKE) VENV=$(MPI_VENV) $(MPI_VENV)/petsc-is-built

# Other checkouts share that environment, so this one is installed anew each time.
test-mpi: mpi-environment
	$(MPI_VENV)/bin/pip install -q -e '.[test,petsc]'
	PATH="$(MPI_VENV)/bin:$$PATH" NEWTONX_REQUIRE_MPI=1 pytest -q tests/mpi

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install-check: $(VENV)/has-lint
	bash .ci/check-install $(BIN)/python

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build
	@echo "Read it with: $(BIN)/python -m http.server --bind 127.0.0.1 --directory build/site"

gallery: $(VENV)/has-plot
	$(BIN)/python experiments/draw_gallery.py $(OPTIONS)

thesis: $(VENV)/has-plot
	$(BIN)/python experiments/reproduce_thesis.py $(OPTIONS)

benchmark: $(VENV)/has-bench
	$(BIN)/python experiments/benchmark.py $(OPTIONS)

benchmark-field: $(VENV)/has-bench
	$(BIN)/python experiments/benchmark_field.py $(OPTIONS)

benchmark-startup: $(VENV)/has-plot
	$(BIN)/python experiments/benchmark_startup.py $(OPTIONS)

# Debian's Python may lack ensurepip. The pip of the outer interpreter can then fill the environment.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "newtonx needs Python 3.11 or later")'
	$(PYTHON) -m venv $(VENV) || { $(PYTHON) -m venv --without-pip $(VENV) && $(PYTHON) -m pip --python $(BIN)/python install -q pip; }

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[$*]'
	@touch $@

$(VENV)/petsc-is-built: | $(BIN)/pip
	bash .ci/install-petsc $(VENV)
	@touch $@
