"""Reading observed statistics in two steps: fetching a file, which needs no model, and fitting it to one."""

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
from omc_mpi.model.data.names import Wanted
from omc_mpi.model.data.nested import parse_json, read_nested
from omc_mpi.model.data.table import read_table
from omc_mpi.model.data.text import decode
from omc_mpi.numerics.arrays import Array
from omc_mpi.settings import MAX_STATISTICS

MAX_BYTES = 16 * 2**20
NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
FOREIGN_SIGNATURES = {
    b"PK\x03\x04": "a workbook, .npz or zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed",
    b"MATLAB ": "a MATLAB file",
}


@dataclass(frozen=True)
class Fetched:
    """What a file holds. One rank can fetch it for all."""

    source: str
    content: Any
    """The bytes of a text file, an array, or arrays by name."""


def fetch(path: str | os.PathLike[str], read_netcdf: Callable[[Path, int], Any]) -> Fetched:
    """The kind of file is told by its first bytes, not by its name."""
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
        if content.startswith(NETCDF_SIGNATURES):
            return Fetched(str(path), read_netcdf(Path(path), MAX_STATISTICS))
        for signature, kind in FOREIGN_SIGNATURES.items():
            if content.startswith(signature):
                raise InputError(f"it is {kind}. Save the statistics as CSV, JSON, .npy or netCDF.")
        if len(content) > MAX_BYTES:
            raise InputError(f"it is larger than {MAX_BYTES >> 20} MiB. Give summary statistics, not the raw data.")
        return Fetched(str(path), _array(content) if content.startswith(b"\x93NUMPY") else content)
    except OSError as error:
        raise _refusal(path, f"{error.strerror or error} (the working folder is {os.getcwd()}).") from None
    except ValueError as error:
        raise _refusal(path, error) from None


def statistics_from(observed: Any, wanted: Wanted, note: Callable[[str], None]) -> list[float]:
    """The model's statistics, from a fetched file, numbers or a mapping. `note` is told of any assumption."""
    fetched = observed if isinstance(observed, Fetched) else Fetched("", observed)
    try:
        if not isinstance(fetched.content, bytes):
            return read_nested(fetched.content, wanted)
        text = decode(fetched.content, wanted)
        if fetched.source.lower().endswith(".json") or re.match(r'\s*(\{|\[\s*[\[{"]|\[[^\]]*\]\s*$)', text):
            return read_nested(parse_json(text), wanted)
        return read_table(text, wanted, lambda remark: note(f"In {fetched.source}, {remark}"))
    except InputError as error:
        raise _refusal(fetched.source, error) from None
    except RecursionError:
        raise _refusal(fetched.source, "they are nested too deeply. Give a flat list.") from None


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
