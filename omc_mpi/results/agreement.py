"""Whether a weighted sample agrees with a right answer: a test of the posterior and of its ESS at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.results.estimate import Estimate

KS_FACTOR = 2.2
"""Independent draws pass this limit with probability 1 - 2 exp(-2 · 2.2²), or 99.99%, on each marginal."""


@dataclass(frozen=True)
class Reference:
    cdfs: Sequence[Callable[[Array], Array]]
    """One per parameter."""
    size: float = np.inf
    """The effective size of the sample behind it; infinite for a formula."""

    @staticmethod
    def from_draws(draws: Array, weights: Array | None = None) -> "Reference":
        weights = np.full(len(draws), 1 / len(draws)) if weights is None else weights / weights.sum()
        return Reference([_empirical(column, weights) for column in draws.T], 1 / np.square(weights).sum())

    @staticmethod
    def from_density(grids: Sequence[Array], density: Array) -> "Reference":
        """From an unnormalised density on a fine grid, with one axis per parameter."""
        cdfs = []
        for axis, grid in enumerate(grids):
            marginal = density
            for other in reversed(range(len(grids))):
                if other != axis:
                    marginal = np.trapezoid(marginal, grids[other], axis=other)
            mass = np.concatenate([[0], np.cumsum(np.diff(grid) * (marginal[1:] + marginal[:-1]))])
            cdfs.append(_interpolated(grid, mass / mass[-1]))
        return Reference(cdfs)


def ks_distances(theta: Array, weights: Array, reference: Reference) -> Array:
    """The weighted Kolmogorov-Smirnov distance of each marginal."""
    theta, weights = theta[weights > 0], weights[weights > 0] / weights.sum()
    distances = []
    for column, cdf in zip(theta.T, reference.cdfs, strict=True):
        order = np.argsort(column)
        after = np.cumsum(weights[order])
        below, at = cdf(np.nextafter(column[order], -np.inf)), cdf(column[order])
        distances.append(max((after - at).max(), (below - after + weights[order]).max()))
    return np.array(distances)


def disagreement(posterior: Estimate, reference: Reference) -> float:
    """The largest KS distance over its limit, 2.2 · sqrt(1/ESS + 1/N). Below 1, they agree."""
    limit = KS_FACTOR * np.sqrt(1 / posterior.ess + 1 / reference.size)
    return float(ks_distances(posterior.theta, posterior.weights, reference).max() / limit)


def _empirical(values: Array, weights: Array) -> Callable[[Array], Array]:
    order = np.argsort(values)
    steps = np.concatenate([[0], np.cumsum(weights[order])])
    return lambda x: steps[np.searchsorted(values[order], x, "right")]


def _interpolated(grid: Array, mass: Array) -> Callable[[Array], Array]:
    return lambda x: np.interp(x, grid, mass)
