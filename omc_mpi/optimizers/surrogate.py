"""One search's Gaussian process, and the point of greatest expected improvement under it.

The process models the residuals, which are smooth at a root, and not the distance, which has a kink there.
"""

import numpy as np
import sklearn
from scipy.special import ndtr
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from omc_mpi.model.priors.prior import NORMAL_IQR, Prior
from omc_mpi.numerics.arrays import Array, row_norm

NEIGHBOURS = 12
"""Per parameter. Only the points nearest the best are fitted, so that the process zooms in on it."""
NUGGET = 1e-10
SURROGATE_CANDIDATES = 128
"""Per parameter, in each pass."""
DOMAIN_TAIL = 1e-6
"""Candidates stay between this quantile of the prior and its opposite, unless the search began beyond."""


class Domain:
    """Coordinates in which the prior is about one unit wide. A half-line is put on a log scale."""

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        self._logged = np.isfinite(prior.lower) != np.isfinite(prior.upper)
        self._edge = np.where(self._logged, np.where(np.isfinite(prior.lower), prior.lower, prior.upper), 0.0)
        self._side = np.where(self._logged & np.isfinite(prior.upper), -1.0, 1.0)
        self._unit = np.ones(prior.dim)
        self._unit = np.ptp(self.inward(prior.quantiles(np.array([0.25, 0.75]))), axis=0) / NORMAL_IQR
        self.ends = self.inward(prior.quantiles(np.array([DOMAIN_TAIL, 1 - DOMAIN_TAIL])))
        self._table = self.inward(prior.quantiles((np.arange(1024) + 0.5) / 1024))

    def inward(self, theta: Array) -> Array:
        offset = self._side * (theta - self._edge)
        return np.log(offset, out=offset, where=self._logged) / self._unit

    def outward(self, point: Array) -> Array:
        offset = point * self._unit
        return self.prior.clip(self._edge + self._side * np.exp(offset, out=offset, where=self._logged))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Points from the prior."""
        return np.take_along_axis(self._table, rng.integers(len(self._table), size=(count, self.prior.dim)), axis=0)


class Surrogate:
    def __init__(self, domain: Domain, theta: Array, residual: Array, rng: np.random.Generator) -> None:
        self._domain = domain
        self._rng = rng
        self._dim = len(theta)
        self._points = domain.inward(theta[None])
        self._residuals = residual[None].copy()
        self._length = 2.0

    def learn(self, theta: Array, residual: Array) -> None:
        self._points = np.vstack([self._points, self._domain.inward(theta)])
        self._residuals = np.vstack([self._residuals, residual])

    def propose(self) -> Array:
        """The θ to simulate next."""
        if len(self._points) <= self._dim:
            # Near the start, which the probe chose to lie in one root's basin.
            return self._domain.outward(self._inside(self._points[0] + 0.2 * self._rng.normal(size=self._dim)))
        with sklearn.config_context(assume_finite=True, skip_parameter_validation=True), np.errstate(all="ignore"):
            return self._domain.outward(self._most_promising())

    def _most_promising(self) -> Array:
        best = self._points[row_norm(self._residuals).argmin()]
        near = np.argsort(row_norm(self._points - best), kind="stable")[: NEIGHBOURS * self._dim]
        points = self._points[near]
        values = _tamed(self._residuals[near])
        process = self._fit(points, values)
        least = row_norm(values).min()

        count = SURROGATE_CANDIDATES * self._dim
        nearby = self._around(best, widest=2.0, narrowest=1e-6, count=count)
        candidates = np.vstack([nearby, self._domain.draw(self._rng, count // 2)])
        choice = candidates[_expected_improvement(process, candidates, least).argmax()]
        nearby = self._around(choice, widest=row_norm(choice - best) / 2, narrowest=1e-2, count=count)
        candidates = np.vstack([choice, nearby])
        return candidates[_expected_improvement(process, candidates, least).argmax()]

    def _fit(self, points: Array, values: Array) -> "_Process":
        """The length scale is tried longer and shorter in turn, and the likelier one is kept."""
        extent = max(float(np.ptp(points, axis=0).max()), 1e-12)
        factor = 3.0 if len(self._points) % 2 else 1 / 3
        lengths = np.clip(self._length * np.array([1.0, factor]), extent / 100, 30 * extent)
        processes = [_Process(points, values, length) for length in np.unique(lengths)]
        process = max(processes, key=lambda each: each.evidence)
        self._length = process.length
        return process

    def _around(self, centre: Array, *, widest: Array | float, narrowest: float, count: int) -> Array:
        """Points at all scales from `widest` down to that share of it."""
        scales = widest * narrowest ** self._rng.random((count, 1))
        return self._inside(centre + scales * self._rng.normal(size=(count, self._dim)))

    def _inside(self, points: Array) -> Array:
        ends = np.vstack([self._domain.ends, self._points[0]])
        return np.clip(points, ends.min(axis=0), ends.max(axis=0))


class _Process:
    """One kernel for all the residuals, each with a mean and an amplitude of its own."""

    def __init__(self, points: Array, values: Array, length: float) -> None:
        self.length = length
        self._mean = values.mean(axis=0)
        self._regressor = GaussianProcessRegressor(Matern(length, nu=2.5), alpha=NUGGET, optimizer=None)
        self._regressor.fit(points, values - self._mean)
        # The amplitudes of greatest likelihood have a closed form, and so has that likelihood.
        variance = ((values - self._mean) * self._regressor.alpha_).mean(axis=0)
        self._amplitude = np.sqrt(np.maximum(variance, 0.0))
        log_amplitude = np.log(self._amplitude[variance > 0]).mean() if (variance > 0).any() else 0.0
        self.evidence = -len(points) * log_amplitude - np.log(np.diag(self._regressor.L_)).sum()

    def predict(self, points: Array) -> tuple[Array, Array]:
        mean, spread = self._regressor.predict(points, return_std=True)
        return mean.reshape(len(points), -1) + self._mean, spread.reshape(len(points), -1) * self._amplitude


def _tamed(residuals: Array) -> Array:
    """Large residuals are shortened, in a way that keeps the order of distances. A miss counts as the worst."""
    distance = row_norm(residuals)
    worked = np.isfinite(distance)
    worst = np.flatnonzero(worked)[distance[worked].argmax()]
    residuals = np.where(worked[:, None], residuals, residuals[worst])
    distance = np.fmin(distance, distance[worst])
    ratio = distance / (2 * np.median(distance[worked]))
    return residuals * (np.arcsinh(ratio) / ratio)[:, None]


def _expected_improvement(process: _Process, points: Array, least: float) -> Array:
    """Of the distance over `least`, taking the distance to be the size of the residual along its mean."""
    mean, spread = process.predict(points)
    distance = np.maximum(row_norm(mean), 1e-300)
    sd = np.maximum(row_norm(spread * mean) / distance, 1e-12 * least)

    def shortfall(level: float) -> Array:
        z = (level - distance) / sd
        return sd * (z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi))

    return np.nan_to_num(shortfall(least) - 2 * shortfall(0.0) + shortfall(-least))
