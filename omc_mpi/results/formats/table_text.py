"""A table of simulations that the user's own program wrote: a line of names, then a line for each simulation."""

import csv
import itertools
import math
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.numerics.arrays import Array
from omc_mpi.settings import MAX_TABLE_ENTRIES

SEPARATORS = ",\t;"
BLANKS = frozenset({"", "na", "n/a", "null", "none", "missing"})  # As R, Julia and spreadsheets write a failure.

Choose = Callable[[list[str]], list[int]]
"""From the header's names to the positions of the columns that are wanted."""


def read(path: Path, choose: Choose) -> tuple[list[str], Array]:
    """The chosen columns' names and numbers. The other columns may hold anything."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            return _parse(_cells(file), choose)
    except UnicodeDecodeError:
        raise InputError("it is neither netCDF nor UTF-8 text. Unpack it, or save it as a plain CSV.") from None
    except csv.Error as error:
        raise InputError(f"it is not a CSV file ({error}). Check its quotes and line ends.") from None


def _cells(file: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
    """Each line's number and cells. The first line decides the separator."""
    lines = iter(file)
    first = next(lines, "").removeprefix("#").lstrip(" ")  # `np.savetxt` puts that before a header.
    separator = max(SEPARATORS, key=first.count)
    lines = itertools.chain([first], lines)
    if separator not in first:
        separator = " "
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    return ((reader.line_num, cells) for cells in reader if "".join(cells).strip())


def _parse(rows: Iterator[tuple[int, list[str]]], choose: Choose) -> tuple[list[str], Array]:
    number, header = next(rows, (0, []))
    if number != 1:
        raise InputError("its first line is empty. It must name the columns: the parameters and the statistics.")
    names = [name.strip() for name in header]
    chosen = choose(names)
    uses = Counter(names)
    for name in (names[at] for at in chosen if uses[names[at]] > 1):
        raise InputError(f"{uses[name]} columns are named {name!r:.60}. Give each a name of its own.")
    values = array("d")
    for number, cells in rows:
        if cells[0].startswith("#") and len(cells) != len(names):
            continue
        if cells[1:] == header[1:] and cells[0].lstrip("# ") == header[0]:  # Files that were joined repeat it.
            continue
        if len(cells) != len(names):
            raise InputError(
                f"line {number} has {len(cells)} cells, but the first has {len(names)}. Mend or remove that line; "
                "write a failed simulation's statistics as NaN."
            )
        values.extend(_numbers(cells, chosen, names, line=number))
        if len(values) > MAX_TABLE_ENTRIES:
            raise InputError(f"it holds more than {MAX_TABLE_ENTRIES:,} numbers. Keep its first {number - 1:,} lines.")
    return [names[at] for at in chosen], np.frombuffer(values).reshape(-1, len(chosen))


def _numbers(cells: list[str], chosen: list[int], names: list[str], *, line: int) -> list[float]:
    try:
        return [float(cells[at]) for at in chosen]
    except ValueError:
        return [_number(cells[at], f"line {line}, column {names[at]!r:.60}") for at in chosen]


def _number(cell: str, place: str) -> float:
    try:
        return math.nan if cell.strip().lower() in BLANKS else float(cell)
    except ValueError:
        raise InputError(f"{place}: {cell!r:.40} is not a number. Write numbers like 1.5e-3, or NaN.") from None
