"""A coordinate in which a skewed parameter is about symmetric, so that a smooth density can follow it."""

import math
from dataclasses import dataclass

import numpy as np

from omc_mpi.numerics.arrays import Array

GAPS = np.geomspace(1e-3, 10, 17)  # In sds, from the last point to where the logarithm begins.


@dataclass(frozen=True)
class Warp:
    """The logarithm of the distance from `origin`, below the points if `side` is 1 and above them if -1."""

    side: int = 0  # With 0 it changes nothing.
    origin: float = 0.0

    @staticmethod
    def fitted(values: Array, weights: Array, effective_size: float) -> "Warp":
        """The one under which a normal law fits best, if it gains more than chance would."""
        weights = weights / weights.sum()
        spread = math.sqrt(_variance(values, weights))
        if GAPS[0] * spread <= np.spacing(np.abs(values).max()):
            return Warp()
        warps = [Warp(1, values.min() - gap * spread) for gap in GAPS]
        warps += [Warp(-1, values.max() + gap * spread) for gap in GAPS]
        fits = [weights @ each.log_slope(values) - math.log(_variance(each(values), weights)) / 2 for each in warps]
        gain = effective_size * (max(fits) + math.log(spread))
        return warps[int(np.argmax(fits))] if gain > math.log(effective_size) / 2 else Warp()

    def __call__(self, values: Array) -> Array:
        """Infinite past the origin."""
        if not self.side:
            return values
        with np.errstate(divide="ignore"):
            return self.side * np.log((self.side * (values - self.origin)).clip(0))

    def inverse(self, warped: Array) -> Array:
        return self.origin + self.side * np.exp(self.side * warped) if self.side else warped

    def log_slope(self, values: Array) -> Array:
        return -self.side * self(values)


def _variance(values: Array, weights: Array) -> float:
    return float(weights @ np.square(values - weights @ values))
