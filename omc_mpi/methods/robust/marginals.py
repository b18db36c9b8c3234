"""A stand-in for the prior of some of the parameters, whose true marginal density a joint prior does not give.

It bounds searches and serves as a proposal. Weights always use the true prior.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array

EDGE_LEVELS = special.ndtr(np.linspace(-6, 6, 241))


@lru_cache(maxsize=16)
def marginal_prior(prior: Prior, columns: tuple[int, ...]) -> Prior:
    if len(columns) == prior.dim:
        return prior
    edges = prior.quantiles(EDGE_LEVELS)
    return Prior({prior.names[at]: _Histogram(edges[:, at], prior.lower[at], prior.upper[at]) for at in columns})


class _Histogram:
    """Uniform between a marginal's quantiles."""

    def __init__(self, edges: Array, lower: float, upper: float) -> None:
        self._support = lower, upper
        usable = np.isfinite(edges)
        self._edges, first = np.unique(edges[usable], return_index=True)
        levels = EDGE_LEVELS[usable][first]
        self._levels = (levels - levels[0]) / (levels[-1] - levels[0])
        heights = np.log(np.diff(self._levels)) - np.log(np.diff(self._edges))
        self._log_heights = np.concatenate([[-np.inf], heights, [-np.inf]])

    def support(self) -> tuple[float, float]:
        return self._support

    def ppf(self, q: Array) -> Array:
        return np.interp(q, self._levels, self._edges)

    def logpdf(self, x: Array) -> Array:
        return self._log_heights[np.searchsorted(self._edges, x)]
