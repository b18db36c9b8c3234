"""The proposal for the drawn directions: a mixture whose parts leave the prior in only a few directions each."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from omc_mpi.methods.exact.space import log_normal
from omc_mpi.numerics.arrays import Array, apply_matrix, row_dot

FREEDOM = 7.0
"""Of the Student t parts."""


def log_student(squares: Array, dim: int) -> Array:
    """The log density of the standard t law at these squared lengths."""
    constant = special.gammaln((FREEDOM + dim) / 2) - special.gammaln(FREEDOM / 2) - dim / 2 * np.log(FREEDOM * np.pi)
    return constant - (FREEDOM + dim) / 2 * np.log1p(squares / FREEDOM)


@dataclass(frozen=True)
class Part:
    """A Student t law within the orthonormal columns of `frame`, and the prior across them."""

    share: float
    frame: Array
    centre: Array
    factor: Array
    """The Cholesky factor of the scale matrix."""

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self.factor)

    def log_ratio(self, a: Array) -> Array:
        """The log of the density over the prior's."""
        within = apply_matrix(self.frame.T, a)
        white = apply_matrix(self._whitening, within - self.centre)
        log_density = log_student(row_dot(white, white), len(self.centre)) - np.log(np.diag(self.factor)).sum()
        return log_density - log_normal(within).sum(axis=1)

    def carry(self, normal: Array, stretch: Array) -> Array:
        """From draws of the prior to draws of this part."""
        within = apply_matrix(self.frame.T, normal)
        moved = self.centre + stretch[:, None] * apply_matrix(self.factor, within)
        return normal + apply_matrix(self.frame, moved - within)


@dataclass(frozen=True)
class Proposal:
    """The prior has whatever share the parts leave."""

    parts: tuple[Part, ...] = ()

    def scaled(self, share: float) -> "Proposal":
        return Proposal(tuple(replace(part, share=share * part.share) for part in self.parts))

    def __add__(self, other: "Proposal") -> "Proposal":
        return Proposal(self.parts + other.parts)

    def log_density(self, a: Array) -> Array:
        log_ratio = np.full(len(a), np.log(max(1 - sum(part.share for part in self.parts), 1e-300)))
        for part in self.parts:
            log_ratio = np.logaddexp(log_ratio, np.log(part.share) + part.log_ratio(a))
        return log_ratio + log_normal(a).sum(axis=1)

    def draw(self, points: Array) -> Array:
        """From points of the unit cube with two more entries than a: the choice of a part, and its tail."""
        chosen = np.searchsorted(np.cumsum([part.share for part in self.parts]), points[:, 0])
        stretch = np.sqrt(FREEDOM / special.chdtri(FREEDOM, points[:, 1]))
        a = special.ndtri(points[:, 2:])
        for number, part in enumerate(self.parts):
            a[chosen == number] = part.carry(a[chosen == number], stretch[chosen == number])
        return a
