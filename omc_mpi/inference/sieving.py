"""Dropping, before they are simulated, most of the draws whose neighbours had little weight.

A smooth proposal spills over the cliffs and corners of a posterior. Keeping a draw with a chance in proportion to the
root mean square of the weight around it gives the most ESS for a simulation. What is kept follows the proposal times
that chance, so the weights stay exact however poor the guess is.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from omc_mpi.inference import fitting
from omc_mpi.inference.mixture import Mixture
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.gaussians import covariance_root
from omc_mpi.numerics.weights import effective_size, normalise

MOST_SIEVED_DIMENSIONS = 6  # In more, the nearest draws are not near.
NEIGHBOURS = 8
LEAST_SIEVE_ESS = 100  # Fewer draws cannot show that a sieve pays.
LEAST_CHANCE = 0.15  # It bounds the growth of a weight.
MEASURED_DRAWS = 2**14  # Of the share that is kept. Its error, of a few in a thousand, is the evidence's too.
WORTH_SIEVING = 1.05  # A gain in ESS per draw. The held-out draws understate it.


@dataclass(frozen=True)
class Sieve:
    proposal: Mixture
    whitening: Array  # (d, d)
    known: KDTree
    squares: Array  # Of the weights that the known draws would have under the proposal, over a typical one.

    def draw(self, candidates: Callable[[Array], tuple[Array, Array]], size: int) -> tuple[Array, Array]:
        """The first so many that are kept, and their log density. A larger `size` begins with the same points.

        `candidates` gives draws from the proposal by their numbers, and a uniform number for each.
        """
        kept_points: list[Array] = []
        log_densities = []
        kept_share = None
        while sum(len(each) for each in kept_points) < size:
            points, lots = candidates(len(kept_points) * MEASURED_DRAWS + np.arange(MEASURED_DRAWS))
            chances = self.chances(points)
            kept_share = kept_share or chances.mean()
            kept = lots < chances
            kept_points.append(points[kept])
            log_densities.append(fitting.log_density(self.proposal, points[kept]) + np.log(chances[kept] / kept_share))
        return np.vstack(kept_points)[:size], np.concatenate(log_densities)[:size]

    def chances(self, points: Array) -> Array:
        """That each is kept."""
        return self._chances_beside(points, self.known.query(points @ self.whitening, NEIGHBOURS)[1])

    def held_out_chances(self, points: Array) -> Array:
        """For the known draws, each judged by the others."""
        return self._chances_beside(points, self.known.query(self.known.data, NEIGHBOURS + 1)[1][:, 1:])

    def _chances_beside(self, points: Array, neighbours: Array) -> Array:
        """The prior's own draws are spared, since they are there to find what all others have missed."""
        prior_share = max(1 - sum(self.proposal.shares), 0.0)
        from_the_prior = prior_share * np.exp(-self.proposal.log_density(points))
        expected = np.sqrt(self.squares[neighbours].mean(axis=1))
        return np.asarray(np.maximum(expected, from_the_prior).clip(LEAST_CHANCE, 1))


def most_candidates(size: int) -> int:
    """That a sieve could look at, to keep so many."""
    return int(2 * size / LEAST_CHANCE) + MEASURED_DRAWS


def sieve_for(proposal: Mixture, points: Array, *, log_target: Array, log_drawn: Array) -> Sieve | None:
    """From earlier draws, with or without weight, and the density that they came from. `None` if it gains little."""
    masses = normalise(log_target - log_drawn)
    if effective_size(masses) < LEAST_SIEVE_ESS:
        return None
    log_proposal = fitting.log_density(proposal, points)
    weights = normalise(log_target - log_proposal)
    weights /= masses @ weights
    whitening = np.linalg.inv(covariance_root((points - masses @ points) * np.sqrt(len(points) * masses)[:, None])).T
    sieve = Sieve(proposal, whitening, KDTree(points @ whitening), np.square(weights))

    chances = sieve.held_out_chances(points)
    kept_share = normalise(log_proposal - log_drawn) @ chances
    gain = 1 / (kept_share * (masses @ (weights / chances)))
    return sieve if gain > WORTH_SIEVING else None
