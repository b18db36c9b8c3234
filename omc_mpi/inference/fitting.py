"""Fitting a mixture to weighted draws `a` that are standard normal under the prior."""

from dataclasses import replace

import numpy as np
from scipy import special

from omc_mpi.inference.mixture import FREEDOM, Mixture, Student, log_student
from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.numerics.weights import effective_size, normalise, resample

FEW_NOISE_DIRECTIONS = 4  # Up to this many directions beyond θ's, all are fitted.
SPANNED = 0.05  # A singular value above which a direction adds to the frame.
DEPARTURE, SD_CHANCES, MEAN_CHANCES = 0.1, 1.3, 1.5  # A moment is informed if it is off by this, and so many chances.
MOST_POINTS, NEGLIGIBLE = 4000, 1e-12
SIZES, SPARE_POINTS = (1, 2, 4, 8, 16, 24), 3  # Of a mixture; each component needs so many points beyond its dimension.
WORTH = 0.01  # The gain in held-out log density that pays for a larger mixture.
EM_STEPS, FIRST_SHARE, LEAST_SHARE = 15, 0.8, 1e-6
COOLING, COLDEST = 0.85, 1e-4
TAIL_WIDTH, TAIL_SHARE = 2.0, 0.12
PILOT_SHARES = (0.25, 0.5, 0.9)


def log_density(proposal: Mixture, a: Array) -> Array:
    return proposal.log_density(a) + log_normal(a).sum(axis=1)


def with_tails(mixture: Mixture) -> Mixture:
    """With a wider copy of each component. A fit knows the middle best; one draw beyond it can take all the weight."""
    wider = tuple(
        replace(each, factor=TAIL_WIDTH * each.factor) for each in mixture.components if isinstance(each, Student)
    )
    return mixture * (1 - TAIL_SHARE) + Mixture(wider, mixture.shares) * TAIL_SHARE


def pool(proposals: list[Mixture], sizes: list[int], a: Array, log_weights: Array) -> Array:
    """Weigh the draws of several rounds as if from the mixture of their proposals. `a` has those with a weight."""
    found = log_weights > -np.inf
    source, densities = np.repeat(np.arange(len(sizes)), sizes)[found], np.array([log_density(q, a) for q in proposals])
    mixed = special.logsumexp(densities + np.log(sizes)[:, None], axis=0)
    return log_weights[found] + densities[source, np.arange(len(a))] - mixed


def temper(log_weights: Array, least_ess: float) -> tuple[Array, float]:
    """Normalised weights, raised to the largest power up to 1 that leaves this ESS; and that power."""
    power = 1.0
    while effective_size(weights := normalise(power * log_weights)) < least_ess and power > COLDEST:
        power *= COOLING
    return weights, power


def fit(theta_axes: Array, a: Array, weights: Array, rng: np.random.Generator) -> Mixture:
    """The mixture, of the size that best predicts draws held out from the fit."""
    frame = fitted_frame(theta_axes, _departures(a, weights))
    if not frame.size:
        return Mixture()
    if len(a) > MOST_POINTS:
        kept, counts = np.unique(resample(weights, MOST_POINTS, rng), return_counts=True)
        a, weights = a[kept], counts / MOST_POINTS
    a, weights = a[weights > NEGLIGIBLE], weights[weights > NEGLIGIBLE]
    points = a @ frame
    held = np.argsort(np.argsort(weights, kind="stable")) % 3 == 1
    best, best_score, misses = None, -np.inf, 0
    for size in SIZES:
        if misses == 2 or (size > 1 and size * (frame.shape[1] + SPARE_POINTS) > effective_size(weights)):
            break
        mixture = _StudentFit(points[~held], weights[~held], size, rng)
        score = weights[held] @ mixture.log_density(points[held]) / max(weights[held].sum(), 1e-300)
        misses += 1
        if best is None or score > best_score + WORTH:
            best, best_score, misses = mixture, score, 0
    assert best is not None
    best.improve(points, weights)
    return Mixture(
        tuple(Student(frame, *shape) for shape in zip(best.centres, best.factors, strict=True)), tuple(best.shares)
    )


def blend(fitted: Mixture, pilot: Mixture, least: float, a: Array, weights: Array) -> Mixture:
    """The pilot's proposal keeps a least share, and gets more where modes outnumber the fit's components."""
    shares = np.array([least, *PILOT_SHARES])[:, None]
    densities = np.logaddexp(np.log1p(-shares) + log_density(fitted, a), np.log(shares) + log_density(pilot, a))
    share = shares[np.argmax(densities @ weights), 0]
    return fitted * (1 - share) + pilot * share


