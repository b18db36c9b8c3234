"""From all that a run found to its warnings: one for each cause, the gravest first, each with the step to take."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from omc_mpi.results.checks.steps import RunFigures, tailored
from omc_mpi.results.findings import Finding, steps
from omc_mpi.results.findings.wording import Fault

EXPLAINED_BY = {
    Fault.NO_NOISE: (),
    Fault.DATA: (Fault.NO_NOISE, Fault.DATA),
    Fault.METHOD: (Fault.NO_NOISE, Fault.METHOD),
    Fault.LOW_ESS: (Fault.NO_NOISE, Fault.DATA, Fault.METHOD),
    Fault.SHORT_RUN: (Fault.NO_NOISE, Fault.DATA, Fault.METHOD, Fault.LOW_ESS, Fault.SHORT_RUN),
}
"""A doubt is only another sign of an earlier one with such a fault. Any other doubt has a cause of its own."""
HARM = re.compile(r"(, so|, and| So) (the posterior|it) may be (much )?too (narrow|wide)[^.]*\.")


@dataclass(frozen=True)
class Doubt:
    """A finding with a cure, as a checkpoint keeps it until the run's figures are known."""

    fault: int
    cause: str
    cure: str

    @staticmethod
    def of(finding: Finding) -> "Doubt":
        return Doubt(int(finding.kind.blames), finding.cause, finding.cure)

    def __str__(self) -> str:
        return f"{self.cause} {self.cure}"


def counsel(doubts: Iterable[Doubt], run: RunFigures) -> list[str]:
    signs_of: dict[Doubt, list[Doubt]] = {}
    for doubt in sorted(dict.fromkeys(doubts), key=lambda doubt: doubt.fault):
        explaining = EXPLAINED_BY.get(Fault(doubt.fault), ())
        root = next((earlier for earlier in signs_of if earlier.fault in explaining), None)
        if root:
            signs_of[root].append(doubt)
        else:
            signs_of[doubt] = []
    return [_warning(root, signs, run) for root, signs in signs_of.items()]


def _warning(root: Doubt, signs: list[Doubt], run: RunFigures) -> str:
    too_short = any(sign.fault in (Fault.LOW_ESS, Fault.SHORT_RUN) for sign in signs)
    cure = root.cure
    if root.fault == Fault.DATA and too_short and run.is_short and "--budget" not in cure:
        cure = f"{cure} {steps.MAY_ONLY_BE_SHORT()}"
    parts = [root.cause, tailored(cure, run, too_short=too_short)]
    if signs:
        has_said_the_harm = HARM.search(root.cause)
        causes = [_without_harm(sign.cause) if has_said_the_harm else sign.cause for sign in signs]
        parts.append(str(steps.OTHER_SIGNS(signs=" ".join(causes))))
    return " ".join(parts)


def _without_harm(cause: str) -> str:
    return HARM.sub(lambda clause: "." if clause[0].startswith(",") else "", cause)
