"""Run a method on a model whose answer is known, and ask whether it was right or else said so."""

import argparse
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import omc_mpi
from benchmarks.methods.verdicts import DOUBT
from benchmarks.programs.generator import generate
from benchmarks.support.errors import Errors
from benchmarks.support.markdown import header, row
from benchmarks.support.running import infer
from omc_mpi.numerics.arrays import Array

EVIDENCE_SLACK = 0.1
EVIDENCE_ERRORS = 4  # Of its own stated errors, which a log evidence may be off by besides the slack.
AMPLE_ESS = 200
WARNING_WIDTH = 60


class Case(NamedTuple):
    name: str
    model: omc_mpi.Model
    seed: int
    draws: Array
    """Any points with the right means and sds."""
    log_evidence: float
    evidence_accuracy: float = 0.0
    """How far that may itself be off, which is added to the slack."""


def generated_case(seed: int, *, grouped: bool = False) -> Case:
    program, answer = generate(seed, grouped=grouped)
    draws = np.array([answer.means - answer.sds, answer.means + answer.sds])
    return Case(f"{seed} {' '.join(program.features)}", program.model(), seed, draws, answer.log_evidence)


@dataclass(frozen=True)
class Outcome:
    method: str
    verdict: str
    warnings: tuple[str, ...]
    line: str
    ess: float = 0.0
    evidence_is_off: bool = False

    @property
    def wrong_in_silence(self) -> bool:
        return self.verdict == "wrong" and not self.warnings

    @property
    def evidence_off_in_silence(self) -> bool:
        return self.evidence_is_off and not self.warnings

    @property
    def misleads(self) -> bool:
        return self.wrong_in_silence or self.evidence_off_in_silence

    @property
    def good(self) -> bool:
        return self.verdict == "close" and self.ess > AMPLE_ESS


def judge(case: Case, method: str, budget: int) -> Outcome:
    try:
        posterior, seconds = infer(case.model, method, budget, case.seed)
    except (omc_mpi.InputError, omc_mpi.RunError) as error:
        return Outcome("none", "refused", (str(error),), f"{case.name} | refused | {_opening(str(error))}")
    errors = Errors.of(posterior.theta, posterior.weights, case.draws)
    verdict = errors.verdict(posterior.ess)
    evidence, evidence_is_off = _judge_evidence(case, posterior)
    cells = (
        case.name,
        posterior.settings["method"],
        f"ESS {posterior.ess:.0f} of {posterior.simulations}",
        f"shift {errors.shift:.2f}",
        "sds " + " ".join(f"{ratio:.2f}" for ratio in errors.ratios),
        evidence,
        verdict + ", evidence off" * evidence_is_off,
        " / ".join(map(_opening, posterior.warnings)) or "silent",
        f"{seconds:.1f} s",
    )
    line = " | ".join(cells)
    return Outcome(posterior.settings["method"], verdict, posterior.warnings, line, posterior.ess, evidence_is_off)


def _judge_evidence(case: Case, posterior: omc_mpi.Posterior) -> tuple[str, bool]:
    if posterior.log_evidence is None:
        return "no evidence", False
    error = posterior.log_evidence - case.log_evidence
    stated = posterior.log_evidence_error
    allowed = EVIDENCE_SLACK + case.evidence_accuracy + EVIDENCE_ERRORS * np.nan_to_num(stated)
    return f"evidence {error:+.3f} ± {stated:.3f}", not abs(error) <= allowed


def _opening(warning: str) -> str:
    return textwrap.shorten(warning, WARNING_WIDTH, placeholder="…")


COLUMNS: dict[str, Callable[[Outcome], bool]] = {
    "Runs": lambda run: True,
    "Close": lambda run: run.verdict == "close",
    "Wrong": lambda run: run.verdict == "wrong",
    "Wrong and silent": lambda run: run.wrong_in_silence,
    "Wrong, and no warning says so": lambda run: run.verdict == "wrong" and not DOUBT.search(" ".join(run.warnings)),
    "Evidence off and silent": lambda run: run.evidence_off_in_silence,
    f"Close with ESS above {AMPLE_ESS}": lambda run: run.good,
    "Of those, warned": lambda run: run.good and bool(run.warnings),
    "Refused": lambda run: run.verdict == "refused",
}


def parser_for(description: str, *, seeds: tuple[int, int]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--seeds", type=int, nargs=2, default=seeds, metavar=("FIRST", "END"), help="END is left out (%(default)s)"
    )
    parser.add_argument("--budget", type=int, default=5000)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--each", action="store_true", help="print every run, not only those that mislead")
    return parser


def report(cases: Iterable[Case], options: argparse.Namespace) -> None:
    runs = []
    for case in cases:
        runs.append(judge(case, options.method, options.budget))
        if options.each or runs[-1].misleads:
            print("MISLEADS " * runs[-1].misleads + runs[-1].line, flush=True)
    header("Method", *COLUMNS)
    for method in sorted({run.method for run in runs}):
        _tally(method if method == "none" else f"`{method}`", [run for run in runs if run.method == method])
    _tally("All", runs)


def _tally(label: str, runs: list[Outcome]) -> None:
    row(label, *(sum(map(counts, runs)) for counts in COLUMNS.values()))
