"""All use of netCDF: the posterior file, tables of simulations, and observed statistics that come in one."""

import contextlib
import errno
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import netCDF4
import numpy as np

from omc_mpi.errors import InputError, NewerRelease
from omc_mpi.files import replacing
from omc_mpi.model.data.nested import Stored
from omc_mpi.results.estimate import Estimate
from omc_mpi.results.formats import table_layout
from omc_mpi.results.formats.layout import FORMAT_VERSION, Tree, Variable, from_tree, to_tree
from omc_mpi.results.simulations import SimulationTable

DAMAGE = (OSError, RuntimeError, AttributeError, LookupError, TypeError, ValueError, MemoryError)
"""What reading a foreign or broken file can raise."""


def write(posterior: Estimate, path: str | os.PathLike[str]) -> None:
    _write_tree(to_tree(posterior), path)


def write_table(table: SimulationTable, path: Path) -> None:
    _write_tree(table_layout.to_tree(table), path)


def _write_tree(tree: Tree, path: str | os.PathLike[str]) -> None:
    with replacing(Path(path)) as aside:
        aside.touch()  # netCDF reports a missing folder as a lack of permission.
        try:
            with _creating(aside) as root:
                root.setncatts(tree.attributes)
                for name, variables in tree.groups.items():
                    _write_group(root.createGroup(name), variables)
        except RuntimeError as error:
            raise OSError(errno.EIO, f"{error} (is the disk full?)") from None


def read(path: str | os.PathLike[str]) -> Estimate:
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with _open(Path(path)) as root:
            root.set_auto_mask(False)
            if table_layout.VERSION_ATTRIBUTE in root.ncattrs():
                raise TypeError("it is a table of simulations, which `omc-mpi run` takes as --simulations")
            if (version := root.getncattr("format_version")) <= FORMAT_VERSION:
                return from_tree(_read_tree(root))
            release = getattr(root, "omc_mpi_version", None)
    except DAMAGE as error:
        raise InputError(f"{path} is not a whole omc-mpi posterior file: {error}.") from None
    raise NewerRelease(path, f"format {version}", release)


def read_table(path: Path) -> SimulationTable:
    try:
        with _open(path) as root:
            root.set_auto_mask(False)
            if table_layout.VERSION_ATTRIBUTE not in root.ncattrs():
                raise TypeError("it may be a posterior")
            version = root.getncattr(table_layout.VERSION_ATTRIBUTE)
            if version <= table_layout.FORMAT_VERSION:
                return table_layout.from_tree(_read_tree(root))
            release = getattr(root, "omc_mpi_version", None)
    except DAMAGE as error:
        raise InputError(f"it is not a whole table of `omc-mpi simulate` ({error}). Give one, or a CSV.") from None
    raise NewerRelease(path, f"table format {version}", release)


def read_observed(path: Path, most_values: int) -> dict[str, Stored]:
    """The numeric variables and the coordinates of the group `observed_data`, or else of the root."""
    try:
        with _open(path) as root:
            group = root.groups.get("observed_data", root)
            variables = group.variables
            listed = (str(getattr(owner, "coordinates", "")).split() for owner in [group, *variables.values()])
            coordinates = set(group.dimensions).union(*listed)
            if sum(math.prod(data.shape) for data in variables.values()) <= most_values:
                return {
                    name: Stored(_values(data), data.dimensions, name in coordinates, _dates(data))
                    for name, data in variables.items()
                    if _is_numeric(data) or name in group.dimensions
                }
    except DAMAGE as error:
        raise InputError(f"it is not a whole netCDF file ({error}).") from None
    raise InputError(f"it holds more than {most_values:,} values. Give summary statistics, not the raw data.")


def _open(path: Path) -> Any:
    """HDF5 locks what it opens, and fails where the file system has no locks. So it then gets the bytes instead.

    Its own switch, HDF5_USE_FILE_LOCKING, holds for the whole process and is read only once.
    """
    try:
        return _dataset(path, "r")
    except OSError:
        return _dataset(path, "r", memory=np.memmap(path, mode="r"))


@contextlib.contextmanager
def _creating(path: Path) -> Iterator[Any]:
    """Without locks the file is built in memory, as in `_open`. That is second best: it pads the file to 64 KiB."""
    try:
        root = _dataset(path, "w")
    except OSError:
        root = _dataset(path, "w", memory=1)
    try:
        yield root
    finally:
        image = root.close()
    if image is not None:
        path.write_bytes(image)


def _dataset(path: Path, mode: Literal["r", "w"], memory: Any = None) -> Any:
    # An absolute path is never taken for a URL; and Latin-1 passes any file name's bytes through, in any locale.
    return netCDF4.Dataset(os.fsencode(path.resolve()).decode("latin-1"), mode, memory=memory, encoding="latin-1")


def _write_group(group: Any, variables: dict[str, Variable]) -> None:
    for name, (dimensions, values, attributes) in variables.items():
        for dimension, length in zip(dimensions, values.shape, strict=True):
            if dimension not in group.dimensions:
                group.createDimension(dimension, length)
        kind = str if values.dtype == object else values.dtype
        variable = group.createVariable(name, kind, dimensions, fill_value=None if kind is str else False)
        variable[:] = values
        variable.setncatts(attributes or {})


def _read_tree(root: Any) -> Tree:
    attributes = {name: np.asarray(root.getncattr(name)).tolist() for name in root.ncattrs()}
    groups = {
        name: {key: Variable(data.dimensions, data[:], data.__dict__) for key, data in group.variables.items()}
        for name, group in root.groups.items()
    }
    return Tree(attributes, groups)


def _is_numeric(variable: Any) -> bool:
    return isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "fiu"


def _values(variable: Any) -> Any:
    """Masked values are `None`."""
    values = np.ma.asarray(variable[...])
    return (netCDF4.chartostring(values) if values.dtype.kind == "S" and values.ndim > 1 else values).tolist()


def _dates(variable: Any) -> list[str] | None:
    try:
        dates = netCDF4.num2date(variable[:], variable.units, getattr(variable, "calendar", "standard"))
        return [date.isoformat() for date in np.ravel(np.asarray(dates))]
    except (*DAMAGE, OverflowError):  # Its units are no time since a date.
        return None
