"""Predicting a u-vector's root from the pilot's, by ridge regression on its normal scores.

A prediction is only a start: the search still ends at the u-vector's own root, so the weights are unchanged.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, apply_matrix

PENALTIES = np.logspace(-6, 1, 15)
WORTHWHILE = 0.7  # The leave-one-out error, relative to the roots' spread, below which this beats one fixed start.
LEAST_ROOTS, ROOTS_PER_TERM = 20, 3  # For any fit, and for a quadratic one.
TOWARDS_BOUND = 0.9  # How far from the outermost root to the prior's bound a prediction may lie.
LARGEST_LOG = 700.0


@dataclass(frozen=True)
class Predictor:
    degree: int
    logged: Array  # (Dθ,): the parameters that are predicted as the log of their distance from the lower bound.
    coefficients: Array  # (Dθ, features)
    offset: Array  # (Dθ,), like the bounds below.
    low: Array
    high: Array

    def predict(self, u: Array, prior: Prior) -> Array:
        starts = apply_matrix(self.coefficients, _features(u, self.degree)) + self.offset
        for column in np.flatnonzero(self.logged):
            starts[:, column] = prior.lower[column] + np.exp(np.minimum(starts[:, column], LARGEST_LOG))
        return np.clip(starts, self.low, self.high)


def fit(u: Array, roots: Array, prior: Prior) -> Predictor | None:
    """The best of a few regressions, if any is worthwhile."""
    if len(roots) < LEAST_ROOTS or not roots.std(axis=0).all():
        return None
    best, least, low, high = None, WORTHWHILE, roots.min(axis=0), roots.max(axis=0)
    lowest = np.maximum(2 * low - high, low - TOWARDS_BOUND * (low - prior.lower))
    highest = np.minimum(2 * high - low, high + TOWARDS_BOUND * (prior.upper - high))
    for degree in (1, 2) if u.shape[1] * (u.shape[1] + 3) // 2 <= len(roots) / ROOTS_PER_TERM else (1,):
        features = _features(u, degree)
        left, singular, right = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
        for logged in (np.zeros(prior.dim, bool), np.isfinite(prior.lower) & (prior.upper == np.inf)):
            target = np.log(roots - np.where(logged, prior.lower, 0.0), where=logged, out=roots.copy())
            centred = target - target.mean(axis=0)
            for penalty in PENALTIES * len(roots):
                shrink = singular**2 / (singular**2 + penalty)
                leverage = left**2 @ shrink + 1 / len(roots)
                errors = (centred - (left * shrink) @ (left.T @ centred)) / (1 - leverage)[:, None]
                if (error := (np.abs(errors).mean(axis=0) / np.abs(centred).mean(axis=0)).mean()) < least:
                    coefficients = (centred.T @ left * singular / (singular**2 + penalty)) @ right
                    offset = target.mean(axis=0) - coefficients @ features.mean(axis=0)
                    best, least = Predictor(degree, logged, coefficients, offset, lowest, highest), error
    return best


def _features(u: Array, degree: int) -> Array:
    scores = special.ndtri(u)
    if degree == 1:
        return scores
    first, second = np.triu_indices(u.shape[1])
    return np.concatenate([scores, scores[:, first] * scores[:, second]], axis=1)
