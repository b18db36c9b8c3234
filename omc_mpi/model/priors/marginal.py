"""The prior of one parameter, or of a vector's independent entries: one of ours, or SciPy's in either style."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.priors.discrete import Discrete, discrete_blocks, is_discrete
from omc_mpi.numerics.arrays import Array

LEVELS = np.array([0.25, 0.4, 0.75])
FAR_AWAY = np.geomspace(1e3, 1e9, 64)
"""In interquartile ranges. A true density has faded there, but for a distant mode or two."""
DISTANT_MODES = 4


def is_marginal(distribution: Any) -> bool:
    return hasattr(distribution, "ppf") or hasattr(distribution, "icdf")


def marginal_shape(name: str, distribution: Any) -> tuple[int, ...]:
    """That of the distribution's arguments."""
    if isinstance(distribution, type):
        raise InputError(f"The prior of {name!r} is a class. Call it: {distribution.__name__}(...).")
    with _refusing(name):
        return np.broadcast_shapes(*map(np.shape, distribution.support()))


def marginal_blocks(name: str, distribution: Any, shape: tuple[int, ...]) -> "list[Marginal] | list[Discrete]":
    with _refusing(name):
        return discrete_blocks(name, distribution) if is_discrete(distribution) else [Marginal(distribution, shape)]


class Marginal:
    """A block of the prior whose columns are independent. Its support is a box."""

    transports = True

    def __init__(self, distribution: Any, shape: tuple[int, ...]) -> None:
        self._distribution, self._width = distribution, math.prod(shape)
        self._shape = shape if self._width > 1 else ()
        self._quantile = distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf
        self.lower, self.upper = (np.broadcast_to(np.array(end, float), shape).ravel() for end in _ends(distribution))
        points = self.quantiles(LEVELS)
        heights = self._log_densities(points)
        if not (np.isfinite(points).all() and (points[0] < points[-1]).all() and np.isfinite(heights).any(0).all()):
            raise ValueError("it has no density, or no width")
        if self._repeats(points, heights):
            raise ValueError("its density does not fade; if it is periodic, its support() must be one period")

    def from_unit(self, points: Array) -> Array:
        with np.errstate(all="ignore"):  # The far tails overflow, and `Prior` clips them.
            return self._apply(self._quantile, points)

    def quantiles(self, levels: Array) -> Array:
        return self.from_unit(np.repeat(levels[:, None], self._width, axis=1))

    def log_density(self, theta: Array) -> Array:
        return np.cumsum(self._log_densities(theta), axis=1)[:, -1]  # A plain sum's order depends on the batch.

    def contains(self, theta: Array) -> Array | bool:
        return True

    def _log_densities(self, theta: Array) -> Array:
        return self._apply(self._distribution.logpdf, theta)

    def _apply(self, function: Any, rows: Array) -> Array:
        arguments = np.ascontiguousarray(rows).reshape(len(rows), *self._shape)
        return np.asarray(function(arguments), float).reshape(rows.shape)

    def _repeats(self, points: Array, heights: Array) -> bool:
        if np.isfinite(self.upper).all():
            return False
        try:
            far = self._log_densities(points[-1] + FAR_AWAY[:, None] * (points[-1] - points[0]))
        except Exception:  # A table or a series need not reach so far.
            return False
        usual = heights[[0, -1]].min(axis=0)
        return bool((((far >= usual) & np.isfinite(far + usual)).sum(axis=0) > DISTANT_MODES).any())


def _ends(distribution: Any) -> tuple[Any, Any]:
    """The support. SciPy gives the whole line for `vonmises`, whose density is that of one period."""
    if getattr(getattr(distribution, "dist", None), "name", None) != "vonmises":
        return distribution.support()

    def period(kappa: Any, loc: Any = 0, scale: Any = 1) -> tuple[Any, Any]:
        return np.subtract(loc, np.multiply(np.pi, scale)), np.add(loc, np.multiply(np.pi, scale))

    return period(*distribution.args, **distribution.kwds)


@contextlib.contextmanager
def _refusing(name: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The prior of {name!r} is not a usable distribution ({type(error).__name__}: {error}). Give a "
            "scipy.stats distribution with valid arguments, such as stats.gamma(2), or one of omc_mpi.priors."
        ) from None
