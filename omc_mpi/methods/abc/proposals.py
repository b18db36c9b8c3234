"""What a round draws θ from. Each is fitted on rank 0, travels as a plan, and is rebuilt on every rank."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg, special

from omc_mpi.model.model import Model
from omc_mpi.model.priors.distributions import LOG_ROOT_TWO_PI
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, Plan, apply_matrix, row_dot
from omc_mpi.numerics.weights import resample

WIDENING = 2.0
"""Beaumont et al. (2009): a kernel has twice the variance of the population."""
PLAIN_SHARE = 0.5
"""Of aw-smc's draws, which are made as in smc. Its own kernels so seldom propose the tails that their weights are
huge, and the ESS is too high in the runs that miss them."""
MOST_PARENTS = 8192
"""A weight costs one term per parent, so larger populations are thinned. The weights stay exact."""
TERMS_AT_ONCE = 2**14
PRIOR_SHARE = 0.1
"""Of a fitted normal proposal's draws. It bounds the weights, whatever the fit has missed."""


class Proposal(Protocol):
    def draw(self, uniforms: Array) -> Array:
        """θ for each row of Dθ + 1 uniform numbers."""

    def log_density(self, theta: Array) -> Array:
        """Up to a constant, inside the prior's support."""


@dataclass(frozen=True)
class Given:
    """The prior itself, or the model's own proposal."""

    distribution: Prior

    def draw(self, uniforms: Array) -> Array:
        return self.distribution.from_unit(uniforms[:, 1:])

    def log_density(self, theta: Array) -> Array:
        return self.distribution.log_density(theta)


class FittedNormal:
    """One normal distribution about the last population, mixed with the prior."""

    @staticmethod
    def fit(theta: Array, weights: Array, prior: Prior) -> Plan:
        centre, spread = moments(theta, weights, prior.scale)
        standard = (theta - centre) / spread
        # Shrinking the correlations keeps the matrix sound when particles are few.
        doubt = min(1.0, prior.dim * np.square(weights).sum())
        correlation = (1 - doubt) * np.einsum("n,ni,nj->ij", weights, standard, standard) + doubt * np.eye(prior.dim)
        root = np.sqrt(WIDENING) * spread[:, None] * np.linalg.cholesky(correlation)
        whitening = linalg.solve_triangular(root, np.eye(prior.dim), lower=True)
        return {"proposal": "normal", "centre": centre, "root": root, "whitening": whitening}

    def __init__(self, plan: Plan, prior: Prior) -> None:
        self._centre, self._root, self._whitening = plan["centre"], plan["root"], plan["whitening"]
        self._prior = prior

    def draw(self, uniforms: Array) -> Array:
        theta = self._centre + apply_matrix(self._root, special.ndtri(uniforms[:, 1:]))
        defensive = uniforms[:, 0] < PRIOR_SHARE
        if defensive.any():
            theta[defensive] = self._prior.from_unit(uniforms[defensive, 1:])
        return theta

    def log_density(self, theta: Array) -> Array:
        white = apply_matrix(self._whitening, theta - self._centre)
        normal = -0.5 * row_dot(white, white) - (np.log(np.diag(self._root)) + LOG_ROOT_TWO_PI).sum()
        return np.logaddexp(np.log1p(-PRIOR_SHARE) + normal, np.log(PRIOR_SHARE) + self._prior.log_density(theta))


