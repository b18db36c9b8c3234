PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

.PHONY: run test test-slurm lint benchmark

.venv/installed: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[mpich,plot,xarray,jax,dev]"
	touch $@

run: .venv/installed
	$(BIN)/mpirun -n 2 $(BIN)/python run_omc.py --model examples/air_conditioning.py

test: .venv/installed
	$(BIN)/python -m pytest --quiet --numprocesses 2

test-slurm: .venv/installed
	tests/with-slurm $(BIN)/python -m pytest --quiet -m slurm

benchmark: .venv/installed
	$(BIN)/python -m benchmarks $(if $(SBIBM),--sbibm "$(SBIBM)") $(if $(FIELD),--field "$(FIELD)")

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
