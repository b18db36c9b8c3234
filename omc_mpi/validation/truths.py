"""Where a calibration draws its true θ: from the prior, or from a smoothed posterior.

Ranks are uniform only in the posterior under the law that the truths came from. So for truths from a posterior,
each inference is reweighted as if that had been its prior.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.errors import InputError
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.intervals import log_normal_mass
from omc_mpi.results.estimate import Estimate, whole_numbers

KERNELS = 200
LEAST_ESS = 20
"""A poorer posterior does not even say where the data lie."""
RIDGE = 1e-6
"""Added to correlations, so that parameters that are tied to each other still have a density."""
LEAST_WHOLE_WIDTH = 0.25
"""Gives each neighbour of a whole number 2% of its kernel, so that a parameter with one value is tested too."""


@dataclass(frozen=True)
class FromPrior:
    prior: Prior

    def draw(self, uniform: Array) -> Array:
        """One θ, from Dθ + 1 uniform numbers."""
        return self.prior.rounded(self.prior.draw(uniform[None, 1:]))[0]

    def log_factor(self, theta: Array) -> Array:
        """The density of the truths over that of the prior, up to a constant."""
        return np.zeros(len(theta))


@dataclass(frozen=True)
class FromPosterior:
    """Normal kernels at draws of a posterior, rounded for discrete parameters."""

    prior: Prior
    centres: Array  # (KERNELS, Dθ)
    widths: Array  # (Dθ,)
    root: Array  # The Cholesky factor of the kernels' correlations, in which discrete parameters stand alone.
    whole: Array

    @staticmethod
    def fitted(posterior: Estimate, prior: Prior) -> "FromPosterior":
        if posterior.names != prior.names:
            raise InputError(
                f"--posterior has the parameters {list(posterior.names)}, but the model has {list(prior.names)}. "
                "Give a posterior of this model."
            )
        for name, values in zip(prior.names, prior.parameters.values, strict=True):
            if values is not None and ((np.diff(values) != 1).any() or values[0] % 1):
                raise InputError(
                    f"--posterior needs the values of {name!r} to be whole numbers in a row. Give the model an index "
                    "of them as its parameter, or leave out --posterior."
                )
        whole, mean, sd = whole_numbers(posterior), posterior.mean(), posterior.std()
        draws = posterior.resample(KERNELS)
        if posterior.ess < LEAST_ESS or not (whole | (sd > 0)).all():
            raise InputError(f"--posterior needs an ESS of {LEAST_ESS} and some spread. Run it with more --particles.")
        if not prior.contains(draws).all():
            raise InputError("--posterior lies partly outside this model's prior. Give a posterior of this model.")
        # Scott's bandwidth; and the centres move inwards so that smoothing adds no variance (Liu and West 2001).
        bandwidth = min(KERNELS, posterior.ess) ** (-1 / (prior.dim + 4))
        centres = np.where(whole, draws, mean + np.sqrt(1 - bandwidth**2) * (draws - mean))
        widths = np.maximum(bandwidth * sd, LEAST_WHOLE_WIDTH * whole)
        inverse = np.divide(1, sd, out=np.zeros(len(sd)), where=~whole)
        correlations = posterior.cov() * inverse * inverse[:, None] + np.diag(np.where(whole, 1.0, RIDGE))
        return FromPosterior(prior, centres, widths, np.linalg.cholesky(correlations), whole)

    def draw(self, uniform: Array) -> Array:
        theta = self.centres[int(uniform[0] * KERNELS)] + self.widths * (self.root @ special.ndtri(uniform[1:]))
        return np.where(self.whole, theta.round(), theta)

    def log_factor(self, theta: Array) -> Array:
        whiten = np.linalg.inv(self.root).T / self.widths[:, None]
        points, density = (theta - self.centres[0]) @ whiten, np.full(len(theta), -np.inf)
        reach = 0.5 / self.widths[self.whole]
        for centre in (self.centres - self.centres[0]) @ whiten:
            offsets = points - centre
            rounded = log_normal_mass(offsets[:, self.whole] - reach, offsets[:, self.whole] + reach).sum(axis=1)
            density = np.logaddexp(density, rounded - np.square(offsets[:, ~self.whole]).sum(axis=1) / 2)
        return density - self.prior.log_density(theta)


Truths = FromPrior | FromPosterior
