"""A posterior as CSV that a spreadsheet opens without harm."""

import codecs
import csv
import io
import re
from typing import BinaryIO

from omc_mpi.results.estimate import Estimate

ROWS_AT_ONCE = 10_000
NOT_TEXT = re.compile(
    r"\s*[=+\-@＝＋－＠]|[\t\r\n']"  # A formula, or a mark that the spreadsheet would swallow.
    r"|\s*(?:[\d\W]*\d(?:e[+-]?\d+|\s*[ap]m)?\W*|true|false|#.*"  # A number, a time, a truth value or an error.
    r"|[\d\W]*(?:jan|feb|mar|march|apr|april|may|june?|july?|aug|sept?|oct|nov|dec)[\s/-]*\d+)\s*$",  # A date.
    re.IGNORECASE,
)


def write_particles(posterior: Estimate, file: BinaryIO) -> None:
    """The points that have weight."""
    kept = posterior.weights > 0
    header = list(posterior.names)
    for name in ("weight", "index", "distance"):
        while name in header:
            name += "_"
        header.append(name)
    extras = [posterior.weights[kept], posterior.index[kept], posterior.distance[kept]]
    _write(file, header, [*posterior.theta[kept].T, *extras])


def write_draws(posterior: Estimate, file: BinaryIO, draws: int, seed: int) -> None:
    _write(file, list(posterior.names), list(posterior.resample(draws, seed).T))


def _write(file: BinaryIO, header: list[str], columns: list) -> None:
    line = io.StringIO()
    csv.writer(line).writerow("'" + name if NOT_TEXT.match(name) else name for name in header)
    names = line.getvalue().removesuffix("\r\n")
    # Without the mark Excel reads a local code page; other readers are spared it where they can be.
    file.write(codecs.BOM_UTF8 * (not names.isascii()) + names.encode() + b"\n")
    for first in range(0, len(columns[0]), ROWS_AT_ONCE):
        rows = zip(*(column[first : first + ROWS_AT_ONCE].tolist() for column in columns), strict=True)
        file.write("".join(",".join(map(repr, row)) + "\n" for row in rows).encode())
