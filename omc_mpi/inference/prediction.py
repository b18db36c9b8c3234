"""Predicting a u-vector's root from the pilot's, by ridge regression on its normal scores.

A prediction is only a start: the search still ends at the u-vector's own root, so the weights are unchanged.
"""

import numpy as np
from scipy import special

from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, Plan, apply_matrix

PENALTIES = np.logspace(-6, 1, 15)
WORTHWHILE = 0.7
"""The leave-one-out error, relative to the roots' spread, below which predicting beats one fixed start."""
LEAST_ROOTS = 20


def fit(u: Array, roots: Array, prior: Prior) -> Plan:
    """The best of a few regressions, or an empty plan if none is worthwhile."""
    if len(roots) < LEAST_ROOTS or not roots.std(axis=0).all():
        return {}
    best, least = {}, WORTHWHILE
    positive = np.isfinite(prior.lower) & (prior.upper == np.inf)
    for degree in (1, 2) if _width(u.shape[1], 2) <= len(roots) / 3 else (1,):
        features = _features(u, degree)
        left, singular, right = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
        for logged in (np.zeros(prior.dim, bool), positive):
            target = np.log(roots - np.where(logged, prior.lower, 0.0), where=logged, out=roots.copy())
            centred = target - target.mean(axis=0)
            for penalty in PENALTIES * len(roots):
                shrink = singular**2 / (singular**2 + penalty)
                leverage = left**2 @ shrink + 1 / len(roots)
                errors = (centred - (left * shrink) @ (left.T @ centred)) / (1 - leverage)[:, None]
                error = (np.abs(errors).mean(axis=0) / np.abs(centred).mean(axis=0)).mean()
                if error < least:
                    coefficients = (centred.T @ left * singular / (singular**2 + penalty)) @ right
                    offset = target.mean(axis=0) - coefficients @ features.mean(axis=0)
                    least = error
                    best = {
                        "degree": degree,
                        "logged": logged,
                        "coefficients": coefficients,
                        "offset": offset,
                    }
    if best:
        low, high = roots.min(axis=0), roots.max(axis=0)
        best["low"] = np.maximum(2 * low - high, low - 0.9 * (low - prior.lower))
        best["high"] = np.minimum(2 * high - low, high + 0.9 * (prior.upper - high))
    return best


def predict(plan: Plan, u: Array, prior: Prior) -> Array:
    starts = apply_matrix(plan["coefficients"], _features(u, plan["degree"])) + plan["offset"]
    for column in np.flatnonzero(plan["logged"]):
        starts[:, column] = prior.lower[column] + np.exp(np.minimum(starts[:, column], 700.0))
    return np.clip(starts, plan["low"], plan["high"])


def _features(u: Array, degree: int) -> Array:
    scores = special.ndtri(u)
    if degree == 1:
        return scores
    first, second = np.triu_indices(u.shape[1])
    return np.concatenate([scores, scores[:, first] * scores[:, second]], axis=1)


def _width(dim: int, degree: int) -> int:
    return dim if degree == 1 else dim * (dim + 3) // 2
