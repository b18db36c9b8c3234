"""The names of statistics: how a model gives them, and how the labels in a file are matched to them."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from omc_mpi.errors import InputError

SERIES_MEMBER = re.compile(r"(.+)\[\d+\]", re.DOTALL)
NUMBERED = re.compile(r"(\D*)(\d{1,9})(\D*)")
SKIP_THEM = 'To leave gaps out of the fit, give the model missing="skip".'


class Wanted(NamedTuple):
    """What a model asks of a file."""

    size: int
    names: tuple[str, ...] | None = None
    gaps: bool = False
    """Whether a value may be missing. It is then read as NaN."""
    length: int | None = None
    """The rows of a table that holds the model's data, if not one for each entry of its longest series."""
    any_length: bool = False
    words: tuple[str, ...] = ()
    """Text among the model's data, which the file may hold too."""

    @property
    def rows(self) -> int:
        return self.length or (max(map(len, series(self.names).values())) if self.names else self.size)


class Labelled(NamedTuple):
    """A column, a row or an entry of a file. Only those that the model names are ever read as numbers."""

    label: str
    place: str
    read: Callable[[int | None], Any]
    """Its numbers. Empty cells beyond the length given are left off."""
    raw: Callable[[], Any]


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


def vocabulary(wanted: Wanted) -> frozenset[str]:
    """Every label that names a statistic or a series, in its loose form."""
    names = wanted.names or ()
    return frozenset(map(loosely, [*names, *series(names)]))


def by_name(entries: Sequence[Labelled], names: Sequence[str], gaps: bool) -> list[float]:
    """The model's statistics, picked from the entries. Entries that it does not name are left alone."""
    groups = series(names)
    find = finder(entries, {*names, *groups})
    values = np.empty(len(names))
    for name, positions in groups.items():
        if find(name) or not any(find(names[position]) for position in positions):
            parts = {name: positions}
        else:
            parts = {names[position]: [position] for position in positions}
        for part, places in parts.items():
            if (entry := find(part)) is None and gaps and part != name:  # A posterior's file lacks its gaps.
                values[places] = np.nan
                continue
            if entry is None:
                raise InputError(
                    f"{entries[0].place}: the model's statistic {part!r} is missing. The names here are "
                    f"{listing([entry.label for entry in entries])}; the model's are {listing(list(groups))}."
                )
            if len(numbers := np.ravel(entry.read(len(places)))) != len(places):
                raise InputError(
                    f"{entry.place}: {entry.label!r} has {counted(len(numbers))}, but the model has {len(places)}."
                )
            values[places] = numbers
    return values.tolist()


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


def finder(entries: Sequence[Labelled], names: set[str]) -> Callable[[str], Labelled | None]:
    alike = defaultdict(list)
    for entry in entries:
        alike[loosely(entry.label)].append(entry)
    namesakes = Counter(map(loosely, names))

    def find(name: str) -> Labelled | None:
        found = alike.get(loosely(name), [])
        if namesakes[loosely(name)] > 1:  # The model itself tells N from n.
            found = [entry for entry in found if entry.label == name]
        if len(found) > 1:
            raise InputError(f"{found[1].place}: {name!r} is given twice. Remove or rename one.")
        return found[0] if found else None

    return find
