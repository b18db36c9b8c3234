"""Every method on the models of a folder, with no option but a budget: is it right, and does it say when it is not?

    python -m benchmarks.methods.verdicts FOLDER [NAME ...]

The folder is laid out as benchmarks/support/field.py says. A cell has each seed's verdict, with ! if it warned.
"""

import argparse
import contextlib
import io
from pathlib import Path

import numpy as np

import omc_mpi
from benchmarks.support import field
from benchmarks.support.markdown import header, row
from omc_mpi.methods import METHODS
from omc_mpi.numerics.arrays import Array

BUDGETS = {
    20_000: "flu_poisson flu_negbin conversion conversion_sigma schools schools10 coalescent "
    "ma2 gk7 ricker birth_death",
    50_000: "lv_jump bernoulli_glm kidiq absorption ar5 garch mixture",
    200_000: "gp_counts",
}
CLOSE, WRONG = (0.25, 1.25), (0.5, 1.5)  # A mean's shift in reference sds, and the factor by which an sd is off.
ERRORS = 2  # Of Monte Carlo, which a posterior must be off by as well to be wrong.


def verdict(posterior: omc_mpi.Posterior, draws: Array) -> str:
    dim, sd = draws.shape[1], draws.std(axis=0)
    shift = np.max(np.abs(posterior.mean()[:dim] - draws.mean(axis=0)) / sd)
    with np.errstate(divide="ignore"):
        stretch = np.abs(np.log(posterior.std()[:dim] / sd)).max()
    if shift <= CLOSE[0] and stretch <= np.log(CLOSE[1]):
        return "close"
    error = ERRORS / posterior.ess**0.5
    return "wrong" if shift > WRONG[0] + error or stretch > np.log(WRONG[1]) + error / 2**0.5 else "near"


def cell(folder: Path, name: str, method: str, budget: int, seed: int) -> str:
    model, draws = field.load(folder, name, seed % 3 + 1)
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            posterior = omc_mpi.sample(model, method=method, budget=budget, seed=seed)
    except (omc_mpi.InputError, omc_mpi.RunError):
        return "refused"
    chosen = f" (`{posterior.settings['method']}`)" * (method == "auto")
    return verdict(posterior, draws) + "!" * bool(posterior.warnings) + chosen


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="(default: all)")
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=METHODS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    header("Model", "`--budget`", *(f"`{method}`" for method in options.methods))
    for budget, names in BUDGETS.items():
        for name in names.split():
            if name in (options.names or [name]):
                cells = (
                    [cell(options.folder, name, each, budget, seed) for seed in options.seeds]
                    for each in options.methods
                )
                row(f"`{name}`", f"{budget:,}", *map(", ".join, cells))


if __name__ == "__main__":
    main()
