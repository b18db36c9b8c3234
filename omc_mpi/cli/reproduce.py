"""Run the paper's six experiments with OMC, SMC and AW-SMC, alone or under mpirun or srun, and write its table and
figures. The same command continues, and makes only the runs whose files are missing."""

import argparse
import contextlib
from pathlib import Path

from omc_mpi.cli import run
from omc_mpi.problems import PROBLEMS
from omc_mpi.runtime.execution import EXIT_STOPPED
from omc_mpi.runtime.process.communicator import connect
from omc_mpi.runtime.progress import Log
from omc_mpi.settings import MAX_PARTICLES, parse_count, parse_seconds

FULL, QUICK = (5000, 5), (1000, 1)
"""Particles and repeats."""
MOST_REPEATS = 1000


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--output",
        metavar="FOLDER",
        type=Path,
        default=Path("reproduction"),
        help="the folder for table.md, the pictures, and each posterior file under runs/ (default: reproduction)",
    )
    add("--quick", action="store_true", help=f"{QUICK[0]} particles and one repeat: about two minutes on two cores")
    add("--particles", metavar="N", help=f"the particles of each run (default: {FULL[0]})")
    add("--repeats", metavar="R", help=f"repeat each run with seeds 0 to R - 1 (default: {FULL[1]})")
    add("--problems", metavar="NAME", nargs="+", choices=PROBLEMS, help=f"run only some of {', '.join(PROBLEMS)}")
    add("--time-limit", metavar="T", help=run.TIME_LIMIT_HELP)
    add("--quiet", action="store_true", help="show no progress; warnings and the table are still shown")


def execute(arguments: argparse.Namespace) -> int:
    from omc_mpi.paper import experiments  # Late, so that the other commands do not pay for it.

    particles, repeats = QUICK if arguments.quick else FULL
    study = experiments.Study(
        arguments.output,
        tuple(problem for problem in PROBLEMS if problem in (arguments.problems or PROBLEMS)),
        parse_count("particles", arguments.particles or particles, most=MAX_PARTICLES),
        parse_count("repeats", arguments.repeats or repeats, most=MOST_REPEATS),
    )
    time_limit = None if arguments.time_limit is None else parse_seconds("time-limit", arguments.time_limit)
    with contextlib.closing(connect()) as ranks:
        log = Log(arguments.quiet or not ranks.leads)
        stopped_by = experiments.complete(study, ranks, time_limit, log.info)
    if ranks.leads and stopped_by:
        log.always(f"The comparison is unfinished ({stopped_by}); the same command continues.")
    elif ranks.leads:
        from omc_mpi.paper import report

        print(report.write(study), end="", flush=True)
        log.info(f"Wrote the table and figures in {study.folder}.")
    return EXIT_STOPPED if stopped_by else 0
