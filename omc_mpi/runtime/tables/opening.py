"""Opening the table that `--simulations` names. One rank does it, since only the one that conducts needs the rows."""

import copy
from functools import partial
from pathlib import Path

import numpy as np

from omc_mpi.errors import InputError, NewerRelease
from omc_mpi.files import patiently
from omc_mpi.inference.table import Table
from omc_mpi.model.model import Model
from omc_mpi.results.simulations import SimulationTable

NETCDF_MARKS = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")

Source = Path | SimulationTable | Table


def open_table(source: Source, model: Model) -> Table:
    from omc_mpi.runtime.tables import matching  # Late, since only rank 0 should pay for it.

    if isinstance(source, Table):
        return source
    try:
        return matching.match(model, _read(source, model) if isinstance(source, Path) else source)
    except NewerRelease:
        raise
    except InputError as error:
        raise InputError(f"Cannot learn from {source if isinstance(source, Path) else 'the table'}: {error}") from None


def without_slopes(model: Model) -> Model:
    """A table needs no derivatives, so the model's checks need spend no simulations on them."""
    model = copy.copy(model)
    model.jacobian = None
    model.resolution = np.zeros(model.prior.dim)
    return model


def _read(path: Path, model: Model) -> SimulationTable:
    from omc_mpi.results.formats import netcdf, table_text
    from omc_mpi.runtime.tables import columns

    if not path.is_file():
        raise InputError("there is no such file. Make one with `omc-mpi simulate`, or give a CSV of your own.")
    if patiently(partial(_first_bytes, path), path) in NETCDF_MARKS:
        return netcdf.read_table(path)
    names, values = patiently(partial(table_text.read, path, partial(columns.choose, model)), path)
    return columns.table_of(model, names, values)


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(len(NETCDF_MARKS[0]))
