"""CPU time per effective sample on series with a hidden state, beside the PMMH of the `particles` package.

    python -m benchmarks.peers.series FOLDER [NAME ...] [--seed N] [--iterations N]

The models and budgets are those of benchmarks/methods/series.py. A chain's ESS is ArviZ's, averaged over parameters.
"""

import argparse
import json
from pathlib import Path

import arviz
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.methods import series
from benchmarks.peers.environment import run_peers
from benchmarks.support.markdown import header, row
from benchmarks.support.running import infer
from omc_mpi.numerics.arrays import Array

MODELS = ("nile", "returns", "ricker_counts")


def compare(folder: Path, name: str, *, iterations: int, seed: int) -> None:
    model = series.load(folder, name).model
    draws = np.loadtxt(folder / f"latent/reference/{name}.csv", delimiter=",", skiprows=1)

    def show(sampler: str, mean: Array, *, simulations: int, ess: float, seconds: float) -> None:
        shift = np.abs((mean - draws.mean(axis=0)) / draws.std(axis=0)).max()
        figures = (f"{simulations:,}", f"{ess:,.0f}", f"{seconds:.0f}", f"{1000 * seconds / ess:.0f}", f"{shift:.2f}")
        row(f"`{name}`", sampler, *figures)

    with threadpool_limits(1):
        ours, seconds = infer(model, "auto", series.GOALS[name].budget, seed)
    show("omc-mpi", ours.mean(), simulations=ours.simulations, ess=ours.ess, seconds=seconds)

    given = json.dumps([each.tolist() for each in (model.observed, draws.mean(axis=0), np.cov(draws.T))])
    theirs = run_peers("series_rivals", name, given, iterations, seed, suffix="-series")
    chain = np.array(theirs["theta"])
    ess = float(np.mean([arviz.ess(column[None]) for column in chain.T]))
    show("PMMH", chain.mean(axis=0), simulations=iterations * theirs["particles"], ess=ess, seconds=theirs["seconds"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=MODELS, help=f"of: {', '.join(MODELS)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--iterations", type=int, default=2000)
    options = parser.parse_args()
    header("Model", "Sampler", "Simulations", "ESS", "CPU s", "CPU ms per effective sample", "Worst mean, in sds")
    for name in options.names:
        compare(options.folder, name, iterations=options.iterations, seed=options.seed)


if __name__ == "__main__":
    main()
