"""The user's functions behind one calling convention."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from omc_mpi.model.data.observation import WrongShape as WrongShape
from omc_mpi.numerics.arrays import Array

SIMULATE = "simulate"
JACOBIAN = "jacobian"
NOISE_JACOBIAN = "noise_jacobian"
"""df/du, of shape (Dy, u_dim). Only automatic differentiation offers it."""


@dataclass(frozen=True)
class Function:
    """A function of (θ, u) that gives an array of `shape` for each particle."""

    name: str
    call: Callable[[Array, Array], Array]
    shape: tuple[int, ...]
    vectorized: bool
    miss: Any = np.nan
    """Stands for the values of a call that failed. For a function that gives records, it is one of them."""

    def misses(self, count: int) -> Array:
        return np.full((count, *self.shape), self.miss)

    def evaluate(self, theta: Array, u: Array) -> Array:
        """The values for one row of θ and u, or for many if `vectorized`. The user may alter the arguments."""
        try:
            return self.call(theta, u)
        except SystemExit as stop:  # Scripts that became simulators give up this way.
            raise RuntimeError(f"{self.name} called sys.exit({stop.code!r})") from stop


def simulations_in(records: Array, field: str) -> Array | None:
    """A call that makes many simulations has a `limit` in its u, and their `cost` in its values. Others do not."""
    return records[field] if field in (records.dtype.names or ()) else None


def are_misses(values: Array) -> Array:
    """Which rows of a function's values are from calls that failed."""
    if values.dtype.names:
        return values["failed"]
    finite = np.isfinite(values)
    if finite.all():  # The usual case, and much quicker to test.
        return np.zeros(len(values), bool)
    return np.asarray(~finite.reshape(len(values), -1).all(axis=1))
