"""SIGKILL at random moments, under every method: does any bit of any result change?

Each start is a fork of this process, which spares it the imports. It saves every 2 ms, so many kills strike a write.
"""

import argparse
import contextlib
import io
import itertools
import os
import random
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.special import ndtri

import omc_mpi
from benchmarks.support.markdown import header, row
from omc_mpi.methods import METHODS

KILLS_PER_RUN = 12
ARRAYS = ("theta", "weights", "log_weights", "index", "distance", "status", "particle_simulations")
FIGURES = ("rounds", "simulations", "warnings", "log_evidence", "complete")


def infer(method: str, seed: int, output: Path | None) -> omc_mpi.Posterior:
    """Seeds take turns in having a budget, and in drawing from `rng`."""
    u_dim = None if seed % 4 == 3 else 1

    def simulate(theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.where(theta > 0, theta, -3 * theta) + 0.3 * (ndtri(u) if u_dim else u.standard_normal())

    model = omc_mpi.Model(simulate, {"x": omc_mpi.priors.Normal(0, 2)}, [1.0], u_dim)
    options = {"method": method, "seed": seed, "particles": 300, "epsilon": [1, 0.3], "checkpoint_every": 2e-3}
    with contextlib.redirect_stderr(io.StringIO()):
        return omc_mpi.sample(model, output=output, budget=4000 if seed % 2 else None, **options)


def start(method: str, seed: int, output: Path, seconds: float) -> bool:
    """Whether the kill came before the run's end."""
    if (child := os.fork()) == 0:
        status = 1
        try:
            infer(method, seed, output)
            status = 0
        finally:
            os._exit(status)
    time.sleep(seconds)
    os.kill(child, signal.SIGKILL)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if code > 0:
        raise RuntimeError(f"A restart of {method} failed, with seed {seed}.")
    return code < 0


def measure(method: str, wanted: int, chance: random.Random) -> tuple[int, int, int, int]:
    kills = torn = changed = 0
    for seed in itertools.count():
        if kills >= wanted:
            break
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            whole = infer(method, seed, Path(folder, "whole.nc"))
            seconds, output = time.perf_counter() - began, Path(folder, "killed.nc")
            for kill in range(KILLS_PER_RUN):
                if not start(method, seed, output, chance.uniform(0, seconds * (kill + 3) / KILLS_PER_RUN / 2)):
                    break
                kills, torn = kills + 1, torn + any(Path(folder).rglob("*.tmp"))
            infer(method, seed, output)
            result = omc_mpi.load(output)
        same = all(np.array_equal(getattr(result, name), getattr(whole, name)) for name in ARRAYS)
        changed += not (same and all(getattr(result, name) == getattr(whole, name) for name in FIGURES))
    return seed, kills, torn, changed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    each, changed = -(-parser.parse_args().kills // len(METHODS)), 0
    os.environ["MPI4PY_LIBMPI"] = os.devnull  # A process that has started MPI must not fork.
    header("Method", "Runs", "Kills", "That left a half-written file", "Results changed")
    for method in METHODS:
        row(f"`{method}`", *(figures := measure(method, each, random.Random(method))))
        changed += figures[-1]
    return bool(changed)


if __name__ == "__main__":
    sys.exit(main())
