"""A run with no option but a budget."""

import contextlib
import io
import time

import omc_mpi


def infer(model: omc_mpi.Model, method: str, budget: int, seed: int) -> tuple[omc_mpi.Posterior, float]:
    """Also its CPU seconds. Its warnings are left to the caller."""
    began = time.process_time()
    with contextlib.redirect_stderr(io.StringIO()):
        return omc_mpi.sample(model, method=method, budget=budget, seed=seed), time.process_time() - began
