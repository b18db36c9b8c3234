"""The `omc-mpi` command: one module per subcommand, each with `configure(parser)` and `execute(arguments)`."""

import argparse
import contextlib
import importlib
import io
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from omc_mpi.errors import InputError, RunError
from omc_mpi.runtime.process.communicator import connect, world_rank
from omc_mpi.runtime.process.launcher import claimed_size
from omc_mpi.version import __version__

COMMANDS = {
    "run": "infer a model's parameters",
    "simulate": "make a table of simulations that many runs can learn from",
    "check": "examine a model before a job is queued",
    "summary": "report a running, killed or finished run",
    "plot": "draw the posterior, its predictive and diagnostics",
    "export": "write the particles as CSV",
    "calibrate": "test an inference on data sets whose truth is known",
    "compare": "weigh models against each other by their evidence",
    "reproduce": "run the paper's six experiments, and draw its figures",
}
EXIT_FAILED, EXIT_REFUSED, EXIT_INTERRUPTED = 1, 2, 130


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Batch jobs often run in an ASCII locale.
    try:
        arguments = _parse(argv)
        return arguments.execute(arguments)
    except (InputError, RunError) as error:
        if world_rank() == 0:
            print(f"omc-mpi: error: {error}", file=sys.stderr, flush=True)
        return EXIT_REFUSED if isinstance(error, InputError) else EXIT_FAILED
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    except BrokenPipeError:  # As after `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_FAILED


def make_parser() -> Parser:
    parser = Parser(prog="omc-mpi", description="Bayesian inference for simulators, on MPI.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"omc-mpi {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        module = importlib.import_module(f"omc_mpi.cli.{name}")
        # "resolve" lets a command take the options of another, and reword some.
        command = commands.add_parser(
            name, help=purpose, description=module.__doc__, allow_abbrev=False, conflict_handler="resolve"
        )
        command.set_defaults(execute=module.execute)
        module.configure(command)
    return parser


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = make_parser()
    if claimed_size()[1] > 1:
        connect().close()  # So that only rank 0 prints help or a complaint.
    with contextlib.redirect_stdout(sys.stdout if world_rank() == 0 else io.StringIO()):
        return parser.parse_args(argv)
