"""The user's functions behind one calling convention."""

import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.numerics.arrays import Array

DOUBLE = np.dtype(float)
SIMULATE = "simulate"
JACOBIAN = "jacobian"
NOISE_JACOBIAN = "noise_jacobian"
"""df/du, of shape (Dy, u_dim). Only automatic differentiation offers it."""


class WrongShape(InputError):
    """A function of the model returned something other than what the model declares."""


@dataclass(frozen=True)
class Function:
    """A function of (θ, u) that gives an array of `shape` for each particle."""

    name: str
    call: Callable[[Array, Array], Any]
    shape: tuple[int, ...]
    vectorized: bool

    def evaluate(self, theta: Array, u: Array) -> Array:
        """The values for one row of θ and u, or for many if `vectorized`. The user may alter the arguments."""
        try:
            returned = self.call(theta, u)
        except SystemExit as stop:  # Scripts that became simulators give up this way.
            raise RuntimeError(f"{self.name} called sys.exit({stop.code!r})") from stop
        expected = (len(theta), *self.shape) if self.vectorized else self.shape
        try:
            values = _real_numbers(returned)
        except (TypeError, ValueError):
            raise WrongShape(
                f"{self.name} returned {reprlib.repr(returned)}; it must return numbers of shape {expected}."
            ) from None
        if values.shape == expected:
            return values
        if np.squeeze(values).shape != tuple(length for length in expected if length != 1):
            raise WrongShape(
                f"{self.name} returned shape {values.shape}, but the model's observed statistics, priors "
                f"and vectorized={self.vectorized} call for shape {expected}."
            )
        return values.reshape(expected)


def _real_numbers(returned: Any) -> Array:
    """Masked and complex entries become NaN, since a plain conversion would pass them off as results."""
    if hasattr(returned, "filled"):
        returned = np.ma.filled(np.ma.asarray(returned, float), np.nan)
    values = np.asarray(returned)
    if values.dtype is DOUBLE:
        return values
    if returned is None:
        raise TypeError
    return (np.where(values.imag == 0, values.real, np.nan) if values.dtype.kind == "c" else values).astype(float)
