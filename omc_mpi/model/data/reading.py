"""Reading data: a file is fetched, split into cells, made a labelled table, and put in the model's shape.

Nothing that could be data is left out in silence.
"""

import io
import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.aligning import Misfit, align, counts_rows, flat
from omc_mpi.model.data.columns import Column, Note
from omc_mpi.model.data.names import listing, loosely
from omc_mpi.model.data.nested import Stored, nested_columns, parse_json
from omc_mpi.model.data.observation import Observation
from omc_mpi.model.data.remaking import in_form_of, remade
from omc_mpi.model.data.shaping import shaped
from omc_mpi.model.data.table import sheet_columns
from omc_mpi.model.data.text import Sheet, decode, is_unicode, split
from omc_mpi.model.data.trees import Grid, Tree, as_tree, grids, is_series, is_text, size
from omc_mpi.model.data.wanted import Wanted
from omc_mpi.model.data.workbook import Workbook, read_workbook
from omc_mpi.numerics.arrays import Array
from omc_mpi.settings import MAX_STATISTICS

MAX_BYTES = 16 * 2**20
NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
FOREIGN_SIGNATURES = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"\x1f\x8b": "compressed",
    b"MATLAB ": "a MATLAB file",
}


@dataclass(frozen=True)
class Fetched:
    """What a file holds. One rank can fetch it for all."""

    source: str
    content: Any
    """The bytes of a text file, a workbook, an array, or arrays by name."""


def fetch(path: str | os.PathLike[str], read_netcdf: Callable[[Path, int], Any]) -> Fetched:
    """The kind of file is told by its first bytes, not by its name."""
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
        if content.startswith(NETCDF_SIGNATURES):
            return Fetched(str(path), read_netcdf(Path(path), MAX_STATISTICS))
        for signature, kind in FOREIGN_SIGNATURES.items():
            if content.startswith(signature):
                raise InputError(f"it is {kind}. Save the data as CSV, .xlsx, JSON, .npy or netCDF.")
        if len(content) > MAX_BYTES:
            raise InputError(f"it is larger than {MAX_BYTES >> 20} MiB. Give summary statistics, not the raw data.")
        if content.startswith(b"PK\x03\x04"):
            return Fetched(str(path), read_workbook(content))
        return Fetched(str(path), _array(content) if content.startswith(b"\x93NUMPY") else content)
    except OSError as error:
        raise _refusal(path, f"{error.strerror or error} (the working folder is {os.getcwd()}).") from None
    except ValueError as error:
        raise _refusal(path, error) from None


def observation_from(observed: Any, old: Observation, note: Note) -> Observation:
    """The model's observation with other data: a fetched file, or anything that `Model` takes."""
    if not isinstance(observed, Fetched):
        if old.summaries:
            return Observation(in_form_of(old.summaries.observed, observed), old.summarize, old.skips)
        if _has_form(old.tree):
            return old.with_values(_aligned(observed, old))
        observed = Fetched("", observed)
    try:
        wanted = Wanted(old.given, gaps=old.skips, is_raw=False) if _is_posterior(observed) else wanted_by(old)
        data, used = read(observed, wanted, lambda remark: note(f"In {observed.source}, {remark}"))
    except InputError as error:
        raise _refusal(observed.source, error) from None
    new = Observation(data, old.summarize, old.skips) if wanted.is_raw else old.with_values(data)
    new.account = _account(observed.source, used) if observed.source else ""
    return new


def _is_posterior(fetched: Fetched) -> bool:
    """Its file holds statistics, even if the model takes raw data."""
    stored = fetched.content.get("observed") if isinstance(fetched.content, dict) else None
    return isinstance(stored, Stored) and stored.dims == ("statistic",)


def wanted_by(observation: Observation, by_hand: bool = True) -> Wanted:
    """A program may leave gaps wherever it likes. Where the data have none, they make its simulation a miss."""
    like = observation.summaries.observed if observation.summaries else observation.given
    try:
        return Wanted(like, gaps=observation.skips or not by_hand, is_raw=bool(observation.summaries), by_hand=by_hand)
    except (TypeError, ValueError):
        raise InputError("no file has the form of the model's data. Load it in the model.") from None


