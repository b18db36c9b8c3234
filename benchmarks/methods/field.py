"""`--method exact` on models that draw from `rng`, with no option but a budget.

    python -m benchmarks.methods.field FOLDER [NAME ...]

The folder is laid out as benchmarks/support/field.py says. With seed s, an sbibm task takes its observation s + 1.
"""

import argparse
import dataclasses
from pathlib import Path

import numpy as np

import omc_mpi
from benchmarks.support import field
from benchmarks.support.markdown import header, row
from benchmarks.support.running import infer
from omc_mpi.results.agreement import Reference, disagreement

BUDGETS = {
    10_000: "flu_poisson flu_negbin conversion conversion_sigma schools coalescent sir two_moons gaussian_linear "
    "gaussian_linear_uniform gaussian_mixture slcp lotka_volterra",
    30_000: "schools10 kidiq kidiq_standard absorption ar5 garch bernoulli_glm_raw mixture",
    200_000: "gp_counts",
}


def measure(folder: Path, name: str, budget: int, seeds: list[int]) -> None:
    figures = []
    for seed in seeds:
        model, draws = field.load(folder, name, seed % 3 + 1)
        try:
            posterior, seconds = infer(model, "exact", budget, seed)
        except omc_mpi.InputError as error:
            return row(f"`{name}`", f"{budget:,}", f"refused: {error}", "", "", "")
        compared = dataclasses.replace(posterior, theta=posterior.theta[:, : draws.shape[1]])
        figures.append(
            (posterior.ess, disagreement(compared, Reference.from_draws(draws)), seconds, bool(posterior.warnings))
        )
    ess, distance, seconds, warned = np.transpose(figures)
    row(
        f"`{name}`",
        f"{budget:,}",
        " / ".join(f"{each:.0f}" for each in ess),
        f"{distance.max():.2f}",
        f"{seconds.mean():.1f}",
        f"{warned.sum():.0f}",
    )


def more_readings() -> None:
    header("Readings", "ESS", "CPU s")
    for count in (434, 4340):
        rng = np.random.default_rng(0)
        data = {"mom_iq": (iq := rng.normal(100, 15, count)), "kid_score": rng.normal(26 + 0.6 * iq, 18)}
        posterior, seconds = infer(field.kidiq(data), "exact", 30_000, 0)
        row(count, f"{posterior.ess:.0f}", f"{seconds:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="(default: all)")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    header("Model", "`--budget`", "ESS", "Worst KS", "CPU s", "Runs that warn")
    for budget, names in BUDGETS.items():
        for name in names.split():
            if name in (options.names or [name]):
                measure(options.folder, name, budget, options.seeds)
    if not options.names:
        more_readings()


if __name__ == "__main__":
    main()
