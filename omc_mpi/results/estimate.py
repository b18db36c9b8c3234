"""The weighted particles of a run, and what is known about them: a `Posterior` without its files and plots."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from omc_mpi.errors import InputError
from omc_mpi.numerics import weights as weighting
from omc_mpi.numerics.arrays import Array

PRIOR_LEVELS = (np.arange(200) + 0.5) / 200
LARGEST_WHOLE = 2.0**40
"""Far enough below 2⁵³, from where every float is a whole number."""


class Round(NamedTuple):
    epsilon: float
    accepted: int
    ess: float
    simulations: int


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Estimate:
    """Arrays have one row per point. Every u-vector has a row, and more if it gives several points."""

    names: tuple[str, ...]
    theta: Array
    weights: Array
    """Sum to 1; 0 for a rejected point. Pareto-smoothed if the run asked for that."""
    log_weights: Array
    """Raw and not normalised."""
    index: Array
    """Which u-vector gave the point."""
    distance: Array
    status: Array
    particle_simulations: Array
    """What the u-vector cost, on its first row."""
    observed: Array
    statistic_names: tuple[str, ...] | None
    scale: Array | None = None
    """The model's, which gives ε its units."""
    prior_quantiles: Array
    """One column per parameter, at levels 0.0025, 0.0075, ..., 0.9975."""
    rounds: tuple[Round, ...]
    ess: float
    simulations: int
    derivatives: int
    """Calls of the model's own Jacobians, which `simulations` does not include."""
    failures: int
    pareto_k: float
    log_evidence: float | None
    complete: bool
    warnings: tuple[str, ...]
    truth: Array | None = None
    """The parameters' values, where the model knows them."""
    predictive: Array | None = None
    """`(N, Dy)`: the statistics of new simulations at draws from the posterior. A failed one is a row of NaN."""
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def epsilon(self) -> float:
        return self.rounds[-1].epsilon

    @property
    def log_evidence_error(self) -> float | None:
        """The Monte Carlo standard error of `log_evidence`, as for independent u-vectors; NaN if there is only one."""
        if self.log_evidence is None:
            return None
        _, owners = np.unique(self.index, return_inverse=True)
        shares = np.bincount(owners, weighting.normalise(self.log_weights))
        return float(shares.std(ddof=1) * math.sqrt(len(shares))) if len(shares) > 1 else math.nan

    def mean(self) -> Array:
        return np.average(self.theta, axis=0, weights=self.weights)

    def std(self) -> Array:
        return np.sqrt(np.average((self.theta - self.mean()) ** 2, axis=0, weights=self.weights))

    def cov(self) -> Array:
        """The weighted covariance matrix, whose diagonal is `std() ** 2`."""
        return np.atleast_2d(np.cov(self.theta, rowvar=False, aweights=self.weights, ddof=0))

    def quantile(self, q: ArrayLike) -> Array:
        """Weighted quantiles: the shape of `q`, then one entry per parameter. A discrete one's are whole numbers."""
        levels = np.asarray(q, float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"Quantiles lie between 0 and 1, such as 0.975, not {q!r}.")
        columns = zip(self.theta.T, whole_numbers(self), strict=True)
        return np.stack([quantiles(column, self.weights, levels, whole) for column, whole in columns], axis=-1)

    def resample(self, draws: int | None = None, seed: int = 0, *, distinct: bool = False) -> Array:
        """Equally weighted draws; about ESS of them unless told.

        Args:
            draws: How many. More than the ESS are no more precise than the particles.
            seed: The same seed gives the same draws.
            distinct: Draw from a smooth density that is fitted to the particles, so that no draw repeats. Draws stay
                within the particles' range, but may cross a constraint by a little.
        """
        count = max(1, round(self.ess)) if draws is None else draws
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"draws must be a positive whole number, not {draws!r}.")
        rng = np.random.default_rng(seed)
        if not distinct:
            return self.theta[weighting.resample(self.weights, count, rng)]
        from omc_mpi.results import smoothing

        if self.ess < (least := smoothing.least_particles(len(self.names))):
            raise InputError(
                f"An ESS of {self.ess:.0f} is too low to fit distinct draws to: it takes {least}. Extend the run with "
                "more --particles or --budget."
            )
        return smoothing.distinct_draws(self.theta, self.weights, self.index, whole_numbers(self), count, rng)


def whole_numbers(posterior: Estimate) -> Array:
    """Which parameters are discrete. The points of a continuous one are never all whole numbers."""
    points = posterior.theta[posterior.weights > 0]
    return np.asarray(((points == points.round()) & (np.abs(points) < LARGEST_WHOLE)).all(axis=0))


def quantiles(values: Array, weights: Array, levels: Array, whole: bool) -> Array:
    """Of one parameter. Whole numbers are not interpolated, since nothing lies between them."""
    if not whole:
        return weighting.weighted_quantiles(values[:, None], weights, levels)[..., 0]
    kept = weights > 0
    return np.asarray(np.quantile(values[kept], levels.clip(0, 1), weights=weights[kept], method="inverted_cdf"))
