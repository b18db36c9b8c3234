"""The names of statistics: how they are compared, and how messages list them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

SERIES_MEMBER = re.compile(r"(.+)\[\d+\]", re.DOTALL)
NUMBERED = re.compile(r"(\D*)(\d{1,9})(\D*)")
PLAIN_HEADINGS = frozenset({"value", "values", "observed", "observation", "data", "statistic", "statistics", "x", "y"})
SKIP_THEM = 'To leave gaps out of the fit, give the model missing="skip".'


def series(names: Iterable[str]) -> dict[str, list[int]]:
    """The positions that each name stands for. `prey` stands for `prey[0]`, `prey[1]`, ..."""
    positions = defaultdict(list)
    for position, name in enumerate(names):
        member = SERIES_MEMBER.fullmatch(name)
        positions[member[1] if member else name].append(position)
    return dict(positions)


def loosely(name: str) -> str:
    """A name without its letter case, or its way of joining words."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()


def numbering(labels: Sequence[str]) -> list[int] | None:
    """The numbers of labels that only count, such as data_1, data_2, ..., in whatever order they come."""
    parts = [match for label in labels if (match := NUMBERED.fullmatch(loosely(label)))]
    if len(parts) < len(labels) or len({(part[1], part[3]) for part in parts}) != 1:
        return None
    numbers = [int(part[2]) for part in parts]
    return numbers if sorted(numbers) == list(range(min(numbers), min(numbers) + len(numbers))) else None


def listing(labels: Sequence[str], most: int = 8) -> str:
    return ", ".join(map(quoted, labels[:most])) + ", ..." * (len(labels) > most)


def quoted(text: str, most: int = 40) -> str:
    return repr(text[:most] + "..." * (len(text) > most))


def counted(count: int, noun: str = "value") -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)
