"""Whether the ABC samplers agree with the ABC posterior at their ε, and so whether their ESS is honest.

    python -m benchmarks.methods.abc_agreement [--seeds 10] [--particles 2000] [--methods ...] [--problems ...]

The ratio is the KS distance over its limit. Independent draws from the right answer average 0.39 on one parameter,
and pass 1 once in 10,000 runs.
"""

import argparse

import numpy as np

import omc_mpi
from benchmarks.support import markdown
from omc_mpi.paper.answers import FORMULAS, answer
from omc_mpi.problems import PROBLEMS
from omc_mpi.results.agreement import disagreement

SAMPLERS = ("rejection", "importance", "smc", "aw-smc")


def measure(problem: str, method: str, particles: int, seeds: int) -> bool:
    """Prints a row, and returns whether every seed agreed."""
    runs = [omc_mpi.sample(problem, method=method, particles=particles, seed=seed, quiet=True) for seed in range(seeds)]
    ratios = [disagreement(run, answer(problem, run.epsilon)) for run in runs]
    cost = np.mean([run.simulations / run.ess for run in runs])
    markdown.row(problem, method, f"{cost:.0f}", f"{np.mean(ratios):.2f}", f"{max(ratios):.2f}")
    return max(ratios) < 1


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--particles", type=int, default=2000)
    parser.add_argument("--methods", nargs="+", choices=SAMPLERS, default=SAMPLERS)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    options = parser.parse_args()
    markdown.header("Problem", "Method", "Simulations per effective sample", "Mean ratio", "Worst ratio")
    agreed = True
    for problem in options.problems:
        for method in options.methods:
            if method != "rejection" or problem in FORMULAS:
                agreed &= measure(problem, method, options.particles, options.seeds)
    return 0 if agreed else 1


if __name__ == "__main__":
    raise SystemExit(main())
