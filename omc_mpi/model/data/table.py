"""Taking the statistics from a text file's table: by name where it and the model have names, else by position."""

import math
import re
from collections.abc import Callable
from functools import partial

from omc_mpi.errors import InputError
from omc_mpi.model.data import names as naming
from omc_mpi.model.data.locating import Table, cell_at, comma_hint, counts_up, find_table, mentions
from omc_mpi.model.data.names import SKIP_THEM, Labelled, Wanted, counted, listing, loosely, numbering
from omc_mpi.model.data.numbers import THOUSANDS_OR_DECIMALS, is_number, is_value
from omc_mpi.model.data.text import Row, Sheet

PLAIN_HEADINGS = frozenset({"value", "values", "observed", "observation", "data", "statistic", "statistics", "x", "y"})
NAME_THE_SERIES = (
    "Put the values in one row or one column, in the simulator's order; or name them in the model, as in "
    'observed={"prey": [...], "predator": [...]}, and in the file.'
)


def read_table(sheet: Sheet, wanted: Wanted, note: Callable[[str], None]) -> list[float]:
    """`note` is told of what rests on custom, where the file itself does not decide."""
    table, known = _table(sheet, wanted, note), naming.vocabulary(wanted)
    if wanted.names and (entries := _named_columns(table, known) or _named_rows(table, known)):
        return naming.by_name(entries, wanted.names, wanted.gaps)
    values, labels = _by_position(table, wanted)
    _refuse_other_order(sheet.prose, wanted)
    if len(labels) > 1 and not numbering(labels):
        note(f"the model does not name its statistics, so they are taken in the file's order: {listing(labels)}.")
    elif table.header and all(cell.isdecimal() for cell in table.header.cells):
        note(f"line {table.header.line} is read as a header that numbers the columns.")
    return values


def named_entries(sheet: Sheet, wanted: Wanted, note: Callable[[str], None]) -> list[Labelled]:
    """The columns, or else the rows, if any of them has one of the model's names."""
    table, known = _table(sheet, wanted, note), naming.vocabulary(wanted)
    return _named_columns(table, known) or _named_rows(table, known)


def read_matrix(sheet: Sheet, wanted: Wanted, width: int, note: Callable[[str], None]) -> list[list[float]]:
    """The rows of a table that should have this width, but for its margins."""
    table = _table(sheet, wanted, note)
    rows, columns = table.rows, list(range(table.width))
    if table.width > width:
        columns = [at for at in columns if not _is_margin(table, at, Wanted(len(rows)))]
    if len(rows) > wanted.rows and rows[0].cells[-width:] == [str(at) for at in range(width)]:
        note(f"line {rows[0].line} is read as a header that numbers the columns.")
        rows = rows[1:]
    return [table.numbers([row], columns) for row in rows]


def _table(sheet: Sheet, wanted: Wanted, note: Callable[[str], None]) -> Table:
    if _is_column_with_decimal_commas(sheet, wanted):
        note("the commas below a single heading are read as decimal commas.")
        sheet = sheet._replace(rows=[Row(line, [",".join(cells)]) for line, cells in sheet.rows])
    table = find_table(sheet, wanted, naming.vocabulary(wanted))
    if sheet.separator == ";" and table.mark == ".":
        pointed = [cell for row in table.rows for cell in row.cells if "." in cell and is_number(cell)]
        if pointed and all(map(THOUSANDS_OR_DECIMALS.fullmatch, pointed)):
            note(f"the point in {pointed[0]} is read as a decimal point, not as a mark of thousands.")
    return table


def _is_column_with_decimal_commas(sheet: Sheet, wanted: Wanted) -> bool:
    """A spreadsheet writes no semicolon when it has one column. The lone heading is the evidence."""
    if sheet.separator != "," or not 1 < wanted.size < len(sheet.rows):
        return False
    heading, *rows = (row.cells for row in sheet.rows[-wanted.size - 1 :])
    numbers = all(re.fullmatch(r"\W?\d+(,\d+([eE]\W?\d+)?)?", ",".join(cells)) for cells in rows)
    return numbers and len(heading) == 1 and not is_value(heading[0]) and not counts_up([row[0] for row in rows])


def _named_columns(table: Table, known: frozenset[str]) -> list[Labelled]:
    if table.header is None or not mentions(table.header.cells, known):
        return []
    if not mentions([table.heading(0)], known):
        _refuse_shuffled(table.column(0), table.place)
    return [
        Labelled(label, f"line {table.header.line}", partial(table.series, column), partial(table.column, column))
        for column, label in enumerate(table.header.cells)
    ]


