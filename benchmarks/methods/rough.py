"""`synthetic` on rough models: from one table, calibrated on one, on a table of trials, and its stated errors.

    python -m benchmarks.methods.rough FOLDER [tables calibrate trials errors]

The folder is laid out as benchmarks/support/field.py says, and also has `cases/table_of_trials.py`.
"""

import argparse
import contextlib
import io
import runpy
import time
from pathlib import Path

import numpy as np

import omc_mpi
from benchmarks.support import field
from benchmarks.support.errors import Errors
from benchmarks.support.markdown import header, row
from benchmarks.support.running import infer
from omc_mpi.results.tables.summary import marginals

TABLE_ROWS = 100_000
NEW_SIMULATIONS = {"birth_death": 0, "ma2": 0, "coalescent": 0, "gk7": 5000, "ricker": 5000}
ROUGH = (*NEW_SIMULATIONS, "lv_jump")
TRIALS_BUDGET = 20_000


def timed(function, *arguments, **options):
    began = time.process_time()
    with contextlib.redirect_stderr(io.StringIO()):
        return function(*arguments, **options), time.process_time() - began


def tables(options: argparse.Namespace) -> None:
    header("Model", "Seed", "New simulations", "Verdict", "Worst mean", "sd ratios", "ESS", "Warnings", "CPU s")
    for name in options.names or NEW_SIMULATIONS:
        model, draws = field.load(options.folder, name)
        for seed in options.seeds:
            table = omc_mpi.simulate(model, budget=TABLE_ROWS, seed=seed, quiet=True)
            found, seconds = timed(omc_mpi.sample, model, simulations=table, budget=NEW_SIMULATIONS[name], seed=seed)
            errors = Errors.of(found.theta, found.weights, draws)
            ratios = f"{errors.ratios.min():.2f} to {errors.ratios.max():.2f}"
            figures = errors.verdict(found.ess), f"{errors.shift:.2f}", ratios, f"{found.ess:.0f}", len(found.warnings)
            row(f"`{name}`", seed, f"{found.simulations:,}", *figures, f"{seconds:.0f}")


def calibrate_on_a_table(name: str, model: omc_mpi.Model, rows: int, options: argparse.Namespace) -> None:
    seed = options.seeds[0]
    table = omc_mpi.simulate(model, budget=rows, seed=seed, quiet=True)
    result, seconds = timed(omc_mpi.calibrate, model, simulations=table, datasets=options.datasets, seed=seed)
    coverage = ", ".join(f"{figures['coverage']['0.9']:.0%}" for figures in result.parameters.values())
    header("Model", "Table", "Data sets", "Calibrated", "In 90%", "Failed", "Simulations", "CPU s")
    figures = result.datasets, result.calibrated, coverage, result.failed, result.simulations
    row(f"`{name}`", f"{rows:,}", *figures, f"{seconds:.0f}")


def calibrate(options: argparse.Namespace) -> None:
    for name in options.names or [name for name, new in NEW_SIMULATIONS.items() if not new]:
        calibrate_on_a_table(name, field.load(options.folder, name).model, TABLE_ROWS, options)


def by_hand(trials: np.ndarray) -> list[float]:
    """A dozen summaries: the share of one choice, the fastest time, and five figures of each choice's times."""
    summaries = [trials[:, 1].mean(), trials[:, 0].min()]
    for choice in (0, 1):
        times = trials[trials[:, 1] == choice, 0]
        times = times if len(times) else trials[:, 0]
        summaries += [times.mean(), np.log(times).mean(), *np.quantile(times, [0.1, 0.5, 0.9])]
    return summaries


def trials(options: argparse.Namespace) -> None:
    names = runpy.run_path(str(options.folder / "cases" / "table_of_trials.py"))
    data = names["model"].observed.reshape(-1, 2)
    summarised = omc_mpi.Model(names["simulate"], names["priors"], data, summarize=by_hand)
    header("Seed", "sd over that by hand", "ESS", "Largest delay", "Fastest time", "Warnings", "CPU s")
    for seed in options.seeds:
        raw, seconds = infer(names["model"], "auto", TRIALS_BUDGET, seed)
        hand, _ = infer(summarised, "synthetic", TRIALS_BUDGET, seed)
        ratios = ", ".join(f"{ratio:.2f}" for ratio in raw.std() / hand.std())
        delay = raw.theta[raw.weights > 0, raw.names.index("delay")].max()
        row(
            seed,
            ratios,
            f"{raw.ess:.0f}",
            f"{delay:.3f}",
            f"{data[:, 0].min():.3f}",
            len(raw.warnings),
            f"{seconds:.0f}",
        )
    if options.datasets:
        calibrate_on_a_table("table_of_trials", names["model"], TRIALS_BUDGET, options)


def errors(options: argparse.Namespace) -> None:
    """The stated error includes that of the reference's draws, taken as independent."""
    header("Model", "Seeds", "Close", "Error of the means, sds", "Over the stated one", "ESS", "Warned")
    for name in options.names or ROUGH:
        model, draws = field.load(options.folder, name)
        runs = [infer(model, "synthetic", field.BUDGETS[name], seed)[0] for seed in options.seeds]
        found = np.array([run.mean() - draws.mean(axis=0) for run in runs]) / draws.std(axis=0)
        stated = np.array([[each.mean_mcse for each in marginals(run)] for run in runs]) / draws.std(axis=0)
        ratio = np.sqrt(np.mean(found**2 / (stated**2 + 1 / len(draws))))
        close = sum(Errors.of(run.theta, run.weights, draws).close for run in runs)
        sizes = f"{min(run.ess for run in runs):.0f} to {max(run.ess for run in runs):.0f}"
        warned = sum(bool(run.warnings) for run in runs)
        row(f"`{name}`", len(runs), close, f"{np.sqrt(np.mean(found**2)):.3f}", f"{ratio:.2f}", sizes, warned)


PARTS = {part.__name__: part for part in (tables, calibrate, trials, errors)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help="(default: all)")
    parser.add_argument("--names", nargs="+", help="of the models (default: all that the part has)")
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(10)))
    parser.add_argument("--datasets", type=int, default=200, help="to calibrate on; 0 spares `trials` that")
    options = parser.parse_args()
    for part in options.parts:
        PARTS[part](options)


if __name__ == "__main__":
    main()
