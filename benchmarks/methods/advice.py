"""Does it help to do as a warning says? Each model is run at a small budget, and then as its first warning advises.

    python -m benchmarks.methods.advice FOLDER [NAME ...] [--method M] [--budget N] [--seed S]

FOLDER holds `field/`, `latent/` and `small/`, each with models as NAME.py and their draws as reference/NAME.csv.
The error is the largest shift of a mean, in reference sds, or the largest log of a ratio of sds. Advice helps if the
posterior becomes close to the reference with no doubt left, or if the error falls by a third or more.
"""

import argparse
import contextlib
import io
import re
import string
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import omc_mpi
from benchmarks.methods.verdicts import DOUBT
from benchmarks.support.errors import Errors
from benchmarks.support.markdown import header, row
from omc_mpi.results import findings

HOMES = ("field", "latent", "small")
HELPFUL_RATIO = 2 / 3
OPTION = r" --[a-z-]+(?: (?:\d+|auto|exact|synthetic|robust))?"
STEP = re.compile(rf"(repeat the command with|start afresh with|use)((?:{OPTION})+)", re.IGNORECASE)


class Outcome(NamedTuple):
    method: str
    ess: float
    error: float
    close: bool
    warnings: tuple[str, ...]

    @property
    def kinds(self) -> list[str]:
        return [kind_of(warning) for warning in self.warnings]

    def __str__(self) -> str:
        return f"`{self.method}`, ESS {self.ess:,.0f}, error {self.error:.2f}"


def kind_of(warning: str) -> str:
    """The name of the finding that it opens with."""
    for name, kind in vars(findings).items():
        if isinstance(kind, findings.Kind) and kind.cure:
            pieces = [re.escape(text) for text, *_ in string.Formatter().parse(kind.cause)]
            if re.match(".*?".join(pieces), warning):
                return name
    return warning[:40]


def advised_options(warning: str) -> dict[str, Any] | None:
    """Those of its first step that only changes the command. `None` if it has no such step."""
    step = STEP.search(warning)
    if step is None:
        return None
    given = re.findall(r"--([a-z-]+) (\w+)", step[2])
    options = {name.replace("-", "_"): int(value) if value.isdecimal() else value for name, value in given}
    return options | {"overwrite": not step[1].lower().startswith("repeat")} if options else None


def run(model: Path, options: dict[str, Any]) -> Outcome:
    reference = np.loadtxt(model.parent / "reference" / f"{model.stem}.csv", delimiter=",", skiprows=1, ndmin=2)
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            posterior = omc_mpi.sample(model, **options)
    except (omc_mpi.InputError, omc_mpi.RunError) as error:
        return Outcome("none", ess=0.0, error=np.inf, close=False, warnings=(str(error),))
    errors = Errors.of(posterior.theta, posterior.weights, reference)
    largest = max(errors.shift, errors.stretch)
    return Outcome(posterior.settings["method"], posterior.ess, largest, errors.close, posterior.warnings)


def helps(before: Outcome, after: Outcome) -> bool:
    if "NOTHING_LEARNT" in after.kinds:  # The prior can have the moments of a posterior with many modes.
        return False
    cured = after.close and not any(map(DOUBT.search, after.warnings))
    return cured or after.error < HELPFUL_RATIO * before.error


def follow(model: Path, options: dict[str, Any], tally: dict[str, list[bool | None]]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        options = options | {"output": Path(folder, "run.nc")}
        before = run(model, options)
        if not before.warnings:
            return
        kind = before.kinds[0]
        advised = advised_options(before.warnings[0])
        if advised is None:
            tally[kind].append(None)
            row(f"`{model.stem}`", kind, before, "to change the model", "", "", "")
            return
        after = run(model, options | advised)
    tally[kind].append(helps(before, after))
    step = " ".join(f"--{name} {value}" for name, value in advised.items() if name != "overwrite")
    left = ", ".join(after.kinds) or "none"
    row(f"`{model.stem}`", kind, before, f"`{step}`", after, left, "yes" if tally[kind][-1] else "no")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="(default: all)")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--budget", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    references = sorted(path for home in HOMES for path in (given.folder / home / "reference").glob("*.csv"))
    models = [path.parents[1] / f"{path.stem}.py" for path in references if path.stem in given.names or not given.names]

    tally: dict[str, list[bool | None]] = defaultdict(list)
    header("Model", "First warning", "Before", "Advice", "After", "Warnings left", "Helps")
    for model in models:
        follow(model, {"method": given.method, "budget": given.budget, "seed": given.seed}, tally)
    header("Warning", "Runs", "With a step to follow", "Helped")
    for kind, results in tally.items():
        row(kind, len(results), len(results) - results.count(None), results.count(True))


if __name__ == "__main__":
    main()
