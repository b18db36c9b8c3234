"""Fitting proposals: first to the pilot's landings, then to weighted draws."""

import numpy as np
from scipy import special

from omc_mpi.methods.exact.charts import Chart
from omc_mpi.methods.exact.proposal import FREEDOM, Part, Proposal, log_student
from omc_mpi.methods.exact.space import log_normal
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.weights import effective_size, normalise, resample

FEW_NOISE_DIRECTIONS = 4
"""Up to this many drawn directions beyond θ's, all are fitted."""
MOST_POINTS = 4000
SIZES = (1, 2, 4, 8, 16, 24)
EM_STEPS = 15
WORTH = 0.01
"""The gain in held-out log density that pays for a larger mixture."""


def around_landings(chart: Chart, parameters: int, z: Array, jacobians: Array) -> Proposal:
    """Equal parts, each the posterior of the simulator's linear model at one landing, a little widened."""
    normals = np.linalg.svd(jacobians, full_matrices=False)[2] @ chart.drawn
    stacked = np.concatenate(normals)
    pinned_down, axes = np.linalg.eigh(stacked.T @ stacked / len(z))
    frame = _frame(chart, parameters, axes[:, pinned_down > 0.5])
    if not frame.size:
        return Proposal()
    normals = normals @ frame
    spreads = (1 + 1e-14) * np.eye(frame.shape[1]) - normals.transpose(0, 2, 1) @ normals
    factors = np.linalg.cholesky(1.5 * spreads)
    centres = z @ chart.drawn @ frame
    return Proposal(tuple(Part(1 / len(z), frame, *shape) for shape in zip(centres, factors, strict=True)))


def temper(log_weights: Array, least_ess: float) -> tuple[Array, float]:
    """Normalised weights, raised to the largest power up to 1 that leaves this ESS; and that power."""
    power = 1.0
    while effective_size(weights := normalise(power * log_weights)) < least_ess and power > 1e-4:
        power *= 0.85
    return weights, power


def fit(chart: Chart, parameters: int, a: Array, weights: Array, rng: np.random.Generator) -> Proposal:
    """The mixture, of the size that best predicts draws held out from the fit."""
    frame = _frame(chart, parameters, _departures(a, weights))
    if not frame.size:
        return Proposal()
    if len(a) > MOST_POINTS:
        kept, counts = np.unique(resample(weights, MOST_POINTS, rng), return_counts=True)
        a, weights = a[kept], counts / MOST_POINTS
    a, weights = a[weights > 1e-12], weights[weights > 1e-12]
    points = a @ frame
    held = np.argsort(np.argsort(weights, kind="stable")) % 3 == 1
    best, best_score, misses = None, -np.inf, 0
    for size in SIZES:
        if misses == 2 or (size > 1 and size * (frame.shape[1] + 3) > effective_size(weights)):
            break
        mixture = _Mixture(points[~held], weights[~held], size, rng)
        score = weights[held] @ mixture.log_density(points[held]) / max(weights[held].sum(), 1e-300)
        misses += 1
        if best is None or score > best_score + WORTH:
            best, best_score, misses = mixture, score, 0
    assert best is not None
    best.improve(points, weights)
    shapes = zip(best.shares, best.centres, best.factors, strict=True)
    return Proposal(tuple(Part(share, frame, centre, factor) for share, centre, factor in shapes))


def blend(fitted: Proposal, pilot: Proposal, least: float, a: Array, weights: Array) -> Proposal:
    """The pilot's proposal keeps a least share, and gets more where there are more modes than the fit has parts."""
    shares = np.array([least, 0.25, 0.5, 0.9])[:, None]
    densities = np.logaddexp(np.log1p(-shares) + fitted.log_density(a), np.log(shares) + pilot.log_density(a))
    share = shares[np.argmax(densities @ weights), 0]
    return fitted.scaled(1 - share) + pilot.scaled(share)


def _frame(chart: Chart, parameters: int, informed: Array) -> Array:
    """The directions of a to fit: those that move θ, and `informed`. Fitting the rest would only add noise."""
    dim = chart.drawn.shape[1]
    if dim <= np.count_nonzero(chart.drawn[:parameters].any(axis=1)) + FEW_NOISE_DIRECTIONS:
        return np.eye(dim)
    axes, lengths, _ = np.linalg.svd(np.hstack([chart.drawn[:parameters].T, informed]), full_matrices=False)
    return axes[:, lengths > 0.05]


def _departures(a: Array, weights: Array) -> Array:
    """The directions in which the draws' mean or variance is further from the prior's than chance would put it."""
    chance = np.sqrt(a.shape[1] / effective_size(weights))
    mean = weights @ a
    variances, axes = np.linalg.eigh((weights * (a - mean).T) @ (a - mean))
    departing = axes[:, np.abs(np.sqrt(np.abs(variances)) - 1) > 0.1 + 1.3 * chance]
    shift = np.linalg.norm(mean)
    return np.column_stack([departing, mean / shift]) if shift > 0.1 + 1.5 * chance else departing


class _Mixture:
    """Student t parts beside the prior, fitted to weighted points by expectation-maximisation."""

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
        self._maximise(points, weights, 0.8 * members, np.ones(members.shape))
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
        """Each part's share of the density in logs, the prior's last; and the squared distances to the parts."""
        white = np.linalg.inv(self.factors) @ (np.ascontiguousarray(points.T) - self.centres[:, :, None])
        squares = np.einsum("kin,kin->kn", white, white)
        heights = np.log(self.shares) - np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        prior = np.log(max(1 - self.shares.sum(), 1e-12)) + log_normal(points).sum(axis=1)
        return np.vstack([heights[:, None] + log_student(squares, points.shape[1]), prior]), squares

    def _maximise(self, points: Array, weights: Array, members: Array, closeness: Array) -> None:
        masses = members * weights
        alive = masses.sum(axis=1) > 1e-6
        masses, pulls = masses[alive], (masses * closeness)[alive]
        self.shares = masses.sum(axis=1)
        self.centres = pulls @ points / pulls.sum(axis=1, keepdims=True)
        offsets = np.ascontiguousarray(points.T) - self.centres[:, :, None]
        scales = (offsets * pulls[:, None]) @ offsets.transpose(0, 2, 1) / self.shares[:, None, None]
        # A part that rests on few points is widened: too narrow costs far more than too wide.
        dim, counts = points.shape[1], (self.shares**2 / (masses**2).sum(axis=1))[:, None]
        margin = np.diagonal(scales, axis1=1, axis2=2) / counts + self._variances * (np.exp(-counts) + 1e-16)
        self.factors = np.linalg.cholesky(scales * (1 + dim / counts[:, :, None] / 2) + margin[:, None] * np.eye(dim))
