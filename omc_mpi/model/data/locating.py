"""Finding the table among a text file's rows: its header, and where the data begin below any titles."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from omc_mpi.errors import InputError
from omc_mpi.model.data.names import Wanted, counted, listing, loosely, numbering
from omc_mpi.model.data.numbers import decimal_mark, is_number, is_value, parse_number
from omc_mpi.model.data.text import Row, Sheet

TOTALS = frozenset({"total", "totals", "grand total", "sum", "average"})


@dataclass(frozen=True)
class Table:
    header: Row | None
    above: list[Row]
    rows: list[Row]
    width: int
    mark: str | None
    gaps: bool

    def heading(self, column: int) -> str:
        return cell_at(self.header, column) if self.header else ""

    def column(self, column: int) -> list[str]:
        return [cell_at(row, column) for row in self.rows]

    def numbers(self, rows: Sequence[Row], columns: Sequence[int]) -> list[float]:
        return [
            parse_number(cell_at(row, column), self.mark, f"line {row.line}, column {column + 1}", self.gaps)
            for row in rows
            for column in columns
        ]

    def series(self, column: int, length: int | None) -> list[float]:
        """A column's numbers. It may end early, if it has at least this length."""
        end = len(self.rows)
        while length is not None and end > length and not cell_at(self.rows[end - 1], column):
            end -= 1
        return self.numbers(self.rows[:end], [column])

    @property
    def place(self) -> str:
        first, last = self.rows[0].line, self.rows[-1].line
        return f"line {first}" if first == last else f"lines {first} to {last}"


def find_table(sheet: Sheet, wanted: Wanted, known: frozenset[str]) -> Table:
    start = _first_data_row(sheet.rows, wanted, known)
    above, rows = sheet.rows[:start], sheet.rows[start:]
    if sheet.separator is None:
        rows = [_join_label(row) for row in rows]
    label = loosely(next(filter(None, rows[-1].cells))).rstrip(":")
    if wanted.any_length and len(rows) > 1 and label in TOTALS - known:
        raise InputError(f"line {rows[-1].line} seems to sum up the data. Remove it, or start it with #.")
    width = max(len(row.cells) for row in rows)
    header = _find_header(sheet, above, rows, width, known)
    mark = decimal_mark((cell for row in rows for cell in row.cells), sheet.separator)
    if header and wanted.gaps and len(rows) == 1:
        width = max(width, len(header.cells))
    return Table(
        header, above, _with_blank_rows(sheet, rows, above[-1] if above else header, wanted), width, mark, wanted.gaps
    )


def _with_blank_rows(sheet: Sheet, rows: list[Row], header: Row | None, wanted: Wanted) -> list[Row]:
    """Blank lines are gaps if they make up just the rows that the model has. Otherwise they are mere spacing."""
    lacking = wanted.rows - len(rows)
    if lacking <= 0 or (len(rows) == 1 and len(rows[0].cells) > 1):
        return rows
    first, last = rows[0].line, rows[-1].line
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


def _find_header(sheet: Sheet, above: list[Row], rows: list[Row], width: int, known: frozenset[str]) -> Row | None:
    """The nearest line that names a statistic, else the one above the data unless that is a title."""
    comments = [row for row in sheet.comments if row.line < rows[0].line and len(row.cells) == width]
    named = [row for row in [*comments, *above] if mentions(row.cells, known)]
    if not named and not above:
        return None
    line, cells = (named or above)[-1]
    if len(cells) == width - 1 and _has_row_names(rows, sheet.separator):
        cells = ["", *cells]
    if named and len(cells) < width:
        raise InputError(f"line {line} has {len(cells)} names for rows of {width} cells.{comma_hint(rows)}")
    if named:
        return Row(line, cells)
    if len(cells) > width > 1 and sheet.separator and not re.search(r"\s", "".join(cells)):
        raise InputError(f"line {rows[0].line} has {width} cells, but the header has {len(cells)}.")
    stands_apart = width == 1 and rows[0].line > line + 1
    is_prose = sheet.separator is None and is_number(cells[-1]) and not is_number(cells[0]) and cells[0]
    return None if len(cells) != width or stands_apart or is_prose else Row(line, cells)


