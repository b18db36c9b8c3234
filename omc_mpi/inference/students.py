"""Student t components beside the standard normal, fitted to weighted points.

The fit is by expectation-maximisation (Peel and McLachlan 2000), from the seeds of k-means++ (Arthur and Vassilvitskii
2007).
"""

import numpy as np
from scipy import special

from omc_mpi.inference.mixture import Mixture, Student, freedom_in, log_student
from omc_mpi.numerics.arrays import Array, log_normal

STUDENT_EM_STEPS = 15
SEEDED_SHARE = 0.8  # The standard normal has the rest at first.
LEAST_COMPONENT_SHARE = 1e-6


def closeness_at(squares: Array, dim: int) -> Array:
    """How much a point at this squared distance counts in the fit of a t law."""
    return (freedom_in(dim) + dim) / (freedom_in(dim) + squares)


class StudentFit:
    shares: Array  # (K,)
    centres: Array  # (K, d)
    factors: Array  # (K, d, d): the Cholesky factors of the scale matrices.

    def __init__(self, points: Array, weights: Array, rng: np.random.Generator, *, size: int) -> None:
        weights = weights / weights.sum()
        self._variances = weights @ (points - weights @ points) ** 2 + 1e-20
        members = self._seed(points, weights, rng, size)
        self._maximise(points, weights, SEEDED_SHARE * members, closeness=np.ones(members.shape))
        self.improve(points, weights)

    def improve(self, points: Array, weights: Array) -> None:
        weights = weights / weights.sum()
        for _ in range(STUDENT_EM_STEPS):
            terms, squares = self._terms(points)
            members = special.softmax(terms, axis=0)[:-1]
            self._maximise(points, weights, members, closeness=closeness_at(squares, points.shape[1]))

    def as_mixture(self, frame: Array) -> Mixture:
        """The fitted points were coordinates in this frame."""
        components = (Student(frame, *each) for each in zip(self.centres, self.factors, strict=True))
        return Mixture(tuple(components), tuple(self.shares))

    def _seed(self, points: Array, weights: Array, rng: np.random.Generator, size: int) -> Array:
        """Seeds are drawn far from each other, so that each mode is likely to get one. Returns each one's members."""
        distances = []
        nearest = np.ones(len(points))
        for _ in range(size):
            chances = weights * nearest + 1e-300
            seed = points[rng.choice(len(points), p=chances / chances.sum())]
            distances.append(((points - seed) ** 2 / self._variances).sum(axis=1))
            nearest = np.min(distances, axis=0)
        return np.argmin(distances, axis=0) == np.arange(size)[:, None]

    def _offsets(self, points: Array) -> Array:
        return np.ascontiguousarray(points.T) - self.centres[:, :, None]

    def _terms(self, points: Array) -> tuple[Array, Array]:
        """Each component's share of the density in logs, the prior's last; and the squared distances to each."""
        white = np.linalg.inv(self.factors) @ self._offsets(points)
        squares = np.einsum("kin,kin->kn", white, white)
        log_volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        dim = points.shape[1]
        components = (np.log(self.shares) - log_volumes)[:, None] + log_student(squares, dim, freedom_in(dim))
        prior = np.log(max(1 - self.shares.sum(), 1e-12)) + log_normal(points).sum(axis=1)
        return np.vstack([components, prior]), squares

    def _maximise(self, points: Array, weights: Array, members: Array, *, closeness: Array) -> None:
        masses = members * weights
        alive = masses.sum(axis=1) > LEAST_COMPONENT_SHARE
        pulls = (masses * closeness)[alive]
        masses = masses[alive]
        self.shares = masses.sum(axis=1)
        self.centres = pulls @ points / pulls.sum(axis=1, keepdims=True)
        offsets = self._offsets(points)
        scales = (offsets * pulls[:, None]) @ offsets.transpose(0, 2, 1) / self.shares[:, None, None]
        counts = self.shares**2 / (masses**2).sum(axis=1)
        self.factors = np.linalg.cholesky(self._widened(scales, counts[:, None]))

    def _widened(self, scales: Array, counts: Array) -> Array:
        """By how few effective points each component rests on: too narrow costs far more than too wide."""
        dim = scales.shape[1]
        margin = np.diagonal(scales, axis1=1, axis2=2) / counts + self._variances * (np.exp(-counts) + 1e-16)
        return scales * (1 + dim / counts[:, :, None] / 2) + margin[:, None] * np.eye(dim)
