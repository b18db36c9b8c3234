"""From a sheet to a labelled table: its columns, or its rows if they have the model's names."""

import re
from collections import Counter
from dataclasses import replace

from omc_mpi.errors import InputError
from omc_mpi.model.data.columns import Column, Note, cut
from omc_mpi.model.data.locating import Block, find_block
from omc_mpi.model.data.names import listing, loosely, quoted
from omc_mpi.model.data.numbers import (
    THOUSANDS_OR_DECIMALS,
    counts_up,
    decimal_mark,
    holds_data,
    is_number,
    is_value,
    rises,
)
from omc_mpi.model.data.strays import refuse_slipped_cells, refuse_strays
from omc_mpi.model.data.text import Row, Sheet, trimmed
from omc_mpi.model.data.unnamed import by_position, refuse_other_order
from omc_mpi.model.data.wanted import Wanted


def sheet_columns(sheet: Sheet, wanted: Wanted, note: Note) -> list[Column]:
    """Those with the model's names and their neighbours, or else the one that holds all the data."""
    block = find_block(_with_decimal_commas(sheet, wanted, note), wanted)
    columns = _columns(block, _mark(block, sheet.separator, note), wanted)
    _tell_of_rows(block, sheet, wanted, note)
    is_named = wanted.named_in(column.label for column in columns)
    labels = next((column for column in columns if _labels_rows(column.texts, wanted)), None)
    if labels and len(columns) > 1 and not is_named:
        return _named_rows(block, labels, columns, wanted)
    refuse_strays(block, wanted, columns[0].mark)
    if is_named:
        refuse_slipped_cells(block, wanted)
        return [replace(column, beside=columns) for column in columns]
    column = by_position(block, columns, wanted, note)
    refuse_other_order(sheet.prose, wanted)
    return [column]


def _tell_of_rows(block: Block, sheet: Sheet, wanted: Wanted, note: Note) -> None:
    """Of those that are passed over by custom, where the file itself does not decide."""
    top = block.header or block.rows[0]
    if block.header and all(map(str.isdecimal, top.cells)) and not wanted.named_in(top.cells):
        note(f"line {top.line} is read as a header that numbers the columns.")
    blanks = sheet.blanks.intersection(range(top.line, block.rows[-1].line)) - {row.line for row in block.rows}
    if blanks and wanted.is_raw and len(top.cells) == 1:
        note(f"the blank line {min(blanks)} is passed over, with any others. If it is a missing value, write NA.")


def _with_decimal_commas(sheet: Sheet, wanted: Wanted, note: Note) -> Sheet:
    """A spreadsheet writes no semicolon when it has one column. The lone heading is the evidence."""
    joined = [Row(row.line, [",".join(row.cells)]) for row in sheet.rows]
    others = [at for at, row in enumerate(joined) if not re.fullmatch(r"\W?\d+(,\d+([eE]\W?\d+)?)?", row.cells[0])]
    if sheet.separator != "," or not others or wanted.is_table or not wanted.by_hand:
        return sheet
    heading, *rows = (row.cells for row in sheet.rows[others[-1] :])
    fits = len(rows) > 1 and (wanted.is_raw or len(rows) == wanted.size)
    if not fits or len(heading) > 1 or is_value(heading[0]) or counts_up([row[0] for row in rows]):
        return sheet
    note("the commas below a single heading are read as decimal commas.")
    return sheet._replace(rows=joined)


def _mark(block: Block, separator: str | None, note: Note) -> str | None:
    cells = [cell for row in block.rows for cell in row.cells]
    mark = decimal_mark(cells, separator)
    pointed = [cell for cell in cells if separator == ";" and "." in cell and is_number(cell)]
    if mark == "." and pointed and all(map(THOUSANDS_OR_DECIMALS.fullmatch, pointed)):
        note(f"the point in {pointed[0]} is read as a decimal point, not as a mark of thousands.")
    return mark


