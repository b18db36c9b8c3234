"""Finding the table among a sheet's rows. A row above it is passed over only on evidence that it holds no data."""

import itertools
import re
from dataclasses import dataclass

from omc_mpi.errors import InputError
from omc_mpi.model.data.names import counted, listing
from omc_mpi.model.data.numbers import DATE, SPAN, could_be_data, counts_up, is_number, is_unit, is_value
from omc_mpi.model.data.text import Row, Sheet
from omc_mpi.model.data.wanted import Wanted

PHRASE = re.compile(r"\d+\W? ([^\W\d]{3,}).*")
"""Such as `1 observations`."""
PROSE = re.compile(r"\w:|[^\W\d][\s,;]\d|^[^(\[]*\w\w \w+ \w\w")
"""A colon, a word and a number, or three words."""


@dataclass(frozen=True)
class Block:
    above: list[Row]
    header: Row | None
    rows: list[Row]


def find_block(sheet: Sheet, wanted: Wanted) -> Block:
    top = Top(sheet, wanted)
    heading, start = top.split()
    above = sheet.rows[:start]
    rows = [row if sheet.separator else _join_label(row) for row in sheet.rows[start:]]
    header = _header(sheet, None if heading is None else sheet.rows[heading], rows, wanted)
    return Block(above, header, _with_blank_rows(sheet, rows, above[-1] if above else header, wanted))


