"""`--method exact` against closed forms and quadrature, and on the driver."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri

import omc_mpi
from benchmarks.methods import sbibm
from benchmarks.support.answers import exact_answer, reference_draws
from benchmarks.support.launching import ROOT
from benchmarks.support.sbibm_tasks import make_model
from omc_mpi import InputError, Model
from omc_mpi.priors import Gamma, LogNormal, Normal, Uniform
from omc_mpi.results.agreement import Reference, disagreement
from tests.toys import assert_agrees

normal = stats.norm.pdf


def exact(model, particles=1000, **options):
    return omc_mpi.sample(model, method="exact", particles=particles, quiet=True, **options)


def scalar_model(simulate, prior, observed, u_dim, **keywords):
    return Model(simulate, {"theta": prior}, observed, u_dim, vectorized=True, **keywords)


def assert_evidence(posterior, log_evidence):
    """Within four standard errors of the log of a mean weight."""
    error = np.sqrt(1 / posterior.ess - 1 / (posterior.index.max() + 1))
    assert posterior.log_evidence == pytest.approx(log_evidence, abs=4 * error)


def assert_right(posterior, prior, likelihood):
    theta = np.linspace(*np.clip(prior.ppf(np.array([1e-9, 1 - 1e-9])), -20, 20), 200_001)
    density = likelihood(theta) * np.exp(prior.logpdf(theta))
    assert_agrees(posterior, Reference.from_density([theta], density), least_ess=300)
    assert_evidence(posterior, np.log(np.trapezoid(density, theta)))


def assert_same(first, second):
    for name in ("theta", "log_weights", "status", "simulations"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))


def vee(theta):
    return np.where(theta > 0, theta, -3 * theta)


def cubic(theta):
    return (theta - 1) * (theta - 3) * (theta - 6)


def flat(theta):
    return theta - np.clip(theta, -0.5, 0.5)


# Each is a simulator, its prior, the data, u_dim and the likelihood.
HARD_MODELS = {
    "two narrow modes": (
        lambda t, u: vee(t) + 1e-3 * ndtri(u), Uniform(-2, 8), [1], 1, lambda t: normal(1, vee(t), 1e-3)
    ),
    "a mode between two others, under a wide prior": (
        lambda t, u: cubic(t) + 0.1 * ndtri(u), Uniform(-100, 100), [0], 1, lambda t: normal(0, cubic(t), 0.1)
    ),
    "noise that rounding swallows over most of the prior": (
        lambda t, u: t**5 + 0.1 * ndtri(u), Normal(0, 300), [32], 1, lambda t: normal(32, t**5, 0.1)
    ),
    "a flat stretch": (
        lambda t, u: flat(t) + 0.1 * ndtri(u), Uniform(-2.5, 2.5), [0], 1, lambda t: normal(0, flat(t), 0.1)
    ),
    "four roots in the noise": (
        lambda t, u: t * np.abs(ndtri(u)), Uniform(0, 5), [0.5, 2], 2, lambda t: 4 * normal(0.5, 0, t) * normal(2, 0, t)
    ),
    "a switch between noise entries": (
        lambda t, u: t + np.where(u[:, :1] < 0.3, ndtri(u[:, 1:2]), 0.2 * ndtri(u[:, 2:])),
        Normal(0, 2), [1], 3, lambda t: 0.3 * normal(1, t) + 0.7 * normal(1, t, 0.2),
    ),
    "a floor below the data": (
        lambda t, u: np.maximum(t + ndtri(u), 0), Normal(0, 2), [0.1, 1], 2, lambda t: normal(0.1, t) * normal(1, t)
    ),
    "a maximum": (
        lambda t, u: t * u.max(axis=1, keepdims=True), Uniform(1, 5), [2], 10, lambda t: (t > 2) * 10 * 2**9 / t**10
    ),
    "bounded noise": (lambda t, u: t + u, Normal(), [0.3, 0.9], 2, lambda t: (t > -0.1) & (t < 0.3)),
    "mass at the prior's edge": (lambda t, u: t + ndtri(u), Uniform(0, 1), [3], 1, lambda t: normal(3, t)),
    "data far out": (lambda t, u: t + ndtri(u), Normal(), [6], 1, lambda t: normal(6, t)),
    "single precision": (
        lambda t, u: (t + 0.5 * ndtri(u)).astype(np.float32),
        Normal(5, 2), [5.3, 4.5], 2, lambda t: normal(5.3, t, 0.5) * normal(4.5, t, 0.5),
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", HARD_MODELS)
@pytest.mark.long
def test_hard_models_get_the_right_posterior_and_evidence(name):
    simulate, prior, observed, u_dim, likelihood = HARD_MODELS[name]
    posterior = exact(scalar_model(simulate, prior, observed, u_dim))
    assert_right(posterior, prior, likelihood)
    assert posterior.ess > 500 and not posterior.warnings


def test_a_pattern_of_zeros_that_holds_only_away_from_the_data():
    def simulate(theta, u):
        noise = ndtri(u)
        return theta + noise + np.where(np.abs(theta - 1) < 0.02, noise.sum(axis=1, keepdims=True), 0)

    def likelihood(theta):
        mixed = stats.multivariate_normal(cov=np.eye(4) + 6).pdf(np.ones(4) - theta[:, None])
        return np.where(np.abs(theta - 1) < 0.02, mixed, normal(1, theta) ** 4)

    posterior = exact(scalar_model(simulate, Normal(0, 2), np.ones(4), 4), particles=4000)
    assert_right(posterior, Normal(0, 2), likelihood)
    # In the strip the determinant is 5 and the diagonal's product 16, so its weights tell them apart.
    in_strip = posterior.weights[np.abs(posterior.theta[:, 0] - 1) < 0.02].sum()
    theta = np.linspace(-4, 6, 100_001)
    density = likelihood(theta) * normal(theta, 0, 2)
    assert in_strip == pytest.approx(density[np.abs(theta - 1) < 0.02].sum() / density.sum(), rel=4 / np.sqrt(100))


def test_linked_normal():
    posterior = exact("linked-normal", particles=5000)
    assert posterior.ess > 2500 and posterior.simulations < 100_000
    assert disagreement(posterior, exact_answer("linked-normal")) < 1
    assert posterior.epsilon == 0 and not posterior.warnings


@pytest.mark.long
def test_a_hundred_statistics_for_three_parameters():
    posterior = exact("lotka-volterra", budget=60_000)
    assert posterior.ess > 50
    assert disagreement(posterior, Reference.from_draws(*reference_draws("lotka-volterra-exact"))) < 1


def test_fewer_statistics_than_parameters():
    model = Model(lambda theta, u: [theta.sum() + ndtri(u[0])], {"a": Normal(), "b": Normal()}, [1], u_dim=1)
    posterior = exact(model)
    error = 4 / np.sqrt(posterior.ess)
    np.testing.assert_allclose(posterior.mean(), 1 / 3, atol=error * np.sqrt(2 / 3))
    covariance = np.cov(posterior.theta.T, aweights=posterior.weights)
    np.testing.assert_allclose(covariance, [[2 / 3, -1 / 3], [-1 / 3, 2 / 3]], atol=error * np.sqrt(8 / 9))


def test_evidence_of_gaussian_linear():
    observed = np.linspace(-0.8, 1, 10)
    posterior = exact(make_model("gaussian_linear", observed))
    assert_evidence(posterior, stats.norm.logpdf(observed, 0, 0.2**0.5).sum())
    assert_agrees(posterior, Reference([stats.norm(y / 2, 0.05**0.5).cdf for y in observed]), least_ess=600)


def test_scale_leaves_the_evidence_alone():
    posterior = exact(scalar_model(lambda t, u: t + ndtri(u), Normal(), [1, 2], 2, scale=[1e-3, 50]))
    assert_right(posterior, Normal(), lambda t: normal(1, t) * normal(2, t))


def test_slcp_has_four_equal_modes():
    posterior = exact(make_model("slcp", [2.1, 0.4, 6.0, 1.9, -5.2, -1.5, -1.0, 0.8]), budget=100_000)
    quadrant = 2 * (posterior.theta[:, 2] > 0) + (posterior.theta[:, 3] > 0)
    assert posterior.ess > 500
    error = np.sqrt(3 / 16 / posterior.ess)
    np.testing.assert_allclose(np.bincount(quadrant, posterior.weights), 1 / 4, atol=4 * error)


def test_lynx_and_hare_has_stans_means():
    posterior = exact(str(ROOT / "examples" / "lynx_hare.py"), particles=300)
    means = np.array([0.547, 0.0277, 0.800, 0.0241, 34.0, 5.94, 0.248, 0.251])
    assert posterior.ess > 100
    assert (np.abs(posterior.mean() - means) < 4 * posterior.std() / np.sqrt(posterior.ess)).all()


def test_the_models_own_jacobian_is_used():
    def total(u):
        return -np.log1p(-u).mean(axis=1, keepdims=True)

    posterior = exact(
        scalar_model(lambda t, u: total(u) / t, Gamma(1), [10], 2, jacobian=lambda t, u: -total(u) / t**2)
    )
    assert posterior.derivatives > 100
    assert_agrees(posterior, exact_answer("exponential"), least_ess=600)
    assert_evidence(posterior, -4.7515)


def test_jax_gives_the_noise_jacobian():
    special = pytest.importorskip("jax.scipy.special")
    model = Model(lambda t, u: t * special.ndtri(u), {"sd": Uniform(0, 5)}, [0.5, -2], 2, jacobian="jax")
    posterior = exact(model, particles=500)
    assert_right(posterior, Uniform(0, 5), lambda t: normal(0.5, 0, t) * normal(-2, 0, t))
    assert np.median(posterior.particle_simulations) == 2  # The start, and one step to a root that is linear in z.


def test_failures_are_misses_and_every_simulation_is_counted():
    calls = []

    def simulate(theta, u):
        assert ((u > 0) & (u < 1)).all()
        calls.append(len(u))
        return np.where(theta > 1, np.nan, theta + ndtri(u))

    posterior = exact(scalar_model(simulate, Normal(0, 2), [1], 1))
    assert_right(posterior, Normal(0, 2), lambda t: (t < 1) * normal(1, t))
    assert posterior.simulations == sum(calls)
    assert any("failed" in warning for warning in posterior.warnings)


@pytest.mark.parametrize(
    ("model", "options", "warning"),
    [
        (scalar_model(lambda t, u: t + ndtri(u), Normal(), [14], 1), {}, "standard deviations out"),
        (
            scalar_model(lambda t, u: t * np.abs(ndtri(u)), LogNormal(1, 1), [1] * 3, 3),
            {"starts": 2},
            "only by the last starts",
        ),
        (
            scalar_model(lambda t, u: np.sin(t) + 1e-4 * ndtri(u), Normal(0, 100), [0.5, 0.5], 2),
            {"budget": 20_000},
            "no other found",
        ),
    ],
)
def test_a_posterior_that_may_be_wrong_says_so(model, options, warning):
    assert any(warning in each for each in exact(model, particles=200, **options).warnings)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (scalar_model(lambda t, u: t + u[:, :1], Normal(), [0], 5000), "at most"),
        (scalar_model(lambda t, u: t + u * [1, 2, 3], Normal(), [1, 2, 3], 1), "too little noise"),
        (scalar_model(lambda t, u: stats.poisson.ppf(u, t), Gamma(2), [4], 1), "integers"),
        (scalar_model(lambda t, u: np.maximum(t + ndtri(u), 0), Normal(), {"a": 1, "b": 0}, 2), "'b' over a whole"),
        (scalar_model(lambda t, u: (t + u[:, :1]) * [1, 2], Normal(), [1, 2], 3), "functions of the others"),
        (scalar_model(lambda t, u: t + u, Uniform(0, 1), [5], 1), "None of"),
    ],
)
def test_refusals_name_the_cause_and_robust(model, cause):
    with pytest.raises(InputError, match=f"{cause}.*robust"):
        exact(model)


def test_a_budget_buys_ess_and_is_never_passed():
    assert exact("linked-normal", particles=500, budget=100_000).ess > 500
    tight = exact("linked-normal", budget=8000)
    assert 7000 < tight.simulations <= 8000
    assert tight.ess > 50 and disagreement(tight, exact_answer("linked-normal")) < 1


class Counted:
    """The linked normal's simulator. It counts its rows, and is interrupted once it has done `most`."""

    def __init__(self, most=np.inf):
        self.rows, self.most = 0, most

    def __call__(self, theta, u):
        if self.rows > self.most:
            raise KeyboardInterrupt
        self.rows += len(u)
        draws = theta * (1 + ndtri(u))
        return np.stack([draws.mean(axis=1), draws.var(axis=1)], axis=1)

    def run(self, **options):
        return exact(scalar_model(self, Uniform(0, 10), [2.7, 12.8], 10), **options)


def test_an_interrupted_run_resumes_to_the_same_result(tmp_path):
    unbroken = Counted().run(particles=300)
    with pytest.raises(KeyboardInterrupt):
        Counted(most=0.7 * unbroken.simulations).run(particles=300, output=tmp_path / "run.nc")
    resumed = Counted()
    assert_same(resumed.run(particles=300, output=tmp_path / "run.nc"), unbroken)
    assert resumed.rows < 0.6 * unbroken.simulations


def test_a_larger_budget_repeats_nothing(tmp_path):
    first, simulator = Counted().run(budget=10_000, output=tmp_path / "run.nc"), Counted()
    second = simulator.run(budget=30_000, output=tmp_path / "run.nc")
    np.testing.assert_array_equal(second.theta[: len(first.theta)], first.theta)
    assert second.ess > 2 * first.ess
    assert 0 <= simulator.rows - (second.simulations - first.simulations) < 10  # Resuming checks the model.


def test_the_benchmark_tells_samples_apart_only_if_they_differ():
    reference, other = np.random.default_rng(0).normal(size=(2, 200, 1))
    assert sbibm.c2st(reference, other + 20, folds=1) > 0.95
    assert sbibm.c2st(reference, other, folds=5) == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(400))
