"""From a sheet to a labelled table. A column is passed over only for its name, or on evidence that it holds no data."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.columns import Column, Note
from omc_mpi.model.data.locating import Block, comma_hint, find_block
from omc_mpi.model.data.names import PLAIN_HEADINGS, SKIP_THEM, listing, loosely, numbering, quoted
from omc_mpi.model.data.numbers import (
    DATE,
    SPAN,
    THOUSANDS_OR_DECIMALS,
    could_be_data,
    counts_up,
    decimal_mark,
    is_number,
    is_value,
    rises,
)
from omc_mpi.model.data.shaping import refuse_shuffled
from omc_mpi.model.data.strays import refuse_slipped_cells, refuse_strays
from omc_mpi.model.data.text import Row, Sheet, trimmed
from omc_mpi.model.data.wanted import Wanted

NAME_THE_COLUMN = 'To choose a column, name it in the model, as in observed={{"{}": [...]}}; or remove the others.'


def sheet_columns(sheet: Sheet, wanted: Wanted, note: Note) -> list[Column]:
    """Those with the model's names and their neighbours, or else the one that holds all the data."""
    block = find_block(_with_decimal_commas(sheet, wanted, note), wanted)
    columns = _columns(block, _mark(block, sheet.separator, note), wanted)
    if (
        block.header
        and all(cell.isdecimal() for cell in block.header.cells)
        and not wanted.named_in(block.header.cells)
    ):
        note(f"line {block.header.line} is read as a header that numbers the columns.")
    is_named = wanted.named_in(column.label for column in columns)
    labels = next((column for column in columns if _labels_rows(column.texts, wanted)), None)
    if labels and len(columns) > 1 and not is_named:
        return _named_rows(block, labels, columns, wanted)
    refuse_strays(block, wanted, columns[0].mark)
    if is_named:
        refuse_slipped_cells(block, wanted)
        return [replace(column, beside=columns) for column in columns]
    column = _by_position(block, columns, wanted, note)
    _refuse_other_order(sheet.prose, wanted)
    return [column]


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
    return [replace(_cut(header.cell(at), block.rows, [at], mark), place=f"line {header.line}") for at in range(width)]


def _cut(label: str, rows: Sequence[Row], columns: Sequence[int], mark: str | None) -> Column:
    """The cells where these rows and columns cross."""

    def place_of(position: int) -> str:
        return f"line {rows[position // len(columns)].line}, column {columns[position % len(columns)] + 1}"

    cells = np.array([[row.cell(at) for at in columns] for row in rows], object)
    place = f"line {rows[0].line}" if len(rows) == 1 else f"lines {rows[0].line} to {rows[-1].line}"
    return Column(label, place, cells.ravel() if 1 in cells.shape else cells, place_of, mark)


def _labels_rows(cells: list[str], wanted: Wanted) -> bool:
    """A value that happens to equal a numeric name does not make a column of labels."""
    words = (cell for cell in cells if not is_number(cell))
    return bool(wanted.named_in(words)) or (len(cells) > 1 and set(cells) == wanted.known)


def _named_rows(block: Block, labels: Column, columns: list[Column], wanted: Wanted) -> list[Column]:
    """A row for each name, or in a long table several."""
    filled = [at for at, column in enumerate(columns) if column is not labels and _holds_data(column.texts)]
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
        entries.append(_cut(label, [row], own[:count], labels.mark))
    keys = [entry for entry in entries if loosely(entry.label) in wanted.keys]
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
    shared = [
        at for at in range(len(columns)) if others and all(_tally(rows, at) == _tally(first, at) for rows in others)
    ]
    values = [at for at in filled if at not in keys]
    if len(values) > 1:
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
        beside = [_cut(columns[at].label, rows, [at], columns[at].mark) for at in keys or times]
        entries.append(replace(_cut(label, rows, values, columns[0].mark), beside=beside))
    return entries


def _tally(rows: list[Row], column: int) -> Counter[str]:
    return Counter(row.cell(column) for row in rows)


def _holds_data(cells: list[str]) -> bool:
    filled = list(filter(None, cells))
    return any(map(is_value, filled)) or 2 * sum(map(could_be_data, filled)) > len(filled)


def _by_position(block: Block, columns: list[Column], wanted: Wanted, note: Note) -> Column:
    rows = block.rows
    kept = [at for at in range(len(columns)) if not _is_margin(block, columns, at, wanted)]
    kept = kept or [len(columns) - 1]
    margins = [column for at, column in enumerate(columns) if at not in kept]
    label = columns[kept[0]].label if len(kept) == 1 else ""
    data = replace(_cut(label, rows, kept, columns[0].mark), beside=margins, hint=_hint(block, wanted))
    if wanted.is_table:
        data = replace(data, cells=data.cells.reshape(len(rows), -1))
    elif len(rows) > 1 and len(kept) > 1:
        _refuse_several(block, data, [columns[at] for at in kept], wanted)
    if len(kept) == 1 and wanted.by_hand:
        _refuse_times(data, columns[kept[0] + 1 :], wanted)
    if len(kept) > 1:
        labels = [columns[at].label for at in kept] if block.header else []
    else:
        distinct = (each.texts for each in margins if len(set(each.texts) - {""}) == len(rows))
        labels = next(distinct, [label] if len(rows) == 1 and label else [])
    if labels and (data.cells.size == wanted.size or wanted.is_raw) and not wanted.keys:
        _check_labels(labels, columns[0].place if len(kept) > 1 else data.place, wanted, note)
    return data


