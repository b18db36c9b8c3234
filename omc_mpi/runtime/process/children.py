"""Letting a simulator's spawned workers find its functions.

`multiprocessing` sends a function by name. A spawned worker that cannot find it dies, and its pool then waits for
ever. That would be so for a model file, for a notebook, and for a script without a `__main__` guard. So during a
run, we add those functions to what each new worker is told about its parent.
"""

import contextlib
import pickle
import re
import sys
import types
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from multiprocessing import spawn
from pathlib import Path
from typing import Any, NoReturn

from omc_mpi.simulation.calling import loading

GUARD = re.compile(rb"""(?m)^\s*if\b.*(__name__.*["']__main__["']|["']__main__["'].*__name__)""")


@contextlib.contextmanager
def briefing_workers() -> Iterator[None]:
    usual, earlier = spawn.get_preparation_data, dict(loading.LOADED)

    def extended(name: str) -> dict[str, Any]:
        data, definitions = usual(name), None
        if not _main_is_importable():
            data = {key: value for key, value in data.items() if not key.startswith("init_main_")}
            definitions = _pack_main()
        files = {module: origin for module, origin in loading.LOADED.items() if earlier.get(module) is not origin}
        return data | {"omc_mpi": _OnArrival(_settle_in, (data["sys_path"], files, definitions))}

    spawn.get_preparation_data = extended
    try:
        yield
    finally:
        spawn.get_preparation_data = usual


@dataclass(frozen=True)
class _OnArrival:
    """Calls the function in the process that unpickles it."""

    function: Callable[..., None]
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


def _main_is_importable() -> bool:
    """Whether a worker can run the main program for its definitions, without starting the run again."""
    try:
        return bool(GUARD.search(Path(sys.modules["__main__"].__file__ or "").read_bytes()))
    except (AttributeError, OSError):
        return False


def _pack_main() -> bytes:
    """In one piece, so that the functions go on sharing their globals."""
    from omc_mpi.runtime.process.packing import CACHED, pack

    definitions = {}
    for name, value in list(vars(sys.modules["__main__"]).items()):
        if isinstance(value, types.FunctionType | type | CACHED) and value.__module__ == "__main__":
            try:
                pack(value)
            except Exception as error:
                value = partial(_refuse, f"{name} cannot be sent to a worker ({error}). Define it in a module.")
            definitions[name] = value
    return pack(definitions)


def _refuse(message: str, *arguments: Any, **keywords: Any) -> NoReturn:
    raise RuntimeError(message)


def _settle_in(path: list[str], files: dict[str, loading.Origin], definitions: bytes | None) -> None:
    sys.path[:] = path
    for name, origin in files.items():
        with _failing_softly(name), contextlib.chdir(origin.folder):
            loading.run_as(name, origin.file)
    if definitions:
        with _failing_softly("__main__"):
            vars(sys.modules["__main__"]).update(pickle.loads(definitions))


@contextlib.contextmanager
def _failing_softly(name: str) -> Iterator[None]:
    """If the module cannot be had, the tasks that need it must fail, and not the worker."""
    try:
        yield
    except Exception as error:
        message = f"A worker cannot load {name} ({error!r}). Move the workers' function to a module of its own."
        vars(sys.modules.setdefault(name, types.ModuleType(name)))["__getattr__"] = partial(_missing, message)


def _missing(message: str, name: str) -> Callable[..., NoReturn]:
    if name.startswith("__"):
        raise AttributeError(name)
    return partial(_refuse, message)