def _columns(block: Block, mark: str | None, wanted: Wanted) -> list[Column]:
    header = block.header or Row(block.rows[0].line, [])
    width = max(len(row.cells) for row in [header, *block.rows])
    return [replace(cut(header.cell(at), block.rows, [at], mark), place=f"line {header.line}") for at in range(width)]


def _labels_rows(cells: list[str], wanted: Wanted) -> bool:
    """A value that happens to equal a numeric name does not make a column of labels."""
    words = (cell for cell in cells if not is_number(cell))
    return bool(wanted.named_in(words)) or (len(cells) > 1 and set(cells) == wanted.known)


def _named_rows(block: Block, labels: Column, columns: list[Column], wanted: Wanted) -> list[Column]:
    """A row for each name, or in a long table several."""
    filled = [at for at, column in enumerate(columns) if column is not labels and holds_data(column.texts)]
    if len(filled) > 1 and filled[0] == 0 and counts_up(columns[0].texts):
        del filled[0]
    filled = filled or [int(labels is columns[0])]
    groups: dict[str, list[Row]] = {}
    for label, row in zip(labels.texts, block.rows, strict=True):
        groups.setdefault(label, []).append(row)
    named = {label: rows for label, rows in groups.items() if wanted.named_in([label])}
    if max(map(len, named.values())) > 1 and wanted.rows > 1:
        _refuse_stray_labels(groups, named, wanted)
        return _long_table(named, filled, columns, wanted)
    lengths = {loosely(part.name): part.values.size for part in wanted.parts if wanted.gaps and not wanted.is_raw}
    entries = []
    for label, row in zip(labels.texts, block.rows, strict=True):
        length = lengths.get(loosely(label), 1)  # Gaps at the end of a row leave no cells.
        own = [*filled, *range(len(columns), len(columns) + length)]
        count = len(trimmed([row.cell(at) for at in own], least=length))
        entries.append(cut(label, [row], own[:count], labels.mark))
    keys = [entry for entry in entries if not entry.label or loosely(entry.label) in wanted.keys]
    return [replace(entry, beside=keys) for entry in entries]


def _refuse_stray_labels(groups: dict[str, list[Row]], named: dict[str, list[Row]], wanted: Wanted) -> None:
    """In raw data, no count would show that a row was lost to a misspelt name."""
    for label, rows in groups.items():
        if wanted.is_raw and label not in named and len(rows) == 1 and rows[0].cells:
            raise InputError(
                f"line {rows[0].line}: {quoted(label)} is none of the model's {listing(wanted.names)}. "
                "Mend the name, or start the line with #."
            )


def _long_table(groups: dict[str, list[Row]], filled: list[int], columns: list[Column], wanted: Wanted) -> list[Column]:
    """The values are in the one column of numbers that is not the same for every series, as times are."""
    first, *others = groups.values()
    keys = [at for at, column in enumerate(columns) if loosely(column.label) in wanted.keys]
    compared = range(len(columns) if others else 0)
    shared = [at for at in compared if all(_tally(rows, at) == _tally(first, at) for rows in others)]
    values = [at for at in filled if at not in keys]
    if len(values) > 1 or any(rises([row.cell(at) for row in first]) for at in values if at in shared):
        called = [at for at in values if loosely(columns[at].label) in ("value", "values")]
        values = called or [at for at in values if at not in shared]
    if len(values) != 1:
        raise InputError(
            f"{columns[0].place}: this long table does not show which column has the values. Call it 'value'."
        )
    times = [at for at in shared if at not in values and len(_tally(first, at)) == len(first)][:1]
    entries = []
    for label, rows in groups.items():
        for at in times:  # Every series is put in the order of the first.
            by_time = {row.cell(at): row for row in rows}
            rows = [by_time[row.cell(at)] for row in first]
        beside = [cut(columns[at].label, rows, [at], columns[at].mark) for at in keys or times]
        entries.append(replace(cut(label, rows, values, columns[0].mark), beside=beside))
    return entries


def _tally(rows: list[Row], column: int) -> Counter[str]:
    return Counter(row.cell(column) for row in rows)
