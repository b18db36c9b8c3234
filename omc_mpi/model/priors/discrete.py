"""Discrete priors, as methods see them: each value's mass is spread evenly over the stretch that is nearest to it.

The simulator and the posterior get the value itself, so nothing is approximated.
"""

from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.numerics.arrays import Array

MOST_VALUES = 2**20
FIRST_REACH = 32
NEGLIGIBLE_MASS = 1e-30
"""A mass at which an endless tail is cut. No uniform number of 53 bits leads so far."""
LOST_MASS = 1e-5
"""What a heavy tail may have beyond `MOST_VALUES`: far less than any run's Monte Carlo error."""


def is_discrete(distribution: Any) -> bool:
    """SciPy's older discrete distributions have no density; its newer ones have an infinite one at their values."""
    if not hasattr(distribution, "pmf"):
        return False
    if not hasattr(distribution, "logpdf"):
        return True
    values = np.array([_quantile(distribution, level) for level in (0.25, 0.4, 0.75)])
    return bool((values % 1 == 0).all() and np.all(distribution.logpdf(values) == np.inf))


def nearest(values: Array, x: Any, xp: Any = np) -> Any:
    """Of these sorted values. `xp` is NumPy or JAX's stand-in for it."""
    return xp.asarray(values)[xp.searchsorted((values[:-1] + values[1:]) / 2, x)]


class Discrete:
    """A block of the prior that is one column wide."""

    transports = True

    def __init__(self, values: Array, masses: Array) -> None:
        self.values, masses = values[masses > 0], masses[masses > 0] / masses.sum()
        self._between = (self.values[:-1] + self.values[1:]) / 2
        first, last = np.diff(self.values)[[0, -1]] / 2 if len(self._between) else (0.5, 0.5)
        self.lower, self.upper = self.values[:1] - first, self.values[-1:] + last
        self._edges = np.concatenate([self.lower, self._between, self.upper])
        self._levels = np.concatenate([[0], np.cumsum(masses)])
        self._log_heights = np.log(masses) - np.log(np.diff(self._edges))

    def from_unit(self, points: Array) -> Array:
        return self.quantiles(points[:, 0])

    def quantiles(self, levels: Array) -> Array:
        return np.interp(levels, self._levels, self._edges)[:, None]

    def log_density(self, theta: Array) -> Array:
        return self._log_heights[np.searchsorted(self._between, theta[:, 0])]

    def contains(self, theta: Array) -> Array | bool:
        return True


def discrete_blocks(name: str, distribution: Any) -> list[Discrete]:
    """One for each entry of a vector."""
    family = getattr(distribution, "dist", distribution)
    if hasattr(family, "xk"):  # Listed values, which need not be whole or evenly spaced.
        shifts = np.ravel(distribution.support()[0]) - family.xk.min()
        return [Discrete(family.xk + float(shift), np.array(family.pk, float)) for shift in shifts]
    values, masses = _tabulate(distribution)
    if not np.isfinite(masses).all():
        raise ValueError("its probabilities are not numbers")
    if (masses.sum(axis=0) < 1 - LOST_MASS).any():
        raise InputError(
            f"The prior of {name!r} spreads over more than {len(values):,} values. Narrow it, or give a continuous "
            "prior, such as stats.loguniform(1, 1e9), and round in the simulator."
        )
    return [Discrete(*columns) for columns in zip(values.T, masses.T, strict=True)]


def _tabulate(distribution: Any) -> tuple[Array, Array]:
    """Values and masses, a column per entry, in a window about the median that widens until it holds them all."""
    median, reach = np.asarray(_quantile(distribution, 0.5), float), FIRST_REACH
    while True:
        values = np.add.outer(np.arange(-reach, reach + 1), median)
        masses = np.asarray(distribution.pmf(values), float).reshape(len(values), -1)
        unfinished = (masses[[0, -1]] > NEGLIGIBLE_MASS).any() or (masses.sum(axis=0) < 1 - LOST_MASS).any()
        if not unfinished or values.size > MOST_VALUES:
            return values.reshape(masses.shape), np.where(masses < NEGLIGIBLE_MASS, 0.0, masses)
        reach *= 2


def _quantile(distribution: Any, level: float) -> Any:
    return (distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf)(level)
