"""Test an inference by simulation: draw true parameters, simulate data for each, infer with these options, and see
whether the truths lie where they should. Under mpirun or srun the ranks share the data sets. The same command
continues."""

import argparse
import json

from omc_mpi.cli import run
from omc_mpi.runtime.execution import EXIT_STOPPED
from omc_mpi.runtime.job import NAMED_AFTER_MODEL
from omc_mpi.runtime.process.communicator import world_rank
from omc_mpi.validation.api import DATASETS

OWN_ARGUMENTS = ("execute", "datasets", "posterior", "json")


def configure(parser: argparse.ArgumentParser) -> None:
    run.configure(parser)
    add = parser.add_argument
    add(
        "--budget",
        metavar="N",
        help="the most simulations for each data set's inference (default: no limit; with --simulations, 0)",
    )
    add("--simulations", metavar="FILE", help="take each data set from this table, and learn from its other rows")
    add("--predictive", metavar="N", help="accepted, so that a run's options can be reused, but has no effect")
    add(
        "--output",
        metavar="FOLDER",
        default=NAMED_AFTER_MODEL,
        help="the folder for calibration.json, ranks.png and the saved work (default: MODEL-calibration)",
    )
    add("--datasets", metavar="N", default=DATASETS, help=f"how many data sets to infer from (default: {DATASETS})")
    add("--posterior", metavar="FILE.nc", help="draw the truths from this posterior, in place of the prior")
    add("--json", action="store_true", help="print JSON instead of a table")


def execute(arguments: argparse.Namespace) -> int:
    from omc_mpi.validation import calibration, campaign  # Late, since every rank of a run imports this module.

    options = {name: value for name, value in vars(arguments).items() if name not in OWN_ARGUMENTS}
    result, _ = campaign.run(options, arguments.datasets, arguments.posterior)
    if result is None:
        return EXIT_STOPPED
    if world_rank() == 0:
        print(json.dumps(calibration.as_json(result), indent=2) if arguments.json else result, flush=True)
    return 0
