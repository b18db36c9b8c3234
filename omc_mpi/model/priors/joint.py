"""Priors over several parameters at once.

SciPy's own multivariate densities go through BLAS, whose rounding depends on the number of rows, and none has a
quantile function. So the common ones are worked out here from their arguments, and any other is called row by row.
"""

import hashlib
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from omc_mpi.errors import InputError
from omc_mpi.numerics.arrays import Array, apply_matrix, row_dot
from omc_mpi.numerics.streams import Stream

DRAWS = 2048
"""From which the marginal quantiles of an unknown kind of distribution are read."""
TRIAL_DRAWS = 8
MOST_REDRAWS = 10_000


def joint_size(names: tuple[str, ...], distribution: Any) -> tuple[int, ...]:
    """The shape of what these names stand for. Under one name, a distribution over several numbers is a vector."""
    if len(names) > 1:
        return (len(names),)
    if type(distribution).__name__ == "dirichlet_frozen":
        return (len(distribution.alpha) - 1,)
    size = getattr(distribution, "dim", getattr(distribution, "d", 1))  # `gaussian_kde` calls it d.
    return (int(size),) if isinstance(size, int | np.integer) and size > 1 else ()


def joint_block(names: tuple[str, ...], distribution: Any) -> "Elliptical | Dirichlet | RowByRow":
    try:
        # By name, since importing scipy.stats to ask would cost every rank two seconds.
        match type(distribution).__name__:
            case "multivariate_normal_frozen":
                return Elliptical(len(names), distribution.mean, distribution.cov, math.inf)
            case "multivariate_t_frozen":
                return Elliptical(len(names), distribution.loc, distribution.shape, distribution.df)
            case "dirichlet_frozen":
                return Dirichlet(len(names), distribution.alpha)
            case _:
                return RowByRow(len(names), distribution)
    except InputError as error:
        raise InputError(f"The prior of {', '.join(map(repr, names))} {error}") from None


class Elliptical:
    """A multivariate t, which with infinite `freedom` is the normal."""

    transports = True

    def __init__(self, dim: int, centre: Array, shape: Array, freedom: float) -> None:
        if len(centre) != dim:
            raise InputError(f"has {len(centre)} dimensions. Its key must be a tuple of as many names.")
        self.lower, self.upper = np.full(dim, -np.inf), np.full(dim, np.inf)
        self._centre, self._freedom = np.array(centre, float), float(freedom)
        # Factoring the correlations keeps parameters of very different sizes accurate.
        with np.errstate(all="ignore"):
            self._spread = np.sqrt(np.diagonal(shape))
            correlation = shape / np.outer(self._spread, self._spread)
        if not np.isfinite([*correlation, centre]).all() or np.linalg.eigvalsh(correlation)[0] < 1e-14:
            raise InputError("has no density. Its mean must be finite and its covariance of full rank.")
        self._factor = np.linalg.cholesky(correlation)
        self._whitener = np.linalg.inv(self._factor)
        self._log_volume = np.log(self._spread * np.diagonal(self._factor)).sum()

    def from_unit(self, points: Array) -> Array:
        if self._freedom == math.inf:
            scores = special.ndtri(points)
        else:
            # Given the coordinates before it, each is a wider t with one more degree of freedom.
            scores, squares = np.empty(points.shape), np.full(len(points), self._freedom)
            for column in range(points.shape[1]):
                freedom = self._freedom + column
                scores[:, column] = special.stdtrit(freedom, points[:, column]) * np.sqrt(squares / freedom)
                squares += scores[:, column] ** 2
        return self._centre + self._spread * apply_matrix(self._factor, scores)

    def quantiles(self, levels: Array) -> Array:
        scores = special.ndtri(levels) if self._freedom == math.inf else special.stdtrit(self._freedom, levels)
        return self._centre + self._spread * scores[:, None]

    def log_density(self, theta: Array) -> Array:
        scores = apply_matrix(self._whitener, (theta - self._centre) / self._spread)
        squares, dim, freedom = row_dot(scores, scores), len(self._centre), self._freedom
        if freedom == math.inf:
            return -0.5 * (squares + dim * math.log(2 * math.pi)) - self._log_volume
        constant = math.lgamma((freedom + dim) / 2) - math.lgamma(freedom / 2) - dim / 2 * math.log(freedom * math.pi)
        return constant - (freedom + dim) / 2 * np.log1p(squares / freedom) - self._log_volume

    def contains(self, theta: Array) -> Array | bool:
        return True