class Kernels:
    """A parent from the last population, moved by an independent normal step in each parameter.

    The published samplers draw parent and step again whenever they leave the prior. Cutting each kernel to its
    bounds, and choosing parents in proportion to what is left of it, gives the same law without the loop.
    """

    @staticmethod
    def fit(theta: Array, chances: Array, widths: Array) -> Plan:
        """Each kind of step has a row of `widths`, and a row of `chances` with one for each particle. They sum to 1."""
        if len(theta) > MOST_PARENTS:
            overall = chances.sum(axis=0)
            kept, copies = np.unique(resample(overall, MOST_PARENTS, np.random.default_rng(0)), return_counts=True)
            theta, chances = theta[kept], chances[:, kept] / overall[kept] * copies / MOST_PARENTS
        return {"proposal": "kernels", "parents": theta, "chances": chances, "widths": widths}

    def __init__(self, plan: Plan, prior: Prior) -> None:
        self._parents, self._chances, self._widths = plan["parents"], plan["chances"], plan["widths"]
        self._below = special.ndtr((prior.lower - self._parents) / self._widths[:, None])
        self._inside = special.ndtr((prior.upper - self._parents) / self._widths[:, None]) - self._below
        self._edges = np.cumsum(self._chances * self._inside.prod(axis=2))

    def draw(self, uniforms: Array) -> Array:
        kind, parent = np.divmod(np.searchsorted(self._edges, uniforms[:, 0] * self._edges[-1]), len(self._parents))
        step = special.ndtri(self._below[kind, parent] + self._inside[kind, parent] * uniforms[:, 1:])
        return self._parents[parent] + self._widths[kind] * step

    def log_density(self, theta: Array) -> Array:
        heights = self._chances * (self._widths[0] / self._widths).prod(axis=1, keepdims=True)
        return np.log(sum(self._sum(theta, *kind) for kind in zip(heights, self._widths, strict=True)))

    def _sum(self, theta: Array, heights: Array, width: Array) -> Array:
        """Of the parents' kernels, a few rows at a time, so that no particles-by-parents array is ever held."""
        origin, unit = self._parents[0], np.sqrt(2) * width
        parents, points = np.ascontiguousarray(((self._parents - origin) / unit).T), (theta - origin) / unit
        sums = np.empty(len(theta))
        rows = max(1, TERMS_AT_ONCE // len(self._parents))
        for first in range(0, len(theta), rows):
            some = points[first : first + rows]
            exponent = np.zeros((len(some), len(self._parents)))
            for own, theirs in zip(some.T, parents, strict=True):
                exponent -= np.square(own[:, None] - theirs)
            sums[first : first + rows] = (np.exp(exponent) * heights).sum(axis=1)
        return sums


def rebuild(plan: Plan, model: Model) -> Proposal:
    match plan["proposal"]:
        case "kernels":
            return Kernels(plan, model.prior)
        case "normal":
            return FittedNormal(plan, model.prior)
        case "model" if model.proposal is not None:
            return Given(model.proposal)
        case _:
            return Given(model.prior)


def population_kernels(theta: Array, weights: Array, prior: Prior) -> Plan:
    """Beaumont et al. (2009)."""
    spread = moments(theta, weights, prior.scale)[1]
    return Kernels.fit(theta, weights[None], np.sqrt(WIDENING) * spread[None])


def adaptive_kernels(theta: Array, weights: Array, residuals: Array, prior: Prior) -> Plan:
    """Bonassi and West (2015): favour the parents whose statistics fell near the data.

    The kernels in θ and in the statistics have the rule-of-thumb bandwidth for the two together.
    """
    count, statistics = residuals.shape
    bandwidth = count ** (-1 / (prior.dim + statistics + 4))
    standard = residuals / (bandwidth * moments(residuals, weights, np.full(statistics, np.inf))[1])
    chances = special.softmax(np.log(weights) - 0.5 * row_dot(standard, standard))
    widths = np.outer([np.sqrt(WIDENING), bandwidth], moments(theta, weights, prior.scale)[1])
    return Kernels.fit(theta, np.stack([PLAIN_SHARE * weights, (1 - PLAIN_SHARE) * chances]), widths)


def moments(values: Array, weights: Array, fallback: Array) -> tuple[Array, Array]:
    """Each column's weighted mean and sd; `fallback` is the sd of a column whose values are all alike."""
    mean = np.einsum("n,ni->i", weights, values)
    spread = np.sqrt(np.einsum("n,ni->i", weights, np.square(values - mean)))
    return mean, np.where((np.ptp(values, axis=0) > 0) & (spread > 0), spread, fallback)
