"""What the commands that read a run's output share."""

import argparse
import sys
from pathlib import Path

from omc_mpi.checkpoint.inspection import inspect_run
from omc_mpi.errors import InputError
from omc_mpi.results.posterior import Posterior


def add_run_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="FILE.nc", help="the run's --output; it need not have finished")


def warn(text: str) -> None:
    print(f"Warning: {text}", file=sys.stderr)


def best_on_disk(run: Path) -> Posterior:
    snapshot = inspect_run(run, warn)
    if snapshot.is_a_table:
        raise InputError(f"{run} is a table of simulations. Learn from it with: omc-mpi run --simulations {run}")
    if snapshot.posterior is None:
        raise InputError(f"No particle of {run} has a weight yet; the run is {snapshot.state}.")
    return snapshot.posterior


def posterior_of(run: Path) -> Posterior:
    """The best posterior on disk. Its warnings go to standard error, so that no picture or table hides them."""
    posterior = best_on_disk(run)
    if not posterior.complete:
        warn("This posterior is partial: the run has not finished.")
    for warning in posterior.warnings:
        warn(warning)
    return posterior
