"""Digests of the processor and of the simulator's code. They help to tell other rounding from another simulator."""

import hashlib
import platform
import types
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy
from threadpoolctl import threadpool_info

from omc_mpi.model.steps import Steps

MOST_DEPTH = 8
"""Of functions that call each other."""


def processor() -> str:
    """What decides the last bit of a result: the instructions that NumPy and BLAS use, and their versions."""
    features = getattr(np._core._multiarray_umath, "__cpu_features__", {})  # type: ignore[attr-defined]
    kernels = {str(pool.get("architecture")) for pool in threadpool_info() if pool["user_api"] == "blas"}
    versions = [np.__version__, scipy.__version__, *platform.libc_ver()]
    return _digest([platform.machine(), *sorted(filter(features.get, features)), *sorted(kernels), *versions])


def source(simulate: Any) -> str:
    """Of a function's code, and of the numbers and functions that it names. Empty if it is no Python function."""
    return _digest(pieces) if (pieces := list(_pieces(simulate, set(), 0))) else ""


def _pieces(value: Any, seen: set[int], depth: int) -> Iterator[Any]:
    if isinstance(value, str | bytes | int | float | complex | np.generic):
        yield value
    elif isinstance(value, np.ndarray):
        yield value.tobytes() if value.dtype.kind in "biufc" else value.shape
    elif id(value) not in seen and depth <= MOST_DEPTH:
        seen.add(id(value))
        for member in _members(value):
            yield from _pieces(member, seen, depth + 1)


def _members(value: Any) -> list[Any]:
    if isinstance(value, types.CodeType):
        return [value.co_code, *value.co_names, *value.co_consts]
    if isinstance(value, types.FunctionType):
        named = [value.__globals__.get(name) for name in _names(value.__code__)]
        enclosed = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *enclosed, *named]
    if isinstance(value, Steps):
        return [value.start, value.step]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, list | tuple | dict):
        return list(value.values() if isinstance(value, dict) else value)
    return [vars(value).get("py_func")] if type(value).__module__.startswith("numba") else []


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)


def _digest(pieces: list[Any]) -> str:
    hashed = hashlib.blake2b(digest_size=8)
    for piece in pieces:
        hashed.update(piece if isinstance(piece, bytes) else repr(piece).encode())
    return hashed.hexdigest()