def _named_rows(table: Table, known: frozenset[str]) -> list[Labelled]:
    columns = range(table.width if table.width > 1 else 0)
    labels = next((at for at in columns if _labels_statistics(table.column(at), known)), None)
    if labels is None:
        return []
    filled = [at for at in columns if at != labels and any(map(is_value, table.column(at)))]
    if len(filled) > 1 and filled[0] < labels and counts_up(table.column(filled[0])):
        del filled[0]
    entries = []
    for row in table.rows:
        own = [at for at in filled if at < len(row.cells)] or filled[:1]  # Series may differ in length.
        read, cells = partial(_row_numbers, table, row, own), [cell_at(row, at) for at in own]
        entries.append(Labelled(cell_at(row, labels), f"line {row.line}", read, cells.copy))
    return entries


def _row_numbers(table: Table, row: Row, columns: list[int], length: int | None) -> list[float]:
    """Gaps at the end of a row leave no cells."""
    numbers = table.numbers([row], columns)
    return numbers + [math.nan] * ((length or 0) - len(numbers)) * table.gaps


def _labels_statistics(cells: list[str], known: frozenset[str]) -> bool:
    """A value that happens to equal a numeric name does not make a column of labels."""
    words = [cell for cell in cells if not is_number(cell)]
    return mentions(words, known) or (len(cells) > 1 and set(cells) == known)


def _by_position(table: Table, wanted: Wanted) -> tuple[list[float], list[str]]:
    """The values, and their labels if they have any."""
    columns = [at for at in range(table.width) if not _is_margin(table, at, wanted)]
    for row in table.rows if len(columns) > 1 else []:
        if len(row.cells) != len(table.rows[0].cells):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, but line {table.rows[0].line} has "
                f"{len(table.rows[0].cells)}. Give one row or one column.{comma_hint(table.rows)}"
            )
    values = table.numbers(table.rows, columns or range(table.width))
    if len(table.rows) > 1 and len(columns) > 1:
        raise InputError(
            f"{table.place}: a table of {len(table.rows)} rows and {len(columns)} columns does not say in which "
            f"order the model's {counted(wanted.size)} come. {NAME_THE_SERIES}{comma_hint(table.rows)}"
        )
    if len(values) != wanted.size:
        skipped = "".join(f" below the heading {listing(row.cells)}" for row in table.above[-1:])
        raise InputError(
            f"{table.place}: found {counted(len(values))}{skipped}, but the model has {wanted.size:,}."
            + comma_hint(table.rows)
            + f" If blank lines stand for missing values: {SKIP_THEM}" * _has_holes(table)
        )
    margins = (table.column(at) for at in range(table.width) if at not in columns)
    distinct = (cells for cells in margins if len(set(cells) - {""}) == len(cells))
    if len(columns) == 1 and (labels := next(distinct, [])):
        _check_labels(labels, table.place, wanted)
        return values, labels
    if len(table.rows) == 1 and table.header:
        _check_labels(labels := [table.heading(at) for at in columns], f"line {table.header.line}", wanted)
        return values, labels
    return values, []


def _has_holes(table: Table) -> bool:
    return not table.gaps and table.rows[-1].line - table.rows[0].line >= len(table.rows)


def _is_margin(table: Table, column: int, wanted: Wanted) -> bool:
    """Whether a column holds labels, notes or row numbers, and no statistics."""
    cells = table.column(column)
    if not any(map(is_value, cells)):
        if len(cells) > 1:
            return True
        # In a single row, text is a damaged number unless it is at an end and the row is too long with it.
        at_end = column == 0 or (column == table.width - 1 and table.header is not None)
        return at_end and table.width > wanted.size and not re.match(r"\W?\d(?!.*\]$)", cells[0])
    if column or table.header is None or table.width == 1:
        return False
    return not table.heading(0) or (len(cells) == wanted.size > 1 and counts_up(cells))


def _check_labels(labels: list[str], place: str, wanted: Wanted) -> None:
    """Labels that match no name must not hint at another order than the file's."""
    _refuse_shuffled(labels, place)
    plain = numbering(labels) or (len(labels) == 1 and loosely(labels[0]) in PLAIN_HEADINGS)
    if wanted.names and not plain:
        raise InputError(
            f"{place}: the names {listing(labels)} are not the model's: {listing(list(naming.series(wanted.names)))}. "
            "Rename them, or remove them to give the values in the model's order; start a title with #."
        )


def _refuse_shuffled(labels: list[str], place: str) -> None:
    if (numbers := numbering(labels)) and numbers != sorted(numbers):
        raise InputError(
            f"{place}: {listing(labels)} are out of order, so the order of the values is in doubt. "
            "Sort them, or remove them if the file's order is right."
        )


def _refuse_other_order(text: str, wanted: Wanted) -> None:
    """A title or a comment may list the names in a way that is no header."""
    names, prose = list(naming.series(wanted.names or ())), loosely(text)
    starts = []
    for name in names:
        if is_number(name) or not (found := re.search(rf"(?<!\w){re.escape(loosely(name))}(?!\w)", prose)):
            return
        starts.append(found.start())
    if starts != sorted(starts):
        raise InputError(
            f"its notes name the statistics in another order than the model's ({listing(names)}). "
            "Give the names as a header, one above each value."
        )
