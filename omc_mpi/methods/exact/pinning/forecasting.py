"""Guessing from a point what a search would find there, by a polynomial that is fitted to a few searches."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.numerics.arrays import Array, apply_matrix, row_dot

POINTS_PER_TERM = 1.5
SPARE_POINTS = 2  # At least, from which to tell the error.


@dataclass(frozen=True)
class Forecast:
    centre: Array  # (d,), like the next.
    scale: Array
    degree: int
    coefficients: Array  # (..., terms), with NaN for what too few searches found.
    error: Array  # (...): the typical one, among the fitted points.

    @staticmethod
    def points_needed(dim: int, *, degree: int) -> int:
        return int(POINTS_PER_TERM * _terms(np.zeros((1, dim)), degree).shape[1]) + SPARE_POINTS

    @staticmethod
    def fitted(points: Array, found: Array, *, degree: int) -> "Forecast":
        """`found` is `(n, ...)`, with NaN for what a search did not find."""
        centre = points.mean(axis=0)
        scale = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1.0)
        terms = _terms((points - centre) / scale, degree)
        flat = found.reshape(len(points), -1)
        coefficients = np.full((terms.shape[1], flat.shape[1]), np.nan)
        patterns, pattern = np.unique(np.isnan(flat), axis=1, return_inverse=True)
        for number, rows in enumerate(~patterns.T):
            own = pattern.ravel() == number
            if rows.sum() >= terms.shape[1] + SPARE_POINTS:
                coefficients[:, own] = np.linalg.pinv(terms[rows]) @ flat[np.ix_(rows, own)]
        freedom = np.maximum((~np.isnan(flat)).sum(axis=0) - terms.shape[1], 1)
        error = np.sqrt(np.nansum(np.square(flat - terms @ coefficients), axis=0) / freedom)
        error[np.isnan(coefficients[0])] = np.nan
        return Forecast(
            centre, scale, degree, coefficients.T.reshape(*found.shape[1:], -1), error.reshape(found.shape[1:])
        )

    def at(self, points: Array) -> Array:
        terms = _terms((points - self.centre) / self.scale, self.degree)
        flat = apply_matrix(self.coefficients.reshape(-1, terms.shape[1]), terms)
        return flat.reshape(len(points), *self.error.shape)

    def errors_at(self, points: Array) -> Array:
        """They grow like the first power that the polynomial lacks."""
        offsets = (points - self.centre) / self.scale
        growth = np.maximum(row_dot(offsets, offsets) / len(self.centre), 1) ** ((self.degree + 1) / 2)
        return np.multiply.outer(growth, self.error)


def on_each_scale(values: Array) -> Array:
    """`(n, 3, ...)`: the values, their logarithms and their logits; or NaN. A polynomial often fits one exactly."""
    with np.errstate(all="ignore"):
        scaled = np.stack([values, np.log(values), special.logit(values)], axis=1)
    return np.where(np.isfinite(scaled), scaled, np.nan)


def from_scale(scale: Array, scaled: Array) -> Array:
    """`scale` numbers those of `on_each_scale`."""
    return np.choose(scale, [scaled, np.exp(scaled), special.expit(scaled)])


def _terms(offsets: Array, degree: int) -> Array:
    linear = np.pad(offsets, ((0, 0), (1, 0)), constant_values=1.0)
    if degree == 1:
        return linear
    first, second = np.triu_indices(linear.shape[1])
    return linear[:, first] * linear[:, second]
