"""Fitting a proposal to weighted points that are standard normal under the prior."""

from dataclasses import replace

import numpy as np
from scipy import special

from omc_mpi.inference.mixture import Mixture, Student
from omc_mpi.inference.students import StudentFit
from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.numerics.weights import effective_size, normalise, resample

FEW_NOISE_DIRECTIONS = 4  # Up to this many directions beyond θ's, all are fitted.
SPANNED = 0.05  # A singular value above which a direction adds to the frame.
# A moment is informed if it is off by the first of these, and by so many times what chance would give.
LEAST_DEPARTURE = 0.1
SD_CHANCES = 1.3
MEAN_CHANCES = 1.5
MOST_FITTED_POINTS = 4000
LEAST_FITTED_WEIGHT = 1e-12
MIXTURE_SIZES = (1, 2, 4, 8, 16, 24)
SPARE_POINTS = 3  # That each component needs, beyond its dimension.
WORTH_MORE_COMPONENTS = 0.01  # A gain in held-out log density.
COOLING = 0.85
COLDEST = 1e-4
TAIL_WIDTH = 2.0
TAIL_SHARE = 0.12
BLEND_SHARES = (0.25, 0.5, 0.9)


def log_density(proposal: Mixture, points: Array) -> Array:
    return proposal.log_density(points) + log_normal(points).sum(axis=1)


def with_tails(mixture: Mixture) -> Mixture:
    """With a wider copy of each component. A fit knows the middle best; one draw beyond it can take all the weight."""
    students = [each for each in mixture.components if isinstance(each, Student)]
    wider = tuple(replace(each, factor=TAIL_WIDTH * each.factor) for each in students)
    return mixture * (1 - TAIL_SHARE) + Mixture(wider, mixture.shares) * TAIL_SHARE


def pool(proposals: list[Mixture], sizes: list[int], points: Array, log_weights: Array) -> Array:
    """Weigh the draws of several rounds as if from the mixture of their proposals (Owen and Zhou 2000).

    `log_weights` has all the draws, and `points` those with a weight.
    """
    found = log_weights > -np.inf
    source = np.repeat(np.arange(len(sizes)), sizes)[found]
    densities = np.array([log_density(proposal, points) for proposal in proposals])
    mixed = special.logsumexp(densities + np.log(sizes)[:, None], axis=0)
    return log_weights[found] + densities[source, np.arange(len(points))] - mixed


def temper(log_weights: Array, *, least_ess: float) -> Array:
    """Normalised weights, raised to the largest power up to 1 that leaves this ESS."""
    power = 1.0
    weights = normalise(log_weights)
    while effective_size(weights) < least_ess and power > COLDEST:
        power *= COOLING
        weights = normalise(power * log_weights)
    return weights


def fit(theta_axes: Array, points: Array, weights: Array, rng: np.random.Generator) -> Mixture:
    """A mixture of Student t laws, in the directions that move θ or that the data inform."""
    frame = fitted_frame(theta_axes, informed=_departures(points, weights))
    if not frame.size:
        return Mixture()
    if len(points) > MOST_FITTED_POINTS:
        kept, copies = np.unique(resample(weights, MOST_FITTED_POINTS, rng), return_counts=True)
        points = points[kept]
        weights = copies / MOST_FITTED_POINTS
    heavy = weights > LEAST_FITTED_WEIGHT
    within = points[heavy] @ frame
    best = _best_on_held_out(within, weights[heavy], rng)
    best.improve(within, weights[heavy])
    components = (Student(frame, centre, factor) for centre, factor in zip(best.centres, best.factors, strict=True))
    return Mixture(tuple(components), tuple(best.shares))


def blend(fitted: Mixture, modes: Mixture, points: Array, weights: Array, *, least: float) -> Mixture:
    """The survey's modes keep a least share, and get more where they outnumber the fit's components."""
    shares = np.array([least, *BLEND_SHARES])[:, None]
    from_fit = np.log1p(-shares) + log_density(fitted, points)
    from_modes = np.log(shares) + log_density(modes, points)
    share = shares[np.argmax(np.logaddexp(from_fit, from_modes) @ weights), 0]
    return fitted * (1 - share) + modes * share


def fitted_frame(theta_axes: Array, *, informed: Array) -> Array:
    """The directions to fit: those that move θ, and `informed`. Fitting the rest would only add noise."""
    dim = theta_axes.shape[1]
    if dim <= np.count_nonzero(theta_axes.any(axis=1)) + FEW_NOISE_DIRECTIONS:
        return np.eye(dim)
    axes, lengths, _ = np.linalg.svd(np.hstack([theta_axes.T, informed]), full_matrices=False)
    return axes[:, lengths > SPANNED]


def _best_on_held_out(points: Array, weights: Array, rng: np.random.Generator) -> StudentFit:
    """Ever larger mixtures, until two in a row predict a third of the points no better."""
    held = np.argsort(np.argsort(weights, kind="stable")) % 3 == 1
    most_components = effective_size(weights) / (points.shape[1] + SPARE_POINTS)

    def fit_and_score(size: int) -> tuple[StudentFit, float]:
        mixture = StudentFit(points[~held], weights[~held], rng, size=size)
        return mixture, weights[held] @ mixture.log_density(points[held]) / max(weights[held].sum(), 1e-300)

    best, best_score = fit_and_score(MIXTURE_SIZES[0])
    misses = 0
    for size in MIXTURE_SIZES[1:]:
        if misses == 2 or size > most_components:
            break
        mixture, score = fit_and_score(size)
        misses += 1
        if score > best_score + WORTH_MORE_COMPONENTS:
            best = mixture
            best_score = score
            misses = 0
    return best


def _departures(points: Array, weights: Array) -> Array:
    """The directions in which the points' mean or variance is further from the prior's than chance would put it."""
    chance = np.sqrt(points.shape[1] / effective_size(weights))
    mean = weights @ points
    centred = points - mean
    variances, axes = np.linalg.eigh((weights * centred.T) @ centred)
    departing = axes[:, np.abs(np.sqrt(np.abs(variances)) - 1) > LEAST_DEPARTURE + SD_CHANCES * chance]
    shift = np.linalg.norm(mean)
    if shift > LEAST_DEPARTURE + MEAN_CHANCES * chance:
        return np.column_stack([departing, mean / shift])
    return departing
