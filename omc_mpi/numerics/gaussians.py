"""Gaussian mixtures whose components have covariances of their own: fitted, conditioned and drawn from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.numerics.arrays import Array, log_sum
from omc_mpi.numerics.em import fit_by_em

NEGLIGIBLE_SHARE = 1e-9  # A component with less only costs time.


@dataclass(frozen=True)
class Gaussians:
    shares: Array  # (K,)
    centres: Array  # (K, D)
    roots: Array  # (K, D, D): the lower Cholesky factors of the covariances.

    @staticmethod
    def fit(points: Array, count: int, rng: np.random.Generator) -> "Gaussians":
        centre, root = points.mean(axis=0), covariance_root(points)
        shares, centres, covariances = fit_by_em((points - centre) @ np.linalg.inv(root).T, count, rng)
        return Gaussians(shares, centre + centres @ root.T, root @ np.linalg.cholesky(covariances))

    @staticmethod
    def average(mixtures: Sequence["Gaussians"]) -> "Gaussians":
        shares, centres, roots = (
            np.concatenate(each) for each in zip(*(vars(one).values() for one in mixtures), strict=True)
        )
        return Gaussians(shares / len(mixtures), centres, roots)

    @staticmethod
    def unpacked(array: Array) -> "Gaussians":
        array = array[array[:, 0, 0] > 0]
        return Gaussians(array[:, 0, 0], array[:, 1], array[:, 2:])

    def packed(self, *, room: int = 0) -> Array:
        """As one array, for a column of a table; padded to have `room` for so many components."""
        shares = np.broadcast_to(self.shares[:, None], self.centres.shape)
        array = np.concatenate([shares[:, None], self.centres[:, None], self.roots], axis=1)
        return np.pad(array, [(0, max(room - len(array), 0)), (0, 0), (0, 0)])

    def widened(self, variance: float) -> "Gaussians":
        return Gaussians(self.shares, self.centres, np.sqrt(variance) * self.roots)

    def draw(self, uniform: Array) -> Array:
        """From D + 1 uniform numbers each. The first picks the component."""
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], uniform[:, 0])
        points = special.ndtri(uniform[:, 1:])
        for number, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            points[chosen == number] = centre + points[chosen == number] @ root.T
        return points

    def log_density(self, points: Array) -> Array:
        return log_sum(self._log_terms(points))

    def memberships(self, points: Array) -> Array:
        """`(n, K)`: the chance that each point is from each component."""
        return special.softmax(self._log_terms(points), axis=1)

    def conditionals(self, leading: Array) -> tuple[Array, Array, Array]:
        """The law of the other coordinates, given the leading ones: shares `(n, K)`, centres `(n, K, d)` and roots."""
        given = leading.shape[1]
        margin = self.leading(given)
        slopes = self.slopes(given)
        centres = self.centres[:, given:] + np.einsum("kij,nkj->nki", slopes, leading[:, None] - margin.centres)
        return margin.memberships(leading), centres, self.roots[:, given:, given:]

    def given(self, leading: Array) -> "Gaussians":
        (shares,), (centres,), roots = self.conditionals(leading[None])
        kept = shares > NEGLIGIBLE_SHARE
        return Gaussians(shares[kept], centres[kept], roots[kept])

    def log_conditional(self, points: Array, given: int) -> Array:
        """The log density of each point's other coordinates, given its first few."""
        return self.log_density(points) - self.leading(given).log_density(points[:, :given])

    def trailing(self, given: int) -> "Gaussians":
        """The law of the coordinates after the first few."""
        roots = self.roots[:, given:]
        return Gaussians(self.shares, self.centres[:, given:], np.linalg.cholesky(roots @ roots.transpose(0, 2, 1)))

    def slopes(self, given: int) -> Array:
        """`(K, d, given)`: in each component, those of the other coordinates on the first few."""
        return self.roots[:, given:, :given] @ np.linalg.inv(self.roots[:, :given, :given])

    def leading(self, given: int) -> "Gaussians":
        """The law of the first few coordinates."""
        return Gaussians(self.shares, self.centres[:, :given], self.roots[:, :given, :given])

    def _log_terms(self, points: Array) -> Array:
        squares = np.empty((len(self.shares), len(points)))
        columns = np.ascontiguousarray(points.T)
        for row, centre, whitening in zip(squares, self.centres, np.linalg.inv(self.roots), strict=True):
            white = whitening @ (columns - centre[:, None])
            np.einsum("in,in->n", white, white, out=row)
        log_volumes = np.log(np.sqrt(2 * np.pi) * np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        return np.log(self.shares) - log_volumes - 0.5 * squares.T


def numbers_in(dim: int) -> int:
    """Those that one component has: its share, centre and covariance."""
    return (dim + 1) * (dim + 2) // 2


def covariance_root(points: Array) -> Array:
    """A Cholesky factor that exists even if some columns are constant or repeat others."""
    spread = points.std(axis=0)
    spread[spread == 0] = 1.0
    standard = (points - points.mean(axis=0)) / spread
    return spread[:, None] * np.linalg.cholesky(standard.T @ standard / len(points) + 1e-10 * np.eye(len(spread)))


def whitened(points: Array) -> Array:
    return (points - points.mean(axis=0)) @ np.linalg.inv(covariance_root(points)).T
