"""Nautilus on a likelihood written by hand, for hard.py. It runs in the peers' venv."""

import json
import runpy
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import nautilus
import numpy as np
from scipy import special

from omc_mpi.numerics.arrays import Array

LIVE_POINTS = 500  # A quarter of its default, which takes fewer calls and far less time.
WANTED_ESS = 5000  # As ours.


class Problem(NamedTuple):
    dim: int
    from_unit_cube: Callable[[Array], Array]
    log_likelihood: Callable[[Array], float]


def log_normal(errors: Array, sds: Array | float) -> float:
    """SciPy's would take longer than the model."""
    total = -np.sum((errors / sds) ** 2 / 2 + np.log(np.sqrt(2 * np.pi) * sds))
    return float(total) if np.isfinite(total) else -np.inf


def boehm(folder: Path) -> Problem:
    source = runpy.run_path(str(folder / "latent/boehm.py"))

    def log_likelihood(theta: Array) -> float:
        errors = source["READINGS"] - source["curves"](10 ** theta[:6])
        return log_normal(errors, sds=10 ** theta[6:, None])

    return Problem(dim=9, from_unit_cube=lambda u: 10 * u - 5, log_likelihood=log_likelihood)


def banana(folder: Path) -> Problem:
    def log_likelihood(x: Array) -> float:
        return log_normal(x[::2] ** 2 - x[1::2], sds=20**-0.5) + log_normal(x[::2] - 1, sds=2**-0.5)

    return Problem(dim=10, from_unit_cube=lambda u: 3 * special.ndtri(u), log_likelihood=log_likelihood)


def main(output: str, folder: str, name: str, seed: str) -> None:
    problem = {"boehm": boehm, "banana": banana}[name](Path(folder))
    problem.log_likelihood(np.zeros(problem.dim))  # Compiling is left out of the time.
    began = time.process_time()
    sampler = nautilus.Sampler(
        problem.from_unit_cube, problem.log_likelihood, n_dim=problem.dim, n_live=LIVE_POINTS, seed=int(seed)
    )
    sampler.run(n_eff=WANTED_ESS)
    theta, log_weights, _ = sampler.posterior()
    seconds = time.process_time() - began
    result = {
        "theta": theta.tolist(),
        "weights": special.softmax(log_weights).tolist(),
        "ess": float(sampler.n_eff),
        "log_evidence": float(sampler.log_z),
        "calls": int(sampler.n_like),
        "seconds": seconds,
    }
    Path(output).write_text(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
