"""The most probable θ: the highest point of a smooth density that is fitted to the weighted points."""

import math

import numpy as np
from scipy import optimize

from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.gaussians import Gaussians, numbers_in
from omc_mpi.numerics.weights import effective_size, resample
from omc_mpi.results.smoothing import least_particles
from omc_mpi.results.warping import Warp

MOST_DRAWS = 10_000
DRAWS_PER_ESS = 4  # So that resampling adds little noise.
COMPONENTS = (1, 2, 3, 4, 6, 8, 12)
REFITS = 5  # Mixtures of one size differ in where their bumps lie, and their mean is smoother than any.


def highest_point(theta: Array, weights: Array, index: Array, whole: Array) -> Array:
    """`index` names each point's u-vector. The `whole` parameters take their likeliest values together, first."""
    kept = weights > 0
    values, which = np.unique(theta[kept][:, whole], axis=0, return_inverse=True)
    likeliest = values[np.bincount(which.ravel(), weights[kept]).argmax()]
    kept &= (theta[:, whole] == likeliest).all(axis=1)
    weights = weights[kept] / weights[kept].sum()
    ess = effective_size(np.bincount(index[kept], weights))

    rng = np.random.default_rng(0)
    draws = theta[kept][resample(weights, min(MOST_DRAWS, DRAWS_PER_ESS * math.ceil(ess)), rng)]
    peak = np.median(draws, axis=0)
    free = np.ptp(draws, axis=0) > 0
    if free.any() and ess >= least_particles(free.sum()):
        peak[free] = _peak_of(draws[:, free], min(ess, len(draws)), rng)
    return peak


def _peak_of(draws: Array, ess: float, rng: np.random.Generator) -> Array:
    warps = [Warp.fitted(column, np.ones(len(column)), ess) for column in draws.T]
    warped = np.column_stack([warp(column) for warp, column in zip(warps, draws.T, strict=True)])
    centre = warped.mean(axis=0)
    spread = warped.std(axis=0)
    points = (warped - centre) / spread
    mixture = _mixture(points, ess, rng)
    tilt = -spread * [warp.side for warp in warps]  # The log of a warp's slope is linear in its own coordinate.

    def log_density(at: Array) -> Array:
        return mixture.log_density(at) + at @ tilt

    start = points[log_density(points).argmax()]
    bounds = optimize.Bounds(points.min(axis=0), points.max(axis=0))
    best = optimize.minimize(lambda at: -log_density(at[None])[0], start, bounds=bounds).x
    return np.array([warp.inverse(value) for warp, value in zip(warps, centre + spread * best, strict=True)])


def _mixture(points: Array, ess: float, rng: np.random.Generator) -> Gaussians:
    """With as many components as Schwarz's criterion allows."""
    price = numbers_in(points.shape[1]) * math.log(ess) / 2
    counts = [count for count in COMPONENTS if count == 1 or count * price < ess]
    merits = [ess * Gaussians.fit(points, count, rng).log_density(points).mean() - count * price for count in counts]
    count = counts[int(np.argmax(merits))]
    return Gaussians.average([Gaussians.fit(points, count, rng) for _ in range(REFITS)])
