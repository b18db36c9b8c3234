"""Report a running, killed or finished run from what is on disk, without loading its model."""

import argparse
import json

from omc_mpi.checkpoint.inspection import inspect_run
from omc_mpi.cli import saved
from omc_mpi.results.tables.summary import summarise
from omc_mpi.results.tables.table import result_table


def configure(parser: argparse.ArgumentParser) -> None:
    saved.add_run_argument(parser)
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")


def execute(arguments: argparse.Namespace) -> int:
    run = inspect_run(arguments.run, saved.warn)
    if arguments.json:
        report = {"state": run.state, "progress": run.progress, "simulations": run.simulations}
        print(json.dumps(report | (summarise(run.posterior) if run.posterior else {}), indent=2, allow_nan=False))
        return 0
    print(f"{arguments.run}: {run.state}" + f" ({run.progress})" * bool(run.progress) + "\n")
    if run.is_a_table:
        print(f"It is a table for --simulations, and has cost {run.simulations} simulations.")
        return 0
    if run.posterior is None:
        print(f"No particle has a weight yet, after {run.simulations} simulations.")
        return 0
    print(result_table(run.posterior))
    for warning in run.posterior.warnings:
        print(f"Warning: {warning}")
    return 0
