"""From plain arrays back to the kind of object that the user gave, so that one `summarize` can read both."""

from typing import Any

import numpy as np

from omc_mpi.model.data.aligning import align
from omc_mpi.model.data.trees import (
    Grid,
    as_grid,
    as_tree,
    fields,
    gaps_in,
    is_data_array,
    is_frame,
    is_series,
    naming_axis,
    unlabelled,
)


def remade(like: Any, data: Any) -> Any:
    """`data` is a tree or an array. Where it has no labels and lengths agree, it takes those of `like`."""
    if is_frame(like):
        columns = [_part(data, name, at, axis=1) for at, name in enumerate(like.columns)]
        arrays = {name: typed(like[name], column.values) for name, column in zip(like.columns, columns, strict=True)}
        return _indexed(like, arrays, columns[0]).infer_objects()
    parts = fields(like)
    if parts is not None:
        made = {name: remade(part, _part(data, name, at, axis=0)) for at, (name, part) in enumerate(parts.items())}
        return _assembled(like, made)
    grid = _as_grid(like, data)
    values = typed(like, grid.values)
    if is_series(like):
        return _indexed(like, values, grid, name=like.name)
    if is_data_array(like):
        fits = values.shape == like.shape
        array = like.copy(data=values) if fits else type(like)(values, dims=like.dims, name=like.name)
        own = {dim: labels for dim, labels in zip(like.dims, grid.labels, strict=True) if labels}
        return array.assign_coords(own) if own and not (fits and grid.labels == as_grid(like).labels) else array
    return np.ma.array(values, mask=gaps_in(values)) if isinstance(like, np.ma.MaskedArray) else values[()]


def _as_grid(like: Any, data: Any) -> Grid:
    """Parts by name are stacked along the axis of `like` that has those names."""
    if not isinstance(data, dict):
        return data if isinstance(data, Grid) else unlabelled(np.asarray(data))
    axis = naming_axis(as_grid(like)) or 0
    labels = next(iter(data.values())).labels
    return Grid(np.stack([part.values for part in data.values()], axis), (*labels[:axis], list(data), *labels[axis:]))


def _indexed(like: Any, values: Any, rows: Grid, **keywords: Any) -> Any:
    """A pandas object with the labels of `rows`."""
    labels = rows.labels[0]
    if labels is None or labels == like.index.tolist():
        return type(like)(values, index=like.index if rows.shape[0] == len(like) else None, **keywords)
    index = labels if like.index.nlevels == 1 else list(map(list, zip(*labels, strict=True)))
    return type(like)(values, index=index, **keywords).rename_axis(like.index.names)


def with_arrays(data: Any) -> Any:
    """Lists of numbers become arrays, in dicts too."""
    if type(data) is dict:
        return {name: with_arrays(part) for name, part in data.items()}
    if type(data) is tuple:
        return with_arrays(list(data)) if all(map(np.isscalar, data)) else tuple(map(with_arrays, data))
    if type(data) not in (list, range):
        return data
    try:
        values = np.asarray(data)
    except ValueError:  # Series of different lengths.
        return [with_arrays(part) for part in data]
    return values if values.dtype.kind in "biufc" and not any(hasattr(part, "mask") for part in data) else data


def in_form_of(like: Any, data: Any) -> Any:
    """Of the same kind where it can be, since `std()` means one thing to pandas and another to NumPy."""
    if type(data) is dict and type(like) is dict and set(data) == set(like):
        return {name: in_form_of(like[name], data[name]) for name in like}
    data = with_arrays(data)
    if type(data) is type(like):
        return _in_order_of(like, data) if _has_labels(like) else data
    if type(like) is np.ndarray and _has_labels(data) and hasattr(data, "ndim"):
        return np.asarray(data)
    if not (_has_labels(like) or isinstance(like, dict | np.ma.MaskedArray)):
        return data
    try:
        return remade(like, align(as_tree(data), as_tree(like)))
    except (TypeError, ValueError):  # Raw data may vary in length.
        is_line = isinstance(data, np.ndarray) and data.ndim == getattr(like, "ndim", 0) == 1
        return remade(like, data) if is_line else data


def _has_labels(data: Any) -> bool:
    return hasattr(data, "iloc") or hasattr(data, "dims")


def _in_order_of(like: Any, data: Any) -> Any:
    """For a `summarize` that goes by position."""
    if is_data_array(like) and is_data_array(data) and set(data.dims) == set(like.dims):
        data = data.transpose(*like.dims)
        shuffled = (
            dim for dim in like.indexes if dim in data.indexes and _shuffled(like.indexes[dim], data.indexes[dim])
        )
        return data.sel({dim: like.indexes[dim] for dim in shuffled})
    if hasattr(like, "iloc") and hasattr(data, "iloc") and like.ndim == data.ndim:
        for axis, (wanted, given) in enumerate(zip(like.axes, data.axes, strict=True)):
            if _shuffled(wanted, given):
                data = data.reindex(wanted, axis=axis)
    return data


def complete_rows(data: Any) -> Any:
    """Without the entries that are gaps or, in a table, without the rows that hold one."""
    if hasattr(data, "iloc"):
        return data[~gaps_in(data.to_numpy()).reshape(len(data), -1).any(axis=1)]
    if (parts := fields(data)) is not None:
        shapes = {np.shape(part) for part in parts.values()}
        if isinstance(data, dict) or len(shapes) > 1 or shapes == {()}:
            return _assembled(data, {name: complete_rows(part) for name, part in parts.items()})
        whole = np.logical_and.reduce([_is_whole(part) for part in parts.values()])
        return _assembled(data, {name: part[whole] for name, part in parts.items()})
    if not np.ndim(data):
        return data
    return np.ma.getdata(data)[_is_whole(data)] if isinstance(data, np.ndarray) else data[_is_whole(data)]


def _is_whole(data: Any) -> Any:
    return ~gaps_in(np.asarray(data)).reshape(len(data), -1).any(axis=1)


def _shuffled(wanted: Any, given: Any) -> bool:
    same = len(given) == len(wanted) and not given.equals(wanted) and given.is_unique and wanted.is_unique
    return bool(same and wanted.isin(given).all())


def _part(data: Any, name: Any, position: int, axis: int) -> Any:
    return data[str(name)] if isinstance(data, dict) else data.pick(axis, position)


def _assembled(like: Any, parts: dict[Any, Any]) -> Any:
    if isinstance(like, np.ndarray):
        return np.rec.fromarrays(list(parts.values()), names=list(parts))  # type: ignore[call-overload]
    if isinstance(like, tuple) or hasattr(like, "__dataclass_fields__"):
        return like.__class__(**parts)
    return type(like)(parts) if hasattr(like, "dims") or hasattr(like, "columns") else parts


def typed(like: Any, data: Any) -> Any:
    """Whole numbers stay integers if they were, since they may be used as indices."""
    values, kind = np.asarray(data), np.asarray(like).dtype
    if values.dtype.kind == "O" and all(isinstance(entry, int | float) or entry is None for entry in values.flat):
        values = values.astype(float)
    whole = values.dtype.kind == "f" and (np.abs(values) < 2**63).all() and (values % 1 == 0).all()
    return values.astype(int) if kind.kind in "iu" and whole else values
