"""Calls and CPU time per effective sample on hard posteriors, beside Nautilus.

    python -m benchmarks.peers.hard FOLDER [NAME ...] [--seed N]

The folder is laid out as benchmarks/methods/hard.py says. Nautilus is given the likelihood by hand, and we the
simulator and a budget. Both aim at an ESS of 5,000, on one core.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.methods import hard
from benchmarks.peers.environment import run_peers
from benchmarks.support.markdown import header, row
from benchmarks.support.running import infer
from omc_mpi.numerics.arrays import Array
from omc_mpi.results.agreement import ks_distances

MODELS = ("boehm", "banana")
HEADINGS = ("Model", "Sampler", "Calls", "ESS", "CPU s", "Calls per ES", "CPU ms per ES", "Worst KS", "Evidence error")


class Result(NamedTuple):
    theta: Array
    weights: Array
    ess: float
    log_evidence: float | None
    calls: int
    seconds: float


def ours(problem: hard.Problem, budget: int, seed: int) -> Result:
    model = problem.model
    model.simulate(np.zeros(model.prior.dim), np.random.default_rng(seed))  # Compiling is left out of the time.
    with threadpool_limits(1):
        found, seconds = infer(model, "auto", budget, seed)
    return Result(found.theta, found.weights, found.ess, found.log_evidence, found.simulations, seconds)


def nautilus(folder: Path, name: str, seed: int) -> Result:
    result = Result(**run_peers("hard_rivals", folder.resolve(), name, seed))
    return result._replace(theta=np.array(result.theta), weights=np.array(result.weights))


def show(name: str, sampler: str, result: Result, problem: hard.Problem) -> None:
    error = np.inf if result.log_evidence is None else abs(result.log_evidence - problem.log_evidence)
    row(
        f"`{name}`",
        sampler,
        f"{result.calls:,}",
        f"{result.ess:,.0f}",
        f"{result.seconds:.0f}",
        f"{result.calls / result.ess:.1f}",
        f"{1000 * result.seconds / result.ess:.1f}",
        f"{ks_distances(result.theta, result.weights, problem.reference).max():.3f}",
        f"{error:.2f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=MODELS, help=f"of: {', '.join(MODELS)}")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    header(*HEADINGS)
    for name in options.names:
        problem = hard.load(options.folder, name)
        show(name, "omc-mpi", ours(problem, hard.GOALS[name].budget, options.seed), problem)
        show(name, "Nautilus", nautilus(options.folder, name, options.seed), problem)
    print("\nES: effective sample. KS: the Kolmogorov-Smirnov distance of a marginal from the reference.")


if __name__ == "__main__":
    main()
