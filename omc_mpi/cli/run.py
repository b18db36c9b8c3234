"""Infer a model's parameters, alone or under mpirun or srun. The same command continues a stopped run."""

import argparse

from omc_mpi.methods import METHODS
from omc_mpi.optimizers import OPTIMIZERS
from omc_mpi.problems import PROBLEMS
from omc_mpi.results.tables.table import result_table
from omc_mpi.runtime import execution
from omc_mpi.runtime.job import NAMED_AFTER_MODEL
from omc_mpi.settings import SEQUENCES
from omc_mpi.version import __version__

MODEL_HELP = (
    "the model, as FILE.py, FILE.py:NAME or package.module:NAME, where NAME is a Model or a function that returns "
    f"one, and is `model` if left out; or a built-in: {', '.join(PROBLEMS)} (default: exponential)"
)
OBSERVED_HELP = "a text, .xlsx, JSON, .npy or netCDF file of data to use in place of the model's own"
SEED_HELP = "the seed from which all random numbers follow (default: 0)"
TIME_LIMIT_HELP = (
    "save and stop after this time: MM:SS, HH:MM:SS, D-HH[:MM[:SS]], or a bare number, which is seconds and not "
    "SLURM's minutes (default: none)"
)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--model", metavar="M", default="exponential", help=MODEL_HELP)
    add("--observed", metavar="FILE", help=OBSERVED_HELP)
    add(
        "--output",
        metavar="FILE.nc",
        default=NAMED_AFTER_MODEL,
        help="the posterior file, beside which checkpoints are kept (default: named after the model)",
    )
    add(
        "--budget",
        metavar="N",
        help="the most simulations that the whole run may make (default: no limit; with --simulations, 0)",
    )
    add(
        "--simulations",
        metavar="FILE",
        help="learn from this table, by --method synthetic: one of `omc-mpi simulate`, or a CSV of draws from the "
        "prior with a column for each parameter and statistic",
    )
    add("--particles", metavar="N", help="how many particles to draw; more give smaller errors (default: 5000)")
    add("--predictive", metavar="N", help="simulate N data sets from the posterior, to check the fit (default: 0)")
    add("--seed", metavar="S", help=SEED_HELP)
    add(
        "--method",
        help=f"one of {', '.join(METHODS)} (default: auto, which chooses; but omc if --epsilon, --optimizer or "
        "--starts is given, or the model has its own epsilon)",
    )
    add(
        "--epsilon",
        metavar="E[,E...]",
        help="how near the data a simulation must come: one tolerance, a falling list with a round for each, or auto; "
        "exact and synthetic use none (default: the model's own, else auto)",
    )
    add(
        "--optimizer",
        help=f"how omc and robust search: one of {', '.join(OPTIMIZERS)}, or your own as FILE.py:NAME (default: auto)",
    )
    add("--starts", metavar="K", help="starting points of the search for each particle's roots (default: auto)")
    add(
        "--max-simulations",
        metavar="N",
        help="the most simulations for one particle in one round; synthetic does not use it (default: 1000 for smc "
        "and aw-smc; 1000 for omc and robust, or more with many starts or parameters; 100,000 for rejection and "
        "importance; no limit for exact)",
    )
    add("--sequence", help=f"the source of the u-vectors: one of {', '.join(SEQUENCES)} (default: sobol)")
    add("--smooth-weights", action="store_true", help="Pareto-smooth the weights; the raw ones are kept too")
    configure_running(parser)


def configure_running(parser: argparse.ArgumentParser) -> None:
    """The options that change how the work is done, and never its result."""
    add = parser.add_argument
    add(
        "--schedule",
        help="how ranks share the work: block, where each keeps its own share, or dynamic, where an idle rank takes "
        "tasks that have not begun (default: block)",
    )
    add("--time-limit", metavar="T", help=TIME_LIMIT_HELP)
    add("--checkpoint-every", metavar="S", help="seconds between saves (default: 60)")
    add("--overwrite", action="store_true", help="start afresh, discarding saved work for this output")
    add("--trust-simulator", action="store_true", help="continue a run although the simulator's results have changed")
    add("--quiet", action="store_true", help="show no progress; warnings and the result are still shown")
    add("--version", action="version", version=f"omc-mpi {__version__}")


def execute(arguments: argparse.Namespace) -> int:
    options = {name: value for name, value in vars(arguments).items() if name != "execute"}
    outcome = execution.run(options, share=False)
    if outcome.posterior is not None:
        print(result_table(outcome.posterior), flush=True)
    return execution.EXIT_STOPPED if outcome.stopped_by else 0
