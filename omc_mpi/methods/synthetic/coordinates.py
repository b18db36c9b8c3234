"""z: coordinates in which the prior is about standard normal, so that neither units nor bounds matter to a fit."""

import numpy as np
from scipy import special

from omc_mpi.model.priors.discrete import Discrete
from omc_mpi.model.priors.marginal import Marginal
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import LARGEST_SCORE, Array, log_normal

SCORE_KNOTS = np.linspace(-2.5, 2.5, 11)  # As far out as quantiles that are read off draws can be trusted.
FINE_KNOTS = np.linspace(-5.5, 5.5, 8801)  # For inverting exact quantiles.


class Transported:
    """Through the prior's own map from the unit cube, which makes it exactly standard normal."""

    def __init__(self, prior: Prior) -> None:
        self.prior = prior

    def theta(self, z: Array) -> Array:
        return self.prior.from_unit(special.ndtr(z.clip(-LARGEST_SCORE, LARGEST_SCORE)))

    @staticmethod
    def inverts(prior: Prior) -> bool:
        """Whether it has `scores`, which takes independent parameters."""
        return all(isinstance(block, Marginal | Discrete) for block in prior.parameters.blocks)

    def scores(self, theta: Array) -> Array:
        quantiles = self.prior.quantiles(special.ndtr(FINE_KNOTS))
        columns = zip(theta.T, quantiles.T, strict=True)
        return np.column_stack([np.interp(values, knots, FINE_KNOTS) for values, knots in columns])

    def draw_prior(self, uniform: Array) -> Array:
        return special.ndtri(uniform)

    def log_prior(self, z: Array) -> Array:
        """Under a constraint it is not normalised: the first round draws past it too, and those draws are free."""
        possible = self.prior.contains(self.theta(z)) if self.prior.log_acceptance else True
        return np.where(possible, log_normal(z).sum(axis=1), -np.inf)


class Stretched:
    """For a prior with no such map: each parameter is linear in z between its marginal quantiles at `SCORE_KNOTS`."""

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        self._quantiles = prior.quantiles(special.ndtr(SCORE_KNOTS))
        self._slopes = np.maximum(
            np.diff(self._quantiles, axis=0) / np.diff(SCORE_KNOTS)[:, None], np.finfo(float).tiny
        )
        self._columns = np.arange(prior.dim)

    def theta(self, z: Array) -> Array:
        piece = np.searchsorted(SCORE_KNOTS[1:-1], z)
        return self._quantiles[piece, self._columns] + self._slopes[piece, self._columns] * (z - SCORE_KNOTS[piece])

    def draw_prior(self, uniform: Array) -> Array:
        return self.scores(self.prior.from_unit(uniform))

    def scores(self, theta: Array) -> Array:
        piece = (theta[:, None] > self._quantiles[1:-1]).sum(axis=1)
        return SCORE_KNOTS[piece] + (theta - self._quantiles[piece, self._columns]) / self._slopes[piece, self._columns]

    def log_prior(self, z: Array) -> Array:
        slopes = self._slopes[np.searchsorted(SCORE_KNOTS[1:-1], z), self._columns]
        return self.prior.log_density(self.theta(z)) + np.log(slopes).sum(axis=1)


Coordinates = Transported | Stretched


def coordinates_of(prior: Prior, *, stretched: bool = False) -> Coordinates:
    return Transported(prior) if prior.transports and not stretched else Stretched(prior)
