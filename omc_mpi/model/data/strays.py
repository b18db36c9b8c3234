"""Rows among the data that are none of them: sums, means and footnotes, and rows whose cells may have slipped."""

import math
import re
from collections import Counter
from decimal import Decimal

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.locating import PROSE, Block
from omc_mpi.model.data.names import loosely, quoted
from omc_mpi.model.data.numbers import DATE, counts_up, is_number, is_value, parse_number
from omc_mpi.model.data.text import Row
from omc_mpi.model.data.wanted import Wanted
from omc_mpi.numerics.arrays import Array

SUMMARY = re.compile(
    r"(grand |sub)?totals?|sum|summe|gesamt|mean|mittelwert|average|avg|median|s\.?d|sem|std|st(andard|d)?\.? ?dev\w*"
)
COINCIDENCE = 0.002
"""A plain row is taken for a sum or a mean only if the chance that it merely happens to equal one is below this."""


def refuse_strays(block: Block, wanted: Wanted, mark: str | None) -> None:
    rows = [row for row in block.rows if row.cells]
    if len(rows) < 2 or not wanted.by_hand:  # Failing a simulation for its values would bias the posterior.
        return
    odd = _oddly_labelled(rows)
    _refuse_notes(block, rows, odd, wanted)
    # Statistics may well be sums and means. Those of a series stand out from its numbered rows.
    is_series = wanted.is_raw or all(row.cells[0].isdecimal() or DATE.match(row.cells[0]) for row in rows[:-1])
    is_numbered = re.search(r"\d", rows[-1].cells[0]) and not is_number(rows[-1].cells[0])
    suspects = odd * is_series + rows[-1:] * (wanted.is_raw and not is_numbered)
    lines = {row.line for row in suspects}
    plain = [row for row in rows if row.line not in lines]
    for row in suspects[:3] + suspects[-3:]:
        if _has_summary_label(row, plain, wanted) or _sums_up(row, plain, mark or ".", stands_out=row in odd):
            raise InputError(
                f"line {row.line} seems to sum up the data. Remove it, or start it with #. If it is data, "
                "label it like the other rows and move it up among them."
            )


def refuse_slipped_cells(block: Block, wanted: Wanted) -> None:
    """In a line with a cell too few or too many, the numbers may stand in the wrong columns."""
    if len({part.rows for part in wanted.parts}) > 1:  # Its series end one after another.
        return
    usual = Counter(row.written for row in [block.header, *block.rows] if row and row.written).most_common(1)
    regular = [row for row in block.rows if usual and row.written == usual[0][0]]
    numeric = {at for row in regular for at, cell in enumerate(row.cells) if is_number(cell)}
    row_numbers = int(counts_up([row.cell(0) for row in block.rows]))
    for row in block.rows if numeric else []:
        own = {at for at, cell in enumerate(row.cells) if is_number(cell) and at >= row_numbers}
        if row.written and own and (row.written <= max(numeric) or not own <= numeric):
            raise InputError(
                f"line {row.line} has {row.written} cells, but line {regular[0].line} has {regular[0].written}. "
                "Give every row the same cells, with NA for a gap."
            )


def _refuse_notes(block: Block, rows: list[Row], odd: list[Row], wanted: Wanted) -> None:
    prose = [row for row in rows if PROSE.search(row.cells[0]) and not DATE.match(row.cells[0])]
    for row in odd + prose * (2 * len(prose) < len(rows)):
        if len(row.cells) == 1 < len((block.header or rows[0]).cells) and not is_value(row.cells[0]):
            raise InputError(f"line {row.line}: {quoted(row.cells[0])} seems to be a note. Start it with #.")
    stands_apart = len(rows) > 2 and rows[1].line - rows[0].line > rows[2].line - rows[1].line
    if wanted.is_raw and stands_apart and not block.header and rows[0].cells[0][:1].isalpha() and rows[0].cells[1:]:
        raise InputError(f"line {rows[0].line} may be a title or data. Start it with #, or give the table a header.")


def _oddly_labelled(rows: list[Row]) -> list[Row]:
    """Those that begin without a digit, where most have one; or the last, if only its label is not repeated."""
    wordy = [row for row in rows if not re.search(r"\d", row.cells[0])]
    if len(wordy) < len(rows) / 2:
        return [row for row in wordy if max(len(row.cells), len(rows[0].cells)) > 1]
    lone = [label for label, count in Counter(row.cells[0] for row in rows).items() if count == 1]
    return rows[-1:] if lone == rows[-1].cells[:1] else []


def _has_summary_label(row: Row, plain: list[Row], wanted: Wanted) -> bool:
    at = next((at for at, cell in enumerate(row.cells[:-1]) if cell and not is_number(cell)), 0)
    is_usual = row.cells[at] in wanted.words or any(other.cell(at) == row.cells[at] for other in plain)
    return bool(SUMMARY.fullmatch(loosely(row.cells[at]).rstrip(":."))) and not is_usual


def _sums_up(row: Row, plain: list[Row], mark: str, stands_out: bool) -> bool:
    """Whether each of its numbers is the sum, mean or sd of its column, as far as it was rounded."""
    chances = []
    for at in (at for at, cell in enumerate(row.cells) if is_number(cell)):
        cells = [other.cell(at) for other in [row, *plain] if is_number(other.cell(at))]
        try:
            value, *others = (parse_number(cell, mark) for cell in cells)
        except InputError:  # It is refused at its own place, if the model asks for it.
            return False
        if len(others) < (2 if stands_out else 3):
            return False
        chances.append(_chance(value, np.array(others), stands_out))
    return bool(chances) and max(chances) <= 1 and (stands_out or math.prod(chances) < COINCIDENCE)


@np.errstate(all="ignore")
def _chance(value: float, others: Array, stands_out: bool) -> float:
    """That one more reading would come as near to a summary of the others. Infinite if this one is not near."""
    own_step, *steps = (_step(number) for number in (value, *others))
    step = min(own_step, *steps)
    spread = max(others.std(ddof=1), step)
    figures = [others.sum(), others.mean(), *[others.std(ddof=1), others.std()] * stands_out]
    if not any(abs(value - figure) <= 0.501 * (own_step if stands_out else step) for figure in figures):
        return np.inf
    if own_step < min(steps) and len(others) > 3:  # It has more decimals than any reading.
        return 0.0
    return float(step / spread / (1 + ((value - others.mean()) / spread) ** 2) ** 2)


def _step(number: float) -> float:
    """The worth of its last decimal. Digits past the twelfth depend on the order of summing."""
    return 10.0 ** min(0, int(Decimal(f"{number:.12g}").as_tuple().exponent))
