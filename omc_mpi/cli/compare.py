"""Weigh models against each other by their evidence, from one run of each on the same data."""

import argparse
import json
from pathlib import Path

from omc_mpi.cli import saved
from omc_mpi.results.tables.summary import strict
from omc_mpi.runtime.process.communicator import world_rank


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="FILE.nc", help="the --output of each model's run")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")


def execute(arguments: argparse.Namespace) -> int:
    from omc_mpi.validation.comparison import Contender, compare  # Late, since every rank of a run imports this module.

    if world_rank() != 0:
        return 0
    comparison = compare([Contender(run, saved.best_on_disk(Path(run))) for run in arguments.runs])
    print(json.dumps(strict(vars(comparison)), indent=2) if arguments.json else comparison, flush=True)
    for warning in comparison.warnings:
        saved.warn(warning)
    return 0
