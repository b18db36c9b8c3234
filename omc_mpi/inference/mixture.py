"""The one proposal: a mixture of fitted components beside a base that covers what they miss. All is in log space."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, apply_matrix, log_normal, log_sum, row_dot

CACHED_ROWS = 512  # Their terms stay in the processor's cache.
FREEDOM = 7.0  # Of Student components: tails that bound the weights, at little cost in the middle.


class Component(Protocol):
    def draw(self, uniform: Array, spare: Array) -> Array:
        """`(n, D)` points from as many uniform numbers, and one more for each point."""

    def log_density(self, points: Array) -> Array: ...


@dataclass(frozen=True)
class Given:
    """A prior, or a model's own proposal."""

    distribution: Prior

    def draw(self, uniform: Array, spare: Array) -> Array:
        return self.distribution.from_unit(uniform)

    def log_density(self, points: Array) -> Array:
        return self.distribution.log_density(points)


@dataclass(frozen=True)
class Normals:
    """Equal shares of normal laws with one covariance, `width² · root · rootᵀ`."""

    centres: Array  # (K, D)
    root: Array  # (D, D), lower triangular.
    width: float = 1.0

    def draw(self, uniform: Array, spare: Array) -> Array:
        centres = self.centres[(spare * len(self.centres)).astype(int)]
        return centres + self.width * apply_matrix(self.root, special.ndtri(uniform))

    def log_density(self, points: Array, hidden: Array | None = None) -> Array:
        """`hidden` is `(n, K)`: the centres that each point leaves out."""
        whitening = np.linalg.inv(self.width * self.root)
        white = apply_matrix(whitening, points - self.centres[0])
        centres = apply_matrix(whitening, self.centres - self.centres[0])
        log_volume = np.log(np.sqrt(2 * np.pi) * self.width * np.diag(self.root)).sum() + np.log(len(centres))
        if len(centres) == 1 and hidden is None:
            return -0.5 * row_dot(white, white) - log_volume
        sums = np.empty(len(points))
        for first in range(0, len(points), CACHED_ROWS):
            rows = slice(first, first + CACHED_ROWS)
            offsets = white[rows, None] - centres
            terms = -0.5 * row_dot(offsets, offsets)
            sums[rows] = log_sum(terms if hidden is None else np.where(hidden[rows], -np.inf, terms))
        return sums - log_volume


@dataclass(frozen=True)
class Student:
    """A Student t law within a frame, and standard normal across it. Its density is relative to the standard normal."""

    frame: Array  # (D, d), with orthonormal columns.
    centre: Array  # (d,)
    factor: Array  # (d, d): the Cholesky factor of the scale matrix.

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self.factor)

    def draw(self, uniform: Array, spare: Array) -> Array:
        normal = special.ndtri(uniform)
        stretch = np.sqrt(FREEDOM / special.chdtri(FREEDOM, spare))
        within = apply_matrix(self.frame.T, normal)
        moved = self.centre + stretch[:, None] * apply_matrix(self.factor, within)
        return normal + apply_matrix(self.frame, moved - within)

    def log_density(self, points: Array) -> Array:
        within = apply_matrix(self.frame.T, points)
        white = apply_matrix(self._whitening, within - self.centre)
        log_density = log_student(row_dot(white, white), len(self.centre)) - np.log(np.diag(self.factor)).sum()
        return log_density - log_normal(within).sum(axis=1)


class StandardNormal:
    """The base of `Student` components, to which their densities are relative."""

    def draw(self, uniform: Array, spare: Array) -> Array:
        return special.ndtri(uniform)

    def log_density(self, points: Array) -> Array:
        return np.zeros(len(points))


@dataclass(frozen=True)
class Mixture:
    components: tuple[Component, ...] = ()
    shares: tuple[float, ...] = ()  # The base has what they leave.
    base: Component = field(default_factory=StandardNormal)

    def __mul__(self, share: float) -> "Mixture":
        return Mixture(self.components, tuple(share * own for own in self.shares), self.base)

    def __add__(self, other: "Mixture") -> "Mixture":
        return Mixture(self.components + other.components, self.shares + other.shares, self.base)

    def choose(self, uniform: Array) -> Array:
        """A component for each uniform number. The base comes last."""
        return np.searchsorted(np.cumsum(self.shares), uniform)

    def draw(self, chosen: Array, uniform: Array, spare: Array) -> Array:
        if not self.components:
            return self.base.draw(uniform, spare)
        points = np.empty(uniform.shape)
        for number, component in enumerate((*self.components, self.base)):
            own = chosen == number
            if own.any():
                points[own] = component.draw(uniform[own], spare[own])
        return points

    def log_density(self, points: Array) -> Array:
        total = np.log(max(1 - sum(self.shares), np.finfo(float).tiny)) + self.base.log_density(points)
        for share, component in zip(self.shares, self.components, strict=True):
            total = np.logaddexp(total, np.log(share) + component.log_density(points))
        return total


def log_student(squares: Array, dim: int) -> Array:
    """The log density of the standard t law at these squared lengths."""
    constant = special.gammaln((FREEDOM + dim) / 2) - special.gammaln(FREEDOM / 2) - dim / 2 * np.log(FREEDOM * np.pi)
    return constant - (FREEDOM + dim) / 2 * np.log1p(squares / FREEDOM)
