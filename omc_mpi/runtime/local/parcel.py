"""What the caller's session hands to its ranks. It passes through a private folder that lasts as long as the call."""

import hashlib
import os
import pickle
import sys
import sysconfig
from dataclasses import dataclass
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.runtime.process.communicator import Communicator
from omc_mpi.runtime.process.packing import pack

PARCEL, OUTCOME = "parcel", "outcome"
"""File names."""
CURE = 'Put the model in a file, which each rank then loads for itself: sample("model.py", ranks=4).'
PLAIN = (type(None), int, float, complex, str, np.number, np.bool_)
DEEPEST = 4
"""Of lists and dicts inside each other. It also ends the search in one that holds itself."""
LARGEST_VALUE = 2**26
"""Bytes. A larger array in a module is data that it has read, and the ranks read it too."""

Values = dict[tuple[str, str], bytes]
"""Pickled, by module and name."""


@dataclass(frozen=True)
class Parcel:
    path: list[str]
    options: bytes
    """Pickled apart, since they can be read only once `path` is in force."""
    values: Values
    draws_bars: bool

    @staticmethod
    def of(options: dict[str, Any], draws_bars: bool) -> "Parcel":
        try:
            # What a notebook or a script defines travels by value, so the ranks never run that script.
            packed = pack(options)
        except Exception as error:
            raise InputError(f"The model cannot be sent to other processes ({error}). {CURE}") from None
        return Parcel([os.path.abspath(folder) for folder in sys.path], packed, _own_values(), draws_bars)

    def unpack(self, ranks: Communicator) -> dict[str, Any] | InputError:
        """Collective. The options of the run, or the same refusal on every rank."""
        sys.path[:] = self.path
        options, trouble = {}, None
        try:
            options = pickle.loads(self.options)
        except Exception as error:
            trouble = f"{type(error).__name__}: {error}"
        if trouble := ranks.decide(trouble, lambda troubles: next(filter(None, troubles), None)):
            return InputError(f"The model cannot be rebuilt in other processes ({trouble}). {CURE}")
        self._restore_values(ranks)
        _publish(getattr(options["model"], "simulate", None))
        return options

    def _restore_values(self, ranks: Communicator) -> None:
        """Ranks import the user's modules afresh, and would miss a `solver.STEPS = 500` made since.

        A value on which the ranks differ among themselves, such as a scratch folder, is each rank's own.
        """
        fresh = _own_values()
        changed = {(key, hashlib.blake2b(fresh[key]).digest()) for key in fresh if self.values.get(key) != fresh[key]}
        for (module, name), _ in ranks.decide(changed, lambda each: set.intersection(*each)):
            if (module, name) in self.values:
                setattr(sys.modules[module], name, pickle.loads(self.values[module, name]))


def _own_values() -> Values:
    """The plain values in modules that are neither installed nor ours."""
    libraries = (sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib"))
    values: Values = {}
    for module, contents in [(name, getattr(each, "__dict__", {})) for name, each in list(sys.modules.items())]:
        file = contents.get("__file__") or ""
        foreign = file.startswith(libraries) or "-packages" in file or module.startswith(("__", "omc_mpi"))
        if file.endswith(".py") and not foreign:
            names = [name for name, value in contents.items() if not name.startswith("__") and _is_plain(value)]
            values |= {(module, name): pickle.dumps(contents[name]) for name in names}
    return values


def _is_plain(value: Any, depth: int = 0) -> bool:
    if type(value) is np.ndarray:
        return not value.dtype.hasobject and value.nbytes <= LARGEST_VALUE
    if type(value) in (list, tuple, dict) and depth < DEEPEST:
        return all(_is_plain(entry, depth + 1) for entry in (value.items() if type(value) is dict else value))
    return isinstance(value, PLAIN) and type(value).__module__ in ("builtins", "numpy")


def _publish(simulate: Any) -> None:
    """`multiprocessing` looks for the session's functions in `__main__`, should the simulator have workers."""
    namespace = getattr(simulate, "__globals__", {})
    if namespace.get("__name__") == "__main__":
        vars(sys.modules["__main__"]).update({name: namespace[name] for name in namespace if name[:2] != "__"})
