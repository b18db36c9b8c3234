"""The labelled table that every kind of file is turned into: a list of columns, whose cells know their places."""

import math
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.names import SKIP_THEM, counted, quoted
from omc_mpi.model.data.numbers import GAP, TRUTH, parse_number
from omc_mpi.model.data.text import Row
from omc_mpi.model.data.trees import gaps_in
from omc_mpi.numerics.arrays import Array

Note = Callable[[str], None]


@dataclass(frozen=True)
class Column:
    """A column, a row or an array of a file. Its cells stay as they are until the model asks for them."""

    label: str
    place: str
    """Of its label, or else of all its cells."""
    cells: Array
    place_of: Callable[[int], str]
    """Of a cell, by its flat position."""
    mark: str | None = "."
    beside: Sequence["Column"] = ()
    """Those that may label its rows."""
    dims: tuple[str, ...] = ()
    """In netCDF."""
    hint: str = ""
    """What else to try, if it has the wrong size."""

    @property
    def texts(self) -> list[str]:
        return [str(cell) for cell in self.cells.flat]

    def read_as(self, like: Array, gaps: bool) -> Array:
        """As dates, text or numbers, whichever `like` holds."""
        if like.dtype.kind == "M":
            return self._each(_date).astype(like.dtype)
        if like.dtype.kind in "OU" and any(isinstance(entry, str) for entry in like[~gaps_in(like)].tolist()):
            return self.cells
        words = [text.lower() for text in self.texts]
        truths = [word for word in words if not (gaps and GAP.fullmatch(word))]
        if truths and set(truths) <= set(TRUTH) and (len(words) > 1 or like.dtype.kind == "b"):
            values = np.reshape([TRUTH.get(word, math.nan) for word in words], self.cells.shape)
            return values.astype(bool) if like.dtype.kind == "b" and truths == words else values
        return self._each(lambda cell: _number(cell, self.mark, gaps))

    def account(self) -> str:
        """For the log."""
        ends = [f"{self.texts[at] or 'a gap'} ({self.place_of(at)})" for at in sorted({0, self.cells.size - 1})]
        return f"{counted(self.cells.size)}{f' of {quoted(self.label)}' if self.label else ''}, {' to '.join(ends)}"

    def _each(self, parse: Callable[[Any], Any]) -> Array:
        values = []
        for at, cell in enumerate(self.cells.flat):
            try:
                values.append(parse(cell))
            except InputError as fault:
                raise InputError(f"{self.place_of(at)}{': ' if isinstance(cell, str) else ' '}{fault}") from None
        return np.reshape(values, self.cells.shape)


def cut(label: str, rows: Sequence[Row], columns: Sequence[int], mark: str | None) -> Column:
    """The cells where these rows and columns cross."""

    def place_of(position: int) -> str:
        return f"line {rows[position // len(columns)].line}, column {columns[position % len(columns)] + 1}"

    cells = np.array([[row.cell(at) for at in columns] for row in rows], object)
    place = f"line {rows[0].line}" if len(rows) == 1 else f"lines {rows[0].line} to {rows[-1].line}"
    return Column(label, place, cells.ravel() if 1 in cells.shape else cells, place_of, mark)


def _number(cell: Any, mark: str | None, gaps: bool) -> float:
    if isinstance(cell, list) and len(cell) == 1:
        return _number(cell[0], mark, gaps)
    if isinstance(cell, str):
        return parse_number(cell.strip(), mark, gaps)
    is_real = isinstance(cell, int | float | np.floating) and not isinstance(cell, bool)
    if is_real and abs(cell) <= sys.float_info.max:
        return float(cell)
    is_gap = not isinstance(cell, list) and bool(gaps_in(np.array([cell], object)).all())
    if is_gap and gaps:
        return math.nan
    shown = "missing" if cell is None else str(cell)[:40]
    raise InputError(f"is {shown}; every statistic must be a finite number." + f" {SKIP_THEM}" * is_gap)


def _date(cell: Any) -> np.datetime64:
    """Only as year, month and day, since 01/02/2024 can be read in two ways."""
    try:
        if cell and not re.match(r"\d{4}([-/]|$)", cell):
            raise ValueError
        return np.datetime64(cell.replace("/", "-") if cell else "NaT")
    except (TypeError, ValueError):
        raise InputError(f"{quoted(str(cell))} is no date. Write it as 2024-12-31.") from None