def _first_data_row(rows: list[Row], wanted: Wanted, known: frozenset[str]) -> int:
    """The first row that begins with a number; failing that, the first of the last rows of labels and numbers."""
    if wanted.any_length and known:  # Its columns may hold text, so only the names tell the header.
        for at, row in enumerate(rows[:-1]):
            if known <= set(map(loosely, row.cells)) and (len(known) > 1 or not any(map(is_value, row.cells))):
                has_units = len(rows) > at + 2 and _is_units(
                    rows[at + 1], rows[at + 2], len(rows) - at - 1 > wanted.rows
                )
                return at + 1 + has_units
    for start, row in enumerate(rows):
        if is_value(next(filter(None, row.cells))) and not _is_numeric_header(rows, start, wanted, known):
            return start
    holding = [any(map(is_value, row.cells)) for row in rows]
    if not any(holding):
        found = f"line {rows[-1].line} ({listing(rows[-1].cells)}) is the last, and " if rows else ""
        raise InputError(f"{found}there are no numbers in the file. The model has {counted(wanted.size)}.")
    start = last = len(rows) - 1 - holding[::-1].index(True)
    dated = _digits_masked(rows[last].cells[0])  # A row whose values are all missing still has its date.
    holding = [
        holds or ("0" in dated and list(map(_digits_masked, row.cells)) == [dated])
        for holds, row in zip(holding, rows, strict=True)
    ]
    while start and holding[start - 1] and not _is_numeric_header(rows, start - 1, wanted, known):
        start -= 1
    if wanted.gaps or wanted.any_length:  # Or some other label.
        headers = [at for at in range(start) if not holding[at] and len(rows[at].cells) >= len(rows[last].cells)]
        start = headers[-1] + 1 if headers else start
    # A statistic's row is data even if its value is damaged.
    labels = (at for at in range(start) if len(rows[at].cells) <= len(rows[last].cells))
    if mentions(rows[last].cells[:1], known):
        return next((at for at in labels if mentions(rows[at].cells[:1], known)), start)
    return start


def _is_units(row: Row, below: Row, is_spare: bool) -> bool:
    """Words stand where the next row has numbers; or there are only dashes, even where that row has text.

    A row with text of its own may be damaged data, unless the model has no room for it.
    """
    pairs = [(cell_at(row, at), is_value(cell)) for at, cell in enumerate(below.cells)]
    texts = {cell for cell, numeric in pairs if not numeric}
    if re.search(r"\d", "".join(row.cells)) or not (is_spare or texts <= {"", "-"}):
        return False
    worded = any(cell and not is_value(cell) for cell, numeric in pairs if numeric)
    return worded or (bool(texts) and set(row.cells) <= {"", "-"})


def _digits_masked(cell: str) -> str:
    return re.sub(r"\d+", "0", cell)


def _is_numeric_header(rows: list[Row], at: int, wanted: Wanted, known: frozenset[str]) -> bool:
    """Statistics may be called 0.25 or 1990, and pandas heads nameless columns 0, 1, ..."""
    cells = rows[at].cells
    if at == len(rows) - 1:
        return False
    if wanted.size > 1 and len(cells) >= wanted.size and set(map(loosely, wanted.names or ["\0"])) <= set(cells):
        return True
    counting = [cell for cell in cells if cell] == [str(column) for column in range(len(cells) - (not cells[0]))]
    indexed = not cells[0] and bool(rows[at + 1].cells[0])
    return counting and (indexed or (len(cells) == wanted.size > 1 and at == len(rows) - 2))


def _join_label(row: Row) -> Row:
    """In white space, the words before the first number are one label."""
    words = next((at for at, cell in enumerate(row.cells) if is_value(cell)), 0)
    return row if words < 2 else Row(row.line, [" ".join(row.cells[:words]), *row.cells[words:]])


def _has_row_names(rows: list[Row], separator: str | None) -> bool:
    """R, and a printed data frame, leave the first column without a heading."""
    first = [row.cells[0] for row in rows]
    return (separator is None and first[0] in ("0", "1") and counts_up(first)) or not any(map(is_value, first))


def comma_hint(rows: list[Row]) -> str:
    for row in rows:
        if len(row.cells) > 1 and re.fullmatch(r"\W?\d+,\d+", pair := ",".join(row.cells)):
            return f" If {pair} is one number, write it with a decimal point and no commas."
    return ""


def counts_up(cells: list[str]) -> bool:
    numbers = numbering(cells) if all(cell.isdecimal() for cell in cells) else None
    return numbers is not None and numbers == sorted(numbers)


def mentions(cells: Sequence[str], known: frozenset[str]) -> bool:
    return bool(known) and any(loosely(cell) in known for cell in cells)


def cell_at(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""
