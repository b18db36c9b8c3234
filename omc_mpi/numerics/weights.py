"""Arithmetic on importance weights."""

import numpy as np
from scipy import special

from omc_mpi.numerics.arrays import Array


def normalise(log_weights: Array) -> Array:
    """Weights that sum to 1; all zero if none is positive."""
    top = log_weights.max(initial=-np.inf)
    if top == -np.inf:
        return np.zeros(log_weights.shape)
    weights = np.exp(log_weights - top)
    weights /= weights.sum()
    return weights


def effective_size(weights: Array) -> float:
    """1 / Σ w² of normalised weights, one for each u-vector."""
    squares = float(np.square(weights).sum())
    return 1 / squares if squares else 0.0


def log_mean(log_weights: Array, count: int) -> float:
    top = log_weights.max()
    return float(top + np.log(np.exp(log_weights - top).sum() / count))


def weighted_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """One row per level and one column per column of `values`."""
    kept = weights > 0
    values, weights = values[kept], weights[kept]
    columns = []
    for column in values.T:
        order = np.argsort(column)
        middles = np.cumsum(weights[order]) - weights[order] / 2
        columns.append(np.interp(levels * weights.sum(), middles, column[order]))
    return np.stack(columns, axis=-1)


def resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Systematic resampling: `count` indices, shuffled."""
    kept = np.flatnonzero(weights)
    edges = np.cumsum(weights[kept])
    chosen = np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1])
    return rng.permutation(kept[np.minimum(chosen, len(kept) - 1)])


def pareto_tail(weights: Array) -> tuple[float, Array, Array]:
    """Fit a generalised Pareto law to the largest weights, as in Vehtari et al. (2024).

    Returns its shape k (NaN if there is no tail to fit), the indices of the tail, and their smoothed values.
    """
    positive = np.count_nonzero(weights)
    size = int(min(positive / 5, 3 * np.sqrt(positive)))
    if size < 5:
        return np.nan, np.zeros(0, int), np.zeros(0)
    largest = np.flatnonzero(weights >= np.partition(weights, -size - 1)[-size - 1])
    largest = largest[np.argsort(weights[largest], kind="stable")][-size - 1 :]
    cut, tail = weights[largest[0]], largest[1:]
    excess = weights[tail] - cut
    quartile = excess[(size + 2) // 4 - 1]
    if quartile <= 1e-6 * cut:  # Equal weights, but for rounding.
        return np.nan, tail, weights[tail]
    shape, scale = _fit_pareto(excess / quartile)
    smoothed = cut + quartile * scale * special.boxcox(1 / (1 - (np.arange(size) + 0.5) / size), shape)
    return shape, tail, np.minimum(smoothed, weights[tail[-1]])


def _fit_pareto(excess: Array) -> tuple[float, float]:
    """Zhang and Stephens' (2009) estimate, for sorted values whose first quartile is 1."""
    size = len(excess)
    points = 30 + int(np.sqrt(size))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / 3
    rates = rates[rates != 0]
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = (special.softmax(size * (np.log(-rates / shapes) - shapes - 1)) * rates).sum()
    shape = np.log1p(-rate * excess).mean()
    # Ten made-up observations at k = 0.5 steady the estimate from a short tail.
    return float((size * shape + 5) / (size + 10)), float(-shape / rate)
