"""Fitting a Gaussian mixture by EM.

Both of its steps are linear in the points' products, so each is one matrix product for all the components. That is
many times faster than scikit-learn's loop over them.
"""

import warnings

import numpy as np

from omc_mpi.numerics.arrays import Array

RIDGE = 1e-4  # Added to the variances, so that no component collapses onto ties.
GAIN_PER_STEP = 1e-3  # It stops at this gain in the mean log density.
MOST_STEPS = 60
MOST_PRODUCTS = 2**24  # Bounds the memory. Of more points than that allows, it takes some at random.
CLUSTERED_POINTS = 4000
LEAST_LOG_SHARE = -60.0  # Smaller shares change nothing, and as subnormal numbers are very slow.


def fit_by_em(white: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """The shares, centres and covariances of up to `count` components, for points that have been whitened."""
    dim = white.shape[1]
    if count == 1:
        return np.ones(1), np.zeros((1, dim)), (white.T @ white / len(white) + RIDGE * np.eye(dim))[None]
    first, second = np.triu_indices(dim + 1)
    white = white[rng.permutation(len(white))[: MOST_PRODUCTS // len(first)]]
    columns = np.vstack([np.ones(len(white)), white.T])
    products = np.concatenate([columns[row] * columns[row:] for row in range(dim + 1)])
    memberships = _clusters(white, count, rng)
    height = -np.inf
    for _ in range(MOST_STEPS):
        forms = _quadratic_forms(*_components(memberships @ products.T, dim))
        memberships = (forms[:, first, second] * np.where(first == second, 1, 2)) @ products
        before = height
        height = _normalise(memberships)
        if height - before < GAIN_PER_STEP:
            break
    return _components(memberships @ products.T, dim)


def _clusters(points: Array, count: int, rng: np.random.Generator) -> Array:
    """`(clusters, n)`: which of them each point is in, by k-means."""
    from scipy.cluster import vq

    sample = points[:CLUSTERED_POINTS]
    count = min(count, len(np.unique(sample, axis=0)))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # An empty cluster is simply left out.
        centres, _ = vq.kmeans2(sample, count, minit="++", rng=rng)
    labels, _ = vq.vq(points, centres)
    return (np.unique(labels)[:, None] == labels).astype(float)


def _components(sums: Array, dim: int) -> tuple[Array, Array, Array]:
    """From each component's weighted sums of the products of (1, x)."""
    first, second = np.triu_indices(dim + 1)
    moments = np.empty((len(sums), dim + 1, dim + 1))
    moments[:, first, second] = moments[:, second, first] = sums / sums[:, :1]
    centres = moments[:, 0, 1:]
    covariances = moments[:, 1:, 1:] - centres[:, :, None] * centres[:, None] + RIDGE * np.eye(dim)
    return sums[:, 0] / sums[:, 0].sum(), centres, covariances


def _quadratic_forms(shares: Array, centres: Array, covariances: Array) -> Array:
    """Each component's log density with its share, up to a constant, as a form in (1, x)."""
    count, dim = centres.shape
    offsets = np.concatenate([-centres[:, :, None], np.broadcast_to(np.eye(dim), (count, dim, dim))], axis=2)
    forms = -offsets.transpose(0, 2, 1) @ np.linalg.solve(covariances, offsets) / 2
    forms[:, 0, 0] += np.log(shares) - np.linalg.slogdet(covariances)[1] / 2
    return forms


def _normalise(log_terms: Array) -> float:
    """Turn them into memberships, in place. Returns the mean log density."""
    top = log_terms.max(axis=0)
    log_terms -= top
    np.exp(np.maximum(log_terms, LEAST_LOG_SHARE, out=log_terms), out=log_terms)
    total = log_terms.sum(axis=0)
    log_terms /= total
    return float(np.mean(top + np.log(total)))
