"""Whether `omc` is steady on the paper's M/G/1 queue, whose Jacobian is at times nearly singular.

    python -m benchmarks.methods.queue [--first 100] [--seeds 20]

Shift is the largest error of a mean, in sds of the ABC posterior at ε = 0.1.
"""

import argparse

import numpy as np

import omc_mpi
from benchmarks.support import markdown
from benchmarks.support.answers import reference_draws

PARTICLES = 5000
LEAST_ESS = 250
LARGEST_SHIFT = 0.5
STEADY_SHARE = 0.95  # Of the seeds.


def shift(posterior: omc_mpi.Posterior) -> float:
    draws, weights = reference_draws("mg1-abc-eps0.1")
    mean = np.average(draws, axis=0, weights=weights)
    sd = np.sqrt(np.average((draws - mean) ** 2, axis=0, weights=weights))
    return float(np.max(np.abs(posterior.mean() - mean) / sd))


def measure(seed: int) -> bool:
    """Prints a row, and returns whether the run is good."""
    posterior = omc_mpi.sample("mg1", method="omc", particles=PARTICLES, seed=seed, quiet=True)
    error = shift(posterior)
    markdown.row(seed, f"{posterior.ess:.0f}", f"{error:.2f}", f"{posterior.simulations / PARTICLES:.2f}")
    return posterior.ess > LEAST_ESS and error < LARGEST_SHIFT


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    markdown.header("Seed", "ESS", "Shift", "Simulations per particle")
    good = sum(measure(options.first + number) for number in range(options.seeds))
    print(f"\n{good} of {options.seeds} seeds have an ESS above {LEAST_ESS} and a shift below {LARGEST_SHIFT}.")
    return 0 if good / options.seeds >= STEADY_SHARE else 1


if __name__ == "__main__":
    raise SystemExit(main())
