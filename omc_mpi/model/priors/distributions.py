"""Distributions with the three methods that we need of a frozen SciPy one. Lists of arguments make a vector."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from omc_mpi.errors import InputError
from omc_mpi.model.priors.dependence import require_independent
from omc_mpi.numerics.arrays import Array

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


Numbers = Any
"""One number, or one for each entry of a vector."""


def _take_arguments(prior: object) -> None:
    """Scalars stay as they are. Otherwise all become arrays of one shape."""
    given = vars(prior)
    require_independent(f"The prior {prior}", given.values())
    try:
        arrays = np.broadcast_arrays(*(np.asarray(value) for value in given.values()))
    except ValueError:
        raise InputError(f"The prior {prior} needs lists of one length, or single numbers.") from None
    _require(prior, all(array.dtype.kind in "biuf" for array in arrays), "real numbers")
    if arrays[0].ndim:
        given.update({name: array.astype(float) for name, array in zip(given, arrays, strict=True)})


def _require(prior: object, holds: Any, rule: str) -> None:
    if not np.all(holds):
        raise InputError(f"The prior {prior} needs {rule}.")


def _positive(value: Numbers) -> Any:
    return (value > 0) & (value < math.inf)


def _log(value: Numbers) -> Numbers:
    """Saved runs rest on the last bit of `math.log`, which NumPy's need not share."""
    return np.log(value) if isinstance(value, np.ndarray) and value.ndim else math.log(value)


def _half_line(like: Numbers) -> tuple[Numbers, Numbers]:
    return 0.0 * like, math.inf * like


@dataclass(frozen=True)
class Uniform:
    """A uniform distribution from `lower` to `upper`."""

    lower: Numbers
    upper: Numbers

    def __post_init__(self) -> None:
        _take_arguments(self)
        _require(
            self, np.isfinite(self.lower + self.upper) & (self.lower < self.upper), "finite bounds with lower < upper"
        )

    def support(self) -> tuple[Numbers, Numbers]:
        return self.lower, self.upper

    def ppf(self, q: Array) -> Array:
        return self.lower + (self.upper - self.lower) * np.asarray(q)

    def logpdf(self, x: Array) -> Array:
        return np.where((x >= self.lower) & (x <= self.upper), -_log(self.upper - self.lower), -np.inf)


@dataclass(frozen=True)
class Normal:
    """A normal distribution with this `mean` and `sd`, then cut to lie between `lower` and `upper`."""

    mean: Numbers = 0.0
    sd: Numbers = 1.0
    lower: Numbers = -math.inf
    upper: Numbers = math.inf

    def __post_init__(self) -> None:
        _take_arguments(self)
        _require(self, np.isfinite(self.mean) & _positive(self.sd), "a finite mean and a positive sd")
        _require(self, (self.lower < self.upper) & (self._cut()[2] != 0), "lower < upper, with mass between")

    def _cut(self) -> tuple[Numbers, Numbers, Numbers]:
        """The side to measure from (the far tail has no digits left), the CDF at `lower`, and its change."""
        side = 1.0 - 2.0 * (self.lower > self.mean)
        first, last = (special.ndtr(side * (bound - self.mean) / self.sd) for bound in self.support())
        return side, first, last - first

    def support(self) -> tuple[Numbers, Numbers]:
        return self.lower, self.upper

    def ppf(self, q: Array) -> Array:
        side, first, change = self._cut()
        return self.mean + side * self.sd * special.ndtri(first + change * np.asarray(q))

    def logpdf(self, x: Array) -> Array:
        constant = LOG_ROOT_TWO_PI + _log(self.sd) + _log(abs(self._cut()[2]))
        inside = (x >= self.lower) & (x <= self.upper)
        return np.where(inside, -0.5 * ((x - self.mean) / self.sd) ** 2 - constant, -np.inf)


@dataclass(frozen=True)
class LogNormal:
    """A positive quantity with this `median`, whose natural logarithm is normal with standard deviation `log_sd`."""

    median: Numbers
    log_sd: Numbers

    def __post_init__(self) -> None:
        _take_arguments(self)
        _require(self, _positive(self.median) & _positive(self.log_sd), "a positive median and log_sd")

    def support(self) -> tuple[Numbers, Numbers]:
        return _half_line(self.median)

    def ppf(self, q: Array) -> Array:
        return self.median * np.exp(self.log_sd * special.ndtri(q))

    def logpdf(self, x: Array) -> Array:
        logs = np.log(np.where(x > 0, x, 1.0))
        constant = LOG_ROOT_TWO_PI + _log(self.log_sd)
        return np.where(x > 0, -0.5 * ((logs - _log(self.median)) / self.log_sd) ** 2 - constant - logs, -np.inf)


@dataclass(frozen=True)
class Gamma:
    """A Gamma distribution, whose mean is `shape` divided by `rate`. With a shape of 1 it is exponential."""

    shape: Numbers
    rate: Numbers = 1.0

    def __post_init__(self) -> None:
        _take_arguments(self)
        _require(self, _positive(self.shape) & _positive(self.rate), "a positive shape and rate")

    def support(self) -> tuple[Numbers, Numbers]:
        return _half_line(self.shape)

    def ppf(self, q: Array) -> Array:
        return special.gammaincinv(self.shape, q) / self.rate

    def logpdf(self, x: Array) -> Array:
        log_gamma = special.gammaln(self.shape) if np.ndim(self.shape) else math.lgamma(self.shape)
        constant = self.shape * _log(self.rate) - log_gamma
        logs = np.log(np.where(x > 0, x, 1.0))
        return np.where(x > 0, constant + (self.shape - 1) * logs - self.rate * x, -np.inf)
