"""A finding is a kind and its facts. It becomes words only when it is shown.

Word a cure with the stock steps: "raise --budget", "try more --particles", `TRY_AUTO` and `TRY_SYNTHETIC`. A run puts
its own figures in their place, and gives one warning for all the findings that blame the same (`checks/counsel.py`).
"""

import re
import string
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

MAY_BE_WRONG = "the posterior may be too narrow, too wide or shifted"
AUTO_EXPLAINED = ", which takes exact where it applies and otherwise synthetic"
TRY_AUTO = f"Start afresh with --method auto --overwrite{AUTO_EXPLAINED}."
TRY_SYNTHETIC = "Start afresh with --method synthetic --overwrite."
LONGER_RUN = re.compile(r"(raise --budget|try more --particles)( to go on)?", re.IGNORECASE)


class Fault(IntEnum):
    """What a finding blames, gravest first. Checkpoints hold the numbers."""

    NO_NOISE = 10
    MODEL = 20  # Something for the user to mend, which no other finding explains.
    DATA = 30  # The model seldom makes such data.
    METHOD = 40
    LOW_ESS = 50  # The plainest sign of a short run, which therefore stands for the others.
    SHORT_RUN = 60
    ASIDE = 70  # It may well leave the parameters' posterior as it should be.


@dataclass(frozen=True)
class Kind:
    """With a cure it is a warning, or the reason for a refusal. Without one it is a note for the log."""

    cause: str
    cure: str = ""
    fault: Fault | None = None  # If the cure does not show it.

    @property
    def blames(self) -> Fault:
        if self.fault is not None:
            return self.fault
        if "Start afresh with --method" in self.cure:
            return Fault.METHOD
        return Fault.SHORT_RUN if LONGER_RUN.search(self.cure) else Fault.MODEL

    def __call__(self, **facts: Any) -> "Finding":
        return Finding(self, facts)


@dataclass(frozen=True)
class Finding:
    kind: Kind
    facts: dict[str, Any]

    @property
    def cause(self) -> str:
        return _Wording().format(self.kind.cause, **self.facts)

    @property
    def cure(self) -> str:
        return _Wording().format(self.kind.cure, **self.facts)

    def __str__(self) -> str:
        return f"{self.cause} {self.cure}".rstrip()


class _Wording(string.Formatter):
    """`{n:#root}` gives "1 root" or "2 roots". A list is joined by commas, and a dict gives "2 stalled, 1 failed"."""

    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec.startswith("#"):
            return f"{value} {format_spec[1:]}{'' if value == 1 else 's'}"
        if isinstance(value, dict):
            return ", ".join(f"{count} {name}" for name, count in value.items())
        return ", ".join(format(entry, format_spec) for entry in (value if isinstance(value, list) else [value]))
