"""`calibrate` on models that users bring, and two models of an influenza outbreak weighed against each other.

It may run under mpirun. With --output, the same command continues.
"""

import argparse
import time
from pathlib import Path

import omc_mpi
from benchmarks.support import markdown
from omc_mpi.results.checks.predictive import misfits, simulate_predictive
from omc_mpi.runtime.job import resolve_model
from omc_mpi.runtime.process.communicator import world_rank

MODELS = ("flu_negbin", "gk7", "birth_death")
RIVALS = ("flu_poisson", "flu_negbin")
PREDICTIVE_DRAWS = 1000


def calibrations(folder, names, output, options):
    rows = []
    for name in names:
        began = time.monotonic()
        result = omc_mpi.calibrate(folder / f"{name}.py", output=output and output / name, **options)
        coverage = ", ".join(f"{figures['coverage']['0.9']:.0%}" for figures in result.parameters.values())
        verdicts = ", ".join(f"{key} {figures['verdict']}" for key, figures in result.parameters.items())
        cost = f"{result.simulations:,}", f"{time.monotonic() - began:.0f}"
        rows.append((f"`{name}`", result.calibrated, result.failed, coverage, verdicts, *cost))
    if rows and world_rank() == 0:
        markdown.header("model", "calibrated", "failed", "in 90%", "verdicts", "simulations", "seconds")
        for row in rows:
            markdown.row(*row)


def influenza(folder, options):
    models = [resolve_model(folder / f"{name}.py") for name in RIVALS]
    posteriors = [omc_mpi.sample(model, quiet=True, **options) for model in models]
    if world_rank() == 0:
        markdown.header("model", "simulations", "not reproduced")
        for name, model, posterior in zip(RIVALS, models, posteriors, strict=True):
            predictive = simulate_predictive(posterior, model, PREDICTIVE_DRAWS)
            faulted = ", ".join(misfit.statistic for misfit in misfits(posterior, predictive))
            markdown.row(f"`{name}`", f"{posterior.simulations + predictive.simulations:,}", faulted or "none")
        print(f"\n{omc_mpi.compare(*posteriors)}")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.validation.field", description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME.py for each model")
    parser.add_argument("--models", nargs="*", default=MODELS, help="to calibrate")
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="keeps the work")
    for option in ("--method", "--particles", "--budget"):
        parser.add_argument(option, help="(default: that of a run)")
    arguments = parser.parse_args()
    options = {name: value for name in ("method", "particles", "budget") if (value := getattr(arguments, name))}
    if arguments.output:
        arguments.output.mkdir(parents=True, exist_ok=True)
    calibrations(arguments.folder, arguments.models, arguments.output, options | {"datasets": arguments.datasets})
    influenza(arguments.folder, options)


if __name__ == "__main__":
    main()
