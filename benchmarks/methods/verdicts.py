"""Every method on the models of a folder, with no option but a budget: is it right, and does it say when it is not?

    python -m benchmarks.methods.verdicts FOLDER [NAME ...]

The folder is laid out as benchmarks/support/field.py says. A cell has each seed's verdict, with ! if it warned.
"""

import argparse
import re
from collections import Counter
from pathlib import Path

import omc_mpi
from benchmarks.support import field
from benchmarks.support.errors import Errors
from benchmarks.support.markdown import header, row
from benchmarks.support.running import infer
from omc_mpi.methods import METHODS

DOUBT = re.compile("too narrow|too wide|shifted")


def judge(folder: Path, name: str, method: str, seed: int) -> str:
    """Any warning counts against a close posterior, but a wrong one needs a warning that says so."""
    model, draws = field.load(folder, name, seed % 3 + 1)
    try:
        posterior, _ = infer(model, method, field.BUDGETS[name], seed)
    except (omc_mpi.InputError, omc_mpi.RunError):
        return "none"
    verdict = Errors.of(posterior.theta, posterior.weights, draws).verdict(posterior.ess)
    said = " ".join(posterior.warnings)
    return verdict + "!" * bool(DOUBT.search(said) if verdict == "wrong" else said)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="(default: those in field/)")
    parser.add_argument("--methods", nargs="+", default=[name for name in METHODS if name != "auto"], choices=METHODS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options, tally = parser.parse_args(), Counter()
    header("Model", *(f"`{method}`" for method in options.methods))
    for name in options.names or sorted(path.stem for path in options.folder.glob("field/*.py")):
        cells = [[judge(options.folder, name, method, seed) for seed in options.seeds] for method in options.methods]
        tally.update(verdict for cell in cells for verdict in cell)
        row(f"`{name}`", *map(", ".join, cells))
    print(
        f"\nWrong and silent: {tally['wrong']} of {tally['wrong'] + tally['wrong!']} wrong runs. "
        f"False alarms: {tally['close!']} of {tally['close'] + tally['close!']} close runs."
    )


if __name__ == "__main__":
    main()
