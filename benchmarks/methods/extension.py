"""Budgets of 150, 400, 4,000 and 20,000 in turn, beside a fresh run at 20,000.

    python -m benchmarks.methods.extension (FILE.py[:NAME] | FOLDER) ...

A folder stands for the models in its `field/`, and for those of benchmarks/methods/hard.py.
"""

import argparse
import contextlib
import io
import itertools
import tempfile
from pathlib import Path

import omc_mpi
from benchmarks.methods import hard
from benchmarks.support.markdown import header, row

BUDGETS = (150, 400, 4000, 20_000)


def models_in(source: str) -> list[str]:
    folder = Path(source)
    if not folder.is_dir():
        return [source]
    return [hard.source_of(folder, name) for name in hard.GOALS] + sorted(map(str, folder.glob("field/*.py")))


def in_turn(model: str, budgets: tuple[int, ...], seed: int) -> omc_mpi.Posterior:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        options = {"output": Path(folder, "run.nc"), "seed": seed}
        for budget in budgets[:-1]:
            # A budget may end before any particle has weight, or not even cover the checks of the model.
            with contextlib.suppress(omc_mpi.RunError, omc_mpi.InputError):
                omc_mpi.sample(model, budget=budget, **options)
        return omc_mpi.sample(model, budget=budgets[-1], **options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="+")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    header("Model", "Method", "ESS in turn", "ESS afresh", "Share")
    for model in itertools.chain.from_iterable(map(models_in, options.models)):
        grown = in_turn(model, BUDGETS, options.seed)
        fresh = in_turn(model, BUDGETS[-1:], options.seed)
        methods = ", ".join(dict.fromkeys(f"`{each.settings['method']}`" for each in (grown, fresh)))
        name = Path(model).name.replace(".py", "")
        row(f"`{name}`", methods, f"{grown.ess:,.0f}", f"{fresh.ess:,.0f}", f"{grown.ess / fresh.ess:.0%}")


if __name__ == "__main__":
    main()
