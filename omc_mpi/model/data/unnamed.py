"""A table without the model's names. A column is passed over only on evidence that it holds labels or notes."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.columns import Column, Note, cut
from omc_mpi.model.data.locating import Block, comma_hint
from omc_mpi.model.data.names import PLAIN_HEADINGS, SKIP_THEM, listing, loosely, numbering, quoted
from omc_mpi.model.data.numbers import (
    DATE,
    SPAN,
    could_be_data,
    counts_up,
    holds_data,
    is_number,
    is_value,
    rises,
)
from omc_mpi.model.data.shaping import refuse_shuffled
from omc_mpi.model.data.wanted import Wanted

NAME_THE_COLUMN = 'To choose a column, name it in the model, as in observed={{"{}": [...]}}; or remove the others.'


def by_position(block: Block, columns: list[Column], wanted: Wanted, note: Note) -> Column:
    rows = block.rows
    kept = [at for at in range(len(columns)) if not _is_margin(block, columns, at, wanted)]
    kept = kept or [len(columns) - 1]
    margins = [column for at, column in enumerate(columns) if at not in kept]
    label = columns[kept[0]].label if len(kept) == 1 else ""
    data = replace(cut(label, rows, kept, columns[0].mark), beside=margins, hint=_hint(block, wanted))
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
    if labels and (data.cells.size == wanted.size or wanted.is_raw) and (len(kept) > 1 or not wanted.keys):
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
    if len(cells) == 1 and not wanted.is_table:
        # In a single row, text is a damaged number, unless it is at an end and the model is full without it.
        is_at_end = at == 0 or (at == len(columns) - 1 and block.header is not None)
        is_label = not could_be_data(cells[0]) or cells[0] == "[1]"
        count = sum(map(is_value, block.rows[0].cells))
        return is_at_end and is_label and (count == wanted.size if wanted.is_raw else count >= wanted.size)
    if at > 0 or not holds_data(cells):
        return not holds_data(cells)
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


def refuse_other_order(text: str, wanted: Wanted) -> None:
    """A title or a comment may list the names in a way that is no header."""
    prose = loosely(text) if len(wanted.names) > 1 and not any(map(is_number, wanted.names)) else ""
    found = [re.search(rf"(?<!\w){re.escape(loosely(name))}(?!\w)", prose) for name in wanted.names]
    starts = [match.start() for match in found if match]
    if len(starts) == len(found) and starts != sorted(starts):
        raise InputError(
            f"its notes name the statistics in another order than the model's ({listing(wanted.names)}). "
            "Give the names as a header, one above each value."
        )
