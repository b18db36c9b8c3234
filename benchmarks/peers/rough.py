"""Simulations to get close on rough models, beside pyABC with its adaptive distance and ELFI's BSL.

    python -m benchmarks.peers.rough FOLDER

The folder is laid out as benchmarks/support/field.py says. Each sampler is looked at on a ladder of budgets. Its cost
is the first rung at which it is close and still is at the next, and a cell has each seed's.
"""

import argparse
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import omc_mpi
from benchmarks.peers.environment import run_peers
from benchmarks.support import field
from benchmarks.support.errors import Errors
from benchmarks.support.markdown import header, row
from benchmarks.support.running import infer

MODELS = ("gk7", "ricker", "birth_death")
FIRST_RUNG, RATIO = 500, 2**0.5


def ours(folder: Path, name: str, seed: int, most: int) -> Iterator[tuple[int, bool]]:
    """A fresh run on each rung."""
    model, draws = field.load(folder, name)
    for rung in itertools.count():
        if (budget := round(FIRST_RUNG * RATIO**rung)) > most:
            return
        try:
            posterior, _ = infer(model, "auto", budget, seed)
            yield posterior.simulations, Errors.of(posterior.theta, posterior.weights, draws).close
        except omc_mpi.RunError:
            yield budget, False


def cost(ladder: Iterable[tuple[int, bool]]) -> str:
    spent = 0
    for (first, close), (spent, still) in itertools.pairwise(ladder):  # noqa: B007
        if close and still:
            return f"{first:,}"
    return f"not by {spent:,}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=MODELS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--most", type=int, default=100_000, help="simulations, at which a sampler is given up")
    options = parser.parse_args()
    header("Model", "omc-mpi", "pyABC", "ELFI's BSL")
    for name in options.names:
        rivals = run_peers("rough_rivals", options.folder.resolve(), name, options.most, *options.seeds)
        own = [ours(options.folder, name, seed, options.most) for seed in options.seeds]
        row(f"`{name}`", *(" / ".join(map(cost, ladders)) for ladders in (own, *rivals)))


if __name__ == "__main__":
    main()
