"""Parameters by name, vectors, fixed and discrete ones, constraints, and priors with edges."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import ndtri

from omc_mpi import ExternalSimulator, InputError, Model
from omc_mpi.model.priors.prior import Prior
from omc_mpi.priors import Gamma, LogNormal, Normal, Uniform
from omc_mpi.results.agreement import Reference
from tests.toys import assert_agrees, run

EVEN = (np.arange(4000) + 0.5) / 4000


def shifted(theta, u):
    return theta + ndtri(u)


def steps(values, masses):
    """The CDF of a discrete law."""
    levels = np.concatenate([[0], np.cumsum(masses) / np.sum(masses)])
    return lambda x: levels[np.searchsorted(values, x, "right")]


def assert_evidence(posterior, evidence):
    """Within four standard errors, and the 1% to which a constraint's share is known."""
    assert posterior.log_evidence == pytest.approx(np.log(evidence), abs=4 * posterior.ess**-0.5 + 0.01)


def test_a_named_simulator_gets_every_kind_of_parameter():
    priors = {
        "size": 30,
        "b": Uniform([0, 10], [1, 11]),
        "k": stats.randint(2, 4),
        ("x", "y"): stats.norm([5, 6], 1),
        "shares": stats.dirichlet([1, 1, 1]),
        "times": np.array([1.0, 2.0]),
        "matrix": stats.norm(np.zeros((2, 2))),
    }
    prior = Prior(priors, named=True)
    assert prior.names[:8] == ("b[0]", "b[1]", "k", "x", "y", "shares[0]", "shares[1]", "matrix[0]")
    assert np.flatnonzero(prior.discrete).tolist() == [2]
    theta = np.array([0.5, 10.5, 2.7, 5, 6, 0.25, 0.25, 1, 2, 3, 4])
    prior.argument(theta)["times"][:] = 0
    given = prior.argument(theta)
    expected = {"size": 30, "b": [0.5, 10.5], "k": 3, "x": 5, "y": 6, "shares": [0.25, 0.25, 0.5], "times": [1, 2]}
    assert {name: np.asarray(value).tolist() for name, value in given.items()} == expected | {
        "matrix": [[1, 2], [3, 4]]
    }
    assert type(given["k"]) is type(given["size"]) is int
    for name, value in prior.argument(np.stack([theta] * 3)).items():
        assert np.array_equal(value, [given[name]] * 3)
    assert Prior(priors).argument(theta).tolist() == [0.5, 10.5, 3, *theta[3:]]


@pytest.mark.parametrize(
    ("vector", "entries"),
    [
        (Uniform([-9, 0], 9), [Uniform(-9, 9), Uniform(0, 9)]),
        (Normal(0, [1, 2], lower=[3, -1]), [Normal(0, 1, lower=3), Normal(0, 2, lower=-1)]),
        (LogNormal(2, [1, 2]), [LogNormal(2, 1), LogNormal(2, 2)]),
        (Gamma([2, 3], 4), [Gamma(2, 4), Gamma(3, 4)]),
        (stats.beta([2, 3], 4), [stats.beta(2, 4), stats.beta(3, 4)]),
        (stats.Normal(mu=[0, 1], sigma=2), [Normal(0, 2), Normal(1, 2)]),
        (stats.poisson([2, 300]), [stats.poisson(2), stats.poisson(300)]),
        (stats.multivariate_normal([0, 1]), [Normal(0), Normal(1)]),
    ],
)
def test_a_vector_is_its_entries(vector, entries):
    whole, apart = Prior({"b": vector}), Prior(dict(zip(["b[0]", "b[1]"], entries, strict=True)))
    points = np.random.default_rng(0).random((9, 2))
    theta = whole.from_unit(points)
    assert whole.names == apart.names and theta == pytest.approx(apart.from_unit(points))
    assert whole.log_density(theta) == pytest.approx(apart.log_density(theta))
    assert whole.log_density(theta).tolist() == [whole.log_density(row[None])[0] for row in theta]


def test_vector_bounds_give_a_vector_parameter():
    priors = {"b": Uniform([-9, -9], [9, 15]), "sd": 1.0}
    model = Model(lambda p, rng: rng.normal(p["b"], p["sd"]), priors, [1, 5], named=True, truth={"b": [1, 4], "sd": 1})
    posterior = run(model, 200)
    assert posterior.names == ("b[0]", "b[1]") and posterior.truth.tolist() == [1, 4]
    assert_agrees(posterior, Reference([stats.norm(1).cdf, stats.norm(5).cdf]))


