"""How far ε moves an ABC posterior, judged from its own particles.

They are draws of θ given statistics anywhere within ε. If θ does not depend on where, ε is harmless. So regress θ and
its spread on the residuals and their products, and read both off at the data, as regression adjustment does.
"""

import numpy as np
from scipy import special

from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.weights import effective_size, normalise
from omc_mpi.results.ensemble import Particles

MOST_STATISTICS = 12  # With more, nearly all of the ε ball is its rim, and no residuals are kept to test it with.
MOST_ROWS = 20_000  # Enough for any verdict.
HARMLESS = 0.25  # A shift in sds, or the log of a ratio of sds, that a posterior is still of use with.
SURE = 3.0  # Monte Carlo errors of the posterior itself, within which no bias matters.
RIDGE = 1e-6  # On the correlations of residuals, some of which may repeat others.


def biased_parameters(rows: Particles) -> Array:
    """For each parameter, whether the particles fail to show that ε leaves its posterior as it is."""
    rows = rows[np.flatnonzero((rows.log_weight > -np.inf).any(axis=1))[:MOST_ROWS]]
    weights = normalise(rows.log_weight)
    ess, kept = effective_size(weights.sum(axis=1)), weights > 0
    theta, weights, distance = rows.theta[kept], weights[kept], rows.distance[kept]
    if not distance.any():
        return np.zeros(theta.shape[1], bool)
    residual = rows.residual.reshape(*kept.shape, -1)[kept] / distance.max()
    first, second = np.triu_indices(residual.shape[1])
    whitened, data = _whiten(np.hstack([residual, residual[:, first] * residual[:, second]]), weights)

    scores = np.column_stack([_normal_scores(column, weights) for column in theta.T])
    slopes = (weights * whitened.T) @ scores
    squares = np.square(scores - whitened @ slopes)
    variance = weights @ squares + data @ ((weights * whitened.T) @ squares)
    spread = weights @ scores**2
    with np.errstate(divide="ignore", invalid="ignore"):
        bias = np.maximum(np.abs(data @ slopes) / np.sqrt(variance), np.abs(np.log(variance / spread)) / 2)
    # The further the data lie from the accepted simulations, the less those can vouch for.
    return (spread > 0) & ~(bias + np.linalg.norm(data) / np.sqrt(ess) < HARMLESS + SURE / np.sqrt(ess))


def _whiten(columns: Array, weights: Array) -> tuple[Array, Array]:
    """The rows, uncorrelated and of unit variance; and where a row of zeros then lies."""
    centre = weights @ columns
    spread = np.sqrt(weights @ np.square(columns - centre)) + RIDGE * np.abs(centre) + np.finfo(float).tiny
    standard = (columns - centre) / spread
    variances, axes = np.linalg.eigh((weights * standard.T) @ standard)
    whitening = axes / np.sqrt(variances.clip(0) + RIDGE)
    return standard @ whitening, -centre / spread @ whitening


def _normal_scores(values: Array, weights: Array) -> Array:
    """Centred, and without the heavy tails that would rule a regression."""
    levels, index = np.unique(values, return_inverse=True)
    masses = np.bincount(index, weights)
    scores = special.ndtri((np.cumsum(masses) - masses / 2).clip(1e-6, 1 - 1e-6))[index]
    return scores - weights @ scores if len(levels) > 1 else np.zeros(len(values))
