"""Many distinct draws from few weighted particles, by way of a density that is fitted to them.

The density is a Gaussian mixture, in coordinates where each parameter is about normal. Where particles that were held
out show that it misses something, each draw stays near a particle instead: it takes one step that would leave the
mixture as it is. Unlike a kernel's noise, such a step does not widen the posterior.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from omc_mpi.numerics.arrays import Array, log_sum
from omc_mpi.numerics.gaussians import Gaussians, numbers_in
from omc_mpi.numerics.weights import effective_size, resample, weighted_quantiles

KNOTS = np.linspace(-2.5, 2.5, 11)  # The normal scores between which a parameter is linear in its coordinate.
COMPONENTS, POINTS_PER_NUMBER = (1, 2, 4, 8, 16, 32, 64), 2
MEMORIES = (0.0, 0.6, 0.8, 0.9, 0.96, 0.99)  # Correlations of a draw with its particle.
MOST_POINTS, MOST_TESTED, HELD_OUT = 20_000, 1000, 0.25
SURE = 1.0  # Standard errors by which held-out particles must favour the more intricate density.
FEW_REPEATS = 0.02  # A share of the draws that is too small to shift them. Moving only the repeats would, if many.
ATTEMPTS = 8  # At a draw within the particles' range. After that the particle stands for itself.


def distinct_draws(
    theta: Array, weights: Array, index: Array, whole: Array, count: int, rng: np.random.Generator
) -> Array:
    """`index` names each point's u-vector, and `whole` marks the discrete parameters."""
    anchors = theta[resample(weights, count, rng)]
    free = ~whole & (np.ptp(theta[weights > 0], axis=0) > 0)
    if not free.any():
        return anchors
    moving = np.ones(count, bool)
    if len(firsts := np.unique(anchors, axis=0, return_index=True)[1]) >= (1 - FEW_REPEATS) * count:
        moving[firsts] = False
    # Each combination of discrete values has a density of its own.
    for values in np.unique(anchors[moving][:, whole], axis=0):
        own, drawn = ((rows[:, whole] == values).all(axis=1) for rows in (theta, anchors))
        own &= weights > 0
        cells = np.ix_(drawn & moving, free)
        anchors[cells] = _move(anchors[cells], theta[own][:, free], weights[own] / weights[own].sum(), index[own], rng)
    return anchors


def _move(anchors: Array, theta: Array, weights: Array, index: Array, rng: np.random.Generator) -> Array:
    if effective_size(np.bincount(index, weights)) < least_particles(theta.shape[1]):
        return anchors
    knots = weighted_quantiles(theta, weights, special.ndtr(KNOTS))
    density = _choose(_through(theta, knots.T, [KNOTS] * len(knots.T)), weights, index, rng)
    start, lower, upper = _through(anchors, knots.T, [KNOTS] * len(knots.T)), theta.min(axis=0), theta.max(axis=0)
    draws, pending = anchors.copy(), np.arange(len(anchors))
    for _ in range(ATTEMPTS):
        moved = _through(density.step(start[pending], rng), [KNOTS] * len(knots.T), knots.T)
        inside = ((moved >= lower) & (moved <= upper)).all(axis=1)
        draws[pending[inside]], pending = moved[inside], pending[~inside]
    return draws


def least_particles(parameters: int) -> int:
    return 10 * (parameters + 1)


def _through(points: Array, sources: Array | list[Array], targets: Array | list[Array]) -> Array:
    """Each column through the broken line from its sources to its targets, which goes on straight past both ends."""
    columns = []
    for values, source, target in zip(points.T, sources, targets, strict=True):
        piece = np.searchsorted(source[1:-1], values)
        slopes = np.diff(target) / np.maximum(np.diff(source), np.finfo(float).eps * np.ptp(source) + 1e-300)
        columns.append(target[piece] + slopes[piece] * (values - source[piece]))
    return np.column_stack(columns)


@dataclass(frozen=True)
class _Density:
    mixture: Gaussians
    memory: float

    def step(self, points: Array, rng: np.random.Generator) -> Array:
        chosen = (self.mixture.memberships(points).cumsum(axis=1)[:, :-1] < rng.random((len(points), 1))).sum(axis=1)
        moved = np.sqrt(1 - self.memory**2) * rng.standard_normal(points.shape)
        for number, (centre, root) in enumerate(zip(self.mixture.centres, self.mixture.roots, strict=True)):
            own = chosen == number
            moved[own] = centre + self.memory * (points[own] - centre) + moved[own] @ root.T
        return moved

    def log_density(self, points: Array, particles: Array, weights: Array) -> Array:
        """Of one step from the particles, up to a constant."""
        terms, variance = [], 1 - self.memory**2
        masses = weights[:, None] * self.mixture.memberships(particles)
        for mass, centre, root in zip(masses.T, self.mixture.centres, self.mixture.roots, strict=True):
            if (own := mass > 1e-3 * weights).any():
                ends, starts = (np.linalg.solve(root, (rows - centre).T).T for rows in (points, particles[own]))
                squares = cdist(ends, self.memory * starts, "sqeuclidean") / variance
                terms.append(log_sum(-squares / 2, mass[own]) - np.log(np.sqrt(variance) * np.diag(root)).sum())
        return log_sum(np.column_stack(terms))


def _choose(points: Array, weights: Array, index: Array, rng: np.random.Generator) -> _Density:
    held = (rng.random(index.max() + 1) < HELD_OUT)[index]
    tested, tested_weights = _thinned(points[held], weights[held], MOST_POINTS, rng)
    dim, ess = points.shape[1], effective_size(weights)
    size = int(min(MOST_POINTS, 4 * ess))
    train = points[~held][resample(weights[~held], size, rng)]
    most = max(1, ess / (POINTS_PER_NUMBER * numbers_in(dim)))
    mixtures = [Gaussians.fit(train, count, rng) for count in COMPONENTS if count <= most]
    best = mixtures[_simplest([each.log_density(tested) for each in mixtures], tested_weights)]

    tested, tested_weights = _thinned(tested, tested_weights, MOST_TESTED, rng)
    particles = _thinned(points[~held], weights[~held], MOST_POINTS // 4, rng)
    scores = [_Density(best, memory).log_density(tested, *particles) for memory in MEMORIES]
    mixture = Gaussians.fit(points[resample(weights, size, rng)], len(best.shares), rng)
    return _Density(mixture, MEMORIES[_simplest(scores, tested_weights)])


def _thinned(points: Array, weights: Array, most: int, rng: np.random.Generator) -> tuple[Array, Array]:
    if len(points) <= most:
        return points, weights / weights.sum()
    kept, copies = np.unique(resample(weights, most, rng), return_counts=True)
    return points[kept], copies / most


def _simplest(log_densities: list[Array], weights: Array) -> int:
    """The first of the candidates that held-out points cannot tell from the best."""
    table = np.array(log_densities)
    losses = table[(table @ weights).argmax()] - table
    mean = losses @ weights
    return int(np.argmax(mean <= SURE * np.sqrt(np.square(losses - mean[:, None]) @ weights**2)))
