"""`--method exact` on the linked normal, Lotka-Volterra and the lynx and hare, against their right answers.

    python -m benchmarks.methods.exact STAN_DRAWS.csv

The file holds posteriordb's reference draws for the lynx and hare, with a header and the example's column order.
"""

import argparse
import time
from pathlib import Path

import numpy as np

import omc_mpi
from benchmarks.support.answers import ROOT, exact_answer, reference_draws
from benchmarks.support.markdown import header, row
from omc_mpi.results.agreement import Reference, disagreement


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stan_draws", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    stan = Reference.from_draws(np.loadtxt(options.stan_draws, delimiter=",", skiprows=1))
    cases = (
        ("linked-normal", None, exact_answer("linked-normal")),
        ("lotka-volterra", 600_000, Reference.from_draws(*reference_draws("lotka-volterra-exact"))),
        (ROOT / "examples" / "lynx_hare.py", None, stan),
    )
    header("Problem", "`--budget`", "ESS", "KS", "Simulations", "CPU s")
    for model, budget, reference in cases:
        began = time.process_time()
        posterior = omc_mpi.sample(model, method="exact", budget=budget, seed=options.seed, quiet=True)
        figures = f"{posterior.ess:.0f}", f"{disagreement(posterior, reference):.2f}", f"{posterior.simulations:,}"
        row(f"`{Path(model).name}`", budget or "none", *figures, f"{time.process_time() - began:.1f}")


if __name__ == "__main__":
    main()
