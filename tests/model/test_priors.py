import types

import numpy as np
import pytest
from scipy import special, stats

from omc_mpi import InputError, Model
from omc_mpi.model.priors.prior import Prior
from omc_mpi.priors import Gamma, LogNormal, Normal, Uniform
from omc_mpi.results.agreement import KS_FACTOR, Reference
from tests.toys import RATE_POSTERIOR, assert_agrees, rate_model, run

LEVELS = np.array([1e-6, 0.1, 0.45, 0.9, 1 - 1e-6])
COVARIANCE = np.array([[1.0, 0.8, -0.2], [0.8, 2.0, 0.1], [-0.2, 0.1, 0.5]])
JOINT = {
    "normal": stats.multivariate_normal([1, -2, 0], COVARIANCE),
    "t": stats.multivariate_t([1, -2, 0], COVARIANCE, df=3),
    "dirichlet": stats.dirichlet([2, 0.7, 3, 1.5]),
}


class Ordered:
    """0 < a < b < 1, uniformly."""

    def logpdf(self, theta):
        return np.log(2) if 0 < theta[0] < theta[1] < 1 else -np.inf

    def from_unit(self, point):
        return np.sqrt(point[1]) * np.array([point[0], 1])


class Ramp(stats.rv_continuous):
    def _cdf(self, x):
        return x**2


def uniform_points(count, dim):
    return np.random.default_rng(0).random((count, dim))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Uniform(-1, 3), stats.uniform(-1, 4)),
        (Normal(2, 3), stats.norm(2, 3)),
        (Normal(0, 1, lower=9), stats.truncnorm(9, np.inf)),
        (LogNormal(5, 0.5), stats.lognorm(0.5, scale=5)),
        (Gamma(0.5, 4), stats.gamma(0.5, scale=0.25)),
        (stats.Normal(mu=2, sigma=3), stats.norm(2, 3)),
        (stats.Uniform(a=-1, b=3), stats.uniform(-1, 4)),
        (stats.exp(stats.Normal()), stats.lognorm(1)),
        (stats.truncate(stats.Normal(), 0, 2), stats.truncnorm(0, 2)),
        (2 * stats.make_distribution(stats.gamma)(a=3), stats.gamma(3, scale=2)),
        (stats.Mixture([stats.Normal(), stats.Normal()], weights=[0.3, 0.7]), stats.norm()),
        (stats.cauchy, stats.t(1)),
        (Ramp(a=0, b=1), stats.beta(2, 1)),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_every_style_of_marginal_means_the_same(ours, theirs):
    prior = Prior({"a": ours})
    theta = prior.quantiles(LEVELS[1:-1])
    assert theta[:, 0] == pytest.approx(theirs.ppf(LEVELS[1:-1]), rel=1e-7)
    assert prior.log_density(theta) == pytest.approx(theirs.logpdf(theta[:, 0]), rel=1e-6)
    assert (prior.lower[0], prior.upper[0]) == theirs.support()


@pytest.mark.parametrize(
    "distribution",
    [
        stats.beta(0.1, 0.1),
        stats.gamma(0.01),
        stats.dgamma(0.5),
        stats.loguniform(1e-9, 1e9),
        stats.vonmises(2),
        stats.pareto(0.3),
        stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3]), density=False),
    ],
)
def test_awkward_marginals_give_draws_inside_their_support(distribution):
    prior = Prior({"a": distribution})
    assert prior.contains(prior.from_unit(LEVELS[:, None])).all() and 0 < prior.scale[0] < np.inf


def test_a_run_with_a_prior_in_the_newer_style():
    assert_agrees(run(rate_model(priors={"rate": stats.make_distribution(stats.gamma)(a=1)})), RATE_POSTERIOR)


@pytest.mark.parametrize("kind", JOINT)
def test_a_joint_prior_has_scipys_density_and_its_map_transports_the_cube_to_it(kind):
    prior, points = Prior({("a", "b", "c"): JOINT[kind]}), uniform_points(20, 3)
    theta = prior.from_unit(points)
    assert prior.log_density(theta) == pytest.approx([JOINT[kind].logpdf(row) for row in theta], rel=1e-9)
    columns = [prior.from_unit(points + step) - prior.from_unit(points - step) for step in 1e-7 * np.eye(3)]
    stretch = np.linalg.slogdet(np.stack(columns, axis=1) / 2e-7)[1]
    assert prior.log_density(theta) == pytest.approx(-stretch, abs=1e-5)


@pytest.mark.parametrize("kind", JOINT)
def test_the_quantiles_of_a_joint_prior_are_those_of_its_marginals(kind):
    draws = JOINT[kind].rvs(4000, random_state=0)[:, :3]
    below = (draws < Prior({("a", "b", "c"): JOINT[kind]}).quantiles(LEVELS)[:, None]).mean(axis=1)
    assert np.abs(below - LEVELS[:, None]).max() < KS_FACTOR / len(draws) ** 0.5


def test_rows_do_not_affect_each_other_to_the_bit():
    priors = {tuple(f"{kind}{n}" for n in range(3)): JOINT[kind] for kind in JOINT}
    prior = Prior(priors | {"x": stats.gamma(2), ("low", "high"): Ordered()})
    points = uniform_points(37, prior.dim)
    theta = prior.from_unit(points)
    assert np.array_equal(theta, np.concatenate([prior.from_unit(row[None]) for row in points]))
    assert np.array_equal(prior.log_density(theta), np.concatenate([prior.log_density(row[None]) for row in theta]))
    assert prior.from_unit(points[:0]).shape == (0, prior.dim) and prior.log_density(theta[:0]).shape == (0,)


