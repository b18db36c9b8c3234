"""Draw a run's corner plot, forest plot, hidden paths, diagnostics and posterior predictive. No screen is needed."""

import argparse
import sys
from pathlib import Path

from omc_mpi.cli import saved
from omc_mpi.errors import InputError
from omc_mpi.model.model import Model
from omc_mpi.problems import PROBLEMS
from omc_mpi.results import plots
from omc_mpi.results.checks.predictive import Predictive
from omc_mpi.results.posterior import Posterior
from omc_mpi.runtime.job import resolve_model
from omc_mpi.settings import parse_count

MAX_DRAWS = 100_000
NEEDS_MODEL = "The posterior predictive needs simulations: give the run's --model, or run with --predictive N."


def configure(parser: argparse.ArgumentParser) -> None:
    saved.add_run_argument(parser)
    add = parser.add_argument
    add(
        "--output",
        type=Path,
        metavar="NAME.png",
        help="the picture, as .png, .pdf or .svg; further ones are called NAME-forest, NAME-paths, "
        "NAME-diagnostics and NAME-predictive (default: beside the run's file)",
    )
    add(
        "--kind",
        choices=plots.KINDS,
        help="draw only this picture (default: all, but forest and paths only for what corner leaves out)",
    )
    add(
        "--parameters",
        nargs="+",
        metavar="NAME",
        help="parameters, and kept or derived values, to show; over 12 values make a forest plot (default: the first)",
    )
    add("--model", metavar="M", help="the run's model, for a predictive from new simulations")
    add("--draws", metavar="N", default="200", help="how many such simulations to make (default: 200)")


def execute(arguments: argparse.Namespace) -> int:
    draws = parse_count("draws", arguments.draws, most=MAX_DRAWS)
    posterior = saved.posterior_of(arguments.run)
    output = arguments.output or arguments.run.with_suffix(".png")
    typed_in = Path.cwd()  # The model may change folder as it loads.
    plots.check_ready(output)
    kinds = [arguments.kind] if arguments.kind else plots.usual_kinds(posterior, arguments.parameters)
    kept = Predictive.kept_by(posterior)
    uses_kept = kept is not None and len(kept.statistics) > 0 and arguments.model is None
    model = _model(arguments.model, posterior) if "predictive" in kinds and not uses_kept else None
    for kind in kinds:
        as_named = kind == "corner" or (arguments.kind and arguments.output)
        path = output if as_named else output.with_stem(f"{output.stem}-{kind}")
        if kind != "predictive":
            posterior.plot(typed_in / path, kind, parameters=arguments.parameters)
            replaced = kind == "corner" and not plots.fits_corner(posterior, arguments.parameters)
            print(f"{path}: {'forest' if replaced else kind}")
        elif model or uses_kept:
            predictive = plots.predictive_of(posterior, model, draws)
            plots.save(plots.predictive_figure(posterior, predictive), typed_in / path)
            print(f"{path}: predictive, from {predictive.account()}")
        elif arguments.kind:
            raise InputError(NEEDS_MODEL)
        else:
            print(NEEDS_MODEL, file=sys.stderr)
    return 0


def _model(given: str | None, posterior: Posterior) -> Model | None:
    """A file never chooses code to run, other than one of our own problems."""
    name = str(posterior.settings.get("model"))
    if given is None and posterior.settings.get("built_in") and name in PROBLEMS:
        given = name
    return None if given is None else resolve_model(given)
