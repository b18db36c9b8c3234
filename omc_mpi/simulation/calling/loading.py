"""Finding a `Model` from `FILE.py`, `FILE.py:NAME` or `package.module:NAME`."""

import contextlib
import importlib
import importlib.util
import os
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from omc_mpi.errors import InputError
from omc_mpi.model.model import Model

USES_JAX = re.compile(rb"""(?m)^[^#\n]*jacobian\s*=\s*["']jax["']""")


class Origin(NamedTuple):
    file: Path
    folder: Path
    """The working folder when the file was run."""


LOADED: dict[str, Origin] = {}
"""The files that have been run, by the name of their module."""


def load_model(spec: str) -> Model:
    source, colon, name = spec.rpartition(":")
    if not colon or spec.endswith(".py"):
        source = spec
        name = "model"
    with _refusing(f"the model {spec}"):
        module = _load(source)
        if not hasattr(module, name):
            found = [key for key, value in vars(module).items() if isinstance(value, Model)]
            cure = f"Try --model {source}:{found[0]}" if found else f"Add `{name} = omc_mpi.Model(...)`"
            raise InputError(f"it defines no {name!r}. {cure}.")
        model = getattr(module, name)
        if callable(model):
            model = model()
    if not isinstance(model, Model):
        raise InputError(f"{name!r} in {source} gives a {type(model).__name__}, not an omc_mpi.Model.")
    if model.name is None:
        stem = Path(source).stem if source.endswith(".py") else source.rpartition(".")[2]
        model.name = stem if name == "model" else f"{stem}-{name}"
    return model


def load_function(spec: str, role: str) -> Callable[..., Any]:
    """The function that `FILE.py:NAME` or `package.module:NAME` names."""
    source, _, name = spec.rpartition(":")
    with _refusing(f"the {role} {spec}"):
        function = getattr(_load(source), name, None)
        if not callable(function):
            raise InputError(f"it defines no function {name!r}.")
    return function


@contextlib.contextmanager
def _refusing(what: str) -> Iterator[None]:
    """Whatever goes wrong in the user's file is bad input."""
    try:
        yield
    except (Exception, SystemExit) as error:
        raise InputError(f"Cannot load {what}{_where(error)}: {_describe(error)}") from error


def _load(source: str) -> ModuleType:
    return _run_file(Path(source).expanduser()) if source.endswith(".py") else _import(source)


def _run_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"there is no such file (the working folder is {os.getcwd()}).")
    path = path.resolve()
    sys.path.insert(0, str(path.parent))  # So that it can import its neighbours.
    return run_as(_module_name(path), path)


def _module_name(path: Path) -> str:
    """Its own, under which a simulator's workers can import it; unless that is taken, as for random.py."""
    if "." not in path.stem and (path.stem in LOADED or path.stem not in sys.modules):
        importlib.invalidate_caches()
        found = None if path.stem in sys.modules else importlib.util.find_spec(path.stem)
        if found is None or found.origin == str(path):
            return path.stem
    return f"_omc_model_{path.stem.replace('.', '_')}"


def run_as(name: str, path: Path) -> ModuleType:
    """From its text: cached bytecode can miss a quick edit, and every rank would try to write it."""
    origin = Origin(path, Path.cwd())
    text = path.read_bytes()
    if USES_JAX.search(text):
        from omc_mpi.simulation.calling.autodiff import configure_jax

        configure_jax()  # Or the file's constants would be made in single precision.
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    LOADED[name] = origin
    try:
        exec(compile(text, path, "exec"), vars(module))
    except BaseException:
        del sys.modules[name], LOADED[name]
        raise
    if name != path.stem or Path.cwd() != origin.folder:
        _send_by_value(module)
    return module


def _send_by_value(module: ModuleType) -> None:
    """joblib's workers could not import it as we did. Older versions have a cloudpickle of their own."""
    import cloudpickle

    for library in {cloudpickle, sys.modules.get("joblib.externals.cloudpickle", cloudpickle)}:
        library.register_pickle_by_value(module)


def _import(name: str) -> ModuleType:
    sys.path.append(os.getcwd())  # `python -m` looks here, and the omc-mpi script should too.
    return importlib.import_module(name)


def _where(error: BaseException) -> str:
    """The outermost line of the user's own code in the traceback."""
    ours = str(Path(__file__).parents[2]) + os.sep
    for frame in traceback.extract_tb(error.__traceback__):
        if not frame.filename.startswith((ours, "<", os.path.dirname(importlib.__file__), contextlib.__file__)):
            return f" ({Path(frame.filename).name}, line {frame.lineno})"
    return ""


def _describe(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return 'it exits when it is run. Put the script\'s own work under `if __name__ == "__main__":`.'
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
