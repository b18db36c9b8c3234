"""Room outside memory for arrays that are seldom read again: a temporary file, which goes with the process."""

import math
import tempfile
import weakref
from dataclasses import dataclass
from functools import cached_property
from typing import IO

import numpy as np

from omc_mpi.numerics.arrays import Array


@dataclass(frozen=True)
class Shelved:
    file: IO[bytes]
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, rows: Array) -> Array:
        self.file.seek(self.offset)
        return np.fromfile(self.file, self.dtype, math.prod(self.shape)).reshape(self.shape)[rows]


class Shelf:
    def __init__(self) -> None:
        self._size = 0

    def put(self, values: Array) -> Shelved | None:
        """`None` if there is no room."""
        try:
            self._file.seek(self._size)
            written = self._file.write(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
        except OSError:
            return None
        if written < values.nbytes:
            return None
        shelved = Shelved(self._file, self._size, values.shape, values.dtype)
        self._size += written
        return shelved

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 - It lasts as long as the shelf.
        weakref.finalize(self, file.close)
        return file
