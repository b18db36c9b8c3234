"""From a text file's bytes to rows of cells."""

import codecs
import csv
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from omc_mpi.errors import InputError
from omc_mpi.model.data.names import counted, loosely
from omc_mpi.model.data.numbers import GROUPING, MISSING
from omc_mpi.model.data.wanted import Wanted

MAX_LINES = 1_000_000
SPARE_CELLS, CELLS_PER_STATISTIC = 100_000, 20
TOO_MUCH = "Give summary statistics, or give the model summarize and raw data of about this size."
BYTE_ORDER_MARKS = {  # UTF-32's begins with UTF-16's, so it comes first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = (*(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950, 850)), "mac_roman")
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
COMMENT = re.compile(r"(?:#+|//|[%!](?=\s|$)|```)(.*)")
END_COMMENT = re.compile(r"(?<=[\d.])(?!#\d)[ \t]*(?:#(?![A-Z/0¡¿]+[!?]|N/[A-Z]|NV|IN[DF]|QNAN)|[ \t]!).*")
QUOTED_CELL = re.compile(r'(?<![^\s,;])"(?:[^"]|"")*+"(?![^\s,;])')
NUMBER_ON_LATER_LINE = re.compile(r"\n(?:.*[,;\t])?[-+\d.]+[,;\t]")
INNER_BREAK = "\0"
QUOTED = re.compile(r'"[^"]*"')
IN_APOSTROPHES = re.compile(r"^'(.*)'$")
WORD = re.compile(rf'"([^"]*)"|((?:\S|(?<=\d)[{GROUPING}](?=\d{{3}}(?!\d)))+)')


class Row(NamedTuple):
    line: int
    cells: list[str]
    """Up to the last that is filled."""
    written: int | None = None
    """How many a line of text has, with the empty ones at its end."""

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    rows: list[Row]
    comments: list[Row]
    """Split into cells too, since `numpy.savetxt` and others write the header as a comment."""
    separator: str | None
    """`None` for white space."""
    blanks: frozenset[int]
    """The lines that hold nothing. In a single column they may be gaps."""
    last_line: int | None
    """`None` in a workbook, where the cells below the last value may be gaps too."""
    prose: str
    """All the text, for whatever its notes say."""


def decode(content: bytes, wanted: Wanted) -> str:
    text = content.decode(_unicode_form(content)) if is_unicode(content) else _from_code_page(content, wanted)
    if re.search(r"[\x00-\x08]", text):
        raise InputError("this is not text, JSON, .npy or netCDF, or it is damaged. Save the statistics as CSV.")
    return text.translate(INVISIBLE).replace("\r\n", "\n").replace("\r", "\n")


def split(text: str, wanted: Wanted) -> Sheet:
    _require_modest_size(text, wanted)
    lines: dict[int, str] = {}
    comments = []
    blanks = set()
    declared = None
    for number, line in _records(text):
        declaration = re.fullmatch(r'"?sep=(.)"?\W*', line, re.IGNORECASE)
        comment = is_comment(line.strip())
        if declaration and not lines:
            declared = declaration[1]
        elif comment:
            comments.append(_row(comment[1], _separator(comment[1]), number))
        elif re.search(r'[^\s,;"]', line):
            lines[number] = line if '"' in line else END_COMMENT.sub("", line)
        else:
            blanks.add(number)
    separator = declared or _usual_separator(list(lines.values()))
    rows = [_row(line, separator, number) for number, line in lines.items()]
    last_line = text.removesuffix("\n").count("\n") + 1
    return Sheet([row for row in rows if row.cells], comments, separator, frozenset(blanks), last_line, text)


def is_comment(line: str) -> re.Match[str] | None:
    return None if MISSING.fullmatch(re.split(r"[,;\s]", line)[0]) else COMMENT.match(line)


def _records(text: str) -> Iterator[tuple[int, str]]:
    """The lines by number. A quoted cell may span several, unless they could be rows that a stray quote swallowed."""

    def joined(cell: re.Match[str]) -> str:
        return cell[0] if NUMBER_ON_LATER_LINE.search(cell[0]) else cell[0].replace("\n", INNER_BREAK)

    number = 1
    for line in QUOTED_CELL.sub(joined, text).split("\n"):
        yield number, line.replace(INNER_BREAK, "\n")
        number += 1 + line.count(INNER_BREAK)


def _require_modest_size(text: str, wanted: Wanted) -> None:
    """Raw data given by mistake is refused at once, not after every cell of it has been parsed."""
    if text.count("\n") > MAX_LINES:
        raise InputError(f"it has more than {MAX_LINES:,} lines. {TOO_MUCH}")
    most = SPARE_CELLS + CELLS_PER_STATISTIC * wanted.size
    if next(islice(re.finditer(r"[^\s,;]+[,;\t]?|[,;\t]", text), most, None), None):
        raise InputError(f"it has more than {most:,} cells, but the model has {counted(wanted.size)}. {TOO_MUCH}")


def _unicode_form(content: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    if content.count(0) > len(content) / 20:  # UTF-16 without a mark: digits have a zero byte on one side.
        return "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    return "utf-8"


def _from_code_page(content: bytes, wanted: Wanted) -> str:
    """Numbers are the same in every code page, so the right one is that which spells the model's own words."""
    names = [loosely(name) for name in wanted.names if not name.isascii()]
    words = [loosely(word) for word in wanted.words if not word.isascii()]
    for page in CODE_PAGES:
        text = content.decode(page, "replace")
        spelled = loosely(text)
        if all(name in spelled for name in names) and (not words or any(word in spelled for word in words)):
            return text
    return content.decode(CODE_PAGES[0], "replace")


def is_unicode(content: bytes) -> bool:
    try:
        content.decode(_unicode_form(content))
    except UnicodeDecodeError:
        return False
    return True


def _usual_separator(lines: list[str]) -> str | None:
    """That of the last line of numbers, unless the two before it agree on another and lack this one."""
    last, *earlier = list(islice((line for line in reversed(lines) if re.search(r"\d", line)), 3)) or [""]
    separator = _separator(last)
    others = {_separator(line) for line in earlier}
    is_stray = separator and len(earlier) == 2 and not any(separator in line for line in lines[-4:] if line != last)
    return others.pop() if is_stray and len(others) == 1 and re.search(r"\S[\s,;]+\S", earlier[0]) else separator


def _separator(line: str) -> str | None:
    line = QUOTED.sub("x", line)
    if ";" in line:
        return ";"
    if "\t" in line.strip() and not re.search(r",\s|\d +[-+.\d]", line):
        return "\t"
    assignment = re.fullmatch(r"\s*[^\W\d][^,:=]*([:=])[^:=]+", line)
    if assignment:
        return assignment[1]
    return "," if "," in line else None


def _row(line: str, separator: str | None, number: int) -> Row:
    if separator is None:
        cells = [in_quotes or bare for in_quotes, bare in WORD.findall(line)]
    else:
        dialect: dict[str, Any] = {"delimiter": separator, "skipinitialspace": True}
        if re.search(r'(?<![^\s,;])"[^"]*$', QUOTED_CELL.sub("x", line)):  # It would swallow the cells after it.
            dialect["quoting"] = csv.QUOTE_NONE
        try:
            cells = next(csv.reader([line], **dialect), [])
        except (csv.Error, ValueError) as error:
            raise InputError(f"line {number}: cannot split it at {separator!r} ({error}).") from None
    return Row(number, trimmed([IN_APOSTROPHES.sub(r"\1", cell.strip()) for cell in cells]), len(cells))


def trimmed(cells: list[str], least: int = 0) -> list[str]:
    """Without the empty cells at the end, but with `least` cells if there are so many."""
    while len(cells) > least and cells[-1] == "":
        cells.pop()
    return cells
