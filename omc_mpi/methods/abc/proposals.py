"""What a round draws θ from. Each is fitted on rank 0 and travels in the round's plan."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.inference.mixture import Normals
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, row_dot
from omc_mpi.numerics.weights import resample

WIDENING = 2.0  # Beaumont et al. (2009): a kernel has twice the variance of the population.
PLAIN_SHARE = 0.5
"""Of aw-smc's draws, which are made as in smc. Its own kernels so seldom propose the tails that their weights are
huge, and the ESS is too high in the runs that miss them."""
MOST_PARENTS = 8192  # A weight costs one term per parent, so larger populations are thinned. The weights stay exact.
TERMS_AT_ONCE = 2**14


@dataclass(frozen=True)
class Parents:
    """The last population, from which each draw takes an independent normal step in each parameter."""

    parents: Array  # (n, Dθ)
    chances: Array  # (kinds of step, n), which sum to 1.
    widths: Array  # (kinds of step, Dθ)

    @staticmethod
    def thinned(theta: Array, chances: Array, widths: Array) -> "Parents":
        if len(theta) > MOST_PARENTS:
            overall = chances.sum(axis=0)
            kept, copies = np.unique(resample(overall, MOST_PARENTS, np.random.default_rng(0)), return_counts=True)
            theta = theta[kept]
            chances = chances[:, kept] / overall[kept] * copies / MOST_PARENTS
        return Parents(theta, chances, widths)


class Kernels:
    """A mixture component, whose density is known up to a constant and so stands alone.

    The published samplers draw parent and step again whenever they leave the prior. Cutting each kernel to its
    bounds, and choosing parents in proportion to what is left of it, gives the same law without the loop.
    """

    def __init__(self, fit: Parents, prior: Prior) -> None:
        self._parents = fit.parents
        self._chances = fit.chances
        self._widths = fit.widths
        self._below = special.ndtr((prior.lower - self._parents) / self._widths[:, None])
        self._inside = special.ndtr((prior.upper - self._parents) / self._widths[:, None]) - self._below
        self._edges = np.cumsum(self._chances * self._inside.prod(axis=2))

    def draw(self, uniform: Array, spare: Array) -> Array:
        kind, parent = np.divmod(np.searchsorted(self._edges, spare * self._edges[-1]), len(self._parents))
        step = special.ndtri(self._below[kind, parent] + self._inside[kind, parent] * uniform)
        return self._parents[parent] + self._widths[kind] * step

    def log_density(self, points: Array) -> Array:
        heights = self._chances * (self._widths[0] / self._widths).prod(axis=1, keepdims=True)
        return np.log(sum(self._sum(points, *kind) for kind in zip(heights, self._widths, strict=True)))

    def _sum(self, theta: Array, heights: Array, width: Array) -> Array:
        """Of the parents' kernels, a few rows at a time, so that no particles-by-parents array is ever held."""
        origin = self._parents[0]
        unit = np.sqrt(2) * width
        parents = np.ascontiguousarray(((self._parents - origin) / unit).T)
        points = (theta - origin) / unit
        sums = np.empty(len(theta))
        rows = max(1, TERMS_AT_ONCE // len(self._parents))
        for first in range(0, len(theta), rows):
            some = points[first : first + rows]
            exponent = np.zeros((len(some), len(self._parents)))
            for own, theirs in zip(some.T, parents, strict=True):
                exponent -= np.square(own[:, None] - theirs)
            sums[first : first + rows] = (np.exp(exponent) * heights).sum(axis=1)
        return sums


def fitted_normal(theta: Array, weights: Array, prior: Prior) -> Normals:
    centre, spread = moments(theta, weights, prior.scale)
    standard = (theta - centre) / spread
    # Shrinking the correlations keeps the matrix sound when particles are few.
    shrink = min(1.0, prior.dim * np.square(weights).sum())
    correlation = (1 - shrink) * np.einsum("n,ni,nj->ij", weights, standard, standard) + shrink * np.eye(prior.dim)
    return Normals(centre[None], np.sqrt(WIDENING) * spread[:, None] * np.linalg.cholesky(correlation))


def population_kernels(theta: Array, weights: Array, prior: Prior) -> Parents:
    """Beaumont et al. (2009)."""
    return Parents.thinned(theta, weights[None], np.sqrt(WIDENING) * moments(theta, weights, prior.scale)[1][None])


def adaptive_kernels(theta: Array, weights: Array, residuals: Array, prior: Prior) -> Parents:
    """Bonassi and West (2015): favour the parents whose statistics fell near the data.

    The kernels in θ and in the statistics have the rule-of-thumb bandwidth for the two together.
    """
    count, statistics = residuals.shape
    bandwidth = count ** (-1 / (prior.dim + statistics + 4))
    standard = residuals / (bandwidth * moments(residuals, weights, np.full(statistics, np.inf))[1])
    chances = special.softmax(np.log(weights) - 0.5 * row_dot(standard, standard))
    widths = np.outer([np.sqrt(WIDENING), bandwidth], moments(theta, weights, prior.scale)[1])
    return Parents.thinned(theta, np.stack([PLAIN_SHARE * weights, (1 - PLAIN_SHARE) * chances]), widths)


def moments(values: Array, weights: Array, fallback: Array) -> tuple[Array, Array]:
    """Each column's weighted mean and sd; `fallback` is the sd of a column whose values are all alike."""
    mean = np.einsum("n,ni->i", weights, values)
    spread = np.sqrt(np.einsum("n,ni->i", weights, np.square(values - mean)))
    return mean, np.where((np.ptp(values, axis=0) > 0) & (spread > 0), spread, fallback)
