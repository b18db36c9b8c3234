"""A Student law that is bent by a triangular map (Parno and Marzouk 2018), to follow curved ridges and funnels."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.mixture import Student
from omc_mpi.numerics.arrays import Array, row_dot

REACH = 5.0  # In standard deviations. Beyond it the map bends no further, so its tails are a plain Student's.


@dataclass(frozen=True)
class Conditional:
    """The location and scale of one coordinate, given those before it."""

    slopes: Array  # Of the location, in the earlier coordinates.
    terms: Array  # (p, 3): the location's other terms, each a product of three `factors_of` them.
    coefficients: Array  # (p,)
    log_scale: Array  # A coefficient for each of the factors.

    def at(self, earlier: Array) -> tuple[Array, Array]:
        """The locations, and the log scales."""
        factors = factors_of(earlier)
        location = row_dot(products(factors, self.terms), self.coefficients) + row_dot(earlier, self.slopes)
        return location, row_dot(factors, self.log_scale)


@dataclass(frozen=True)
class Bent(Student):
    """Its centre and factor only set the coordinates in which it bends."""

    conditionals: tuple[Conditional, ...]

    def from_white(self, white: Array) -> Array:
        bent = np.empty(white.shape)
        for axis, conditional in enumerate(self.conditionals):
            location, log_scale = conditional.at(bent[:, :axis])
            bent[:, axis] = location + np.exp(log_scale) * white[:, axis]
        return super().from_white(bent)

    def to_white(self, within: Array) -> tuple[Array, Array]:
        bent, log_volume = super().to_white(within)
        white = np.empty(bent.shape)
        for axis, conditional in enumerate(self.conditionals):
            location, log_scale = conditional.at(bent[:, :axis])
            white[:, axis] = (bent[:, axis] - location) * np.exp(-log_scale)
            log_volume = log_volume + log_scale
        return white, log_volume


def factors_of(coordinates: Array) -> Array:
    """A column of ones, and then the coordinates, held within reach."""
    return np.column_stack([np.ones(len(coordinates)), coordinates.clip(-REACH, REACH)])


def products(factors: Array, terms: Array) -> Array:
    return factors[:, terms[:, 0]] * factors[:, terms[:, 1]] * factors[:, terms[:, 2]]