class Dirichlet:
    """Shares that sum to one. The last is no parameter, since it is what the others leave."""

    transports = True

    def __init__(self, dim: int, alpha: Array) -> None:
        if len(alpha) != dim + 1:
            raise InputError(
                f"has {len(alpha)} shares that sum to 1, so only {len(alpha) - 1} are free. "
                "Name all but the last, and work that one out in the simulator."
            )
        self.lower, self.upper = np.zeros(dim), np.ones(dim)
        self._alpha = np.array(alpha, float)

    def from_unit(self, points: Array) -> Array:
        """Each share is a beta-distributed part of what the shares before it have left."""
        later = np.cumsum(self._alpha[::-1])[::-1][1:]
        shares = special.betaincinv(self._alpha[:-1], later, points)
        shares[:, 1:] *= np.cumprod(1 - shares, axis=1)[:, :-1]
        return shares * (1 - 2e-16 * len(self._alpha))  # Rounding must leave something for the last.

    def quantiles(self, levels: Array) -> Array:
        return special.betaincinv(self._alpha[:-1], self._alpha.sum() - self._alpha[:-1], levels[:, None])

    def log_density(self, theta: Array) -> Array:
        shares = np.column_stack([theta, self._remainder(theta)])
        constant = special.gammaln(self._alpha.sum()) - special.gammaln(self._alpha).sum()
        return constant + row_dot(np.log(shares), self._alpha - 1)

    def contains(self, theta: Array) -> Array | bool:
        return self._remainder(theta) > 0

    def _remainder(self, theta: Array) -> Array:
        return 1 - np.cumsum(theta, axis=1)[:, -1]


class RowByRow:
    """Any object with `logpdf(θ)`, and either `from_unit(point)` or a way to draw with a seed."""

    def __init__(self, dim: int, distribution: Any) -> None:
        self._distribution, self._dim = distribution, dim
        self.transports = hasattr(distribution, "from_unit")
        if not hasattr(distribution, "logpdf") and hasattr(distribution, "logpmf"):
            raise InputError(
                "is discrete and joint, which is not supported. Give each parameter a discrete prior of its own, "
                "and tie them with the model's constraint."
            )
        if not hasattr(distribution, "logpdf"):
            raise InputError(
                f"is not a distribution: {distribution!r:.80}. Give one from scipy.stats, such as "
                "stats.uniform(0, 1) or stats.multivariate_normal(mean, cov), or one of omc_mpi.priors. "
                "To fix a parameter, give a number or a NumPy array."
            )
        try:
            bounds = distribution.support() if hasattr(distribution, "support") else (-np.inf, np.inf)
            self.lower, self.upper = (np.broadcast_to(np.array(bound, float), dim) for bound in bounds)
            draws = self._draws(TRIAL_DRAWS)
            # A distribution on a sphere or a plane has a density at its draws, but none beside them.
            beside = draws + 1e-4 * np.ptp(draws, axis=0) * Stream(0, "beside").normal(np.arange(len(draws)), dim)
            if not (np.ptp(draws, axis=0).all() and np.any(self.contains(draws) & self.contains(beside))):
                raise ValueError("it has no density around its own draws")
        except Exception as error:
            raise InputError(
                f"is not a usable distribution over {dim} numbers ({type(error).__name__}: {error}). It needs "
                "logpdf(theta), and either from_unit(point) or rvs(random_state=...), each for one θ."
            ) from None

    def from_unit(self, points: Array) -> Array:
        draw = self._distribution.from_unit if self.transports else self._draw_seeded_by
        return np.array([np.reshape(draw(point), self._dim) for point in points.copy()], float).reshape(points.shape)

    def quantiles(self, levels: Array) -> Array:
        return np.quantile(self._sample, levels, axis=0)

    def log_density(self, theta: Array) -> Array:
        densities = np.full(len(theta), -np.inf)
        with np.errstate(all="ignore"):
            for row in np.flatnonzero(((theta > self.lower) & (theta < self.upper)).all(axis=1)):
                densities[row] = np.asarray(self._distribution.logpdf(theta[row].copy())).item()
        return densities - self._log_share

    def contains(self, theta: Array) -> Array | bool:
        return self.log_density(theta) > -np.inf

    @cached_property
    def _sample(self) -> Array:
        return self._draws(DRAWS)

    @cached_property
    def _log_share(self) -> float:
        """Of the distribution's own draws that respect its `support()`. A kernel density spills over its bounds."""
        if self.transports or not np.isfinite([self.lower, self.upper]).any():
            return 0.0
        rng = np.random.default_rng(0)
        return math.log(np.mean([self._within(self._draw(rng)) for _ in range(DRAWS)]))

    def _draws(self, count: int) -> Array:
        return self.from_unit(Stream(0, "joint prior").spread(np.zeros(count), self._dim, np.arange(count)))

    def _draw_seeded_by(self, point: Array) -> Any:
        """A true draw for a uniform point, though nearby points give unrelated draws."""
        rng = np.random.default_rng(int.from_bytes(hashlib.blake2b(point.tobytes(), digest_size=16).digest()))
        for _ in range(MOST_REDRAWS):
            if self._within(draw := self._draw(rng)):
                return draw
        raise ValueError("its draws lie outside its support()")

    def _within(self, draw: Any) -> bool:
        theta = np.reshape(draw, self._dim)
        return not ((theta < self.lower) | (theta > self.upper)).any()

    def _draw(self, rng: np.random.Generator) -> Any:
        if hasattr(self._distribution, "resample"):  # scipy.stats.gaussian_kde
            return self._distribution.resample(1, seed=rng)
        return self._distribution.rvs(random_state=rng)
