"""Simulations and memory as the groups grow in number, by the default method and for the same ESS.

    python -m benchmarks.methods.many_groups [MODEL ...] [--groups N ...] [--particles N]

Each run has a process of its own, so as to measure how far it raises the peak memory.
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import omc_mpi
from benchmarks.methods.many_readings import RSS_UNIT
from benchmarks.support.markdown import header, row
from omc_mpi.numerics.arrays import Array
from omc_mpi.priors import LogNormal, Normal

READINGS_EACH = 3
TRUTH = np.array([1.0, 0.6])
AMPLE_BUDGET = 1_000_000  # With a budget, the particles are the ESS to aim for.


def levels(theta: Array, rng: np.random.Generator, groups: int) -> Array:
    return rng.normal(rng.normal(theta[0], theta[1], (groups, 1)), 0.7, (groups, READINGS_EACH)).ravel()


def counts(theta: Array, rng: np.random.Generator, groups: int) -> Array:
    return rng.poisson(rng.lognormal(theta[0], theta[1], (groups, 1)), (groups, READINGS_EACH)).ravel()


def censored(theta: Array, rng: np.random.Generator, groups: int) -> Array:
    return np.minimum(rng.lognormal(theta[0], theta[1], groups), 3.0)


SIMULATORS = {each.__name__: each for each in (levels, counts, censored)}


def measure(name: str, groups: int, particles: int) -> list[str]:
    def simulate(theta: Array, rng: np.random.Generator) -> Array:
        return SIMULATORS[name](theta, rng, groups)

    priors = {"typical": Normal(0, 2), "spread": LogNormal(0.5, 0.7)}
    model = omc_mpi.Model(simulate, priors, simulate(TRUTH, np.random.default_rng(0)))
    memory_before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    began = time.process_time()
    posterior = omc_mpi.sample(model, particles=particles, budget=AMPLE_BUDGET, seed=0, quiet=True)
    memory = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - memory_before) * RSS_UNIT
    return [
        f"`{name}`",
        f"{groups:,}",
        f"`{posterior.settings['method']}`",
        f"{posterior.simulations:,}",
        f"{posterior.ess:,.0f}",
        f"{memory / 2**20:,.0f}",
        f"{time.process_time() - began:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", default=list(SIMULATORS), metavar="MODEL", help="(default: all)")
    parser.add_argument("--groups", type=int, nargs="+", default=[30, 300])
    parser.add_argument("--particles", type=int, default=500)
    options = parser.parse_args()
    header("Model", "Groups", "Method", "Simulations", "ESS", "Added memory, MiB", "CPU s")
    with ProcessPoolExecutor(max_workers=1, max_tasks_per_child=1) as pool:
        for name in options.models:
            for groups in options.groups:
                row(*pool.submit(measure, name, groups, options.particles).result())


if __name__ == "__main__":
    main()