def fitted_frame(theta_axes: Array, informed: Array) -> Array:
    """The directions of a to fit: those that move θ, and `informed`. Fitting the rest would only add noise."""
    dim = theta_axes.shape[1]
    if dim <= np.count_nonzero(theta_axes.any(axis=1)) + FEW_NOISE_DIRECTIONS:
        return np.eye(dim)
    axes, lengths, _ = np.linalg.svd(np.hstack([theta_axes.T, informed]), full_matrices=False)
    return axes[:, lengths > SPANNED]


def _departures(a: Array, weights: Array) -> Array:
    """The directions in which the draws' mean or variance is further from the prior's than chance would put it."""
    chance = np.sqrt(a.shape[1] / effective_size(weights))
    mean = weights @ a
    variances, axes = np.linalg.eigh((weights * (a - mean).T) @ (a - mean))
    departing = axes[:, np.abs(np.sqrt(np.abs(variances)) - 1) > DEPARTURE + SD_CHANCES * chance]
    shift = np.linalg.norm(mean)
    return np.column_stack([departing, mean / shift]) if shift > DEPARTURE + MEAN_CHANCES * chance else departing


class _StudentFit:
    """Student t components beside the prior, fitted to weighted points by expectation-maximisation."""

    def __init__(self, points: Array, weights: Array, size: int, rng: np.random.Generator) -> None:
        weights = weights / weights.sum()
        self._variances = weights @ (points - weights @ points) ** 2 + 1e-20
        # Seeds are drawn far from each other, as in k-means++, so that each mode is likely to get one.
        distances, nearest = [], np.ones(len(points))
        for _ in range(size):
            chances = weights * nearest + 1e-300
            seed = points[rng.choice(len(points), p=chances / chances.sum())]
            distances.append(((points - seed) ** 2 / self._variances).sum(axis=1))
            nearest = np.min(distances, axis=0)
        members = np.argmin(distances, axis=0) == np.arange(size)[:, None]
        self._maximise(points, weights, FIRST_SHARE * members, np.ones(members.shape))
        self.improve(points, weights)

    def improve(self, points: Array, weights: Array) -> None:
        weights = weights / weights.sum()
        for _ in range(EM_STEPS):
            terms, squares = self._terms(points)
            members = special.softmax(terms, axis=0)[:-1]
            self._maximise(points, weights, members, (FREEDOM + points.shape[1]) / (FREEDOM + squares))

    def log_density(self, points: Array) -> Array:
        return special.logsumexp(self._terms(points)[0], axis=0)

    def _terms(self, points: Array) -> tuple[Array, Array]:
        """Each component's share of the density in logs, the prior's last; and the squared distances to each."""
        white = np.linalg.inv(self.factors) @ (np.ascontiguousarray(points.T) - self.centres[:, :, None])
        squares = np.einsum("kin,kin->kn", white, white)
        heights = np.log(self.shares) - np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        prior = np.log(max(1 - self.shares.sum(), 1e-12)) + log_normal(points).sum(axis=1)
        return np.vstack([heights[:, None] + log_student(squares, points.shape[1]), prior]), squares

    def _maximise(self, points: Array, weights: Array, members: Array, closeness: Array) -> None:
        masses = members * weights
        alive = masses.sum(axis=1) > LEAST_SHARE
        masses, pulls = masses[alive], (masses * closeness)[alive]
        self.shares = masses.sum(axis=1)
        self.centres = pulls @ points / pulls.sum(axis=1, keepdims=True)
        offsets = np.ascontiguousarray(points.T) - self.centres[:, :, None]
        scales = (offsets * pulls[:, None]) @ offsets.transpose(0, 2, 1) / self.shares[:, None, None]
        # A component that rests on few points is widened: too narrow costs far more than too wide.
        dim, counts = points.shape[1], (self.shares**2 / (masses**2).sum(axis=1))[:, None]
        margin = np.diagonal(scales, axis1=1, axis2=2) / counts + self._variances * (np.exp(-counts) + 1e-16)
        self.factors = np.linalg.cholesky(scales * (1 + dim / counts[:, :, None] / 2) + margin[:, None] * np.eye(dim))
