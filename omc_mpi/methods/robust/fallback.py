"""The proposals that all u-vectors share: three fits to the pilot's posterior, and the prior.

A share of every u-vector's draws comes from them, so the weights are unbiased whatever its searches miss.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.mixture import Given, Mixture, Normals
from omc_mpi.methods.robust.marginals import marginal_prior
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.weights import effective_size

KERNELS, NORMAL, WIDE, PRIOR = range(4)
MOST_KERNELS = 64
BANDWIDTH = 0.8  # Times the rule of thumb, which is too wide for several modes.
HIT_OR_MISS_WIDTHS = (1.4, 2.8)
SURE_WIDTHS = (1.1, 2.2)
"""Of the normal and the wide component, in the pilot's standard deviations. Draws that mostly miss do best from
the square root of the posterior; those of free parameters, from the posterior itself."""
HALO_WIDTHS = (0.2, 0.55)  # Copies of the normal component around a region, for a set that bends away or is in scraps.
ESS_PER_PARAMETER = 5  # A fit to fewer u-vectors would be too narrow, so their weights are evened out.
COVARIANCE_MARGIN = 4  # The covariance grows by this over the ESS.
NARROWEST = 1e-9  # An sd, in prior scales.


@dataclass(frozen=True)
class PilotFit:
    mean: Array  # (Dθ,)
    covariance: Array
    kernels: Array  # (K, Dθ)
    kernel_u_index: Array  # (K,)
    bandwidth: float

    @staticmethod
    def vague(prior: Prior) -> "PilotFit":
        return PilotFit(prior.median, np.diag(prior.scale**2), prior.median[None], np.array([-1]), 1.0)

    @staticmethod
    def to(theta: Array, weights: Array, u_index: Array, prior: Prior) -> "PilotFit":
        weights = _evened_out(weights / weights.sum(), u_index, least_ess=ESS_PER_PARAMETER * prior.dim)
        size = effective_size(np.bincount(u_index, weights))
        mean = weights @ theta
        covariance = (weights * (theta - mean).T) @ (theta - mean) * (1 + COVARIANCE_MARGIN / size)
        doubt = min(1.0, (prior.dim / size) ** 2)  # Of the correlations.
        covariance += np.diag(doubt * np.diag(covariance) + (NARROWEST * prior.scale) ** 2)
        levels = (np.arange(MOST_KERNELS) + 0.5) / MOST_KERNELS
        chosen = np.minimum(np.searchsorted(np.cumsum(weights), levels), len(weights) - 1)
        bandwidth = BANDWIDTH * min(size, MOST_KERNELS) ** (-1 / (prior.dim + 4))
        return PilotFit(mean, covariance, theta[chosen], u_index[chosen], bandwidth)


class Fallback:
    """The components' marginals for some of the parameters. Each u-vector has shares of its own."""

    def __init__(
        self, fit: PilotFit, prior: Prior, columns: Array, *, widths: tuple[float, float] = HIT_OR_MISS_WIDTHS
    ) -> None:
        root = np.linalg.cholesky(fit.covariance[np.ix_(columns, columns)])
        self._kernel_u_index = fit.kernel_u_index
        self.prior = marginal_prior(prior, tuple(columns.tolist()))
        self._kernels = Normals(fit.kernels[:, columns], root, fit.bandwidth)
        normals = (Normals(fit.mean[None, columns], root, width) for width in widths)
        self._mixture = Mixture((self._kernels, *normals), base=Given(self.prior))
        self.halos = tuple(Normals(np.zeros((1, len(columns))), root, width) for width in HALO_WIDTHS)

    def draw(self, component: Array, uniform: Array) -> Array:
        """One point from each named component. `uniform` has a column per parameter, and one more."""
        return self._mixture.draw(component, uniform[:, :-1], uniform[:, -1])

    def log_densities(self, theta: Array, u_index: Array | None = None) -> Array:
        """One column per component. Given `u_index`, a point does not see the kernels of its own u-vector."""
        hidden = None if u_index is None else u_index[:, None] == self._kernel_u_index
        kernels = self._kernels.log_density(theta, hidden)
        others = (*self._mixture.components[NORMAL:], self._mixture.base)
        return np.column_stack([kernels, *(component.log_density(theta) for component in others)])


def _evened_out(weights: Array, u_index: Array, *, least_ess: float) -> Array:
    """Each u-vector's total is kept, or else cut to its root or made equal, whichever first has this ESS."""
    totals = np.bincount(u_index, weights)
    for power in (1.0, 0.5, 0.0):
        if effective_size(totals**power / (totals**power).sum()) >= least_ess:
            break
    weights = weights * totals[u_index] ** (power - 1)
    return weights / weights.sum()
