"""From a labelled table to the model's shape: each part by its name, or else all the data by their position."""

import contextlib
import math
from collections import Counter, defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.columns import Column
from omc_mpi.model.data.names import counted, listing, loosely, numbering
from omc_mpi.model.data.remaking import typed
from omc_mpi.model.data.text import trimmed
from omc_mpi.model.data.trees import Grid, Labels, Tree, is_frame, members
from omc_mpi.model.data.wanted import Part, Wanted


def shaped(columns: list[Column], wanted: Wanted) -> tuple[Tree, list[Column]]:
    """The data with the file's own labels on their rows, and the columns that gave them."""
    if wanted.named_in(column.label for column in columns):
        parts = wanted.parts
        finder = Finder([entry for column in columns for entry in _spread(column, wanted)], wanted)
        used = [finder.column_of(part) for part in parts]
    elif wanted.shape is None:
        raise InputError(f"it does not name the model's {listing(wanted.names)}. Put the names above the columns.")
    else:
        whole = wanted.parts[0] if len(wanted.parts) == 1 else Part((), "", np.zeros(1), {}, ())
        parts = [whole._replace(values=np.zeros(wanted.shape, bool if whole.values.dtype == bool else float))]
        used = columns
    grids = [_grid(column, part, wanted) for column, part in zip(used, parts, strict=True)]
    if is_frame(wanted.like) and len({(grid.shape, str(grid.labels)) for grid in grids}) > 1:
        raise InputError(f"{listing(wanted.names)} differ in their rows, but the model has them in one table.")
    tree: dict[str, Any] = {}
    for part, grid in zip(parts, grids, strict=True):
        branch = tree
        for key in part.path[:-1]:
            branch = branch.setdefault(key, {})
        branch[part.path[-1] if part.path else ""] = grid
    return (tree if parts[0].path else grids[0]), used


def _spread(column: Column, wanted: Wanted) -> list[Column]:
    """A column `prey`, cell by cell, for a model whose own names are `prey[0]`, `prey[1]`, ..."""
    names = [wanted.names[at] for at in wanted.series.get(column.label, [])]
    if len(names) != column.cells.size or column.label in names or not names:
        return [column]
    return [replace(column, label=name, cells=column.cells.ravel()[[at]]) for at, name in enumerate(names)]


class Finder:
    """Columns by name, in any letter case unless the model itself tells N from n."""

    def __init__(self, columns: list[Column], wanted: Wanted) -> None:
        self.columns = columns
        self.wanted = wanted
        self.namesakes = Counter(map(loosely, wanted.names))
        self.alike = defaultdict(list)
        for column in columns:
            self.alike[loosely(column.label)].append(column)

    def column_of(self, part: Part) -> Column:
        """A series may also come as `prey[0]`, `prey[1]`, ..., as in a posterior's file, which lacks its gaps."""
        column = self._find(part.name, part)
        if column:
            return self._without_padding(column, part)
        names = members(part.name, part.values.size)
        entries = [self._find(name, part) for name in names]
        found = [entry for entry in entries if entry]
        if len(found) < len(names) and not (found and self.wanted.gaps):
            absent = names[entries.index(None)] if found else part.name
            raise InputError(
                f"{self.columns[0].place}: the model's statistic {absent!r} "
                f"is missing. The names here are {listing([column.label for column in self.columns])}; "
                f"the model's are {listing(self.wanted.names)}."
            )
        cells = np.concatenate([entry.cells.ravel() if entry else np.array([None]) for entry in entries])
        return Column(part.name, found[0].place, cells, lambda at: names[min(at, len(names) - 1)], found[0].mark)

    def _find(self, name: str, part: Part) -> Column | None:
        found = self.alike.get(loosely(name), [])
        if self.namesakes[loosely(part.name)] > 1:
            found = [column for column in found if column.label == name]
        if len(found) > 1:
            raise InputError(f"{found[1].place}: {name!r} is given twice. Remove or rename one.")
        return found[0] if found else None

    def _without_padding(self, column: Column, part: Part) -> Column:
        """A series that is shorter than those beside it ends in empty cells."""
        if column.cells.ndim != 1 or (self.wanted.is_raw and part.rows == self.wanted.rows):
            return column
        return replace(column, cells=column.cells[: len(trimmed(list(column.cells), least=part.values.size))])


