"""`--method robust` against ABC posteriors that are known exactly, on the models where one point per u-vector fails."""

import os
import signal

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import omc_mpi
from benchmarks.support.answers import exact_answer, reference_draws
from benchmarks.support.launching import omc
from omc_mpi.methods.robust import fallback
from omc_mpi.methods.robust.regions import REGION_LAYERS, Regions
from omc_mpi.priors import Gamma, Normal, Uniform
from omc_mpi.results.agreement import Reference, disagreement


def robust(model, **options):
    return omc_mpi.sample(model, **{"method": "robust", "particles": 1500, "quiet": True} | options)


def noisy(curve, priors, observed, sd, **keywords):
    """One statistic: curve(θ₁, θ₂, ...) plus normal noise."""

    def simulate(theta, u):
        return curve(*theta.T)[:, None] + sd * ndtri(u)

    return omc_mpi.Model(simulate, dict(zip("ab", priors, strict=False)), [observed], 1, vectorized=True, **keywords)


def abc_answer(curve, priors, observed, sd, epsilon):
    """The ABC posterior of `noisy`, on a grid."""
    grids = [np.linspace(*prior.ppf(np.array([1e-6, 1 - 1e-6])), 20001 // 20 ** (len(priors) - 1)) for prior in priors]
    theta = np.meshgrid(*grids, indexing="ij")
    gap = curve(*theta) - observed
    prior = np.exp(sum(prior.logpdf(values) for prior, values in zip(priors, theta, strict=True)))
    return Reference.from_density(grids, prior * (ndtr((gap + epsilon) / sd) - ndtr((gap - epsilon) / sd)))


def agrees(posterior, reference, least_ess):
    """A low ESS would make agreement easy, so each test also asks for a share of the particles."""
    assert posterior.ess > least_ess
    assert disagreement(posterior, reference) < 1
    assert (posterior.distance[posterior.weights > 0] <= posterior.epsilon).all()


TWO_ROOTS = lambda a: np.where(a > 0, a, -3 * a), [Uniform(-2, 8)], 1, 0.1
SUM = np.add, [Normal(), Normal()], 1, 1
CURVES = {
    "two roots": (TWO_ROOTS, 0.01, 1000),
    "flat stretch": ((lambda a: a - np.clip(a, -0.5, 0.5), [Uniform(-2.5, 2.5)], 0, 0.1), 0.05, 300),
    "roots that merge or vanish": ((np.square, [Uniform(-3, 3)], 0.1, 0.2), 0.02, 400),
    "seven roots": ((np.sin, [Uniform(-10, 10)], 0.5, 0.1), 0.01, 1000),
    "cut by the prior": ((np.positive, [Uniform(0, 9)], 0, 1), 0.3, 500),
    "a line": (SUM, 0.01, 700),
    "a ring": ((np.hypot, [Uniform(-3, 3)] * 2, 1, 0.1), 0.01, 250),
    "a hyperbola": ((np.multiply, [Normal()] * 2, 1, 0.2), 0.01, 500),
    "an idle parameter": ((lambda a, b: a, [Normal()] * 2, 1, 0.5), 0.01, 800),
}


@pytest.mark.parametrize(("problem", "epsilon", "least_ess"), CURVES.values(), ids=CURVES)
def test_the_abc_posterior_whatever_the_shape_of_the_sets(problem, epsilon, least_ess):
    posterior = robust(noisy(*problem), epsilon=epsilon)
    agrees(posterior, abc_answer(*problem, epsilon), least_ess)
    assert not posterior.warnings


@pytest.mark.parametrize("epsilon", [0.5, "auto"])
def test_a_count(epsilon):
    model = omc_mpi.Model(lambda rate, u: stats.poisson.ppf(u, rate), {"rate": Gamma(2)}, [4], 1, vectorized=True)
    posterior = robust(model, epsilon=epsilon)
    agrees(posterior, Reference([stats.gamma(6, scale=1 / 2).cdf]), 300)
    assert not posterior.warnings
    assert posterior.log_evidence is None


def test_auto_keeps_epsilon_large_enough_for_a_plateau_to_be_weighed():
    problem = (lambda a: np.minimum(a, 1), [Uniform(-3, 3)], 0.8, 0.1)
    posterior = robust(noisy(*problem), particles=5000)
    assert posterior.epsilon < 0.05
    agrees(posterior, abc_answer(*problem, posterior.epsilon), 60)


@pytest.mark.long
def test_a_generator_whose_counts_jump_about_as_theta_moves():
    """NumPy draws large Poisson numbers by rejection, so a u-vector's set is in scraps."""
    model = omc_mpi.Model(lambda rate, rng: [rng.poisson(rate[0], 3).sum()], {"rate": Gamma(2, 0.1)}, [90])
    agrees(robust(model, epsilon=0.5, particles=600), Reference([stats.gamma(92, scale=1 / 3.1).cdf]), 100)


def test_a_count_beside_a_continuous_statistic():
    def simulate(theta, u):
        return np.column_stack([stats.poisson.ppf(u[:, 0], theta[:, 0]), theta[:, 1] + ndtri(u[:, 1])])

    model = omc_mpi.Model(simulate, {"rate": Gamma(2), "mean": Normal()}, [4, 1], 2, vectorized=True)
    answer = Reference([stats.gamma(6, scale=1 / 2).cdf, stats.norm(0.5, 0.5**0.5).cdf])
    agrees(robust(model, epsilon=0.02), answer, 300)


def test_a_joint_prior_and_the_models_own_jacobian():
    prior = {("a", "b"): stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])}
    model = omc_mpi.Model(lambda t, u: [t.sum() + ndtri(u[0])], prior, [1], 1, jacobian=lambda t, u: np.ones((1, 2)))
    posterior = robust(model, epsilon=0.01, particles=800)
    agrees(posterior, Reference([stats.norm(3 / 8, (7 / 16) ** 0.5).cdf] * 2), 300)
    assert posterior.derivatives


