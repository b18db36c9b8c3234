"""`--method auto` on models as people write them, with no option but a budget: its pick, errors and CPU time.

    python -m benchmarks.methods.default FOLDER [NAME ...]

The folder is laid out as benchmarks/support/field.py says. A row gives the worst of its seeds.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.support import field
from benchmarks.support.errors import Errors
from benchmarks.support.markdown import header, row
from benchmarks.support.running import infer
from omc_mpi.results.agreement import Reference, disagreement


def measure(folder: Path, name: str, method: str, seeds: list[int]) -> None:
    runs = []
    for seed in seeds:
        model, draws = field.load(folder, name, seed % 3 + 1)
        posterior, seconds = infer(model, method, field.BUDGETS[name], seed)
        distance = disagreement(
            replace(posterior, theta=posterior.theta[:, : draws.shape[1]]), Reference.from_draws(draws)
        )
        runs.append((posterior, Errors.of(posterior.theta, posterior.weights, draws), distance, seconds))
    posteriors, errors, distances, times = zip(*runs, strict=True)
    ratios = np.concatenate([each.ratios for each in errors])
    row(
        f"`{name}`",
        ", ".join(sorted({f"`{each.settings['method']}`" for each in posteriors})),
        f"{max(each.simulations for each in posteriors):,}",
        f"{sum(each.close for each in errors)} of {len(seeds)}",
        f"{max(each.shift for each in errors):.2f}",
        f"{ratios.min():.2f} to {ratios.max():.2f}",
        f"{max(distances):.2f}",
        f"{min(each.ess for each in posteriors):,.0f}",
        sum(bool(each.warnings) for each in posteriors),
        f"{max(times):.0f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=list(field.BUDGETS), help="(default: all)")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--method", default="auto")
    options = parser.parse_args()
    header("Model", "Method", "Simulations", "Close", "Worst mean", "sd ratios", "KS", "ESS", "Warned", "CPU s")
    for name in options.names:
        measure(options.folder, name, options.method, options.seeds)


if __name__ == "__main__":
    main()
