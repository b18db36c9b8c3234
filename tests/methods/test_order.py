"""Readings that build on each other, Dirichlet shares and single precision, against closed forms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
from scipy import linalg, signal, special, stats

import omc_mpi
from omc_mpi import InputError, Model
from omc_mpi.methods.exact.pinning import inspection
from omc_mpi.priors import LogNormal, Normal, Uniform
from tests.methods.test_exact import assert_same
from tests.methods.test_pinning import assert_right, exact

norm, poisson = stats.norm, stats.poisson
N = 12
TIMES = np.arange(N)
SCALE = LogNormal(1, 0.7)


@dataclass
class Case:
    simulate: Callable[[float, np.random.Generator], Any]
    likelihood: Callable[[np.ndarray, np.ndarray], np.ndarray]  # Factors, from the data and a column of θ.
    prior: Any = None
    truth: float = 0.6

    def __post_init__(self):
        self.prior = self.prior or Uniform(0, 1)
        self.observed = np.asarray(self.simulate(self.truth, np.random.default_rng(1)), float)
        self.model = Model(lambda theta, rng: self.simulate(float(theta[0]), rng), {"t": self.prior}, self.observed)

    def check(self, posterior):
        assert_right(posterior, self.prior, lambda theta: self.likelihood(self.observed, theta), least_ess=150)


def before(y, lag=1):
    return np.concatenate([np.zeros(lag), y[:-lag]])


def steps(y):
    return y - before(y)


def recursion(update):
    def simulate(t, rng):
        y = [0.0]
        for noise in rng.standard_normal(N):
            y.append(update(t, y[-1], noise))
        return y[1:]

    return simulate


def stationary(t, rng):
    noise = rng.normal(0, 1, N - 1)
    first = rng.normal(0, 1 / np.sqrt(1 - t * t))
    return signal.lfilter([1], [1, -t], np.r_[first, noise])


def garch(t, rng):
    variance = 1.0
    y = []
    for noise in rng.standard_normal(N):
        y.append(np.sqrt(variance) * noise)
        variance = 0.3 + 0.3 * variance + t * y[-1] ** 2
    return y


def garch_likelihood(y, t):
    variances = [np.ones(len(t))]
    for value in y[:-1]:
        variances.append(0.3 + 0.3 * variances[-1] + t[:, 0] * value**2)
    return norm.pdf(y, 0, np.sqrt(variances).T)


def covariance(t):
    return np.exp(-np.square(TIMES[:, None] - TIMES) / (2 * t**2)) + 0.1 * np.eye(N)


def gaussian(y, covariances):
    square = np.linalg.solve(covariances, y) @ y
    return np.exp(-(square + np.linalg.slogdet(2 * np.pi * covariances)[1]) / 2)[:, None]


def moving_average_likelihood(y, t):
    noise = [np.zeros(len(t))]
    for value in y:
        noise.append(value - t[:, 0] * noise[-1])
    return norm.pdf(noise[1:]).T


def survivors(t, rng):
    alive = [60]
    for _ in range(N):
        alive.append(alive[-1] - rng.binomial(alive[-1], t / 4))
    return alive[1:]


def dying_out(t, rng):
    """Under another start, the same deaths would be more than there are."""
    alive = [12 + rng.binomial(6, 0.5)]
    for _ in range(N):
        alive.append(alive[-1] - rng.binomial(alive[-1], t / 2))
    return alive[1:]


def dying_out_likelihood(y, t):
    first = sum(stats.binom.pmf(k, 6, 0.5) * stats.binom.pmf(12 + k - y[0], 12 + k, t / 2) for k in range(7))
    return np.hstack([first, stats.binom.pmf(-np.diff(y), y[:-1], t / 2)])


def shifted_total(t, rng):
    return np.cumsum(rng.poisson(5 * t, N)) + rng.binomial(3, 0.5)


def shifted_total_likelihood(y, t):
    first = sum(stats.binom.pmf(k, 3, 0.5) * poisson.pmf(y[0] - k, 5 * t) for k in range(4))
    return np.hstack([first, poisson.pmf(np.diff(y), 5 * t)])


def dirichlet_likelihood(y, alpha):
    shares = y.reshape(-1, alpha.shape[1])
    constant = special.gammaln(alpha.sum(axis=1)) - special.gammaln(alpha).sum(axis=1)
    return np.exp(constant[:, None] + (alpha - 1) @ np.log(shares).T)


def single(rng):
    return rng.standard_normal(N, np.float32)


PINNED = {
    "running count": Case(lambda t, rng: rng.poisson(5 * t, N).cumsum(), lambda y, t: poisson.pmf(steps(y), 5 * t)),
    "survivors": Case(survivors, lambda y, t: stats.binom.pmf(-steps(y - 60), before(y - 60) + 60, t / 4)),
    "count with a latent start": Case(shifted_total, shifted_total_likelihood),
    "dying out": Case(dying_out, dying_out_likelihood),
    "wins": Case(lambda t, rng: rng.binomial(1, t, N).cumsum(), lambda y, t: stats.binom.pmf(steps(y), 1, t)),
    "product": Case(lambda t, rng: rng.lognormal(0, t, N).cumprod(), lambda y, t: norm.pdf(steps(np.log(y)), 0, t) / y),
    "product with a moving start": Case(
        lambda t, rng: np.cumprod(np.r_[rng.normal() - 5 * t, rng.lognormal(0, 0.2, N)]),
        lambda y, t: np.hstack([norm.pdf(y[0], -5 * t), 0 * t - norm.pdf(np.diff(np.log(-y)), 0, 0.2) / y[1:]]),
        Uniform(0.4, 1.5),
    ),
    "random walk": Case(
        lambda t, rng: np.cumsum(t * rng.normal(1, 1, N)), lambda y, t: norm.pdf(steps(y), t, t), SCALE
    ),
    "reversed": Case(
        lambda t, rng: np.cumsum(rng.gamma(3, t, N))[::-1], lambda y, t: stats.gamma.pdf(steps(y[::-1]), 3, 0, t), SCALE
    ),
    "last draw first": Case(
        lambda t, rng: np.cumsum(rng.normal(t, 1, N)[::-1]), lambda y, t: norm.pdf(steps(y), t), Normal()
    ),
    "panel": Case(
        lambda t, rng: np.cumsum(t * rng.normal(size=(8, 3)), axis=0).T.ravel(),
        lambda y, t: norm.pdf(np.diff(y.reshape(3, 8), prepend=0).ravel(), 0, t),
        SCALE,
    ),
    "prices": Case(
        lambda t, rng: np.exp(np.cumsum(t * rng.normal(size=N))),
        lambda y, t: norm.pdf(steps(np.log(y)), 0, t) / y,
        SCALE,
    ),
    "loop": Case(
        recursion(lambda t, y, e: t * y + (1 + t) * e), lambda y, t: norm.pdf(y, t * before(y), 1 + t), Normal(0, 1)
    ),
    "stationary start": Case(
        stationary,
        lambda y, t: norm.pdf(y, t * before(y), np.where(TIMES, 1, 1 / np.sqrt(1 - t * t))),
        Uniform(0, 0.95),
    ),
    "season": Case(
        lambda t, rng: signal.lfilter([1], [1, 0, 0, 0, 0, -t], rng.normal(size=30)),
        lambda y, t: norm.pdf(y, t * before(y, 5)),
    ),
    "moving average": Case(lambda t, rng: signal.lfilter([1, t], [1], rng.normal(size=N)), moving_average_likelihood),
    "nonlinear": Case(recursion(lambda t, y, e: t * np.sin(y) + e), lambda y, t: norm.pdf(y, t * np.sin(before(y)))),
    "garch": Case(garch, garch_likelihood),
    "cholesky": Case(
        lambda t, rng: linalg.cholesky(covariance(t), lower=True) @ rng.normal(size=N),
        lambda y, t: gaussian(y, covariance(t[:, :, None])),
        LogNormal(2, 0.5),
        truth=2,
    ),
    "dirichlet": Case(
        lambda t, rng: rng.dirichlet([t, 2, 3 * t, 1], 4).ravel(),
        lambda y, t: dirichlet_likelihood(y, t * [1, 0, 3, 0] + [0, 2, 0, 1]),
        SCALE,
    ),
    "two shares": Case(
        lambda t, rng: rng.dirichlet([t, 2], 6).ravel(),
        lambda y, t: dirichlet_likelihood(y, t * [1, 0] + [0, 2]),
        SCALE,
    ),
    "single arithmetic": Case(lambda t, rng: 30 + t * single(rng), lambda y, t: norm.pdf(y, 30, t), SCALE),
    "single on the log scale": Case(
        lambda t, rng: np.exp(5 + t * single(rng)), lambda y, t: norm.pdf(np.log(y), 5, t) / y
    ),
    "single and curved": Case(
        lambda t, rng: np.sinh(t + single(rng)), lambda y, t: norm.pdf(np.arcsinh(y), t) / np.hypot(1, y)
    ),
    "single waits": Case(
        lambda t, rng: t * rng.standard_exponential(N, np.float32), lambda y, t: stats.expon.pdf(y, 0, t), SCALE
    ),
}
QUICK = {"running count", "loop", "dirichlet", "single arithmetic"}


def rarely(rng):
    return rng.random(N) < 0.002


def rare_look_ahead(t, rng):
    noise = rng.normal(t, 1, N)
    return np.cumsum(noise) + rarely(rng) * np.roll(noise, -1)


NOT_IN_ORDER = {
    "mix": lambda t, rng: linalg.sqrtm(covariance(1 + t)) @ rng.normal(size=N),
    "centred window": lambda t, rng: np.convolve(rng.normal(t, 1, N), [0.3, 1, 0.3], "same"),
    "ring": lambda t, rng: (np.eye(N) + t * np.roll(np.eye(N), 1, axis=0)) @ rng.normal(size=N),
    "folded": lambda t, rng: np.cumsum(np.abs(rng.normal(t, 1, N))),
    "wrapped": lambda t, rng: np.cumsum(rng.normal(t, 2, N)) % (2 * np.pi),
    "queue": recursion(lambda t, y, e: max(0.0, y + t + e - 0.5)),
    "halved counts": lambda t, rng: np.cumsum(rng.poisson(9 * t, N)) // 2,
    "rarely lost": lambda t, rng: np.cumsum(np.where(rarely(rng), 0, rng.poisson(2 * t, N))),
    "rarely another draw": lambda t, rng: np.cumsum(np.where(rarely(rng), rng.laplace(0, 9, N), rng.normal(t, 1, N))),
    "rare look ahead": rare_look_ahead,
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.long) for name in PINNED]
)
def test_the_posterior_and_evidence_are_right(name, monkeypatch):
    monkeypatch.delattr("omc_mpi.methods.exact.method.Solving")
    posterior = exact(PINNED[name].model, particles=400)
    PINNED[name].check(posterior)
    assert not posterior.warnings


@pytest.mark.parametrize("name", NOT_IN_ORDER)
def test_other_readings_are_not_weighed_in_order(name, monkeypatch):
    def stop(program, groups):
        assert not program.readings.in_order
        raise InputError("Seen enough.")

    monkeypatch.setattr(inspection.PinnedTarget, "of", stop)
    monkeypatch.setattr("omc_mpi.methods.exact.method._traced_noise", lambda program: stop(program, None))
    with pytest.raises(InputError):
        exact(Case(NOT_IN_ORDER[name], likelihood=None).model)


def test_a_rare_switch_in_a_running_total_is_left_to_another_method():
    model = Case(NOT_IN_ORDER["rarely lost"], likelihood=None).model
    assert omc_mpi.sample(model, budget=1000, quiet=True).settings["method"] == "synthetic"


@pytest.mark.long
def test_a_run_that_is_cut_short_goes_on_to_the_same_bits(tmp_path):
    model = PINNED["loop"].model
    exact(model, particles=50, output=tmp_path / "run.nc")
    assert_same(exact(model, particles=100, output=tmp_path / "run.nc"), exact(model, particles=100))


@pytest.mark.long
def test_a_long_recursion_costs_a_few_simulations_for_each_particle():
    case = Case(
        lambda t, rng: signal.lfilter([1], [1, -t], rng.normal(size=300)), lambda y, t: norm.pdf(y, t * before(y))
    )
    posterior = omc_mpi.sample(case.model, particles=100, quiet=True)
    assert posterior.settings["method"] == "exact"
    assert posterior.particle_simulations.max() <= 8
