"""The one proposal: a mixture of fitted components beside a base that covers what they miss. All is in log space."""

from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, apply_matrix, log_normal, log_sum, row_dot

CACHED_ROWS = 512  # Their terms stay in the processor's cache.
LEAST_FREEDOM = 7.0  # Of Student components: tails that bound the weights, at little cost in the middle.
TAIL_WIDTH = 2.0
TAIL_DIMENSIONS = 4  # In more than these, a law so much wider would miss the first one's edge.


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
    factor: Array  # (d, d): a root of the scale matrix.
    _: KW_ONLY
    is_tail: bool = False  # Makes it wider, with the heaviest tails.

    def draw(self, uniform: Array, spare: Array) -> Array:
        normal = special.ndtri(uniform)
        stretch = self.width * np.sqrt(self.freedom / special.chdtri(self.freedom, spare))
        within = apply_matrix(self.frame.T, normal)
        moved = self.from_white(stretch[:, None] * within)
        return normal + apply_matrix(self.frame, moved - within)

    def log_density(self, points: Array) -> Array:
        dim = len(self.centre)
        within = apply_matrix(self.frame.T, points)
        white, log_volume = self.to_white(within)
        log_density = log_student(row_dot(white, white) / self.width**2, dim, self.freedom)
        return log_density - log_volume - dim * np.log(self.width) - log_normal(within).sum(axis=1)

    def from_white(self, white: Array) -> Array:
        """Points within the frame, from those of a standard t law."""
        return self.centre + apply_matrix(self.factor, white)

    def to_white(self, within: Array) -> tuple[Array, Array]:
        """The inverse of that, and the log of its Jacobian."""
        return apply_matrix(self._whitening, within - self.centre), self._log_volume

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self.factor)

    @cached_property
    def _log_volume(self) -> Array:
        return np.linalg.slogdet(self.factor).logabsdet

    @property
    def freedom(self) -> float:
        return LEAST_FREEDOM if self.is_tail else freedom_in(len(self.centre))

    @property
    def width(self) -> float:
        return TAIL_WIDTH ** np.sqrt(TAIL_DIMENSIONS / max(len(self.centre), TAIL_DIMENSIONS)) if self.is_tail else 1.0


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

    def log_terms(self, points: Array) -> Array:
        """`(K + 1, n)`: each component's part of the density, and then the base's."""
        shares = np.array([*self.shares, max(1 - sum(self.shares), np.finfo(float).tiny)])
        return np.log(shares)[:, None] + [each.log_density(points) for each in (*self.components, self.base)]


def freedom_in(dim: int) -> float:
    """Normal draws lie in a shell that thins with the dimension. With this, about a tenth of a t law's miss it."""
    return max(LEAST_FREEDOM, dim)


def log_student(squares: Array, dim: int, freedom: float) -> Array:
    """The log density of the standard t law at these squared lengths."""
    constant = special.gammaln((freedom + dim) / 2) - special.gammaln(freedom / 2) - dim / 2 * np.log(freedom * np.pi)
    return constant - (freedom + dim) / 2 * np.log1p(squares / freedom)