class Top:
    """The rows above the first that surely is data: titles, a header, units, and perhaps more data."""

    def __init__(self, sheet: Sheet, wanted: Wanted) -> None:
        self.sheet = sheet
        self.rows = sheet.rows
        self.wanted = wanted
        self.names_at = _row_of_names(self.rows, wanted)
        self.first = self._first_sure_row()
        body = self.rows[self.first :]
        self.numeric = {at for row in body for at, cell in enumerate(row.cells) if could_be_data(cell)}
        self.width = max(self.numeric, default=0) + 1
        is_double_spaced = len(body) > 2 and all(row.line + 1 in sheet.blanks for row in body[:-1])
        self.blanks = frozenset() if is_double_spaced else sheet.blanks

    def split(self) -> tuple[int | None, int]:
        """The positions of the row that may be the header, and of the first row of data."""
        heading = self._last_heading() if self.names_at is None else self.names_at
        for at in range(self.first if heading is None else heading):
            if not self._is_title(at, heading):
                if heading is None or not self._is_heading(at):
                    return (at - 1 if at else None), at
                heading = at
                break
        if heading is None:
            return (self.first - 1 if self.first else None), self.first
        start = heading + 1
        while start < len(self.rows) - 1 and self._is_subheading(start):
            start += 1
        return heading, start

    def _first_sure_row(self) -> int:
        """The first that begins with a number or one of the model's names; failing that, the last that has a value."""
        begin = 0 if self.names_at is None else self.names_at + 1
        rows = list(enumerate(self.rows))[begin:]
        choices = itertools.chain(
            (at for at, row in rows if is_number(_lead(row)) and not self._is_phrase(at)),
            (at for at, row in rows if self.wanted.named_in(row.cells[:1]) and any(map(is_value, self.rows[-1].cells))),
            (at for at, row in reversed(rows) if any(map(is_number, row.cells))),
            (at for at, row in reversed(rows) if any(map(could_be_data, row.cells))),
        )
        first = next(choices, begin or None)
        if first is None:
            found = f"line {self.rows[-1].line} ({listing(self.rows[-1].cells)}) is the last, and " if rows else ""
            raise InputError(f"{found}there are no numbers in the file. The model has {counted(self.wanted.size)}.")
        return first

    def _last_heading(self) -> int | None:
        headings = [at for at in range(self.first) if self._is_heading(at)]
        if len(headings) < 2:
            return max(headings, default=None)
        upper, lower = headings[-2:]
        length = len(self.rows[upper].cells)
        fits = self.width <= length and (self.sheet.separator or length <= len(self.rows[-1].cells))
        is_units = self._is_units(lower) and all(map(is_unit, self._words_for_numbers(lower)))
        return upper if is_units and fits and self.rows[upper].line + 1 == self.rows[lower].line else lower

    def _is_heading(self, at: int) -> bool:
        """Headings may look like readings, as `14C` and `25%` do, if a word or the model's size vouches for them."""
        cells = self.rows[at].cells
        is_lone = len(cells) == 1 < self.width and (self.sheet.separator or self.width > 2)  # R leaves out a heading.
        if any(map(is_number, cells)) or is_lone or (len(cells) == 2 and DATE.fullmatch(cells[1])):
            return False
        if self.width == 1:
            return not self._begins_like_data(at)
        is_worded = bool(self._words_for_numbers(at)) or sum(bool(SPAN.fullmatch(cell)) for cell in cells) > 1
        return is_worded or (self._is_spare(at) and not any(map(is_value, cells)))

    def _is_title(self, at: int, heading: int | None) -> bool:
        row = self.rows[at]
        below = self.rows[self.first if heading is None else heading]
        stands_apart = not self.blanks.isdisjoint(range(row.line, below.line))
        is_narrow = len(row.cells) < max(self.width, len(below.cells) if self.sheet.separator else 0)
        if self._begins_like_data(at):
            is_phrase = self._is_phrase(at) and not self._is_phrase(self.first)
            return is_phrase and (heading is not None or stands_apart or (is_narrow and self._is_spare(at)))
        if heading is None and not any(map(could_be_data, row.cells)):
            return not (_is_dated(row) and _is_dated(below))  # Or its values are gaps.
        if heading is None:
            is_unlike = stands_apart or len(row.cells) != self.width or self._is_spare(at)
            return is_unlike and (is_number(below.cells[0]) or _is_dated(below) > _is_dated(row))
        if len(row.cells) == len(below.cells) > 1 and row.cells[0] == below.cells[0] and heading > at + 1:
            return False  # It heads another table.
        if stands_apart or self._is_sure_header(heading):
            return True
        is_one_text = len(row.cells) == 1 or (not self.sheet.separator and len(row.cells) > len(self.rows[-1].cells))
        is_prose = is_one_text and PROSE.search(" ".join(row.cells))
        return bool(is_narrow or is_prose) and not any(is_number(row.cell(column)) for column in self.numeric)

    def _is_sure_header(self, at: int) -> bool:
        """Otherwise it could be a damaged row of data, and the header further up."""
        pairs = zip(self.rows[at].cells, self.rows[self.first].cells, strict=False)
        words = {cell for cell, below in pairs if re.search(r"\d", below) and not re.search(r"\d", cell)} - {""}
        words = words | self._words_for_numbers(at) if self.sheet.separator else set()
        return at == self.names_at or self._is_spare(at) or sum(not could_be_data(word) for word in words) > 1

    def _is_subheading(self, at: int) -> bool:
        cells = self.rows[at].cells
        is_wordy = not any(could_be_data(cell) for cell in cells if cell != "-") and set(cells) != {"-"}
        return at <= self.first and (self._is_units(at) or (is_wordy and at < self.first and self._is_spare(at)))

    def _is_units(self, at: int) -> bool:
        """Known units stand where the numbers will; or there are only dashes, even where text will."""
        cells = dict(enumerate(self.rows[at].cells))
        if set(cells.values()) <= {"", "-"}:
            return any(cell and not could_be_data(cell) for cell in self.rows[at + 1].cells)
        others = [cell for cell in cells.values() if cell != "-" and not is_unit(cell)]
        has_unit = any(is_unit(cells.get(column, "")) for column in self.numeric)
        return has_unit and not any(could_be_data(cell) or DATE.fullmatch(cell) for cell in others)

    def _is_spare(self, at: int) -> bool:
        """Whether the rows below this one have all the values that the model has room for."""
        in_last_row = sum(map(is_value, self.rows[-1].cells))
        is_full = len(self.rows) - at > self.wanted.rows or in_last_row >= self.wanted.size
        return is_full and not self.wanted.is_raw

    def _begins_like_data(self, at: int) -> bool:
        return could_be_data(_lead(self.rows[at])) or could_be_data(" ".join(self.rows[at].cells))

    def _is_phrase(self, at: int) -> bool:
        """A title may begin with a number, or be nothing else if a wider header follows."""
        cells = self.rows[at].cells
        following = [cell for row in self.rows[at + 1 : at + 2] for cell in row.cells]
        if len(cells) == 1 < len(following) and not any(map(could_be_data, following)):
            return len(self.rows[-1].cells) > 1
        phrase = PHRASE.fullmatch(cells[0] if self.sheet.separator else " ".join(cells))
        return bool(phrase and not is_unit(phrase[1]) and not could_be_data(phrase[1]))

    def _words_for_numbers(self, at: int) -> set[str]:
        cells = (self.rows[at].cell(column) for column in self.numeric)
        return {cell for cell in cells if cell and not could_be_data(cell)}


def _row_of_names(rows: list[Row], wanted: Wanted) -> int | None:
    """The header, if the model's names or pandas' 0, 1, ... show which row it is."""
    best = None
    names = [wanted.named_in(row.cells) for row in rows]
    labels_rows = any(found and any(map(is_number, row.cells)) for found, row in zip(names, rows, strict=True))
    least = 2 if labels_rows else 1
    for at, found in enumerate(names[:-1]):
        count = len(found) if len(found) >= len(wanted.names) else sum(not is_number(name) for name in found)
        if count >= least:
            best = at
            least = count
        elif best is not None and any(map(could_be_data, rows[at].cells)):
            break
    numbered = next((at for at, row in enumerate(rows[:-1]) if is_number(_lead(row))), None)
    return numbered if best is None and numbered is not None and _numbers_the_columns(rows, numbered, wanted) else best