@pytest.mark.parametrize(("problem", "most"), [("normal-mean", 20.75), ("normal-mixture", 31), ("exponential", 57)])
def test_the_cost_of_an_effective_sample(problem, most):
    posterior = robust(problem, epsilon=0.01, particles=1000)
    agrees(posterior, exact_answer(problem), posterior.simulations / most)


@pytest.mark.parametrize(
    ("problem", "epsilon", "particles", "least_ess"), [("mg1", 1, 1500, 150), ("lotka-volterra", 3, 2500, 100)]
)
def test_the_abc_references(problem, epsilon, particles, least_ess):
    answer = Reference.from_draws(*reference_draws(f"{problem}-abc-eps{epsilon}"))
    agrees(robust(problem, epsilon=epsilon, particles=particles), answer, least_ess)


def assert_mean_weight(posterior, expected):
    """To within four standard errors."""
    count = posterior.index.max() + 1
    assert abs(np.exp(posterior.log_evidence) / expected - 1) < 4 * np.sqrt(1 / posterior.ess - 1 / count)


def test_overlapping_regions_are_not_counted_twice():
    """a² + noise: the two roots' regions overlap, and all eight starts lead into them."""
    problem, epsilon = (np.square, [Uniform(-3, 3)], 0.35, 0.1), 0.3
    posterior = robust(noisy(*problem), epsilon=epsilon, starts=8)
    agrees(posterior, abc_answer(*problem, epsilon), 700)
    gap = np.linspace(-3, 3, 6001) ** 2 - 0.35
    assert_mean_weight(posterior, np.mean(ndtr((gap + epsilon) / 0.1) - ndtr((gap - epsilon) / 0.1)) / (2 * epsilon))


def test_a_region_that_cuts_its_set_short_is_grown():
    """The slope at the root makes the set seem a hundredth of its width, which no shell or halo makes up for."""

    def simulate(theta, u):
        offset = theta - 100 * ndtri(u)
        return np.clip(100 * offset, -0.005, 0.005) + 0.5 * offset

    model = omc_mpi.Model(simulate, {"a": Uniform(-1000, 1000)}, [0], 1, vectorized=True)
    posterior = robust(model, epsilon=0.01)
    agrees(posterior, Reference([stats.norm(0, 100).cdf]), 800)
    assert_mean_weight(posterior, 0.02 / 2000 / 0.02)


def test_each_layer_draws_from_the_density_that_weighs_it():
    """Under that density, the reciprocal of it over the innermost shell has that shell's volume as its mean."""
    prior = noisy(*SUM).prior
    shared = fallback.Fallback(fallback.PilotFit.vague(prior), prior, np.arange(2))
    regions = Regions(np.array([[True]]), np.array([[[1.0, 2.0]]]), np.array([[[[0.2, 0.1], [-0.05, 0.1]]]]))
    owner, uniform = np.zeros(40000, int), np.random.default_rng(0).random((40000, 3))
    for layer in range(REGION_LAYERS):
        theta = regions[owner, owner].draw(owner + layer, uniform, shared)
        terms = (regions.radius(owner, theta)[:, 0] <= 1) / np.exp(
            regions.log_densities(owner, theta, shared)[:, layer]
        )
        assert abs(terms.mean() - np.pi * 0.025) < 4 * stats.sem(terms)


def test_the_ess_counts_u_vectors_and_every_simulation_is_counted():
    calls = []
    posterior = robust(noisy(lambda a: calls.append(len(a)) or np.abs(a), [Uniform(-3, 3)], 1, 0.1), epsilon=0.01)
    assert np.count_nonzero(posterior.weights) > 3 * 1500
    assert posterior.ess == pytest.approx(1 / np.square(np.bincount(posterior.index, posterior.weights)).sum())
    assert posterior.simulations == sum(calls)


