"""Optimisers, each batched over many searches. A new one is one file and one line in `OPTIMIZERS`."""

import importlib
from typing import Any

from omc_mpi.errors import InputError
from omc_mpi.optimizers.base import Optimizer
from omc_mpi.optimizers.custom import Custom
from omc_mpi.simulation.calling import loading

OPTIMIZERS = {
    "auto": "automatic:Automatic",
    "newton": "newton:Newton",
    "random-walk": "random_walk:RandomWalk",
    "spsa": "spsa:Spsa",
    "bayesian": "bayesian:Bayesian",
}


def parse_optimizer(value: Any) -> Any:
    """A name in `OPTIMIZERS`, or the user's own function, which `FILE.py:NAME` or `package.module:NAME` loads."""
    if callable(value) or (isinstance(value, str) and value in OPTIMIZERS):
        return value
    if not isinstance(value, str) or ":" not in value:
        raise InputError(f"--optimizer must be one of {', '.join(OPTIMIZERS)}, or FILE.py:NAME, not {value!r}.")
    return loading.load_function(value, "optimizer")


def make_optimizer(choice: Any) -> Optimizer:
    """From a name in `OPTIMIZERS`, or the user's own function."""
    if callable(choice):
        return Custom(choice)
    module, name = OPTIMIZERS[choice].split(":")
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)()
