"""From arrays, lists and mappings to a labelled table: JSON, .npy, netCDF, or Python's own objects."""

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.columns import Column
from omc_mpi.model.data.names import PLAIN_HEADINGS, listing, loosely, numbering, quoted
from omc_mpi.model.data.numbers import decimal_mark
from omc_mpi.model.data.wanted import Wanted


class Stored(NamedTuple):
    """A variable of a netCDF file."""

    values: Any
    dims: tuple[str, ...]
    is_coordinate: bool
    dates: list[str] | None
    """What its numbers stand for, if they count from a date."""


def parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats, parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}).") from None


def nested_columns(data: Any, wanted: Wanted) -> list[Column]:
    """Those with the model's names and their neighbours, or else the one that holds all the data."""
    data = _plain(data)
    if not (isinstance(data, dict) and data):
        return [_column("", data)]
    if all(isinstance(entry, Stored) for entry in data.values()):
        return _variables(data, wanted)
    data = _with_paths(data, wanted)
    values = [name for name in data if loosely(name) not in wanted.keys]
    if not wanted.named_in(data) and len(data) == 1:  # A wrapper, such as {"observed": [...]}.
        inner = _plain(*data.values())
        if isinstance(inner, dict | list) or not wanted.known or loosely(*data) in PLAIN_HEADINGS:
            return nested_columns(inner, wanted)
    if not wanted.named_in(data) and numbering(list(data)):
        return [_column("", data)]
    columns = [_column(name, entry) for name, entry in data.items()]
    keys = [column for column in columns if column.label not in values]
    return _chosen([replace(column, beside=keys) for column in columns], values, wanted)


def _variables(variables: dict[str, Stored], wanted: Wanted) -> list[Column]:
    def column(name: str) -> Column:
        stored = variables[name]
        return replace(_column(name, (wanted.has_dates and stored.dates) or stored.values), dims=stored.dims)

    columns = [
        replace(column(name), beside=[column(dim) for dim in stored.dims if dim in variables and dim != name])
        for name, stored in variables.items()
    ]
    values = [name for name, stored in variables.items() if not stored.is_coordinate]
    columns = _chosen(columns, values, wanted)
    data = columns[0]
    for labels in data.beside if len(columns) == 1 and not wanted.named_in([data.label]) else ():
        axis = data.dims.index(labels.label)
        is_text = all(isinstance(cell, str) for cell in variables[labels.label].values)
        if is_text and wanted.named_in(labels.texts):
            parts = zip(labels.texts, np.moveaxis(data.cells, axis, 0), strict=True)
            others = [other for other in data.beside if other is not labels]
            return [replace(_column(label, part), beside=others) for label, part in parts]
        if is_text and labels.cells.size == data.cells.size > 1 and not wanted.parts[0].indexes:
            return nested_columns(_without_repeats(list(zip(labels.texts, data.cells.flat, strict=True))), wanted)
    return columns


def _chosen(columns: list[Column], values: list[str], wanted: Wanted) -> list[Column]:
    """`values` names those that are no coordinates."""
    if wanted.named_in(values):
        return columns
    if len(values) == 1 and (
        not wanted.insists_on_names or np.ndim(columns[0].cells) or loosely(*values) in PLAIN_HEADINGS
    ):
        return [column for column in columns if column.label in values]
    if len(values) > 1 and numbering(values):
        return [_column("", {column.label: column.cells for column in columns if column.label in values})]
    if wanted.insists_on_names:
        raise InputError(f"the names {listing(values)} are not the model's: {listing(wanted.names)}. Rename them.")
    raise InputError(
        f"it names {listing(values)}, but the model does not name its statistics, so their order is in "
        "doubt. Give a list in the simulator's order, or name them in the model: observed={name: value}."
    )


def _with_paths(data: dict[str, Any], wanted: Wanted) -> dict[str, Any]:
    """Where the model has a dict in a dict, the entry b of a is called `a.b`."""
    paths: dict[str, Any] = {}
    for name, entry in data.items():
        if isinstance(entry, dict) and any(known.startswith(loosely(name) + ".") for known in wanted.known):
            paths |= _with_paths({f"{name}.{inner}": value for inner, value in entry.items()}, wanted)
        else:
            paths[name] = entry
    return paths


def _column(label: str, data: Any) -> Column:
    cells = np.array(_lists(data), object)
    name = f"in {quoted(label)}, entry" if label else "entry"

    def place_of(position: int) -> str:
        return name + "".join(f"[{at}]" for at in np.unravel_index(position, cells.shape))

    mark = decimal_mark((cell.strip() for cell in cells.ravel() if isinstance(cell, str)), None)
    return Column(label, "at its top", cells, place_of, mark)


def _lists(data: Any) -> Any:
    """A mapping has no order of its own, so data_1, data_2, ... say it."""
    data = _plain(data)
    if isinstance(data, dict) and (not data or numbering(list(data))):
        by_number = dict(zip(numbering(list(data)) or [], data.values(), strict=True))
        data = [by_number[number] for number in sorted(by_number)]
    return [_lists(entry) for entry in data] if isinstance(data, list) else data


def _plain(data: Any) -> Any:
    """Lists, dictionaries and scalars. Records become one list per field."""
    if hasattr(data, "to_series") and data.ndim == 1:  # xarray's.
        data = data.to_series()
    if hasattr(data, "to_frame") and data.index.dtype.kind != "O" and data.index.is_monotonic_increasing:
        return data.tolist()  # A series in time.
    if hasattr(data, "keys"):  # Also pandas' series and frames, whose labels must not be lost.
        return _without_repeats([(str(label), data[label]) for label in list(data.keys())])
    if hasattr(data, "__array__"):
        array = np.asanyarray(data)
        return {name: array[name] for name in array.dtype.names} if array.dtype.names else array.tolist()
    if not isinstance(data, list | tuple | range):
        return data
    entries: list[Any] = list(data)
    if not entries or not all(isinstance(record, Mapping) for record in entries):
        return entries
    fields = dict.fromkeys(field for record in entries for field in record)
    columns = {str(field): [record.get(field) for record in entries] for field in fields}
    return _plain(entries[0]) if len(entries) == 1 else columns


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, times in Counter(key for key, _ in pairs).items():
        if times > 1:
            raise InputError(f"{quoted(key)} is given twice. Remove or rename one.")
    return dict(pairs)
