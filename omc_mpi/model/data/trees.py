"""Data of any kind in one form: arrays with their labels, in nested dicts. pandas and xarray are never imported."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from omc_mpi.numerics.arrays import Array

Labels = list[Any] | None


@dataclass(frozen=True)
class Grid:
    values: Any
    labels: tuple[Labels, ...]
    """Of each axis."""
    dims: tuple[str, ...] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    def pick(self, axis: int, position: int) -> "Grid":
        dims = self.dims and self.dims[:axis] + self.dims[axis + 1 :]
        values = self.values[(slice(None),) * axis + (position, ...)]
        return Grid(values, self.labels[:axis] + self.labels[axis + 1 :], dims)

    def squeezed(self, keep: int = 0) -> "Grid":
        """Without the axes of length 1, but for the first `keep`."""
        grid = self
        for axis in reversed(range(keep, len(self.shape))):
            if self.shape[axis] == 1:
                grid = grid.pick(axis, 0)
        return grid


Tree = Grid | dict[str, Any]


def unlabelled(values: Any) -> Grid:
    return Grid(values, (None,) * values.ndim)


def is_frame(data: Any) -> bool:
    return hasattr(data, "iloc") and data.ndim == 2


def is_series(data: Any) -> bool:
    return hasattr(data, "iloc") and data.ndim == 1


def is_data_array(data: Any) -> bool:
    return hasattr(data, "dims") and hasattr(data, "indexes") and not isinstance(data, Mapping)


def is_text(labels: Labels) -> bool:
    return labels is not None and all(isinstance(label, str) for label in labels)


def fields(data: Any) -> dict[Any, Any] | None:
    """The named parts of a mapping, a named tuple, a dataclass, a structured array or a data frame."""
    if isinstance(data, Mapping):
        return dict(data)
    if isinstance(data, tuple) and hasattr(data, "_asdict"):
        return dict(data._asdict())
    if dataclasses.is_dataclass(data):
        return {field.name: getattr(data, field.name) for field in dataclasses.fields(data)}
    names = data.columns if hasattr(type(data), "columns") else getattr(getattr(data, "dtype", None), "names", None)
    return None if names is None else {name: data[name] for name in names}


def as_grid(data: Any, xp: Any = np) -> Grid:
    """Masked entries become NaN. `xp` is NumPy or JAX's stand-in for it."""
    if is_series(data) or is_frame(data):
        return Grid(data.to_numpy(), tuple(axis.tolist() for axis in data.axes))
    if is_data_array(data):
        indexes = data.indexes
        return Grid(
            data.values, tuple(indexes[dim].tolist() if dim in indexes else None for dim in data.dims), data.dims
        )
    return unlabelled(_array(data) if xp is np else xp.asarray(data))


def as_tree(data: Any, xp: Any = np) -> Tree:
    parts = None if is_frame(data) or is_series(data) or is_data_array(data) else fields(data)
    if parts is None:
        return as_grid(data, xp)
    if isinstance(data, tuple) and not any(map(np.ndim, data)):  # Its entries have an order as well as names.
        return Grid(xp.asarray(data), (list(parts),))
    return {str(name): as_tree(part, xp) for name, part in parts.items()}


def grids(tree: Tree) -> Iterator[Grid]:
    if isinstance(tree, Grid):
        yield tree
    else:
        for part in tree.values():
            yield from grids(part)


def size(tree: Tree) -> int:
    return sum(math.prod(grid.shape) for grid in grids(tree))


def entry_names(tree: Tree) -> tuple[str, ...] | None:
    """In flat order. A series `prey`, be it an entry of a dict or a column, gives `prey[0]`, `prey[1]`, ..."""
    if isinstance(tree, dict):
        names: list[str] = []
        for name, part in tree.items():
            if isinstance(part, dict):
                names += [f"{name}.{inner}" for inner in entry_names(part) or ()]
            else:
                names += members(name, size(part))
        return tuple(names)
    axis = naming_axis(tree)
    if axis is None:
        return None
    labels = tree.labels[axis] or []
    table = np.array([members(label, size(tree) // len(labels)) for label in labels], object)
    others = tree.shape[:axis] + tree.shape[axis + 1 :]
    return tuple(np.moveaxis(table.reshape(len(labels), *others), 0, axis).ravel())


def naming_axis(grid: Grid) -> int | None:
    """The last axis whose labels are distinct words."""
    axes = [axis for axis, labels in enumerate(grid.labels) if labels and is_text(labels)]
    return max((axis for axis in axes if len(set(grid.labels[axis] or ())) == grid.shape[axis]), default=None)


def gaps_in(values: Array) -> Array:
    """NaN, and among objects also None, empty text and pandas' NA."""
    if values.dtype.kind in "OU":
        return np.array([_is_gap(entry) for entry in values.ravel().tolist()], bool).reshape(values.shape)
    return np.asarray(values != values)


def real_numbers(values: Array) -> Array:
    """Gaps and complex entries become NaN, since a plain conversion would fail or pass them off as results."""
    if values.dtype.kind in "OU":
        values = np.where(gaps_in(values), np.nan, values.astype(object))
    elif values.dtype.kind == "c":
        values = np.where(values.imag == 0, values.real, np.nan)
    return values.astype(float, copy=False)


def _array(data: Any) -> Array:
    if isinstance(data, list | tuple) and any(hasattr(entry, "mask") for entry in data):
        return np.array([_array(entry) for entry in data])
    values = np.asarray(data)
    if not (hasattr(data, "filled") and np.any(mask := getattr(data, "mask", False))):  # NumPy's masks, or Astropy's.
        return values
    return np.where(mask, np.nan, values if values.dtype.kind in "biufc" else values.astype(object))


def _is_gap(entry: Any) -> bool:
    if isinstance(entry, str):
        return not entry.strip()
    return entry is None or type(entry).__name__ == "NAType" or (entry != entry) is True


def members(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}[{step}]" for step in range(count)]
