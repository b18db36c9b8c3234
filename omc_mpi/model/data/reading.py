"""Reading observed data in two steps: fetching a file, which needs no model, and fitting it to one."""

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
from omc_mpi.model.data.names import Wanted, listing
from omc_mpi.model.data.nested import parse_json, read_nested
from omc_mpi.model.data.observation import Observation
from omc_mpi.model.data.raw import Note, read_like
from omc_mpi.model.data.remaking import in_form_of
from omc_mpi.model.data.table import read_table
from omc_mpi.model.data.text import Sheet, decode, is_unicode, split
from omc_mpi.model.data.trees import Grid, Tree, as_tree, entry_names, grids, is_text, size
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
    wanted = Wanted(old.size, old.all_names, old.skips)
    if old.summaries is not None:
        return Observation(_data_like(old.summaries.observed, observed, wanted, note), old.summarize, old.skips)
    if _needs_form(old.tree) and not _is_flat_netcdf(observed, old):
        try:
            data = as_tree(_data_like(old.given, observed, wanted, note))
            return old.with_values(flat(align(data, old.tree)))
        except Misfit as misfit:
            raise _refusal(getattr(observed, "source", ""), f"found {misfit}") from None
        except InputError:
            if isinstance(old.tree, Grid):
                raise
        except (TypeError, ValueError) as error:
            raise _refusal("", f"they must be real numbers ({error}).") from None
    return old.with_values(np.array(statistics_from(observed, wanted, note)))


def statistics_from(observed: Any, wanted: Wanted, note: Note) -> list[float]:
    """The model's statistics, from a fetched file, numbers or a mapping. `note` is told of any assumption."""

    def read(content: Any, note: Note) -> list[float]:
        return read_table(content, wanted, note) if isinstance(content, Sheet) else read_nested(content, wanted)

    return _read(observed if isinstance(observed, Fetched) else Fetched("", observed), wanted, read, note)


def _data_like(like: Any, observed: Any, wanted: Wanted, note: Note) -> Any:
    if not isinstance(observed, Fetched):
        return in_form_of(like, observed)
    try:
        tree = as_tree(like)
    except (TypeError, ValueError):
        raise _refusal(observed.source, "no file has the form of the model's data. Load it in the model.") from None
    texts = (grid.values.ravel().tolist() for grid in grids(tree) if grid.values.dtype.kind in "OU")
    words = tuple({entry for entries in texts for entry in entries if isinstance(entry, str)})
    if words and isinstance(observed.content, bytes) and not is_unicode(observed.content):
        note(f"{observed.source} is not Unicode, so its letters are guessed at. To be sure, save it as CSV UTF-8.")
    wanted = Wanted(size(tree), entry_names(tree), wanted.gaps, words=words)
    return _read(observed, wanted, lambda content, note: read_like(like, content, wanted.gaps, note), note)


def _needs_form(tree: Tree) -> bool:
    """Whether the statistics have more to them than names: a second axis, or labels such as times."""
    if isinstance(tree, Grid) and len(tree.shape) == 1 and is_text(tree.labels[0]):
        return False
    labelled = any(labels and not counts_rows(labels) for grid in grids(tree) for labels in grid.labels)
    return labelled or any(len(grid.squeezed().shape) > 1 for grid in grids(tree))


def _is_flat_netcdf(observed: Any, old: Observation) -> bool:
    """A posterior's file holds its statistics in one variable, in the model's own flat order."""
    if not (isinstance(observed, Fetched) and isinstance(observed.content, dict) and len(observed.content) == 1):
        return False
    (values,) = observed.content.values()
    if isinstance(values, dict):
        return set(values) <= set(old.all_names or ())
    return np.shape(values) == (old.size,)


def _read(fetched: Fetched, wanted: Wanted, read: Callable[[Any, Note], Any], note: Note) -> Any:
    def noting(remark: str) -> None:
        note(f"In {fetched.source}, {remark}")

    try:
        if isinstance(fetched.content, Workbook):
            return _from_one_sheet(fetched.content, read, noting)
        if not isinstance(fetched.content, bytes):
            return read(fetched.content, noting)
        text = decode(fetched.content, wanted)
        if fetched.source.lower().endswith(".json") or re.match(r'\s*(\{|\[\s*[\[{"]|\[[^\]]*\]\s*$)', text):
            return read(parse_json(text), noting)
        return read(split(text, wanted), noting)
    except InputError as error:
        raise _refusal(fetched.source, error) from None
    except RecursionError:
        raise _refusal(fetched.source, "they are nested too deeply. Give a flat list.") from None


def _from_one_sheet(workbook: Workbook, read: Callable[[Any, Note], Any], note: Note) -> Any:
    """The only one that fits the model. Others may hold notes or plots."""
    fitting, faults = [], []
    for title, sheet in workbook.sheets.items():
        try:
            read(sheet, lambda remark: None)
            fitting.append(title)
        except InputError as error:
            faults.append(f"sheet {title!r}, {error}")
    if not fitting:
        raise InputError("\n".join(faults))
    if len(fitting) > 1:
        raise InputError(f"the sheets {listing(fitting)} all fit the model. Hide or remove all but one.")
    if faults:
        note(f"only the sheet {fitting[0]!r} fits the model, so that one is read.")
    return read(workbook.sheets[fitting[0]], note)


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