def _numbers_the_columns(rows: list[Row], at: int, wanted: Wanted) -> bool:
    cells = rows[at].cells
    if list(filter(None, cells)) != [str(column) for column in range(len(cells) - (not cells[0]))]:
        return False
    below = len(rows) - at - 1
    fills_model = below >= wanted.rows if wanted.is_table else below == 1 and len(cells) == wanted.size
    return bool(rows[at + 1].cells[0]) if not cells[0] else len(cells) > 1 and fills_model


def _header(sheet: Sheet, heading: Row | None, rows: list[Row], wanted: Wanted) -> Row | None:
    """With a cell for each column. A comment serves if only it has the model's names."""
    width = max(len(row.cells) for row in rows)
    comments = [row for row in sheet.comments if row.line < rows[0].line and len(row.cells) == width]
    named = [row for row in [*comments, heading] if row and wanted.named_in(row.cells)]
    header = named[-1] if named else heading
    if header is None:
        return None
    line, cells, _ = header
    if len(cells) == width - 1 and _has_row_names(rows, sheet.separator):
        cells = ["", *cells]
    # In white space, a heading of two words moves the names after it.
    is_shifted = len(cells) > width and not sheet.separator and wanted.named_in(cells[len(wanted.named_in(cells)) :])
    if named and (len(cells) < width or is_shifted):
        widest = next(row for row in rows if len(row.cells) == width)
        raise InputError(
            f"line {line} has {counted(len(cells), 'name')}, but line {widest.line} has {width} cells "
            f"({listing(widest.cells)}). Give each column one name, in quotes if it has spaces.{comma_hint(rows)}"
        )
    if not named and len(cells) > width > 1 and sheet.separator and not re.search(r"\s", "".join(cells)):
        raise InputError(f"line {rows[0].line} has {width} cells, but the header has {len(cells)}.")
    is_prose = not sheet.separator and cells[0] and is_number(cells[-1]) and not is_number(cells[0])
    is_title = len(cells) != width or is_prose or (width == 1 and line + 1 in sheet.blanks)
    return header._replace(cells=cells) if named or not is_title else None


def _with_blank_rows(sheet: Sheet, rows: list[Row], header: Row | None, wanted: Wanted) -> list[Row]:
    """Blank lines are gaps if they make up just the rows that the model has. Otherwise they are mere spacing."""
    lacking = wanted.rows - len(rows)
    if lacking <= 0 or (len(rows) == 1 and len(rows[0].cells) > 1):
        return rows
    first = rows[0].line
    last = rows[-1].line
    lines = [line for line in sheet.blanks if first < line < last]
    leading = range(header.line + 1 if header else 1, first)
    if len(lines) < lacking and (header or sheet.last_line) and sheet.blanks.issuperset(leading):
        lines += leading
    below = range(last + 1, last + 1 + lacking - len(lines))
    if sheet.last_line is None:  # A workbook shows no end, so a lone column must at least show its beginning.
        ends_blank = all(len(row.cells) == 1 for row in rows) and (header is not None or first == 1)
    else:
        ends_blank = below.stop <= sheet.last_line + 1 and sheet.blanks.issuperset(below)
    lines += below if wanted.gaps and ends_blank else []
    return sorted([*rows, *(Row(line, []) for line in lines)]) if len(lines) == lacking else rows


def _lead(row: Row) -> str:
    return next(filter(None, row.cells))


def _is_dated(row: Row) -> bool:
    return bool(DATE.fullmatch(row.cells[0]))


def _join_label(row: Row) -> Row:
    """In white space, the words before the first number are one label, unless the last of them is a sign such as <."""
    words = next((at for at, cell in enumerate(row.cells) if is_value(cell)), 0)
    if words < 2 or (row.cells[words - 1] not in "=:" and could_be_data(f"{row.cells[words - 1]} 0")):
        return row
    return Row(row.line, [" ".join(row.cells[:words]), *row.cells[words:]])


def _has_row_names(rows: list[Row], separator: str | None) -> bool:
    """R, and a printed data frame, leave the first column without a heading."""
    first = [row.cells[0] for row in rows]
    return (separator is None and first[0] in ("0", "1") and counts_up(first)) or not any(map(is_value, first))


def comma_hint(rows: list[Row]) -> str:
    pairs = (",".join(row.cells) for row in rows if len(row.cells) > 1)
    pair = next((pair for pair in pairs if re.fullmatch(r"\W?\d+,\d+", pair)), None)
    return f" If {pair} is one number, write it with a decimal point and no commas." if pair else ""
