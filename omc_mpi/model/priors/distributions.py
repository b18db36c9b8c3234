"""One-dimensional distributions with the three methods that we need of a frozen SciPy distribution."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.errors import InputError
from omc_mpi.numerics.arrays import Array

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def _require(prior: object, holds: bool, rule: str) -> None:
    if not holds:
        raise InputError(f"The prior {prior} needs {rule}.")


@dataclass(frozen=True)
class Uniform:
    lower: float
    upper: float

    def __post_init__(self) -> None:
        _require(self, -math.inf < self.lower < self.upper < math.inf, "finite bounds with lower < upper")

    def support(self) -> tuple[float, float]:
        return self.lower, self.upper

    def ppf(self, q: Array) -> Array:
        return self.lower + (self.upper - self.lower) * np.asarray(q)

    def logpdf(self, x: Array) -> Array:
        return np.where((x >= self.lower) & (x <= self.upper), -math.log(self.upper - self.lower), -np.inf)


@dataclass(frozen=True)
class Normal:
    """A normal distribution, cut to [lower, upper] if those are given."""

    mean: float = 0.0
    sd: float = 1.0
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        _require(self, math.isfinite(self.mean) and 0 < self.sd < math.inf, "a finite mean and a positive sd")
        _require(self, self.lower < self.upper and self._cut()[2] != 0, "lower < upper, with mass between")

    def _cut(self) -> tuple[float, float, float]:
        """The side to measure from (the far tail has no digits left), the CDF at `lower`, and its change."""
        side = -1.0 if self.lower > self.mean else 1.0
        first, last = (special.ndtr(side * (bound - self.mean) / self.sd) for bound in self.support())
        return side, first, last - first

    def support(self) -> tuple[float, float]:
        return self.lower, self.upper

    def ppf(self, q: Array) -> Array:
        side, first, change = self._cut()
        return self.mean + side * self.sd * special.ndtri(first + change * np.asarray(q))

    def logpdf(self, x: Array) -> Array:
        constant = LOG_ROOT_TWO_PI + math.log(self.sd) + math.log(abs(self._cut()[2]))
        inside = (x >= self.lower) & (x <= self.upper)
        return np.where(inside, -0.5 * ((x - self.mean) / self.sd) ** 2 - constant, -np.inf)


@dataclass(frozen=True)
class LogNormal:
    median: float
    log_sd: float

    def __post_init__(self) -> None:
        _require(self, 0 < self.median < math.inf and 0 < self.log_sd < math.inf, "a positive median and log_sd")

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def ppf(self, q: Array) -> Array:
        return self.median * np.exp(self.log_sd * special.ndtri(q))

    def logpdf(self, x: Array) -> Array:
        logs = np.log(np.where(x > 0, x, 1.0))
        return np.where(x > 0, Normal(math.log(self.median), self.log_sd).logpdf(logs) - logs, -np.inf)


@dataclass(frozen=True)
class Gamma:
    shape: float
    rate: float = 1.0

    def __post_init__(self) -> None:
        _require(self, 0 < self.shape < math.inf and 0 < self.rate < math.inf, "a positive shape and rate")

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def ppf(self, q: Array) -> Array:
        return special.gammaincinv(self.shape, q) / self.rate

    def logpdf(self, x: Array) -> Array:
        constant = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        logs = np.log(np.where(x > 0, x, 1.0))
        return np.where(x > 0, constant + (self.shape - 1) * logs - self.rate * x, -np.inf)
