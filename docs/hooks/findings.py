"""The reference of the warnings, from the catalogue that words them."""

import importlib
import pkgutil
import string
from collections.abc import Iterator

from omc_mpi.results import findings
from omc_mpi.results.findings.wording import Kind

from .text import from_terminal

ABBREVIATIONS = {"ess": "ESS", "epsilon": "ε", "theta": "θ"}


def markdown() -> str:
    blocks, notes = [], []
    for subject, kinds in _catalogue():
        if any(kind.cure for kind in kinds.values()):
            blocks.append(f"## {subject}")
        for name, kind in kinds.items():
            if kind.cure:
                blocks += [f"### {_title(name)}", f"> {_wording(kind.cause)}", _wording(kind.cure)]
            elif kind.cause[0].isupper() or kind.cause[0] == "{":  # The others are clauses of longer messages.
                notes.append(f"- {_wording(kind.cause)}")
    return "\n\n".join([*blocks, "## Notes", "These report what a run did, and give no advice.", "\n".join(notes)])


def _catalogue() -> Iterator[tuple[str, dict[str, Kind]]]:
    """Each module's subject, which is the first line of its docstring, and the findings that are new in it."""
    seen: dict[str, Kind] = {}
    for entry in pkgutil.iter_modules(findings.__path__):
        module = importlib.import_module(f"{findings.__name__}.{entry.name}")
        kinds = {name: kind for name, kind in vars(module).items() if isinstance(kind, Kind) and name not in seen}
        seen |= kinds
        yield (module.__doc__ or entry.name).splitlines()[0].rstrip("."), kinds


def _title(name: str) -> str:
    title = " ".join(ABBREVIATIONS.get(word, word) for word in name.lower().split("_"))
    return title[0].upper() + title[1:] if title[0].isascii() else title


def _wording(template: str) -> str:
    """With each fact as its name in angle brackets."""
    pieces = []
    for text, fact, form, _ in string.Formatter().parse(template):
        pieces.append(from_terminal(text))
        if fact:
            pieces.append(f"‹{fact.replace('_', ' ')}›" + (f" {form[1:]}s" if form and form[0] == "#" else ""))
    return "".join(pieces).strip()
