"""The proposals that all u-vectors share: three fits to the pilot's posterior, and the prior.

A share of every u-vector's draws comes from them, so the weights are unbiased whatever its searches miss.
"""

import numpy as np
from scipy import special

from omc_mpi.methods.robust.marginals import marginal_prior
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, Plan, apply_matrix, row_dot
from omc_mpi.numerics.weights import effective_size

KERNELS, NORMAL, WIDE, PRIOR = range(4)
COMPONENTS = 4
MOST_KERNELS = 64
HIT_OR_MISS_WIDTHS, SURE_WIDTHS = (1.4, 2.8), (1.1, 2.2)
"""Of the normal and the wide component, in the pilot's standard deviations. Draws that mostly miss do best from
the square root of the posterior; those of free parameters, from the posterior itself."""
HALO_WIDTHS = np.array([0.2, 0.55])
"""Small copies of the normal component around a region, for a set that bends away from it or is in scraps."""


def fit(theta: Array, weights: Array, u_index: Array, prior: Prior) -> Plan:
    """The plan of a `Fallback` for these weighted points."""
    dim = prior.dim
    weights = weights / weights.sum()
    # A fit to a few heavy u-vectors would be too narrow, so even them out.
    totals = np.bincount(u_index, weights)
    power = next((p for p in (1.0, 0.5) if effective_size(totals**p / (totals**p).sum()) >= 5 * dim), 0.0)
    weights = weights * totals[u_index] ** (power - 1)
    weights /= weights.sum()
    size = effective_size(np.bincount(u_index, weights))

    mean = weights @ theta
    covariance = (weights * (theta - mean).T) @ (theta - mean)
    doubt = min(1.0, (dim / size) ** 2)
    covariance *= 1 + 4 / size
    covariance += np.diag(doubt * np.diag(covariance) + (1e-9 * prior.scale) ** 2)
    levels = (np.arange(MOST_KERNELS) + 0.5) / MOST_KERNELS
    chosen = np.minimum(np.searchsorted(np.cumsum(weights), levels), len(weights) - 1)
    return {
        "mean": mean,
        "covariance": covariance,
        "kernels": theta[chosen],
        "kernel_u_index": u_index[chosen],
        "bandwidth": 0.8 * min(size, MOST_KERNELS) ** (-1 / (dim + 4)),
    }


def vague(prior: Prior) -> Plan:
    """The plan of a `Fallback` before anything is known."""
    return {
        "mean": prior.median,
        "covariance": np.diag(prior.scale**2),
        "kernels": prior.median[None],
        "kernel_u_index": np.array([-1]),
        "bandwidth": 1.0,
    }


class Fallback:
    """The components' marginals for some of the parameters."""

    def __init__(
        self, plan: Plan, prior: Prior, columns: Array, widths: tuple[float, float] = HIT_OR_MISS_WIDTHS
    ) -> None:
        self.prior = marginal_prior(prior, tuple(columns.tolist()))
        self._mean, self._kernels = plan["mean"][columns], plan["kernels"][:, columns]
        self._kernel_u_index = plan["kernel_u_index"]
        self._widths = np.array([plan["bandwidth"], *widths])
        self._root = np.linalg.cholesky(plan["covariance"][np.ix_(columns, columns)])
        self._whiten = np.linalg.inv(self._root)

    def draw(self, component: Array, uniform: Array) -> Array:
        """One point from each named component. `uniform` has a column per parameter, and one more."""
        kernel = self._kernels[(uniform[:, -1] * len(self._kernels)).astype(int)]
        centre = np.where((component == KERNELS)[:, None], kernel, self._mean)
        width = self._widths[np.minimum(component, WIDE)]
        theta = centre + width[:, None] * apply_matrix(self._root, special.ndtri(uniform[:, :-1]))
        theta[component == PRIOR] = self.prior.from_unit(uniform[component == PRIOR, :-1])
        return theta

    def densities(self, theta: Array, u_index: Array | None = None) -> Array:
        """One column per component. Given `u_index`, a point does not see the kernels of its own u-vector."""
        points = apply_matrix(self._whiten, theta - self._mean)
        densities = np.zeros((len(theta), COMPONENTS))
        for kernel, source in zip(
            apply_matrix(self._whiten, self._kernels - self._mean), self._kernel_u_index, strict=True
        ):
            seen = True if u_index is None else u_index != source
            densities[:, KERNELS] += self._normal(points - kernel, self._widths[KERNELS]) * seen / len(self._kernels)
        for component in (NORMAL, WIDE):
            densities[:, component] = self._normal(points, self._widths[component])
        densities[:, PRIOR] = np.exp(self.prior.log_density(theta))
        return densities

    def draw_halo(self, halo: Array, uniform: Array) -> Array:
        """Offsets from a region's centre."""
        return HALO_WIDTHS[halo, None] * apply_matrix(self._root, special.ndtri(uniform[:, :-1]))

    def halo_densities(self, offset: Array) -> Array:
        points = apply_matrix(self._whiten, offset)
        return np.stack([self._normal(points, width) for width in HALO_WIDTHS], axis=1)

    def _normal(self, whitened: Array, width: float) -> Array:
        log_volume = np.log(np.sqrt(2 * np.pi) * width * np.diag(self._root)).sum()
        return np.exp(-0.5 * row_dot(whitened, whitened) / width**2 - log_volume)