def refuse_shuffled(labels: list[str], place: str) -> None:
    numbers = numbering(labels)
    if numbers and numbers != sorted(numbers):
        raise InputError(
            f"{place}: {listing(labels)} are out of order, so the order of the values is in doubt. "
            "Sort them, or remove them if the file's order is right."
        )


def _grid(column: Column, part: Part, wanted: Wanted) -> Grid:
    values = column.read_as(part.values, wanted.gaps)
    if set(column.dims) == set(part.dims) and part.dims:
        values = values.transpose([column.dims.index(dim) for dim in part.dims])
    labels = {axis: _labels(column, index) for axis, index in part.indexes.items()}
    if column.beside and not any(labels.values()) and not wanted.named_in([column.beside[0].label]):
        refuse_shuffled(column.beside[0].texts, column.beside[0].place)
    values = _reshaped(values, column, part, any_length=wanted.is_raw or bool(labels.get(0)))
    fitting = {axis: found for axis, found in labels.items() if found and len(found) == values.shape[axis]}
    return Grid(values, tuple(map(fitting.get, range(values.ndim))))


def _labels(column: Column, index: Any) -> Labels:
    """From the columns with the index's names; or from one that holds its very labels."""
    by_name = {loosely(other.label): other for other in column.beside}
    names = [loosely(name) if isinstance(name, str) else None for name in index.names]
    if all(name in by_name for name in names):
        levels = [_level(by_name[name or ""], index.get_level_values(at)) for at, name in enumerate(names)]
        return levels[0] if len(levels) == 1 else list(zip(*levels, strict=True))
    for other in column.beside:
        with contextlib.suppress(InputError):
            labels = _level(other, index)
            if other.label != column.label and Counter(labels) == Counter(index.tolist()):
                return labels
    return None


def _level(column: Column, index: Any) -> list[Any]:
    own = {str(label): label for label in index}
    if own.keys() >= set(column.texts):  # As pandas writes labels of any kind.
        return [own[text] for text in column.texts]
    labels = typed(index, column.read_as(np.asarray(index), gaps=False)).ravel()
    return list((labels.astype("datetime64[us]") if labels.dtype.kind == "M" else labels).tolist())


def _reshaped(values: Any, column: Column, part: Part, any_length: bool) -> Any:
    """In the part's shape. Only what has a name or comes from netCDF may give an array of several axes flat."""
    shape = part.values.shape
    found = np.squeeze(values).shape
    long = tuple(length for length in shape if length != 1)
    if found == long or (found == (math.prod(shape),) and (part.path or column.dims)):
        return values.reshape(shape)
    if any_length and shape and values.size:
        is_line = len(long) <= 1 and len(found) <= 1 and shape[0] > 1
        if is_line or values.shape[1:] == shape[1:]:
            return values.reshape(-1, *shape[1:])
    is_named = bool(column.label and part.path)
    subject = f"{column.place}: {column.label!r} has" if is_named else f"{column.place}: found"
    if len(found) <= 1 and len(long) <= 1:
        count = counted(values.size) + " in all" * (not is_named)
        raise InputError(f"{subject} {count}, but the model has {part.values.size:,}.{column.hint}")
    what = f"a table of {found[0]} rows and {found[1]} columns" if len(found) == 2 else f"shape {values.shape}"
    raise InputError(
        f"{subject} {what}, but the model's data have shape {shape}. Make the two agree. "
        "Data with over two axes need .npy, JSON or netCDF."
    )
