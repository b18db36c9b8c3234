"""The law of each of several coordinates on its own, as a monotone map from normal scores.

Each is a mixture of as many normal laws as its points bear out, and so may be skewed, heavy-tailed or have two modes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.numerics.weights import effective_size, weighted_quantiles

SUMMARY_LEVELS = special.ndtr(np.linspace(-3, 3, 61))  # The points are summed up by their quantiles between these.
MARGINAL_EM_STEPS = 30
# The quantiles at which the parts of a mixture start, and their sds.
FIRST_PARTS = (((0.5,), (1.0,)), ((0.25, 0.75), (0.8, 0.6)), ((0.1, 0.5, 0.9), (0.8, 0.3, 0.8)))
PART_PENALTY = 4.0  # In log likelihood. Chance gives 1.5 for a part's three numbers.
KNOTS_OF_A_PART = np.linspace(-4, 4, 33)  # In its sds.
LEAST_RISE = 1e-3  # Of the score, from knot to knot.
# Too narrow costs far more than too wide, and most in the first coordinates, which the others follow.
WIDE_SD = 2.5
FIRST_WIDE_SHARE = 0.15
WIDE_SHARE = 0.5  # Shared out among the coordinates, like the next.
PRIOR_SHARE = 0.1


@dataclass(frozen=True)
class Marginal:
    """It is linear between its knots, and beyond them."""

    scores: Array
    values: Array

    def value_at(self, scores: Array) -> Array:
        return _along(self.scores, self.values, scores)[0]

    def score_at(self, values: Array) -> tuple[Array, Array]:
        """Also the log of the value's slope."""
        scores, slopes = _along(self.values, self.scores, values)
        return scores, -np.log(slopes)


@dataclass(frozen=True)
class _Parts:
    shares: Array  # (K, d), like the others.
    means: Array
    sds: Array

    def log_terms(self, values: Array) -> Array:
        """`(n, K, d)`, for `(n, d)` values."""
        return np.log(self.shares / self.sds) + log_normal((values[:, None] - self.means) / self.sds)

    def marginal(self, axis: int, guards: "_Parts") -> Marginal:
        spare = 1 - guards.shares[:, axis].sum()
        shares = np.append(spare * self.shares[:, axis], guards.shares[:, axis])
        means = np.append(self.means[:, axis], guards.means[:, axis])
        sds = np.append(self.sds[:, axis], guards.sds[:, axis])
        values = np.unique(means + sds * KNOTS_OF_A_PART[:, None])
        scores = special.ndtri(special.ndtr((values[:, None] - means) / sds) @ shares)
        distinct = np.unique(np.floor(scores / LEAST_RISE), return_index=True)[1]
        return Marginal(scores[distinct], values[distinct])


def marginals_of(points: Array, weights: Array, *, prior_means: Array, prior_sds: Array) -> tuple[Marginal, ...]:
    """Of coordinates with a mean of about 0 and an sd of about 1."""
    count = effective_size(weights)
    edges = np.concatenate([[0], SUMMARY_LEVELS, [1]])
    values = weighted_quantiles(points, weights, (edges[1:] + edges[:-1]) / 2)
    masses = np.diff(edges)
    fits = []
    for levels, sds in FIRST_PARTS:
        means = values[np.searchsorted(edges, levels)]
        first = _Parts(np.full(means.shape, 1 / len(levels)), means, np.outer(sds, np.ones(points.shape[1])))
        fits.append(_improved(first, values, masses, count))
    merits = [
        count * masses @ special.logsumexp(each.log_terms(values), axis=1) - PART_PENALTY * len(each.shares)
        for each in fits
    ]
    guards = _guards(prior_means, prior_sds)
    return tuple(fits[best].marginal(axis, guards) for axis, best in enumerate(np.argmax(merits, axis=0)))


def _guards(prior_means: Array, prior_sds: Array) -> _Parts:
    """A wide part and the prior's, so that a draw can be far out in one coordinate and still fit in the others."""
    dim = len(prior_means)
    shares = np.outer([WIDE_SHARE, PRIOR_SHARE], np.ones(dim) / dim)
    shares[0, 0] += FIRST_WIDE_SHARE
    return _Parts(shares, np.vstack([np.zeros(dim), prior_means]), np.vstack([np.full(dim, WIDE_SD), prior_sds]))


def _improved(parts: _Parts, values: Array, masses: Array, count: float) -> _Parts:
    """By expectation-maximisation. A part that rests on few points is widened."""
    for _ in range(MARGINAL_EM_STEPS):
        members = special.softmax(parts.log_terms(values), axis=1) * masses[:, None, None] + np.finfo(float).tiny
        shares = members.sum(axis=0)
        means = (members * values[:, None]).sum(axis=0) / shares
        variances = (members * (values[:, None] - means) ** 2).sum(axis=0) / shares
        parts = _Parts(shares, means, np.sqrt(variances + 1 / (1 + count * shares) ** 2))
    return parts


def _along(knots: Array, heights: Array, places: Array) -> tuple[Array, Array]:
    """The heights of a broken line, and its slopes."""
    piece = np.searchsorted(knots[1:-1], places)
    slopes = (np.diff(heights) / np.diff(knots))[piece]
    return heights[piece] + slopes * (places - knots[piece]), slopes