def _is_margin(block: Block, columns: list[Column], at: int, wanted: Wanted) -> bool:
    """Whether a column holds labels, notes or row numbers."""
    label = columns[at].label
    cells = columns[at].texts
    if len(columns) == 1 or (wanted.is_table and len(columns) == (wanted.shape or ())[-1]):
        return False
    if loosely(label) in wanted.keys or (at == 0 and block.header and not label):
        return True
    if (
        len(cells) == 1 and not wanted.is_table
    ):  # Here text is a damaged number, unless it is at an end and the model is full without it.
        is_at_end = at == 0 or (at == len(columns) - 1 and block.header is not None)
        is_label = not could_be_data(cells[0]) or cells[0] == "[1]"
        count = sum(map(is_value, block.rows[0].cells))
        return is_at_end and is_label and (count == wanted.size if wanted.is_raw else count >= wanted.size)
    if at > 0 or not _holds_data(cells):
        return not _holds_data(cells)
    if any(map(is_value, cells)):
        fits = wanted.is_raw or len(cells) in (wanted.rows, wanted.size)
        return block.header is not None and counts_up(cells) and len(cells) > 1 and fits
    return rises(cells) and (all(map(SPAN.fullmatch, cells)) or not rises(columns[1].texts))


def _refuse_several(block: Block, data: Column, columns: list[Column], wanted: Wanted) -> None:
    """At the cell that makes a column look like data, if there is one."""
    first = block.rows[0]
    for row in block.rows:
        if len(row.cells) != len(first.cells):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, but line {first.line} has {len(first.cells)}. "
                f"Give one row or one column.{comma_hint(block.rows)}"
            )
    cure = NAME_THE_COLUMN.format(columns[-1].label or "size")
    try:
        for column in columns:
            column.read_as(np.zeros(0), wanted.gaps)
    except InputError as fault:
        raise InputError(f"{fault} {cure}") from None
    raise InputError(
        f"{data.place}: a table of {len(block.rows)} rows and {len(columns)} columns does not say which values are "
        f"the model's, nor in which order. {cure} Several series need a name each.{comma_hint(block.rows)}"
    )


def _refuse_times(data: Column, others: list[Column], wanted: Wanted) -> None:
    """Words that repeat or hold numbers may be coded results, and the numbers before them only say when or where."""
    is_binary = set(np.unique(wanted.parts[0].values.astype(str))) in ({"0", "1"}, {"0.0", "1.0"}, {"False", "True"})
    if len(set(data.texts)) < 3 or not (rises(data.texts) or is_binary):
        return
    for column in others:
        words = Counter(text for text in column.texts if text and not DATE.fullmatch(text))
        is_coded = len(words) < words.total() or re.search(r"\d", "".join(words))
        if len(words) > 1 and 2 * words.total() > len(column.texts) and is_coded:
            raise InputError(
                f"{column.place_of(0)}: {quoted(column.texts[0])} could be a result, and the numbers before it mere "
                f"times. Write results as numbers. {NAME_THE_COLUMN.format(data.label or 'size')}"
            )


def _hint(block: Block, wanted: Wanted) -> str:
    rows = block.rows
    has_holes = not wanted.gaps and rows[-1].line - rows[0].line >= len(rows)
    heading = "".join(f" They stand below {listing(row.cells)}." for row in block.above[-1:])
    return heading + comma_hint(rows) + f" If blank lines stand for missing values: {SKIP_THEM}" * has_holes


def _check_labels(labels: list[str], place: str, wanted: Wanted, note: Note) -> None:
    """Labels that match no name must not hint at another order than the file's."""
    refuse_shuffled(labels, place)
    if numbering(labels) or (len(labels) == 1 and loosely(labels[0]) in PLAIN_HEADINGS):
        return
    if wanted.insists_on_names:
        raise InputError(
            f"{place}: the names {listing(labels)} are not the model's: {listing(wanted.names)}. "
            "Rename them, or remove them to give the values in the model's order; start a title with #."
        )
    if len(labels) > 1 and not wanted.parts[0].indexes:
        note(f"the model does not name its statistics, so they are taken in the file's order: {listing(labels)}.")


def _refuse_other_order(text: str, wanted: Wanted) -> None:
    """A title or a comment may list the names in a way that is no header."""
    prose = loosely(text) if len(wanted.names) > 1 and not any(map(is_number, wanted.names)) else ""
    found = [re.search(rf"(?<!\w){re.escape(loosely(name))}(?!\w)", prose) for name in wanted.names]
    starts = [match.start() for match in found if match]
    if len(starts) == len(found) and starts != sorted(starts):
        raise InputError(
            f"its notes name the statistics in another order than the model's ({listing(wanted.names)}). "
            "Give the names as a header, one above each value."
        )
