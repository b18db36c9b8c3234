"""A posterior as columns, and as CSV that a spreadsheet opens without harm."""

import codecs
import csv
import io
import re
from typing import BinaryIO

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.results import extras
from omc_mpi.results.estimate import Estimate, are_whole, drawn_rows, whole_numbers

ROWS_AT_ONCE = 10_000
NOT_FINITE = re.compile("-inf|inf|nan")
"""They become empty cells, which are gaps to every reader. A spreadsheet would take -inf for a formula."""
NOT_TEXT = re.compile(
    r"\s*[=+\-@＝＋－＠]|[\t\r\n']"  # A formula, or a mark that the spreadsheet would swallow.
    r"|\s*(?:[\d\W]*\d(?:e[+-]?\d+|\s*[ap]m)?\W*|true|false|#.*"  # A number, a time, a truth value or an error.
    r"|[\d\W]*(?:jan|feb|mar|march|apr|april|may|june?|july?|aug|sept?|oct|nov|dec)[\s/-]*\d+)\s*$",  # A date.
    re.IGNORECASE,
)


def particle_columns(posterior: Estimate) -> dict[str, Array]:
    """The points that have weight."""
    kept = posterior.weights > 0
    columns = _parameters(posterior, posterior.theta[kept]) | _extras(posterior, kept)
    for name, values in {"weight": posterior.weights, "index": posterior.index, "distance": posterior.distance}.items():
        while name in columns:
            name += "_"
        columns[name] = values[kept]
    return columns


def draw_columns(posterior: Estimate, draws: int, seed: int, distinct: bool = False) -> dict[str, Array]:
    """Distinct draws lie between the points, where the extras are not known."""
    if distinct:
        return _parameters(posterior, posterior.resample(draws, seed, distinct=True))
    rows = drawn_rows(posterior, draws, seed)
    return _parameters(posterior, posterior.theta[rows]) | _extras(posterior, rows)


def write_csv(table: dict[str, Array], file: BinaryIO) -> None:
    header, columns = list(table), list(table.values())
    line = io.StringIO()
    csv.writer(line).writerow("'" + name if NOT_TEXT.match(name) else name for name in header)
    names = line.getvalue().removesuffix("\r\n")
    # Without the mark Excel reads a local code page; other readers are spared it where they can be.
    file.write(codecs.BOM_UTF8 * (not names.isascii()) + names.encode() + b"\n")
    for first in range(0, len(columns[0]), ROWS_AT_ONCE):
        rows = zip(*(column[first : first + ROWS_AT_ONCE].tolist() for column in columns), strict=True)
        text = "".join(",".join(map(repr, row)) + "\n" for row in rows)
        file.write(NOT_FINITE.sub("", text).encode())


def _parameters(posterior: Estimate, theta: Array) -> dict[str, Array]:
    columns = zip(posterior.names, theta.T, whole_numbers(posterior), strict=True)
    return {name: values.astype(np.int64) if whole else values for name, values, whole in columns}


def _extras(posterior: Estimate, rows: Array) -> dict[str, Array]:
    weighted = posterior.weights > 0
    columns = extras.all_entries(posterior.extras).items()
    return {name: values[rows].astype(np.int64 if are_whole(values[weighted]) else float) for name, values in columns}
