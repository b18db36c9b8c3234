"""Numbers as people and their programs spell them."""

import math
import re
from collections.abc import Iterable

from omc_mpi.errors import InputError
from omc_mpi.model.data.names import SKIP_THEM, quoted

PLAIN_SIGNS = str.maketrans(dict.fromkeys("−–‐‑‒－﹣", "-") | dict.fromkeys("dD", "e") | {"．": "."})
GROUPING = "'’\u00a0\u2009\u202f"
MISSING = re.compile(r"[+-]?(nan|inf|infinity|∞)|na|n/a|null|none|missing|[-?.]|\*+|#[a-z/0]+[!?]|#n/a", re.IGNORECASE)
"""What programs write in place of a number."""
GAP = re.compile(r"|[+-]?nan|na|#?n/a|null|none|missing|[-?.]", re.IGNORECASE)
"""Those that mean no measurement, and not a failed calculation."""
THOUSANDS_OR_DECIMALS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}{GROUPING}]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
"""By decimal mark."""


def is_number(cell: str) -> bool:
    return bool(_marks(cell))


def is_value(cell: str) -> bool:
    """Whether the cell is a number or stands in for one, and so is no name."""
    return is_number(cell) or bool(MISSING.fullmatch(cell))


def decimal_mark(cells: Iterable[str], separator: str | None) -> str | None:
    """The mark that the cells prove, else the customary one; `None` if cells such as 1,500 stay in doubt."""
    proven, doubtful = set(), set()
    for cell in cells:
        if len(marks := _marks(cell)) == 1:
            proven.add(marks[0])
        elif marks:
            doubtful |= {".", ","} & set(cell)
    if proven:
        # Beside 0,25 the cell 1.500 may be thousands, or a slip of the hand.
        return proven.pop() if len(proven) == 1 and doubtful <= proven else None
    if doubtful == {","} and separator == ";":  # Semicolons are used where the comma is taken.
        return ","
    return None if "," in doubtful else "."


def parse_number(cell: str, mark: str | None, place: str, gaps: bool = False) -> float:
    """`mark` comes from `decimal_mark`. With `gaps`, a missing value is NaN."""
    marks, plain = _marks(cell), cell.translate(PLAIN_SIGNS)
    if not marks:
        if (is_gap := bool(GAP.fullmatch(plain if len(cell) == 1 else cell))) and gaps:
            return math.nan
        what = f"{quoted(cell)} is not a finite number" if cell else "the value is missing"
        raise InputError(
            f"{place}: {what}. " + (SKIP_THEM if is_gap else "Write one such as -12.5 or 1.25e1; notes start with #.")
        )
    if mark is None and THOUSANDS_OR_DECIMALS.fullmatch(plain):
        whole, rest = re.split("[.,]", plain)
        raise InputError(f"{place}: {quoted(cell)} is ambiguous. Write {whole}{rest} or {whole}.{rest}0.")
    mark = mark if mark in marks else marks[0]
    digits = re.sub(rf"[^\deE+\-{mark}]", "", plain).replace(",", ".")
    if not math.isfinite(number := float(digits)):
        raise InputError(f"{place}: {quoted(cell)} is too large for a floating-point number.")
    return number


def _marks(cell: str) -> list[str]:
    """The decimal marks with which the cell is a number."""
    plain = cell.translate(PLAIN_SIGNS)
    return [mark for mark, grammar in GRAMMARS.items() if grammar.fullmatch(plain)]
