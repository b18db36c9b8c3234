PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

# Each target installs only the extras of setup.cfg that it needs.
EXTRAS_run := mpich,plot
EXTRAS_test := mpich,plot,xarray,jax,test
EXTRAS_lint := plot,lint
EXTRAS_docs := docs

.PHONY: run test test-long test-slurm lint docs benchmark
.NOTPARALLEL: # Two pips must not write to one environment.

.venv/installed-%: setup.cfg
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[$(EXTRAS_$*)]"
	touch $@

run: .venv/installed-run
	$(BIN)/mpirun -n 2 $(BIN)/python run_omc.py --model examples/influenza.py --budget 10000 --predictive 300
	$(BIN)/omc-mpi plot influenza.nc

# Many tests wait for ranks, so three at a time fill two cores.
PYTEST := $(BIN)/python -m pytest --quiet --numprocesses 3 --dist worksteal

test: .venv/installed-test
	$(PYTEST)

test-long: .venv/installed-test
	$(PYTEST) -m long

# These mostly wait, so many run at once.
test-slurm: .venv/installed-test
	tests/with-slurm $(BIN)/python -m pytest --quiet -m slurm --numprocesses 6 --maxschedchunk 1 tests/runtime/test_slurm.py

benchmark: .venv/installed-test
	$(BIN)/python -m benchmarks $(if $(SBIBM),--sbibm "$(SBIBM)") $(if $(FIELD),--field "$(FIELD)")

# Built afresh, since Sphinx reports a broken link only in the pages that it reads again.
docs: .venv/installed-docs
	rm -rf build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html"

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
