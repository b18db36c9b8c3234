"""Predicting a u-vector's root from the pilot's, by ridge regression (Hoerl and Kennard 1970) on its normal scores.

A prediction is only a start: the search still ends at the u-vector's own root, so the weights are unchanged.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, apply_matrix
from omc_mpi.optimizers.base import TOWARDS_BOUND

ROOT_PENALTIES = np.logspace(-6, 1, 15)  # For each root.
WORTHWHILE_ERROR = 0.7  # Left out in turn, and relative to the roots' spread. Below it this beats one fixed start.
LEAST_ROOTS = 20
ROOTS_PER_TERM = 3  # For a quadratic fit.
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
    best = None
    least_error = WORTHWHILE_ERROR
    for error, predictor in _regressions(u, roots, prior):
        if error < least_error:
            best = predictor
            least_error = error
    return best


def _regressions(u: Array, roots: Array, prior: Prior) -> Iterator[tuple[float, Predictor]]:
    """Each with its error."""
    low, high = _bounds(roots, prior)
    quadratic_terms = u.shape[1] * (u.shape[1] + 3) // 2
    bounded_below = np.isfinite(prior.lower) & (prior.upper == np.inf)
    for degree in (1, 2) if quadratic_terms <= len(roots) / ROOTS_PER_TERM else (1,):
        ridge = _RootRidge(_features(u, degree))
        for logged in (np.zeros(prior.dim, bool), bounded_below):
            target = np.log(roots - np.where(logged, prior.lower, 0.0), where=logged, out=roots.copy())
            for penalty in ROOT_PENALTIES * len(roots):
                coefficients, offset = ridge.solve(target, penalty)
                yield ridge.error(target, penalty), Predictor(degree, logged, coefficients, offset, low, high)


def _bounds(roots: Array, prior: Prior) -> tuple[Array, Array]:
    """The roots' range, and as much again to each side, short of the prior's bounds."""
    low = roots.min(axis=0)
    high = roots.max(axis=0)
    lowest = np.maximum(2 * low - high, low - TOWARDS_BOUND * (low - prior.lower))
    highest = np.minimum(2 * high - low, high + TOWARDS_BOUND * (prior.upper - high))
    return lowest, highest


class _RootRidge:
    """One decomposition of the features serves every target and penalty."""

    def __init__(self, features: Array) -> None:
        self._mean = features.mean(axis=0)
        self._left, self._singular, self._right = np.linalg.svd(features - self._mean, full_matrices=False)

    def error(self, target: Array, penalty: float) -> float:
        """Of predicting each row from the others, relative to the target's own spread."""
        centred = target - target.mean(axis=0)
        shrinkage = self._singular**2 / (self._singular**2 + penalty)
        leverage = self._left**2 @ shrinkage + 1 / len(target)
        fitted = (self._left * shrinkage) @ (self._left.T @ centred)
        errors = (centred - fitted) / (1 - leverage)[:, None]
        return float((np.abs(errors).mean(axis=0) / np.abs(centred).mean(axis=0)).mean())

    def solve(self, target: Array, penalty: float) -> tuple[Array, Array]:
        """The coefficients and the offset."""
        mean = target.mean(axis=0)
        projected = (target - mean).T @ self._left
        coefficients = (projected * self._singular / (self._singular**2 + penalty)) @ self._right
        return coefficients, mean - coefficients @ self._mean


def _features(u: Array, degree: int) -> Array:
    scores = special.ndtri(u)
    if degree == 1:
        return scores
    first, second = np.triu_indices(u.shape[1])
    return np.concatenate([scores, scores[:, first] * scores[:, second]], axis=1)
