"""The prior of one parameter: one of ours, or a SciPy distribution in either of its two styles."""

from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.numerics.arrays import Array

LEVELS = np.array([0.25, 0.4, 0.75])


def is_marginal(distribution: Any) -> bool:
    return hasattr(distribution, "ppf") or hasattr(distribution, "icdf")


class Marginal:
    """A block of the prior that is one column wide. Its support is an interval."""

    transports = True

    def __init__(self, name: str, distribution: Any) -> None:
        if isinstance(distribution, type):
            raise InputError(f"The prior of {name!r} is a class. Call it: {distribution.__name__}(...).")
        self._distribution = distribution
        self._quantile = distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf
        try:
            with np.errstate(all="ignore"):
                self.lower, self.upper = (np.array(bound, float).ravel() for bound in distribution.support())
                fault = self._fault()
        except Exception as error:
            fault = _invalid(f" ({type(error).__name__}: {error})")
        if fault:
            raise InputError(f"The prior of {name!r} {fault}")

    def from_unit(self, points: Array) -> Array:
        return self.quantiles(np.ascontiguousarray(points[:, 0]))

    def quantiles(self, levels: Array) -> Array:
        with np.errstate(all="ignore"):  # The far tails overflow, and `Prior` clips them.
            return np.asarray(self._quantile(levels), float).reshape(-1, 1)

    def log_density(self, theta: Array) -> Array:
        return np.asarray(self._distribution.logpdf(np.ascontiguousarray(theta[:, 0])), float).ravel()

    def contains(self, theta: Array) -> Array | bool:
        return True

    def _fault(self) -> str | None:
        if len(self.lower) > 1:
            return f"is {len(self.lower)} distributions in one. Give each parameter a name and a prior of its own."
        points = self.quantiles(LEVELS)
        # SciPy's older discrete distributions have no density; its newer ones have an infinite one at whole numbers.
        whole = (points % 1 == 0).all() and hasattr(self._distribution, "pmf")
        if not hasattr(self._distribution, "logpdf") or (whole and (self.log_density(points) == np.inf).all()):
            return (
                "is discrete, but optimising θ needs a density. "
                "Give it a continuous prior and round it inside the simulator, with --method robust."
            )
        if np.isfinite(points).all() and points[0] < points[-1] and np.isfinite(self.log_density(points)).any():
            return None
        return _invalid()


def _invalid(detail: str = "") -> str:
    return (
        f"is not a usable distribution{detail}. Give a scipy.stats distribution with valid arguments, "
        "such as stats.gamma(2), or one of omc_mpi.priors."
    )
