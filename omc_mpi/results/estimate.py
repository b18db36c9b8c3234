"""The weighted particles of a run, and what is known about them: a `Posterior` without its files and plots."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from omc_mpi.errors import InputError
from omc_mpi.numerics import weights as weighting
from omc_mpi.numerics.arrays import Array

PRIOR_LEVELS = (np.arange(200) + 0.5) / 200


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

    def mean(self) -> Array:
        return np.average(self.theta, axis=0, weights=self.weights)

    def std(self) -> Array:
        return np.sqrt(np.average((self.theta - self.mean()) ** 2, axis=0, weights=self.weights))

    def cov(self) -> Array:
        """The weighted covariance matrix, whose diagonal is `std() ** 2`."""
        return np.atleast_2d(np.cov(self.theta, rowvar=False, aweights=self.weights, ddof=0))

    def quantile(self, q: ArrayLike) -> Array:
        """Weighted quantiles: the shape of `q`, then one entry per parameter."""
        levels = np.asarray(q, float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"Quantiles lie between 0 and 1, such as 0.975, not {q!r}.")
        return weighting.weighted_quantiles(self.theta, self.weights, levels)

    def resample(self, draws: int | None = None, seed: int = 0) -> Array:
        """Equally weighted draws; about ESS of them unless told."""
        count = max(1, round(self.ess)) if draws is None else draws
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"draws must be a positive whole number, not {draws!r}.")
        return self.theta[weighting.resample(self.weights, count, np.random.default_rng(seed))]