@pytest.mark.parametrize("distribution", [stats.dirichlet([1, 1, 1]), Ordered()])
def test_a_support_need_not_be_a_box(distribution):
    prior, theta = Prior({("a", "b"): distribution}), np.array([[0.2, 0.3], [0.7, 0.6], [np.nan, 0.5]])
    assert prior.contains(theta).tolist() == [True, False, False]
    assert prior.contains(np.stack([theta, theta])).shape == (2, 3)
    assert prior.log_density(theta).tolist() == pytest.approx([np.log(2), -np.inf, -np.inf])


def test_a_sparse_dirichlet_keeps_its_draws_inside():
    prior = Prior({("a", "b", "c"): stats.dirichlet([0.05] * 4)})
    assert np.isfinite(prior.log_density(prior.from_unit(uniform_points(2000, 3)))).all()


def test_a_correlated_prior_gives_the_conjugate_posterior():
    mean, covariance, observed = np.array([1.0, -2.0]), COVARIANCE[:2, :2], np.array([2.0, -2.0])
    priors = {("a", "b"): stats.multivariate_normal(mean, covariance)}
    model = Model(lambda theta, u: theta + special.ndtri(u), priors, observed, 2, vectorized=True)
    spread = np.linalg.inv(np.linalg.inv(covariance) + np.eye(2))
    centre = spread @ (np.linalg.solve(covariance, mean) + observed)
    exact = Reference([stats.norm(centre[n], spread[n, n] ** 0.5).cdf for n in range(2)])
    assert_agrees(run(model, 4000), exact, least_ess=1000)


@pytest.mark.parametrize("transports", [True, False])
def test_a_prior_of_ones_own_is_never_left_by_the_simulator(transports):
    def simulate(theta, u):
        assert 0 < theta[0] < theta[1] < 1
        return theta + 0.1 * special.ndtri(u)

    drawn = types.SimpleNamespace(logpdf=Ordered().logpdf, rvs=lambda random_state: np.sort(random_state.random(2)))
    model = Model(simulate, {("a", "b"): Ordered() if transports else drawn}, [0.5, 0.55], 2)
    posterior = run(model, epsilon=1e-3)
    draws = np.random.default_rng(0).normal([0.5, 0.55], 0.1, (20000, 2))
    assert_agrees(posterior, Reference.from_draws(draws[draws[:, 0] < draws[:, 1]]))
    assert model.prior.transports == transports and posterior.failures == 0


def test_an_earlier_posterior_can_be_the_prior():
    density = stats.gaussian_kde(np.random.default_rng(0).normal([0, 5], 1, (50, 2)).T)
    prior = Prior({("a", "b"): density})
    theta = prior.from_unit(uniform_points(300, 2))
    assert prior.log_density(theta) == pytest.approx(density.logpdf(theta.T))
    assert stats.ks_2samp(theta[:, 1], density.resample(3000, seed=0)[1]).pvalue > 1e-4


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"n": stats.poisson(-3)}, "'n' is not a usable"),
        ({"n": stats.poisson}, "'n' is not a usable"),
        ({"n": stats.randint(0, 10**9)}, "spreads over more than.*continuous"),
        ({"n": 3}, "nothing to infer"),
        ({"a": Normal(), "n": np.nan}, "'n' is fixed at nan"),
        ({"a": Normal([0, 0]), "a[1]": Normal()}, "has 2 priors"),
        ({"a": Normal(np.zeros(1001))}, "the limit is 1,000"),
        ({("n", "m"): stats.multinomial(5, [0.5, 0.5])}, "is discrete"),
        ({"a": stats.gamma}, "'a' is not a usable"),
        ({"a": stats.norm(0, -1)}, "not a usable"),
        ({"a": stats.norm(0, 0)}, "not a usable"),
        ({"a": stats.Normal(mu=0, sigma=-1)}, "not a usable"),
        ({"a": stats.norm([0, 1], [1, -1])}, "not a usable"),
        ({"a": Normal}, r"Call it: Normal\("),
        ({"a": (0, 1)}, r"not a distribution: \(0, 1\)"),
        ({("a", "b"): JOINT["normal"]}, "3 dimensions"),
        ({("a", "b"): stats.norm()}, "for one parameter"),
        ({("a", "b"): stats.dirichlet([1, 1])}, "only 1 are free"),
        ({("a", "b"): stats.multivariate_normal(cov=np.ones((2, 2)), allow_singular=True)}, "full rank"),
        ({("a", "b"): stats.vonmises_fisher([1, 0], 1)}, "not a usable"),
        ({"a": Normal(), ("a", "b"): stats.multivariate_normal([0, 0])}, "'a' has 2 priors"),
        ({3: Normal()}, "must be text"),
        ({(): Normal()}, "must be text"),
        ({}, "must map"),
        ([Normal()], "must map"),
        (JOINT["normal"], "tuple of names"),
    ],
)
def test_bad_priors_are_refused_with_the_reason(priors, words):
    with pytest.raises(InputError, match=words):
        Prior(priors)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Normal("mu", "tau"),
        lambda: Normal(Normal(0, 5), 1),
        lambda: stats.norm("mu", scale=1),
        lambda: stats.norm(scale=stats.halfnorm()),
        lambda: lambda mu: Normal(mu, 1),
    ],
)
def test_a_prior_that_depends_on_a_parameter_is_shown_how_to_be_written(make):
    with pytest.raises(InputError, match=r"cannot depend on another parameter.*rng\.normal\(mu, tau.*keep="):
        Model(lambda theta, rng: theta, {"mu": Normal(), "group": make()}, [0, 0])
