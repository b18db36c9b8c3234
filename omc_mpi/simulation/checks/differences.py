"""The size and direction of one-sided finite-difference steps."""

import numpy as np

from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.checks.resolution import DOUBLE_ROUNDING

CLEARANCE = 5.0
"""A step spans at least this many times the resolution, however near the edge of the support it is."""


class Differences:
    """Balances rounding against curvature: a step is the geometric mean of the smallest change in a parameter
    that the simulator resolves and the length over which it may bend."""

    def __init__(self, prior: Prior, resolution: Array) -> None:
        self._prior = prior
        self._resolution = resolution
        self._shortest = np.where(resolution > 0, CLEARANCE**2 * resolution, prior.shortest_length)

    def steps(self, theta: Array) -> Array:
        """Signed steps that stay between the prior's bounds."""
        below = theta - self._prior.lower
        above = self._prior.upper - theta
        length = self._prior.bending_length(theta, self._shortest)
        resolved = np.maximum(DOUBLE_ROUNDING * np.maximum(np.abs(theta), length), self._resolution)
        size = np.maximum(np.sqrt(resolved * length), DOUBLE_ROUNDING * np.abs(theta))
        return np.where(above >= below, np.minimum(size, above / 2), -np.minimum(size, below / 2))