@pytest.mark.parametrize(
    "distribution",
    [
        stats.bernoulli(0.2),
        stats.randint(-3, 4),
        stats.poisson(3, loc=10),
        stats.betabinom(20, 2, 3),
        stats.dlaplace(0.1),
        stats.randint(7, 8),
        stats.rv_discrete(values=([0.5, 1, 7, 100], [0.1, 0.2, 0, 0.7])),
        *([stats.Binomial(n=10, p=0.3)] if hasattr(stats, "Binomial") else []),
    ],
)
def test_a_discrete_prior_keeps_its_masses(distribution):
    prior = Prior({"k": distribution})
    theta = prior.from_unit(EVEN[:, None])
    values, counts = np.unique(prior.rounded(theta), return_counts=True)
    assert counts / len(EVEN) == pytest.approx(distribution.pmf(values), abs=1.01 / len(EVEN))
    assert np.array_equal(prior.rounded(values[:, None])[:, 0], values) and prior.contains(values[:, None]).all()
    slopes = (prior.from_unit(EVEN[:, None] + 1e-9) - theta)[:, 0] / 1e-9
    assert np.exp(-prior.log_density(theta)) == pytest.approx(slopes, rel=1e-3)


@pytest.mark.parametrize(("method", "epsilon"), [("exact", None), ("robust", 0.05), ("smc", [1, 0.2, 0.05])])
def test_a_model_index_gets_its_posterior_probability(method, epsilon):
    def simulate(p, u):
        return p["mean"] + np.array([0.0, 2.0])[p["model"]] + ndtri(u[:, 0])

    priors = {"model": stats.bernoulli(0.3), "mean": Normal()}
    model = Model(simulate, priors, [2.0], 1, named=True, vectorized=True)
    posterior = run(model, 600, epsilon, method=method)
    masses = np.array([0.7, 0.3]) * stats.norm([0, 2], 2**0.5).pdf(2)
    means = stats.norm([1, 0], 0.5**0.5)
    assert set(posterior.theta[:, 0]) == {0, 1}
    mixture = Reference([steps([0, 1], masses), lambda x: means.cdf(x[:, None]) @ masses / masses.sum()])
    assert_agrees(posterior, mixture, 200)
    if method == "exact":
        assert_evidence(posterior, masses.sum())
    with pytest.raises(InputError, match="discrete parameter: model. Use --method auto, smc"):
        run(model, method="omc")


def in_triangle(t1, t2):
    return (t1 + t2 > -1) & (t1 - t2 < 1)


@pytest.fixture(scope="module")
def triangle():
    def simulate(p, u):
        assert in_triangle(**p).all()
        return np.column_stack([p["t1"], p["t2"]]) + 0.5 * ndtri(u)

    priors = {"t1": Uniform(-2, 2), "t2": Uniform(-1, 1)}
    return Model(simulate, priors, [1, 0], 2, named=True, vectorized=True, constraint=lambda p: in_triangle(**p))


@pytest.mark.parametrize("method", ["omc", "exact", "robust", "importance", "smc"])
def test_a_constraint_cuts_the_prior_and_keeps_the_evidence(method, triangle):
    epsilon = {"omc": 1e-3, "exact": None, "robust": 0.05}.get(method, [0.5, 0.2])
    posterior = run(triangle, 300, epsilon, method=method)
    grids = np.linspace(-2, 2, 401), np.linspace(-1, 1, 200)
    t1, t2 = np.meshgrid(*grids, indexing="ij")
    density = stats.norm(1, 0.5).pdf(t1) * stats.norm(0, 0.5).pdf(t2) * in_triangle(t1, t2) / 4
    assert_agrees(posterior, Reference.from_density(grids, density))
    assert posterior.failures == 0
    if method in ("omc", "exact"):
        assert_evidence(posterior, 8 * density.mean())


def test_a_tight_constraint_is_measured_and_drawn_from():
    prior = Prior({"x": Uniform(np.zeros(3), 1)}, lambda x: x[0] < x[1] < x[2])
    assert prior.log_acceptance == pytest.approx(-np.log(6), abs=0.01)
    theta = prior.draw(np.random.default_rng(0).random((1000, 3)))
    assert prior.contains(theta).all() and stats.kstest(theta[:, 0], stats.beta(1, 3).cdf).pvalue > 1e-4


