"""Reading a file into the form of the model's own data: its columns, its shape and its kind of object.

Unlike statistics, raw data may be of another length than the model's, and may have columns of text.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data import nested, table
from omc_mpi.model.data.aligning import align
from omc_mpi.model.data.locating import find_table, mentions
from omc_mpi.model.data.names import Labelled, Wanted, finder, listing, quoted, vocabulary
from omc_mpi.model.data.remaking import remade
from omc_mpi.model.data.text import Sheet
from omc_mpi.model.data.trees import as_tree, fields, gaps_in, is_data_array, is_frame, is_series, is_text

Note = Callable[[str], None]


def read_like(like: Any, content: Any, gaps: bool, note: Note) -> Any:
    """`content` is a `Sheet`, or lists and dicts."""
    if is_data_array(like) and like.ndim == 1 and like.indexes:
        series = read_like(like.to_series(), content, gaps, note)
        return type(like).from_series(series.rename_axis(like.dims[0]))
    if is_series(like) and is_text(labels := like.index.tolist()) and not _is_named_in(like.index.name, content):
        return remade(like, np.array(list(_columns(dict(like), content, gaps, note, set(labels)).values())))
    if is_series(like) and _is_named_in(like.name, content):
        return read_like(like.to_frame(), content, gaps, note)[like.name]
    if is_frame(like) and all(_is_named_in(name, content) for name in like.index.names):
        return read_like(like.reset_index(), content, gaps, note).set_index(like.index.names)
    if (parts := fields(like)) is not None and not (is_frame(like) and not is_text(like.columns.tolist())):
        columns = _columns(parts, content, gaps, note, set() if is_frame(like) else set(map(str, parts)))
        if is_frame(like) and len(set(map(len, columns.values()))) > 1:
            raise InputError(f"{listing(list(columns))} differ in length, but the model has them in one table.")
        return remade(like, columns)
    return remade(like, _array(np.shape(like), content, gaps, note))


def _is_named_in(name: Any, content: Any) -> bool:
    if not isinstance(name, str):
        return False
    known = vocabulary(Wanted(1, (name,)))
    if isinstance(content, Sheet):
        return any(mentions(row.cells, known) for row in [*content.comments, *content.rows])
    return isinstance(plain := nested.unwrapped(content, known), dict) and mentions(list(plain), known)


def _columns(parts: dict[Any, Any], content: Any, gaps: bool, note: Note, uneven: set[str]) -> dict[str, Any]:
    """Each part by its name. Those in `uneven` may end before the table does."""
    likes = {str(name): part for name, part in parts.items()}
    lengths = [len(part) if np.ndim(part) else 1 for part in likes.values()]
    wanted = Wanted(sum(map(np.size, likes.values())), tuple(likes), gaps, max(lengths), any_length=True)
    if isinstance(content, Sheet):
        entries = table.named_entries(content, wanted, note)
    else:
        entries = nested.named_entries(content, wanted)
    if not entries and len(likes) == 1:
        return {name: _array(np.shape(part), content, gaps, note) for name, part in likes.items()}
    if not entries:
        raise InputError(f"it does not name the model's {listing(list(likes))}. Put the names above the columns.")
    find, columns = finder(entries, set(likes)), {}
    for (name, like), length in zip(likes.items(), lengths, strict=True):
        if (entry := find(name)) is None:
            raise InputError(
                f"{entries[0].place}: the model's {name!r} is missing. The names here are "
                f"{listing([each.label for each in entries])}. Add it, or rename one."
            )
        columns[name] = _column(entry, like, length if name in uneven and length < max(lengths) else None)
    return columns


def _column(entry: Labelled, like: Any, short: int | None) -> Any:
    """`short` is the length of a series that, in the model, is shorter than those beside it."""
    kind = np.asarray(like)
    if fields(like) is not None:
        return align(as_tree(entry.raw()), as_tree(like))
    if kind.dtype.kind == "M":
        return _dates(entry).astype(kind.dtype)
    if kind.dtype.kind == "b" and set(words := [str(word).lower() for word in entry.raw()]) <= {"true", "false"}:
        return np.array(words) == "true"
    if any(isinstance(value, str) for value in kind[~gaps_in(kind)].tolist()):
        return np.array(entry.raw(), object).reshape((-1,) * kind.ndim)
    return _shaped(np.array(entry.read(short)), kind.shape, f"{entry.place}: {entry.label!r}", flat_too=True)


def _dates(entry: Labelled) -> Any:
    """Only as year, month and day, since 01/02/2024 can be read in two ways."""
    dates = []
    for cell in entry.raw():
        try:
            if cell and not re.match(r"\d{4}([-/]|$)", cell):
                raise ValueError
            dates.append(np.datetime64(cell.replace("/", "-") if cell else "NaT"))
        except (TypeError, ValueError):
            raise InputError(
                f"{entry.place}: {quoted(str(cell))} among {entry.label!r} is no date. Write it as 2024-12-31."
            ) from None
    return np.array(dates)


def _array(shape: tuple[int, ...], content: Any, gaps: bool, note: Note) -> Any:
    long = [length for length in shape if length > 1]
    if not isinstance(content, Sheet):
        return _shaped(nested.array(nested.unwrapped(content, frozenset()), "entry", gaps), shape, "it")
    if len(long) > 2:
        raise InputError(f"a table cannot hold data of shape {shape}. Save them as .npy, JSON or netCDF.")
    wanted = Wanted(int(np.prod(shape)), None, gaps, long[0] if long else 1, any_length=True)
    if len(long) == 2:
        return _shaped(np.array(table.read_matrix(content, wanted, long[1], note)), shape, "its table")
    try:
        values = table.read_table(content, wanted, note)
    except InputError:
        found = find_table(content, wanted, frozenset())
        count = len(found.rows) if len(found.rows) > 1 else found.width
        if count == wanted.size:
            raise
        values = table.read_table(content, wanted._replace(size=count), note)
    return _shaped(np.array(values), shape, "it")


def _shaped(values: Any, shape: tuple[int, ...], what: str, flat_too: bool = False) -> Any:
    """In this shape, but for its length."""
    found, long = np.squeeze(values).shape, tuple(length for length in shape if length != 1)
    if found == long or (flat_too and values.shape == (np.prod(shape),)):
        return values.reshape(shape)
    if (
        shape
        and values.size
        and (values.shape[1:] == shape[1:] or (len(long) <= 1 and len(found) <= 1 and shape[0] > 1))
    ):
        return values.reshape(-1, *shape[1:])
    raise InputError(f"{what} has shape {values.shape}, but the model's data have shape {shape}. Make the two agree.")
