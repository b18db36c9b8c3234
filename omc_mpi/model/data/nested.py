"""Statistics in arrays, lists and mappings: from JSON, .npy, netCDF or Python."""

import json
import math
import sys
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data import names as naming
from omc_mpi.model.data.names import SKIP_THEM, Labelled, Wanted, counted, listing, loosely, numbering, quoted
from omc_mpi.model.data.numbers import decimal_mark, parse_number
from omc_mpi.model.data.table import NAME_THE_SERIES, PLAIN_HEADINGS
from omc_mpi.model.data.trees import gaps_in
from omc_mpi.numerics.arrays import Array


def parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats, parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}).") from None


def read_nested(data: Any, wanted: Wanted) -> list[float]:
    data, known = _plain(data), naming.vocabulary(wanted)
    while isinstance(data, dict) and data:
        inner = [entry for entry in map(_plain, data.values()) if isinstance(entry, dict | list)]
        only = loosely(next(iter(data))) if len(data) == 1 else None
        if known & set(map(loosely, data)):
            break
        if only is not None and (inner or not known or only in PLAIN_HEADINGS):
            data = _plain(*data.values())  # A wrapper, such as {"observed": [...]}.
        elif numbering(list(data)) and not inner:
            data = _in_numbered_order(data)
        elif not known:
            raise InputError(
                f"it names {listing(list(data))}, but the model does not name its statistics, so their order is in "
                "doubt. Give a list in the simulator's order, or name them in the model: observed={name: value}."
            )
        else:
            break
    if isinstance(data, dict) and data and wanted.names:
        return naming.by_name(_entries(data, _flat, wanted.gaps), wanted.names, wanted.gaps)
    values = _flat(data, "entry", wanted.gaps)
    if len(values) != wanted.size:
        raise InputError(f"found {counted(len(values))}, but the model has {wanted.size:,}.")
    return values


def named_entries(data: Any, wanted: Wanted) -> list[Labelled]:
    """Arrays of any shape, by name."""
    data = unwrapped(data, naming.vocabulary(wanted))
    return _entries(data, array, wanted.gaps) if isinstance(data, dict) else []


def unwrapped(data: Any, known: frozenset[str]) -> Any:
    data = _plain(data)
    while isinstance(data, dict) and len(data) == 1 and loosely(next(iter(data))) not in known:
        data = _plain(*data.values())
    return data


def array(data: Any, place: str, gaps: bool) -> Array:
    data = _plain(data)
    if isinstance(data, dict) and data and not numbering(list(data)):
        raise InputError(f"it names {listing(list(data))}, but the model's data have no names. Give one array.")
    if not isinstance(data, list | dict):
        return np.array(_number(data, place, gaps))
    entries = _in_numbered_order(data) if isinstance(data, dict) else data
    rows = [array(entry, f"{place}[{at}]", gaps) for at, entry in enumerate(entries)]
    if len({row.shape for row in rows}) > 1:
        raise InputError(f"the rows of {place} differ in length. Fill them up, with null for a gap.")
    return np.array(rows)


def _entries(data: dict[str, Any], read: Callable[[Any, str, bool], Any], gaps: bool) -> list[Labelled]:
    def entry(key: str) -> Labelled:
        return Labelled(
            key, "at its top", lambda length: read(data[key], quoted(key), gaps), lambda: _listed(data[key])
        )

    return [entry(key) for key in data]


def _listed(data: Any) -> Any:
    data = _plain(data)
    return _in_numbered_order(data) if isinstance(data, dict) and numbering(list(data)) else data


def _plain(data: Any) -> Any:
    """Lists, dictionaries and scalars. Records become one list per field."""
    if hasattr(data, "to_series") and data.ndim == 1:  # xarray's.
        data = data.to_series()
    if hasattr(data, "to_frame") and data.index.dtype.kind != "O" and data.index.is_monotonic_increasing:
        return data.tolist()  # A series in time.
    if hasattr(data, "keys"):  # Also pandas' series and frames, whose labels must not be lost.
        labels = list(data.keys())
        _without_repeats([(str(label), None) for label in labels])
        return {str(label): data[label] for label in labels}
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


def _flat(data: Any, place: str, gaps: bool) -> list[float]:
    """One number, a row or a column."""
    data = _plain(data)
    if isinstance(data, dict) and (not data or numbering(list(data))):
        data = _in_numbered_order(data)
    if not isinstance(data, list):
        return [_number(data, place, gaps)]
    rows = [_flat(entry, f"{place}[{at}]", gaps) for at, entry in enumerate(data)]
    if len(rows) > 1 and (width := max(map(len, rows))) > 1:
        raise InputError(f"a table of {len(rows)} rows and {width} columns has no one order. {NAME_THE_SERIES}")
    return [value for row in rows for value in row]


def _number(entry: Any, place: str, gaps: bool) -> float:
    if isinstance(entry, str):
        return parse_number(entry.strip(), decimal_mark([entry.strip()], None), place, gaps)
    if (is_gap := bool(gaps_in(np.array([entry], object)).all())) and gaps:
        return math.nan
    is_real = isinstance(entry, int | float | np.floating) and not isinstance(entry, bool)
    if not is_real or not abs(entry) <= sys.float_info.max:
        shown = "missing" if entry is None else str(entry)[:40]
        raise InputError(f"{place} is {shown}; every statistic must be a finite number." + f" {SKIP_THEM}" * is_gap)
    return float(entry)


def _in_numbered_order(data: dict[str, Any]) -> list[Any]:
    """A mapping has no order of its own, so data_1, data_2, ... say it."""
    by_number = dict(zip(numbering(list(data)) or [], data.values(), strict=True))
    return [by_number[number] for number in sorted(by_number)]


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, times in Counter(key for key, _ in pairs).items():
        if times > 1:
            raise InputError(f"{quoted(key)} is given twice. Remove or rename one.")
    return dict(pairs)
