"""Simulate at draws from the prior, alone or under mpirun or srun, and save a table that `run` and `calibrate` can
learn from with --simulations. The same command continues a stopped table, and a larger --budget extends one."""

import argparse

from omc_mpi.cli import run
from omc_mpi.runtime import execution
from omc_mpi.runtime.job import NAMED_AFTER_MODEL
from omc_mpi.settings import SEQUENCES


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", metavar="M", default="exponential", help=run.MODEL_HELP)
    add("--budget", metavar="N", required=True, help="how many draws; the model's checks cost a few more simulations")
    add(
        "--output",
        metavar="TABLE.nc",
        default=NAMED_AFTER_MODEL,
        help="the table's file, beside which checkpoints are kept (default: MODEL-simulations.nc)",
    )
    add("--observed", metavar="FILE", help="data in place of the model's own; only their gaps affect the table")
    add("--seed", metavar="S", help=run.SEED_HELP)
    add("--sequence", help=f"the source of the draws: one of {', '.join(SEQUENCES)} (default: sobol)")
    run.configure_running(parser)


def execute(arguments: argparse.Namespace) -> int:
    options = {name: value for name, value in vars(arguments).items() if name != "execute"}
    outcome = execution.run(options | {"makes_table": True}, share=False)
    if outcome.table is not None:
        print(outcome.table, flush=True)
    return execution.EXIT_STOPPED if outcome.stopped_by else 0
