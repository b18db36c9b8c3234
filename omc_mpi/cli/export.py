"""Write a run's weighted particles, or equally weighted draws, as CSV."""

import argparse
import os
import sys
from pathlib import Path

from omc_mpi.cli import saved
from omc_mpi.errors import InputError
from omc_mpi.files import replacing
from omc_mpi.results.formats.spreadsheet import draw_columns, particle_columns, write_csv
from omc_mpi.settings import parse_count

MAX_DRAWS = 10_000_000


def configure(parser: argparse.ArgumentParser) -> None:
    saved.add_run_argument(parser)
    parser.add_argument("--output", type=Path, metavar="FILE.csv", help="the file to write (default: standard output)")
    parser.add_argument("--draws", metavar="N", help="write this many equally weighted draws, with no weight column")
    parser.add_argument(
        "--distinct", action="store_true", help="let none repeat, by fitting a density to the particles if need be"
    )
    parser.add_argument("--seed", metavar="S", default="0", help="the seed of those draws (default: 0)")


def execute(arguments: argparse.Namespace) -> int:
    output = arguments.output
    if output and output.suffix.lower() not in (".csv", ".txt"):  # Above all, not the posterior file itself.
        raise InputError(f"--output must end in .csv or .txt, unlike {output}.")
    if output and not os.access(output.parent, os.W_OK):
        raise InputError(f"The folder {output.parent} is missing or cannot be written to.")
    seed = parse_count("seed", arguments.seed, least=0)
    draws = None if arguments.draws is None else parse_count("draws", arguments.draws, most=MAX_DRAWS)
    if arguments.distinct and not draws:
        raise InputError("--distinct needs --draws N.")
    posterior = saved.posterior_of(arguments.run)
    if arguments.distinct and posterior.extras:
        saved.warn("Kept and derived quantities are known only at the particles, so --distinct leaves them out.")
    table = draw_columns(posterior, draws, seed, arguments.distinct) if draws else particle_columns(posterior)
    if output:
        with replacing(output) as aside, aside.open("wb") as file:
            write_csv(table, file)
    else:
        write_csv(table, sys.stdout.buffer)
        sys.stdout.flush()
    return 0