@pytest.mark.parametrize(("method", "epsilon"), [("omc", 1e-3), ("robust", 0.01)])
def test_a_periodic_prior_has_one_period(method, epsilon):
    prior = stats.vonmises(1.0, loc=0.2)
    model = Model(lambda theta, u: np.sin(theta) + 0.05 * ndtri(u), {"phase": prior}, [0.5], 1, vectorized=True)
    posterior = run(model, 200, epsilon, method=method)
    grid = 0.2 + np.linspace(-np.pi, np.pi, 4000)
    density = prior.pdf(grid) * stats.norm(0.5, 0.05).pdf(np.sin(grid))
    assert_agrees(posterior, Reference.from_density([grid], density))
    if method == "omc":
        assert_evidence(posterior, integrate.trapezoid(density, grid))


def test_a_periodic_prior_of_ones_own_is_refused():
    class Hour:
        ppf = stats.uniform(0, 24).ppf

        def support(self):
            return -np.inf, np.inf

        def logpdf(self, x):
            return np.log((1 + 0.1 * np.cos(2 * np.pi * x / 24)) / 24)

    with pytest.raises(InputError, match="must be one period"):
        Prior({"hour": Hour()})


@pytest.mark.parametrize("bounded_by", ["constraint", "support"])
@pytest.mark.long
def test_a_kernel_density_has_no_weight_beyond_its_bounds(bounded_by, monkeypatch):
    monkeypatch.setattr("omc_mpi.model.priors.constraint.KEPT", 1000)
    kde, keywords = stats.gaussian_kde([0.01, 0.05, 0.1, 0.2, 1.5]), {"constraint": lambda theta: theta > 0}
    if bounded_by == "support":
        kde.support, keywords = lambda: (0, np.inf), {}
    model = Model(shifted, {"rate": kde}, [0.0], 1, vectorized=True, **keywords)
    grid = np.linspace(0, 6, 2000)
    density = kde.pdf(grid) * stats.norm.pdf(grid) / kde.integrate_box_1d(0, np.inf)
    for method, epsilon in [("rejection", 0.5), ("omc", 0.01)]:
        posterior = run(model, 200, epsilon, method=method)
        assert posterior.theta[posterior.weights > 0].min() > 1e-6
        assert_agrees(posterior, Reference.from_density([grid], density), least_ess=60)
    assert_evidence(posterior, integrate.trapezoid(density, grid))


def test_robust_with_twenty_parameters_of_size_1e_minus_20():
    def run_at(size):
        priors = {"b": Normal(np.zeros(20), 3 * size)}
        model = Model(lambda theta, u: theta / size + ndtri(u), priors, np.ones(20), 20, vectorized=True)
        return run(model, 100, 0.1, method="robust")

    with np.errstate(over="raise"):
        posterior = run_at(1e-20)
    assert_agrees(posterior, Reference([stats.norm(0.9e-20, 0.9**0.5 * 1e-20).cdf] * 20), least_ess=10)
    assert np.isfinite(posterior.log_weights.max())


def test_a_program_gets_entries_integers_and_fixed_values():
    check = 'test "$0 $1 $2" = "3 1.5 30" && echo 1'
    program = ExternalSimulator(["sh", "-c", check, "{k}", "{b[1]}", "{size}", "{b[0]}"])
    priors = {"k": stats.poisson(3), "size": 30, "unused": 1.0, "b": Normal([0, 0])}
    for named in (False, True):
        model = Model(program, priors, [1], named=named)
        assert model._statistics(np.array([2.8, 0, 1.5]), np.random.default_rng(0)) == 1


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"priors": {"a": Normal(), "shift": 1e-13}}, "fixed value of 'shift'"),
        ({"constraint": lambda p: p["a"] > -2}, "constraint"),
        ({"observed": [np.nan, 1]}, "gaps in the observed"),
    ],
)
def test_a_saved_run_knows_its_fixed_values_constraint_and_gaps(change, words, tmp_path):
    def sample(**changes):
        keywords = {"priors": {"a": Normal(), "shift": 0}, "observed": [1, np.nan], "u_dim": 1} | changes
        model = Model(lambda p, u: [p["a"] + p["shift"] + u[0]] * 2, **keywords, named=True, missing="skip")
        return run(model, 20, output=tmp_path / "run.nc", starts=1)

    assert np.array_equal(sample().theta, sample().theta)
    with pytest.raises(InputError, match=words):
        sample(**change)
