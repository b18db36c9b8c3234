"""A finding is a kind and its facts. It becomes words only when it is shown."""

import string
from dataclasses import dataclass
from typing import Any

MAY_BE_WRONG = "the posterior may be too narrow, too wide or shifted"
TRY_AUTO = "Start afresh with --method auto --overwrite, which takes exact where it applies and otherwise synthetic."
TRY_SYNTHETIC = "Start afresh with --method synthetic --overwrite."


@dataclass(frozen=True)
class Kind:
    """With a cure it is a warning, or the reason for a refusal. Without one it is a note for the log."""

    cause: str
    cure: str = ""

    def __call__(self, **facts: Any) -> "Finding":
        return Finding(self, facts)


@dataclass(frozen=True)
class Finding:
    kind: Kind
    facts: dict[str, Any]

    def __str__(self) -> str:
        return _Wording().format(f"{self.kind.cause} {self.kind.cure}".rstrip(), **self.facts)


class _Wording(string.Formatter):
    """`{n:#root}` gives "1 root" or "2 roots". A list is joined by commas, and a dict gives "2 stalled, 1 failed"."""

    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec.startswith("#"):
            return f"{value} {format_spec[1:]}{'' if value == 1 else 's'}"
        if isinstance(value, dict):
            return ", ".join(f"{count} {name}" for name, count in value.items())
        return ", ".join(format(entry, format_spec) for entry in (value if isinstance(value, list) else [value]))
