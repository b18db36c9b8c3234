"""What a model asks of a file: the parts of its data, each with its name, its shape and the labels of its rows."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

from omc_mpi.model.data.aligning import counts_rows
from omc_mpi.model.data.names import loosely, series
from omc_mpi.model.data.trees import (
    Grid,
    Tree,
    as_grid,
    as_tree,
    fields,
    is_data_array,
    is_frame,
    is_series,
    is_text,
    members,
    naming_axis,
)
from omc_mpi.numerics.arrays import Array


class Part(NamedTuple):
    """A statistic, a series or an array."""

    path: tuple[str, ...]
    """The keys that lead to it. There are none if it is all the data, though pandas may still give it a name."""
    name: str
    values: Array
    indexes: dict[int, Any]
    """The pandas index of each axis that has a name or labels."""
    dims: tuple[str, ...]

    @property
    def rows(self) -> int:
        return next((length for length in self.values.shape if length > 1), 1)


class Wanted:
    """Raw data may have another length than the model's, so no count vouches for them."""

    def __init__(self, like: Any, *, gaps: bool, is_raw: bool, by_hand: bool = True, whole: bool = False) -> None:
        """`by_hand` is false for a program's output. With `whole`, the labels of a Series are not taken for names."""
        self.like = like
        self.gaps = gaps
        self.is_raw = is_raw
        self.by_hand = by_hand
        self.parts = [_part(like, ())] if whole else list(_parts(like, ()))
        self.names = [part.name for part in self.parts if part.name]
        self.size = sum(part.values.size for part in self.parts)
        self.series = series(self.names)
        """The model may itself call its statistics `prey[0]`, `prey[1]`, ..."""
        self.rows = max(*(part.rows for part in self.parts), *map(len, self.series.values()), 1)
        indexes = [index for part in self.parts for index in part.indexes.values()]
        self.keys = frozenset(loosely(name) for index in indexes for name in index.names if isinstance(name, str))
        self.has_dates = any(index.dtype.kind == "M" for index in indexes)

    @cached_property
    def shape(self) -> tuple[int, ...] | None:
        """Of the one array that a file without names may give. Tables and raw data need their parts named."""
        if len(self.parts) == 1:
            return self.parts[0].values.shape
        if is_frame(self.like) or (self.is_raw and not (is_data_array(self.like) and self.like.ndim > 1)):
            return None
        return self.tree.shape if isinstance(self.tree, Grid) else (self.size,)

    @cached_property
    def tree(self) -> Tree:
        return as_tree(self.like)

    @property
    def is_table(self) -> bool:
        return sum(length > 1 for length in self.shape or ()) > 1

    @property
    def insists_on_names(self) -> bool:
        """Whether other names in the file are a fault. The rows of one series may well have labels."""
        first = self.parts[0]
        return len(self.parts) > 1 or (bool(first.path) and not (self.is_raw or first.indexes or self.is_table))

    @cached_property
    def known(self) -> frozenset[str]:
        """Every label that names a part or one of its entries, in its loose form."""
        parts = [] if self.is_raw else [part for part in self.parts if part.path]
        entries = [name for part in parts for name in members(part.name, part.values.size)]
        return frozenset(map(loosely, [*self.names, *self.series, *entries]))

    @cached_property
    def words(self) -> set[str]:
        """The text among the model's data, which the file may hold too."""
        texts = (part.values.ravel().tolist() for part in self.parts if part.values.dtype.kind in "OU")
        return {entry for entries in texts for entry in entries if isinstance(entry, str)}

    def named_in(self, cells: Iterable[str]) -> frozenset[str]:
        return self.known.intersection(map(loosely, cells)) if self.known else self.known


def _parts(like: Any, path: tuple[str, ...]) -> Iterator[Part]:
    named = None if is_frame(like) and not is_text(like.columns.tolist()) else fields(like)
    axis = naming_axis(as_grid(like)) if not path and (is_series(like) or is_data_array(like)) else None
    if axis is not None:
        labels = as_grid(like).labels[axis] or []
        named = {label: like[label] if is_series(like) else like.sel({like.dims[axis]: label}) for label in labels}
    if named is None:
        yield _part(like, path)
    for name, part in (named or {}).items():
        yield from _parts(part, (*path, str(name)))


def _part(like: Any, path: tuple[str, ...]) -> Part:
    dims = like.dims if is_data_array(like) else ()
    axes = like.axes if is_series(like) or is_frame(like) else [like.indexes.get(dim) for dim in dims]
    indexes = {axis: index for axis, index in enumerate(axes) if index is not None and index.dtype.kind != "m"}
    telling = {axis: index for axis, index in indexes.items() if any(index.names) or not counts_rows(index.tolist())}
    own_name = like.name if (is_series(like) or dims) and isinstance(like.name, str) else ""
    return Part(path, ".".join(path) or own_name, as_grid(like).values, telling, dims)
