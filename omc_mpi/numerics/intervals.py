"""The standard normal law between two scores. Both functions mirror the upper tail, and so keep their digits there."""

import numpy as np
from scipy import special

from omc_mpi.numerics.arrays import Array


def log_normal_mass(low: Array, high: Array) -> Array:
    """-inf if the interval is empty."""
    near = special.log_ndtr(np.where(low > 0, -low, high))
    far = special.log_ndtr(np.where(low > 0, -high, low))
    with np.errstate(all="ignore"):
        return np.where(far < near, near + np.log(-np.expm1(far - near)), -np.inf)


def normal_between(low: Array, high: Array, uniform: Array | float) -> Array:
    sign = np.where(low > 0, -1.0, 1.0)
    first = special.ndtr(sign * low)
    last = special.ndtr(sign * high)
    return sign * special.ndtri(first + uniform * (last - first))
