"""A law in which each score follows only the few others that it is seen to, and has a shape of its own besides.

A full fit in d dimensions takes some d² points, and with fewer its errors grow from draft to draft. But most scores of
a large model are tied only to a few shared ones, such as a scale or a background, and then a few times d will do.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.bending import JITTER, conditional_of, size_of
from omc_mpi.inference.bent import Bent
from omc_mpi.inference.marginals import Marginal, marginals_of
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.weights import effective_size

SPARSE_DIMENSIONS = range(5, 65)  # In fewer, a mixture does as well. In more, the fit is slow.
LEAST_SPARSE_ESS = 30
FREEDOM_PER_DIMENSION = 4


@dataclass(frozen=True)
class Shaped(Bent):
    """What each coordinate does not owe to those before it has a law of its own."""

    marginals: tuple[Marginal, ...]

    @property
    def freedom(self) -> float:
        """The marginals have tails of their own."""
        return super().freedom if self.is_tail else FREEDOM_PER_DIMENSION * len(self.centre)

    def from_white(self, white: Array) -> Array:
        shaped = [each.value_at(scores) for each, scores in zip(self.marginals, white.T, strict=True)]
        return super().from_white(np.column_stack(shaped))

    def to_white(self, within: Array) -> tuple[Array, Array]:
        shaped, log_volume = super().to_white(within)
        white = np.empty(shaped.shape)
        for axis, marginal in enumerate(self.marginals):
            white[:, axis], log_slope = marginal.score_at(shaped[:, axis])
            log_volume = log_volume + log_slope
        return white, log_volume


def can_be_sparse(points: Array, weights: Array) -> bool:
    return points.shape[1] in SPARSE_DIMENSIONS and effective_size(weights) >= LEAST_SPARSE_ESS


def sparse_law(points: Array, weights: Array) -> Shaped:
    count = effective_size(weights)
    centre = weights @ points
    sds = np.sqrt(weights @ (points - centre) ** 2) + JITTER
    standard = (points - centre) / sds
    dim = len(centre)

    def bent_in(order: Array) -> Bent:
        ordered = np.asfortranarray(standard[:, order])
        conditionals = (conditional_of(ordered[:, :end], weights, count, dense=False) for end in range(1, dim + 1))
        return Bent(np.eye(dim), centre, np.diag(sds)[:, order], tuple(conditionals))

    tried = map(bent_in, (np.arange(dim), _most_shared_first(standard, weights)))
    bent = max(tried, key=lambda each: weights @ each.log_density(points) - size_of(each) / count)
    order = bent.factor.argmax(axis=0)
    residual_sds = sds[order] * np.exp([each.log_scale[0] for each in bent.conditionals])
    residuals, _ = bent.to_white(points)
    marginals = marginals_of(residuals, weights, prior_means=-centre[order] / residual_sds, prior_sds=1 / residual_sds)
    return Shaped(bent.frame, centre, bent.factor, bent.conditionals, marginals)


def _most_shared_first(standard: Array, weights: Array) -> Array:
    """By how much each coordinate tells of the others' locations and spreads."""
    sizes = np.abs(standard) - weights @ np.abs(standard)
    sizes /= np.sqrt(weights @ sizes**2) + JITTER
    weighted = weights * standard.T
    told = (weighted @ standard) ** 2 + (weighted @ sizes) ** 2
    np.fill_diagonal(told, 0)
    return np.argsort(-told.sum(axis=1), kind="stable")