@pytest.mark.parametrize("options", [{"optimizer": "spsa"}, {"starts": 6}, {"max_simulations": 24}, {"budget": 12000}])
def test_options(options):
    posterior = robust(noisy(*TWO_ROOTS), epsilon=0.01, particles=800, **options)
    agrees(posterior, abc_answer(*TWO_ROOTS, 0.01), 250)
    assert posterior.particle_simulations.max() <= options.get("max_simulations", 1000)
    assert posterior.simulations <= options.get("budget", np.inf)


def test_earlier_tolerances_are_small_rounds():
    posterior = robust("normal-mean", epsilon=[1, 0.1, 0.01])
    assert [row.epsilon for row in posterior.rounds] == [1, 0.1, 0.01]
    assert sum(row.simulations for row in posterior.rounds) == posterior.simulations
    agrees(posterior, exact_answer("normal-mean"), posterior.simulations / 20.75)


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (TWO_ROOTS, {"max_simulations": 12}, "pays for only 1 of the 2 starts"),
        (TWO_ROOTS, {"starts": 1}, "modes may be missing"),
        ((lambda a: np.sin(50 * a), [Uniform(-10, 10)], 0.5, 0.1), {}, "modes may be missing"),
        ((np.maximum, [Normal()] * 2, 1, 0.1), {}, "found only by chance"),
    ],
)
def test_a_posterior_that_may_be_wrong_says_so(problem, options, words):
    posterior = robust(noisy(*problem), epsilon=1e-6, particles=200, **options)
    assert any(words in warning for warning in posterior.warnings)


def test_refusals():
    with pytest.raises(omc_mpi.InputError, match="--max-simulations must be at least 12"):
        robust("normal-mean", max_simulations=5)
    with pytest.raises(omc_mpi.RunError, match="No particle reached"):
        robust(noisy(np.tanh, [Normal()], 5, 0.1), epsilon=0.1, particles=50)


def assert_same(first, second):
    for name in ("theta", "log_weights", "index", "status", "particle_simulations"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))
    assert first.simulations == second.simulations


STEPPED_SHEET = """
import numpy as np
from scipy.special import ndtri

import omc_mpi
from omc_mpi.priors import Normal


def simulate(theta, u):
    return np.round(20 * (np.stack([theta[:, 0] * theta[:, 1], theta[:, 2]], axis=1) + 0.3 * ndtri(u)))


model = omc_mpi.Model(simulate, dict.fromkeys("abc", Normal()), [20, 5], 2, vectorized=True)
"""


@pytest.mark.long
def test_three_ranks_give_the_result_of_one(tmp_path):
    (tmp_path / "sheet.py").write_text(STEPPED_SHEET)
    options = "run --model sheet.py --method robust --epsilon 2,0.5 --particles 200 --output three.nc"
    finished = omc(*options.split(), cwd=tmp_path, ranks=3)
    assert finished.returncode == 0, finished.stderr
    assert_same(omc_mpi.load(tmp_path / "three.nc"), robust(tmp_path / "sheet.py", epsilon=[2, 0.5], particles=200))


def test_a_run_stopped_in_any_stage_goes_on_to_the_same_result(tmp_path):
    calls, stops = [], [2, 25, 60, 100]

    def curve(a):
        calls.append(len(a))
        if len(calls) in stops:
            os.kill(os.getpid(), signal.SIGUSR1)
        return TWO_ROOTS[0](a)

    model, options = noisy(curve, *TWO_ROOTS[1:]), {"epsilon": 0.01, "particles": 3000}
    stopped = 0
    while True:
        try:
            resumed = robust(model, output=tmp_path / "out.nc", **options)
            break
        except SystemExit:
            stopped += 1
    assert stopped >= 3
    assert_same(resumed, robust(noisy(*TWO_ROOTS), **options))


def test_a_run_is_extended_by_budget_particles_and_tolerance(tmp_path):
    model, output = noisy(*TWO_ROOTS), tmp_path / "out.nc"
    short = robust(model, epsilon=0.1, particles=400, budget=4000, output=output)
    longer = robust(model, epsilon=0.1, particles=800, budget=60000, output=output)
    assert short.simulations <= 4000 < longer.simulations
    np.testing.assert_array_equal(longer.theta[: len(short.theta)], short.theta)
    finer = robust(model, epsilon=[0.1, 0.01], particles=800, budget=60000, output=output)
    agrees(finer, abc_answer(*TWO_ROOTS, 0.01), 500)
    assert finer.simulations > longer.simulations + finer.particle_simulations.sum()