def read(fetched: Fetched, wanted: Wanted, note: Note) -> tuple[Any, list[Column]]:
    """Raw data as the model's kind of object, or else flat statistics; and the columns that gave them."""
    content = fetched.content
    try:
        if isinstance(content, Workbook):
            return _from_one_sheet(content, wanted, note)
        if isinstance(content, bytes):
            if wanted.words and not is_unicode(content):
                note("the letters are guessed at, since it is not Unicode. To be sure, save it as CSV UTF-8.")
            text = decode(content, wanted)
            is_json = fetched.source.lower().endswith(".json") or re.match(r'\s*(\{|\[\s*[\[{"]|\[[^\]]*\]\s*$)', text)
            content = parse_json(text) if is_json else split(text, wanted)
        return _from_cells(content, wanted, note)
    except Misfit as misfit:
        raise InputError(f"found {misfit}") from None
    except RecursionError:
        raise InputError("they are nested too deeply. Give a flat list.") from None


def _from_cells(content: Any, wanted: Wanted, note: Note) -> tuple[Any, list[Column]]:
    if wanted.is_raw and is_series(wanted.like) and _has_headings(content, [wanted.like.name, wanted.like.index.name]):
        wanted = Wanted(wanted.like, gaps=wanted.gaps, is_raw=True, by_hand=wanted.by_hand, whole=True)
    columns = sheet_columns(content, wanted, note) if isinstance(content, Sheet) else nested_columns(content, wanted)
    tree, used = shaped(columns, wanted)
    if wanted.is_raw:
        return remade(wanted.like, tree), used
    values = flat(align(tree, wanted.tree))
    if size(tree) > wanted.size:
        note(f"{size(tree) - wanted.size:,} of the values are left out, since the model's index lacks their labels.")
    return values, used


def _has_headings(content: Any, names: list[Any]) -> bool:
    if isinstance(content, Sheet):
        content = {cell: None for row in content.rows for cell in row.cells}
    return isinstance(content, dict) and {loosely(str(name)) for name in names} <= set(map(loosely, content))


def _from_one_sheet(workbook: Workbook, wanted: Wanted, note: Note) -> tuple[Any, list[Column]]:
    """The only one that fits the model. Others may hold notes or plots."""
    fitting = []
    faults = []
    for title, sheet in workbook.sheets.items():
        try:
            _from_cells(sheet, wanted, lambda remark: None)
            fitting.append(title)
        except InputError as error:
            faults.append(f"sheet {title!r}, {error}")
    if not fitting:
        raise InputError("\n".join(faults))
    if len(fitting) > 1:
        raise InputError(f"the sheets {listing(fitting)} all fit the model. Hide or remove all but one.")
    if faults:
        note(f"only the sheet {fitting[0]!r} fits the model, so that one is read.")
    return _from_cells(workbook.sheets[fitting[0]], wanted, note)


def _account(source: str, used: list[Column], most: int = 6) -> str:
    more = [f"and {len(used) - most:,} more"] * (len(used) > most)
    return f"Read from {source}: " + "; ".join([column.account() for column in used[:most]] + more) + "."


def _has_form(tree: Tree) -> bool:
    """Whether the statistics have more to them than names: a second axis, or labels such as times."""
    if isinstance(tree, Grid) and len(tree.shape) == 1 and is_text(tree.labels[0]):
        return False
    labelled = any(labels and not counts_rows(labels) for grid in grids(tree) for labels in grid.labels)
    return labelled or any(len(grid.squeezed().shape) > 1 for grid in grids(tree))


def _aligned(observed: Any, old: Observation) -> Array:
    """Objects in memory carry their own labels, so they are matched as a simulator's output is."""
    try:
        return np.asarray(flat(align(as_tree(in_form_of(old.given, observed)), old.tree)))
    except Misfit as misfit:
        raise _refusal("", f"found {misfit}") from None
    except (TypeError, ValueError) as error:
        raise _refusal("", f"they must be real numbers ({error}).") from None


def _array(content: bytes) -> Array:
    """The header is checked first, since NumPy takes whatever memory it claims."""
    file, npy = io.BytesIO(content), np.lib.format
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, kind = read_header(file)
        size = math.prod(max(length, 1) for length in shape)
        if size <= MAX_STATISTICS and size * kind.itemsize <= MAX_BYTES and not kind.hasobject:
            return np.load(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # The header is parsed as Python, which fails in many ways.
        raise InputError(f"it is not a whole .npy file ({error}).") from None
    if kind.hasobject:
        raise InputError("it holds pickled objects, which could run code. Save an array of floats.")
    raise InputError(f"its shape is {shape}, and the limit is {MAX_STATISTICS:,} values. Give summary statistics.")


def _refusal(source: Any, cause: Any) -> InputError:
    return InputError(f"Cannot use the observed data{f' in {source}' if source else ''}: {cause}")
