"""The weighted particles of a run, and what is known about them: a `Posterior` without its files and plots."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from omc_mpi.errors import InputError
from omc_mpi.numerics import weights as weighting
from omc_mpi.numerics.arrays import Array
from omc_mpi.results.data_form import DataForm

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
    """The free parameters. A vector's entries are `NAME[0]`, `NAME[1]`, and so on."""
    theta: Array
    """The points, one column for each parameter. Use them with `weights`, since rejected ones are included."""
    extras: dict[str, Array] = field(default_factory=dict)
    """The model's `keep` and `derived` by name, each with one row for each row of `theta`. Use them with `weights`."""
    weights: Array
    """The points' weights, which sum to 1; 0 for a rejected point. Pareto-smoothed if the run asked for that."""
    log_weights: Array
    """The logs of the weights, neither smoothed nor normalised."""
    index: Array
    """Which u-vector gave the point."""
    distance: Array
    """From each point's simulation to the data, in units of `scale`."""
    status: Array
    """How each point ended, as the codes of the posterior file. 0 is accepted."""
    particle_simulations: Array
    """The simulations that each u-vector cost, on its first row."""
    observed: Array
    """The observed statistics that were fitted, as a flat array."""
    statistic_names: tuple[str, ...] | None
    """Their names, if the model has any."""
    scale: Array | None = None
    """The model's `scale`, which gives ε its units."""
    prior_quantiles: Array
    """The prior's quantiles, for plots, with one column per parameter, at levels 0.0025, 0.0075, ..., 0.9975."""
    rounds: tuple[Round, ...]
    """The `epsilon`, `accepted`, `ess` and `simulations` of each round."""
    ess: float
    """The effective sample size, which is how many independent draws would be as precise."""
    simulations: int
    """Every call of the simulator that the run made."""
    derivatives: int
    """Calls of the model's own Jacobians, which `simulations` does not include."""
    failures: int
    """The simulations that raised an error or gave no finite statistics."""
    pareto_k: float
    """The shape of the weights' tail, or NaN if there is none to fit. Above 0.7, `ess` cannot be trusted."""
    log_evidence: float | None
    """The log of the evidence, for comparing models; `None` if the method gives none."""
    complete: bool
    """False if the run stopped early."""
    warnings: tuple[str, ...]
    """What the run found that may make this posterior wrong, each with what to try."""
    truth: Array | None = None
    """The parameters' values, where the model knows them."""
    predictive: Array | None = None
    """The statistics of new simulations at draws from the posterior, one a row. A failed one is a row of NaN."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The options of the run, among them the `method` that ran."""
    _data_form: DataForm | None = None
    """The shapes and coordinates of the data, for plots."""

    @property
    def epsilon(self) -> float:
        """The tolerance of the last round; 0 for a method that has none."""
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
        """The weighted mean of each parameter."""
        return np.average(self.theta, axis=0, weights=self.weights)

    def mode(self) -> Array:
        """The most probable θ: where the joint density is highest, in the parameters as the priors declare them.

        A Gaussian mixture is fitted to the weighted points, after a logarithm has taken out each parameter's skew, and
        its highest point within their range is found. That takes no simulations, but is a few times less precise than
        `mean`. Discrete parameters get their likeliest values together, and the others their peak given those. With
        an ESS below about ten for each parameter there is no shape to fit, and the others get their medians.
        """
        from omc_mpi.results.peak import highest_point

        return highest_point(self.theta, self.weights, self.index, whole_numbers(self))

    def std(self) -> Array:
        """The weighted standard deviation of each parameter."""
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
        """Equally weighted draws, one a row.

        Args:
            draws: How many; by default about `ess`. More than that add no information.
            seed: The seed of the draws.
            distinct: Let none repeat. If the particles are too few for that, the draws come from a smooth density
                that is fitted to them. They stay within the particles' range, but may cross a constraint by a little.
        """
        if not distinct:
            return self.theta[drawn_rows(self, draws, seed)]
        count = _draw_count(self, draws)
        rng = np.random.default_rng(seed)
        from omc_mpi.results import smoothing

        if self.ess < (least := smoothing.least_particles(len(self.names))):
            raise InputError(
                f"An ESS of {self.ess:.0f} is too low to fit distinct draws to: it takes {least}. Extend the run with "
                "more --particles or --budget."
            )
        return smoothing.distinct_draws(self.theta, self.weights, self.index, whole_numbers(self), count, rng)


def drawn_rows(posterior: Estimate, draws: int | None = None, seed: int = 0) -> Array:
    """The rows that `resample` takes, so that the extras can be drawn together with θ."""
    return weighting.resample(posterior.weights, _draw_count(posterior, draws), np.random.default_rng(seed))


def _draw_count(posterior: Estimate, draws: int | None) -> int:
    count = max(1, round(posterior.ess)) if draws is None else draws
    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"draws must be a positive whole number, not {draws!r}.")
    return count


def whole_numbers(posterior: Estimate) -> Array:
    """Which parameters are discrete. The points of a continuous one are never all whole numbers."""
    return are_whole(posterior.theta[posterior.weights > 0])


def are_whole(points: Array) -> Array:
    """For each entry of a row, whether it is a whole number in every row."""
    return np.asarray(((points == points.round()) & (np.abs(points) < LARGEST_WHOLE)).all(axis=0))


def quantiles(values: Array, weights: Array, levels: Array, whole: bool) -> Array:
    """Of one parameter. Whole numbers are not interpolated, since nothing lies between them."""
    if not whole:
        return weighting.weighted_quantiles(values[:, None], weights, levels)[..., 0]
    kept = weights > 0
    return np.asarray(np.quantile(values[kept], levels.clip(0, 1), weights=weights[kept], method="inverted_cdf"))
