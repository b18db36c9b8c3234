"""What a cell holds: a number as people and their programs spell it, something that could be data, or words."""

import functools
import math
import re
from collections.abc import Iterable

from omc_mpi.errors import InputError
from omc_mpi.model.data.names import SKIP_THEM, numbering, quoted

PLAIN_SIGNS = str.maketrans(dict.fromkeys("−–‐‑‒－﹣", "-") | dict.fromkeys("dD", "e") | {"．": "."})
GROUPING = "'’\u00a0\u2009\u202f"
MISSING = re.compile(r"(?i)[+-]?(nan|inf|infinity|∞)|na|n/a|null|none|missing|[-?.]|\*+|#\S+[!?]|#n/[a-z]|#nv")
"""What programs write in place of a number."""
GAP = re.compile(r"|[+-]?nan|na|#?n/a|null|none|missing|[-?.]", re.IGNORECASE)
"""Those that mean no measurement, and not a failed calculation."""
THOUSANDS_OR_DECIMALS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
READING = re.compile(
    r"""(?ixs) (\W | ca\b | approx[a-z]* | about | below | above | under | over)*+ \d.*  # <0.5, 30.4%, 17l.5
    | [a-z]{1,3} \s? \d* [.,] \d+  # l7.5, USD 3.50
    | n[./]?[adq]\.? | bdl | bl[dq] | bql | \W*[lu]?lo[dq] | tntc | trace | (not|below) \s .* | [<>≤≥].*"""
)
"""What people write in place of a number."""
DATE = re.compile(
    r"""(?ixs) (\d{4} ([-/]\d | \.\d\d?\. | \W?[qw]\d) | \d\d? ([-/]\d\d?[-/] | \.\d\d?\.) \d\d | \d\d?:\d\d
    | \d+ \W* (jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)) .*"""
)
SPAN = re.compile(r"\d+ ?([-–] ?\d+\D*|\+)|[\d.,]+ ?(s|min|h|hours?|d|days?|weeks?|months?|years?)")
"""A class such as 5-9, or a time such as 2 h."""
SYMBOL = r"[fpnµμumcdkMG]?(?:g|m|s|[lL]|mol|M|Hz|Pa|J|W|V|A|N|K|eV|Bq|Gy|Sv|U|bar|cal)(?:\^?-?[123]|⁻?[¹²³])?"
UNIT = re.compile(
    rf"""(?x) {SYMBOL}([ ·*]{SYMBOL})* | [%‰$€£hdtCF] | °.? | [(\[] .* [^\d\s.,)\]] .* [)\]]
    | (1 | 10\^\d+ | [^\W\d][\w ]*)? / [^\W\d].*
    | (?i: (sec|second|min|minute|hr|hour|day|week|month|yr|year|met(er|re)|lit(er|re)|(kilo)?gram|inch|ft|lb|oz|ha
    | deg|degree|percent|pp[mb]|iu|a\.?u\.?|unit|count|number|cell|case|individual|usd|eur) s? | per\s.+ )"""
)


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


def could_be_data(cell: str) -> bool:
    """Whether the cell is a value, or what a reading may look like when it is damaged, censored or decorated."""
    return is_value(cell) or cell.lower() in TRUTH or bool(READING.fullmatch(cell) and not DATE.fullmatch(cell))


def holds_data(cells: list[str]) -> bool:
    filled = list(filter(None, cells))
    return any(map(is_value, filled)) or 2 * sum(map(could_be_data, filled)) > len(filled)


def is_unit(cell: str) -> bool:
    """`n/a` and `(<0.5)` only look like units."""
    return bool(UNIT.fullmatch(cell)) and ("/" in cell[2:] or cell.startswith("1/") or not could_be_data(cell))


def rises(cells: list[str]) -> bool:
    """Whether the numbers with which the cells begin go up, as times and doses do."""
    found = [re.search(r"-?\d+([.,]\d+)?(e[-+]\d+)?", cell) for cell in cells]
    numbers = [float(match[0].replace(",", ".")) for match in found if match]
    return len(numbers) == len(cells) > 1 and numbers == sorted(numbers) and numbers[0] < numbers[-1]


def counts_up(cells: list[str]) -> bool:
    numbers = numbering(cells) if all(map(str.isdecimal, cells)) else None
    return numbers is not None and numbers == sorted(numbers)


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


def parse_number(cell: str, mark: str | None, gaps: bool = False) -> float:
    """`mark` comes from `decimal_mark`. With `gaps`, a missing value is NaN."""
    marks = _marks(cell)
    plain = cell.translate(PLAIN_SIGNS)
    if not marks:
        is_gap = GAP.fullmatch(plain if len(cell) == 1 else cell)
        if is_gap and gaps:
            return math.nan
        what = f"{quoted(cell)} is not a finite number" if cell else "the value is missing"
        cure = SKIP_THEM if is_gap else "Write one such as -12.5 or 1.25e1; titles and notes may start with #."
        raise InputError(f"{what}. {cure}")
    if mark is None and THOUSANDS_OR_DECIMALS.fullmatch(plain):
        whole, rest = re.split("[.,]", plain)
        raise InputError(f"{quoted(cell)} is ambiguous. Write {whole}{rest} or {whole}.{rest}0.")
    mark = mark if mark in marks else marks[0]
    number = float(re.sub(rf"[^\deE+\-{mark}]", "", plain).replace(",", "."))
    if not math.isfinite(number):
        raise InputError(f"{quoted(cell)} is too large for a floating-point number.")
    return number


@functools.lru_cache(maxsize=2**17)  # Every step from locating the table to reading it asks again.
def _marks(cell: str) -> list[str]:
    """The decimal marks with which the cell is a number."""
    plain = cell.translate(PLAIN_SIGNS)
    return [mark for mark, grammar in GRAMMARS.items() if grammar.fullmatch(plain)]
