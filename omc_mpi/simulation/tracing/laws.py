"""The distributions behind NumPy's draws: each one's quantile at a normal score, and its log density or mass.

They take NumPy's own parameters. Scores keep both tails accurate, where a uniform number would round to 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import (
    betaincinv,
    betaln,
    gammainccinv,
    gammaincinv,
    i0e,
    log_ndtr,
    ndtr,
    stdtrit,
    xlog1py,
    xlogy,
)

from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.simulation.tracing.counts import FEW_COUNTS, CountQuantile
from omc_mpi.simulation.tracing.densities import log_beta, log_binomial, log_gamma, log_poisson

Formula = Callable[..., Any]
BELOW_ONE = 1 - 2.0**-53
# The quantiles are accurate within these. Beyond them they underflow or lose digits, so NumPy makes the draw.
LEAST_SHAPE = 0.02
LARGEST_SHAPE = 1e9
LARGEST_COUNT = 1e11
LARGEST_URN = 1e9 - 1  # NumPy's limit.
TROUBLED_SHAPE = 1000.0  # SciPy 1.17 inverts the Beta CDF wrongly at just this shape, if the other is above 9000.


@dataclass(frozen=True, eq=False)
class Law:
    quantile: Formula  # (score, *parameters)
    log_density: Formula  # (value, *parameters), inside the support.
    valid: Formula  # (*parameters): where NumPy would not raise.
    support: Formula = lambda *_: (-np.inf, np.inf)
    accurate: Formula = lambda *_: True  # (*parameters), if valid: where the quantile is known to be right.
    discrete: bool = False
    slow: bool = False  # Its quantile comes from scipy.stats, and costs more than steering a draw could gain.

    def accurate_quantiles(self, scores: Array, parameters: list[Array]) -> Array | None:
        """`None` if any draw has parameters that are invalid, or too extreme."""
        if scores.size <= FEW_COUNTS and isinstance(self.quantile, CountQuantile):
            return self._few_counts(self.quantile.of_one, scores, parameters)
        if everywhere(self.valid(*parameters)) and everywhere(self.accurate(*parameters)):
            return self.quantile(scores, *parameters)
        return None

    def _few_counts(self, quantile: Formula, scores: Array, parameters: list[Array]) -> Array | None:
        """Plain numbers are quicker than small arrays."""
        table = np.empty((*scores.shape, len(parameters)))
        for column, parameter in enumerate(parameters):
            table[..., column] = parameter
        counts = []
        for score, row in zip(scores.ravel().tolist(), table.reshape(scores.size, -1).tolist(), strict=True):
            if not (self.valid(*row) and self.accurate(*row)):
                return None
            counts.append(quantile(score, *row))
        return np.array(counts).reshape(scores.shape)

    def log_density_anywhere(self, values: Array, *parameters: Any) -> Array:
        """-inf where a value is impossible, or has no finite density."""
        low, high = self.support(*parameters)
        log_densities = self.log_density(values, *parameters)
        possible = (values >= low) & (values <= high) & (log_densities < np.inf)
        if self.discrete:
            possible &= values == np.floor(values)
        return np.where(possible, log_densities, -np.inf)

    def spread(self, *parameters: Any) -> Any:
        """The change in value over one unit of score, in the middle. It is 1 for counts, and 0 if it is unknown."""
        if self.discrete or self.slow:
            return 1.0
        change = self.quantile(0.5, *parameters) - self.quantile(-0.5, *parameters)
        return np.nan_to_num(np.abs(change))


def everywhere(truths: Any) -> bool:
    return 0 not in np.asarray(truths).tobytes()  # Several times quicker than `all`, for a few entries.


def _exponential(z: Array) -> Array:
    return -log_ndtr(-z)


def _gamma(z: Array, shape: Array) -> Array:
    z, shape = np.broadcast_arrays(z, shape)
    values = np.zeros(z.shape)
    low = (z < 0) & (shape > 0)
    high = (z >= 0) & (shape > 0)
    values[low] = gammaincinv(shape[low], ndtr(z[low]))
    values[high] = gammainccinv(shape[high], ndtr(-z[high]))
    return values


def _beta(z: Array, a: Array, b: Array) -> Array:
    a, b = (shape + 1e-9 * (shape == TROUBLED_SHAPE) for shape in (a, b))
    return betaincinv(a, b, ndtr(z))


def _f(z: Array, top: Array, bottom: Array) -> Array:
    share = _beta(z, top / 2, bottom / 2)
    rest = _beta(-z, bottom / 2, top / 2)
    return share / rest * bottom / top


def _triangular(z: Array, left: Array, mode: Array, right: Array) -> Array:
    rising = left + np.sqrt(ndtr(z) * (right - left) * (mode - left))
    return np.where(rising < mode, rising, right - np.sqrt(ndtr(-z) * (right - left) * (right - mode)))


def _binomial_moments(n: Any, p: Any) -> tuple:
    mean = n * p
    return mean, mean * (1 - p), 1 - 2 * p


def _negative_binomial_moments(n: Any, p: Any) -> tuple:
    mean = n * (1 - p) / p
    return mean, mean / p, 2 / p - 1


def _log_choose(n: Array, k: Array) -> Array:
    return -np.log1p(n) - betaln(n - k + 1, k + 1)


def _stats() -> Any:
    from scipy import stats  # Late: it costs a rank two seconds.

    return stats


def _scaled(quantile: Formula, log_density: Formula) -> Law:
    """A law of a location and a scale, from its standard form."""
    return Law(
        lambda z, loc, scale: loc + scale * quantile(z),
        lambda x, loc, scale: log_density((x - loc) / scale) - np.log(scale),
        lambda loc, scale: _unsigned(scale),
    )


def _unsigned(x: Any) -> Any:
    """NumPy refuses a scale of -0.0."""
    if isinstance(x, float):
        return x >= 0 and math.copysign(1.0, x) > 0
    return (x >= 0) & ~np.signbit(x)


def _within(x: Any, least: Any, most: Any) -> Any:
    return (x >= least) & (x <= most)


def _moderate(shape: Any) -> Any:
    return _within(shape, LEAST_SHAPE, LARGEST_SHAPE)


def _positive(*_: Any) -> tuple[float, float]:
    return 0.0, np.inf


LAWS = {
    "normal": _scaled(lambda z: z, log_normal),
    "laplace": _scaled(lambda z: -np.sign(z) * (np.log(2) + log_ndtr(-np.abs(z))), lambda x: -np.abs(x) - np.log(2)),
    "logistic": _scaled(lambda z: log_ndtr(z) - log_ndtr(-z), lambda x: -np.abs(x) - 2 * np.log1p(np.exp(-np.abs(x)))),
    "gumbel": _scaled(lambda z: -np.log(-log_ndtr(z)), lambda x: -x - np.exp(-x)),
    "standard_t": Law(
        lambda z, df: -np.sign(z) * stdtrit(df, ndtr(-np.abs(z))),
        lambda x, df: -betaln(0.5, df / 2) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(x * x / df),
        lambda df: df > 0,
        accurate=_moderate,
    ),
    "uniform": Law(
        lambda z, low, high: low + (high - low) * np.minimum(ndtr(z), BELOW_ONE),
        lambda x, low, high: 0 * x - np.log(high - low),
        lambda low, high: _unsigned(high - low) & (high - low < np.inf),
        lambda low, high: (low, high),
    ),
    "triangular": Law(
        _triangular,
        lambda x, a, m, b: np.log(2 * np.fmin(np.divide(x - a, m - a), np.divide(b - x, b - m)) / (b - a)),
        lambda left, mode, right: (left <= mode) & (mode <= right) & (left < right),
        lambda left, mode, right: (left, right),
    ),
    "lognormal": Law(
        lambda z, mean, sigma: np.exp(mean + sigma * z),
        lambda x, mean, sigma: log_normal((np.log(x) - mean) / sigma) - np.log(sigma * x),
        lambda mean, sigma: _unsigned(sigma),
        _positive,
    ),
    "exponential": Law(lambda z, s: s * _exponential(z), lambda x, s: -x / s - np.log(s), _unsigned, _positive),
    "rayleigh": Law(
        lambda z, scale: scale * np.sqrt(2 * _exponential(z)),
        lambda x, scale: np.log(x / scale**2) - (x / scale) ** 2 / 2,
        _unsigned,
        _positive,
    ),
    "weibull": Law(
        lambda z, a: _exponential(z) ** (1 / a),
        lambda x, a: np.log(a) + xlogy(a - 1, x) - x**a,
        _unsigned,
        _positive,
        accurate=lambda a: a > 0,
    ),
    "pareto": Law(
        lambda z, a: np.expm1(_exponential(z) / a),
        lambda x, a: np.log(a) - (a + 1) * np.log1p(x),
        lambda a: a > 0,
        _positive,
    ),
    "gamma": Law(
        lambda z, shape, scale: scale * _gamma(z, shape),
        lambda x, shape, scale: log_gamma(x / scale, shape) - np.log(scale),
        lambda shape, scale: _unsigned(shape) & _unsigned(scale),
        _positive,
        accurate=lambda shape, scale: shape <= LARGEST_COUNT,
    ),
    "beta": Law(
        _beta,
        log_beta,
        lambda a, b: (a > 0) & (b > 0),
        lambda a, b: (0.0, 1.0),
        accurate=lambda a, b: _moderate(a) & _moderate(b),
    ),
    "f": Law(
        _f,
        lambda x, m, n: (
            xlogy(m / 2 - 1, m * x / n) - (m + n) / 2 * np.log1p(m * x / n) + np.log(m / n) - betaln(m / 2, n / 2)
        ),
        lambda m, n: (m > 0) & (n > 0),
        _positive,
        accurate=lambda m, n: _moderate(m / 2) & _moderate(n / 2),
    ),
    "wald": Law(
        lambda z, mean, scale: _stats().invgauss.ppf(ndtr(z), mean / scale, scale=scale),
        lambda x, mean, scale: log_normal((x / mean - 1) * np.sqrt(scale / x)) + np.log(scale / x**3) / 2,
        lambda mean, scale: (mean > 0) & (scale > 0),
        _positive,
        accurate=lambda mean, scale: _within(scale / mean, 1e-3, 1e6) & _within(mean, 1e-100, 1e100),
        slow=True,
    ),
    "vonmises": Law(
        lambda z, mu, kappa: (_stats().vonmises.ppf(ndtr(z), kappa) + mu + np.pi) % (2 * np.pi) - np.pi,
        lambda x, mu, kappa: kappa * (np.cos(x - mu) - 1) - np.log(2 * np.pi * i0e(kappa)),
        lambda mu, kappa: _unsigned(kappa),
        lambda mu, kappa: (-np.pi, np.pi),
        accurate=lambda mu, kappa: (abs(mu) <= LARGEST_SHAPE) & _moderate(kappa),
        slow=True,
    ),
    "poisson": Law(
        CountQuantile(lambda special, k, lam: special.pdtr(k, lam), moments=lambda lam: (lam, lam, 1.0)),
        log_poisson,
        lambda lam: (lam >= 0) & (lam < 9e18),
        _positive,
        accurate=lambda lam: lam <= LARGEST_COUNT,
        discrete=True,
    ),
    "binomial": Law(
        CountQuantile(lambda special, k, n, p: special.betainc(n - k, k + 1, 1 - p), _binomial_moments, bounded=True),
        lambda k, n, p: log_binomial(k, n - k, p),
        lambda n, p: (n >= 0) & (p >= 0) & (p <= 1),
        lambda n, p: (0.0, n),
        accurate=lambda n, p: n <= LARGEST_COUNT,
        discrete=True,
    ),
    "negative_binomial": Law(
        CountQuantile(lambda special, k, n, p: special.betainc(n, k + 1, p), _negative_binomial_moments),
        lambda k, n, p: log_beta(p, n, k + 1) + np.log(p / (n + k)),
        lambda n, p: (n > 0) & (p > 0) & (p <= 1) & ((1 - p) * (n + 10 * abs(n) ** 0.5) < 9e18 * p),
        _positive,
        accurate=lambda n, p: n + 1 <= LARGEST_COUNT * p,
        discrete=True,
    ),
    "geometric": Law(
        lambda z, p: np.maximum(np.ceil(log_ndtr(-z) / np.log1p(-p)), 1),
        lambda k, p: np.log(p) + xlog1py(k - 1, -p),
        lambda p: (p > 0) & (p <= 1),
        lambda p: (1.0, np.inf),
        accurate=lambda p: LARGEST_COUNT * p >= 1,
        discrete=True,
    ),
    "hypergeometric": Law(
        lambda z, good, bad, n: _stats().hypergeom.ppf(ndtr(z), good + bad, good, n),
        lambda k, good, bad, n: _log_choose(good, k) + _log_choose(bad, n - k) - _log_choose(good + bad, n),
        lambda good, bad, n: _within(good, 0, LARGEST_URN) & _within(bad, 0, LARGEST_URN) & _within(n, 0, good + bad),
        lambda good, bad, n: (np.maximum(n - bad, 0), np.minimum(n, good)),
        accurate=lambda good, bad, n: good + bad > 0,
        discrete=True,
        slow=True,
    ),
    "integers": Law(
        lambda z, low, high: np.minimum(low + np.floor((high - low) * ndtr(z)), high - 1),
        lambda k, low, high: 0 * k - np.log(high - low),
        lambda low, high: low < high,
        lambda low, high: (low, high - 1),
        discrete=True,
    ),
}


def categorical(chances: Array) -> Law:
    """Of an index. It has no parameters to broadcast, so each call makes its own."""
    edges = np.cumsum(chances)
    return Law(
        lambda z: np.searchsorted(edges, np.minimum(ndtr(z), BELOW_ONE) * edges[-1], "right"),
        lambda k: np.log(chances.take(np.asarray(k, int), mode="clip")),
        lambda: True,
        lambda: (0.0, len(chances) - 1.0),
        discrete=True,
    )


LAW_NAMES = (*LAWS, "choice")
