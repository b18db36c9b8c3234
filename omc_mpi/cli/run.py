"""Infer a model's parameters, alone or under mpirun or srun. The same command continues a stopped run."""

import argparse

from omc_mpi.methods import METHODS
from omc_mpi.optimizers import OPTIMIZERS
from omc_mpi.problems import PROBLEMS
from omc_mpi.results.table import result_table
from omc_mpi.runtime import execution
from omc_mpi.runtime.job import NAMED_AFTER_MODEL
from omc_mpi.settings import SEQUENCES
from omc_mpi.version import __version__

MODEL_HELP = f"FILE.py, FILE.py:NAME, package.module:NAME, or one of {', '.join(PROBLEMS)}"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", metavar="M", default="exponential", help=f"{MODEL_HELP} (default: exponential)")
    add("--particles", metavar="N", help="number of u-vectors (default: 5000)")
    add(
        "--epsilon",
        metavar="E[,E...]",
        help="a tolerance, falling ones, or auto (default: the model's, else auto)",
    )
    add("--method", help=f"{', '.join(METHODS)} (default: auto; but omc with an ε, --optimizer or --starts)")
    add("--optimizer", help=f"{', '.join(OPTIMIZERS)}, or your own as FILE.py:NAME (default: auto)")
    add("--starts", metavar="K", help="starting points per u-vector, or auto (default)")
    add("--max-simulations", metavar="N", help="per particle and round (default: 1000)")
    add("--budget", metavar="N", help="simulations for the whole run")
    add("--sequence", help=f"{', '.join(SEQUENCES)} (default: sobol)")
    add("--seed", metavar="S", help="(default: 0)")
    add("--observed", metavar="FILE", help="replaces the model's observed statistics")
    add("--output", metavar="FILE.nc", default=NAMED_AFTER_MODEL, help="(default: named after the model)")
    add("--time-limit", metavar="T", help="save and stop after this many seconds, or [D-]HH:MM:SS")
    add("--checkpoint-every", metavar="S", help="seconds between saves (default: 60)")
    add("--schedule", help="block (default), or dynamic: an idle rank takes tasks that have not begun")
    add("--predictive", metavar="N", help="simulations at posterior draws, to check the fit (default: 0)")
    add("--smooth-weights", action="store_true", help="Pareto-smooth the weights; the raw ones are kept too")
    add("--overwrite", action="store_true", help="start afresh, discarding saved work for this output")
    add("--trust-simulator", action="store_true", help="continue although the simulator's results have changed")
    add("--quiet", action="store_true", help="no progress; warnings and the result are still shown")
    add("--version", action="version", version=f"omc-mpi {__version__}")


def execute(arguments: argparse.Namespace) -> int:
    options = {name: value for name, value in vars(arguments).items() if name != "execute"}
    outcome = execution.run(options, share=False)
    if outcome.posterior is not None:
        print(result_table(outcome.posterior), flush=True)
    return execution.EXIT_STOPPED if outcome.stopped_by else 0
